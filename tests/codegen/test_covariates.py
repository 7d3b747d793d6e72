"""A covariate's standardised value and its excess, at listed places, between them and beyond."""

import numpy as np
import pytest

from fieldbit_codegen.model import covariates
from fieldbit_codegen.model.covariates import Covariate, design
from fieldbit_codegen.model.means import Surface

AXIS = np.arange(11.0)
SITES = np.array([[2.0, 5], [6, 5]])


def slope(values=None):
    """Return a covariate that is 100 · x on a raster from 0 to 10, with sites at 200 and 600."""
    values = np.tile(100 * AXIS, (11, 1)) if values is None else values
    surface = Surface.from_arrays(AXIS, AXIS, values)
    return Covariate(name="height", surface=surface, bounds=(-0.5, -0.5, 10.5, 10.5))


def test_a_value_stops_at_the_sites_range_and_the_rest_is_excess():
    height = slope().measured_at(SITES)
    assert (height.low, height.high, height.centre, height.scale) == (200, 600, 400, 200)
    points = np.c_[[0, 2, 5, 6, 9, 10.4], np.ones(6)]
    assert height.standardised_at(points) == pytest.approx([-1, -1, 0.5, 1, 1, 1])
    assert height.excess_at(points) == pytest.approx([1, 0, 0, 0, 1.5, 2])


def test_outside_a_raster_and_in_a_hole_a_covariate_is_average_and_in_doubt():
    values = np.tile(100 * AXIS, (11, 1))
    values[8:, :4] = np.nan
    height = slope(values).measured_at(np.r_[SITES, [[50, 50]]])  # the last site does not count
    standardised, excess = design([height], np.array([[11, 5], [2, 9], [5, 5.0]]))
    assert standardised.tolist() == [[0], [0], [0.5]]
    assert excess.tolist() == [[1], [1], [0]]


def test_a_covariate_that_does_not_differ_between_sites_has_no_measure():
    assert slope().measured_at(np.array([[3.0, 1], [3, 7]])) is None
    assert slope().measured_at(SITES + 100) is None


def test_listed_places_keep_their_values_even_when_centimetres_apart():
    rng = np.random.default_rng(0)
    places = (20.8, 69.0) + np.r_[rng.random((20, 2)), 3e-6 * rng.random((10, 2))]
    values = rng.normal(size=30)
    canopy = Covariate(name="canopy", surface=Surface.from_arrays(*places.T, values))
    assert (canopy.values_at(places.round(9)) == values).all()


def test_a_covariate_is_the_same_value_after_it_is_stored():
    height = slope(np.where(np.eye(11), np.nan, AXIS)).measured_at(SITES - (0, 5))
    stored = Covariate.model_validate_json(height.model_dump_json())
    assert stored == height and hash(stored) == hash(height)


def test_many_covariates_each_make_their_interpolator_once():
    many = [slope(np.full((11, 11), float(number))) for number in range(covariates.MAX_COVARIATES)]
    design(many, SITES)
    misses = covariates._cached_interpolator.cache_info().misses
    assert design(many, SITES)[0].shape == (2, len(many))
    assert covariates._cached_interpolator.cache_info().misses == misses


def test_a_design_may_have_no_covariates_or_no_points():
    scattered = Surface.from_arrays(np.array([0.0, 1, 0]), np.array([0.0, 0, 1]), np.arange(3.0))
    assert design([], SITES)[0].shape == (2, 0)
    both = [slope(), Covariate(name="canopy", surface=scattered)]
    assert design(both, np.empty((0, 2)))[1].shape == (0, 2)
