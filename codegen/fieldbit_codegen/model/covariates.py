"""Covariates: quantities such as elevation, which are known at points that have no board.

A covariate's effect is a straight line, fitted at the deployment's sites. That line is not trusted
beyond the range that the sites cover. So a point has two numbers for each covariate, both in the
sites' standard deviations: its *standardised value*, which stops at the ends of that range, and its
*excess*, which is the doubt that remains.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy
from pydantic import Field

from fieldbit_codegen.model.base import Array, Frozen, Positive
from fieldbit_codegen.model.means import Surface, interpolator

Bounds = tuple[float, float, float, float]  # the lowest x and y, and then the highest x and y
MAX_COVARIATES = 32  # in one model
SAME_PLACE_DISTANCE = 1e-7  # about 1 cm in degrees, and well above the rounding of `sensors.csv`
_ROUNDING = 1e-9  # values that differ by less than this share of their size are the same
_CACHED_SURFACES = 2 * MAX_COVARIATES  # enough for an old model beside a new one


class Covariate(Frozen):
    """One covariate, with the values that it takes at the deployment's sites.

    `surface` gives its value at any point. The value is unknown where the surface is NaN, and
    outside `bounds`, which are in the surface's coordinate system. If the surface is coarser than
    the user's file, `site_values` has the file's own values at the sites, in the deployment's
    coordinates.

    `low` and `high` are the least and the greatest value at a site. `centre` and `scale` are the
    mean and the standard deviation of those values. `measured_at` sets all four.
    """

    name: str
    surface: Surface = Field(repr=False)
    bounds: Bounds | None = None
    site_values: Surface | None = Field(None, repr=False)
    low: float = 0.0
    high: float = 0.0
    centre: float = 0.0
    scale: Positive = 1.0

    def measured_at(self, sites: Array) -> "Covariate | None":
        """Return this covariate with the range, centre and scale that it has at the (n, 2) sites.

        Sites where it is unknown do not count. Return None if it is the same at all the others,
        since its effect cannot then be learned.
        """
        values = self.values_at(sites)
        values = values[~np.isnan(values)]
        if not len(values) or np.ptp(values) <= _ROUNDING * np.abs(values).max():
            return None
        measures = {
            "low": float(values.min()),
            "high": float(values.max()),
            "centre": float(values.mean()),
            "scale": float(values.std()),
        }
        return self.model_copy(update=measures)

    def values_at(self, points: Array) -> Array:
        """Return the values at (n, 2) points, in the file's unit, or NaN where they are unknown."""
        on_surface = self.surface.to_surface_crs(points)
        is_inside = np.isfinite(on_surface).all(axis=1)
        if self.bounds:
            low_corner, high_corner = self.bounds[:2], self.bounds[2:]
            is_inside &= ((low_corner <= on_surface) & (on_surface <= high_corner)).all(axis=1)
        values = np.full(len(points), np.nan)
        values[is_inside] = _cached_interpolator(self.surface)(on_surface[is_inside])

        # A listed place takes its own value. Triangles alone would not ensure that, since a
        # triangulation may drop a place that is very near another.
        listed = self.site_values or self.surface
        if not listed.gridded:
            tree, listed_values = _listed_places(listed)
            distance, nearest = tree.query(points, distance_upper_bound=SAME_PLACE_DISTANCE)
            is_listed = np.isfinite(distance)
            values[is_listed] = listed_values[nearest[is_listed]]
        return values

    def standardised_at(self, points: Array) -> Array:
        """Return the values at (n, 2) points, clipped to the sites' range and then standardised.

        The result is 0 where the covariate is unknown.
        """
        return self._standardised(self.values_at(points))

    def excess_at(self, points: Array) -> Array:
        """Return how far beyond the sites' range (n, 2) points lie, in standard deviations.

        The result is 0 within the range, and 1 where the covariate is unknown.
        """
        return self._excess(self.values_at(points))

    def _standardised(self, values: Array) -> Array:
        clipped = values.clip(self.low, self.high)
        return np.where(np.isnan(values), 0.0, (clipped - self.centre) / self.scale)

    def _excess(self, values: Array) -> Array:
        beyond_range = np.abs(values - values.clip(self.low, self.high))
        return np.where(np.isnan(values), 1.0, beyond_range / self.scale)


def design(covariates: Sequence[Covariate], points: Array) -> tuple[Array, Array]:
    """Return the standardised values and the excesses of k covariates at (n, 2) points.

    Both have the shape (n, k).
    """
    shape = len(points), len(covariates)
    standardised, excess = np.empty(shape), np.empty(shape)
    for column, covariate in enumerate(covariates):
        values = covariate.values_at(points)
        standardised[:, column] = covariate._standardised(values)
        excess[:, column] = covariate._excess(values)
    return standardised, excess


@lru_cache(maxsize=_CACHED_SURFACES)
def _cached_interpolator(surface: Surface) -> Callable[[Array], Array]:
    """Return a surface's interpolator. Covariates are many and small, so have their own cache."""
    return interpolator(surface)


@lru_cache(maxsize=_CACHED_SURFACES)
def _listed_places(surface: Surface) -> tuple["scipy.spatial.KDTree", Array]:
    """Return a search tree of the points of a surface that is not gridded, and their values."""
    xs, ys, values = surface.arrays()
    return scipy.spatial.KDTree(np.c_[xs, ys]), values
