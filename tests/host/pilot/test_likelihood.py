"""The likelihood with gaps against scipy's, and the parts that it recovers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from fieldbit.pilot.fitting.likelihood import Sample
from fieldbit.pilot.fitting.panel import site_means
from fieldbit.pilot.fitting.spatial.anomalies import fit_anomalies
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.draws import draw_gaussians
from tests.support.surveys import surveyed_field

RNG = np.random.default_rng(0)
VALUES, ROOT = RNG.normal(size=(6, 4)), RNG.normal(size=(4, 6))


@given(arrays(bool, (6, 4), elements=st.booleans(), fill=st.nothing()))
def test_the_cost_and_its_gradient_are_those_of_what_is_present(missing):
    def literal(covariance):
        return -sum(
            stats.multivariate_normal(cov=covariance[np.ix_(~gone, ~gone)]).logpdf(row[~gone])
            + (~gone).sum() * np.log(2 * np.pi) / 2
            for row, gone in zip(VALUES, missing, strict=True)
            if not gone.all()
        )

    covariance, direction = ROOT @ ROOT.T, np.cov(VALUES.T)
    cost, gradient = Sample(np.where(missing, np.nan, VALUES)).cost(covariance)
    assert cost == pytest.approx(literal(covariance), abs=1e-3)
    slope = (literal(covariance + 1e-6 * direction) - literal(covariance)) / 1e-6
    assert (gradient * direction).sum() == pytest.approx(slope, abs=1e-3)


def test_a_site_that_missed_the_wet_season_is_not_called_dry():
    table = np.array([[0.0], [1], [2], [3]]) + np.linspace(-5, 5, 50)
    table[3, 25:] = np.nan
    np.testing.assert_allclose(np.diff(site_means(table)), 1, atol=0.1)


def test_how_boards_err_together_is_recovered():
    field, rng = surveyed_field(), np.random.default_rng(0)
    xy = rng.uniform(0, 8, (24, 2))
    variables = Gaussians.join([field.truth_at(xy), field.score_at(xy, "point")])
    afresh = variables.loadings * [[1], [1], [1], [0], [0]]
    draws = draw_gaussians(
        field.processes, Gaussians(variables.positions, variables.mean, afresh), rng
    )
    table = np.array([next(draws) for _ in range(500)]).T
    table[rng.random(table.shape) < 0.02] = table[:24:2] = np.nan
    found = fit_anomalies(xy, np.ones(24, int), np.arange(500) // 100, table[:24] / 10, table[24:])
    expected = [[(0.7, 0), (0.5, 0), (0.2, 0)], field.site_effects.scores[0].loadings[:3]]
    np.testing.assert_allclose(found.loadings, expected, atol=0.06)
    assert found.kernel.type == "matern32" and found.kernel.length == pytest.approx(2, rel=0.15)
