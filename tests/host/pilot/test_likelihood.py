"""The Gaussian likelihood with gaps, against scipy's, and the anomalies that are fitted by it."""

import numpy as np
import pytest
from fieldbit.pilot.fitting.spatial.anomalies import fit_anomalies
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from fieldbit.pilot.fitting.likelihood import GaussianSample
from fieldbit.pilot.fitting.panel import site_means
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.draws import draw_gaussians
from tests.support.site_effects import field_with_site_effects

RNG = np.random.default_rng(0)
VALUES, ROOT = RNG.normal(size=(6, 4)), RNG.normal(size=(4, 6))


@given(arrays(bool, (6, 4), elements=st.booleans(), fill=st.nothing()))
def test_the_likelihood_and_its_gradient_are_those_of_the_observed_values(missing):
    def literal(covariance):
        return -sum(
            stats.multivariate_normal(cov=covariance[np.ix_(observed, observed)]).logpdf(
                row[observed]
            )
            + observed.sum() * np.log(2 * np.pi) / 2
            for row, observed in zip(VALUES, ~missing, strict=True)
            if observed.any()
        )

    covariance, direction = ROOT @ ROOT.T, np.cov(VALUES.T)
    sample = GaussianSample(np.where(missing, np.nan, VALUES))
    value, gradient = sample.negative_log_likelihood(covariance)
    assert value == pytest.approx(literal(covariance), abs=1e-3)
    slope = (literal(covariance + 1e-6 * direction) - literal(covariance)) / 1e-6
    assert (gradient * direction).sum() == pytest.approx(slope, abs=1e-3)


def test_a_site_that_missed_the_wet_windows_is_not_called_dry():
    values = np.array([[0.0], [1], [2], [3]]) + np.linspace(-5, 5, 50)
    values[3, 25:] = np.nan
    np.testing.assert_allclose(np.diff(site_means(values)), 1, atol=0.1)


def test_the_loadings_and_kernel_of_simulated_anomalies_are_recovered():
    field, rng = field_with_site_effects(), np.random.default_rng(0)
    xy = rng.uniform(0, 8, (24, 2))
    variables = Gaussians.join([field.truth_at(xy), field.score_at(xy, "point")])
    anomaly_loadings = variables.loadings * [[1], [1], [1], [0], [0]]  # without the static parts
    draws = draw_gaussians(
        field.processes, Gaussians(variables.positions, variables.mean, anomaly_loadings), rng
    )
    values = np.array([next(draws) for _ in range(500)]).T
    values[rng.random(values.shape) < 0.02] = values[:24:2] = np.nan
    truths, scores = values[:24] / 10, values[24:]
    fitted = fit_anomalies(xy, np.ones(24, int), np.arange(500) // 100, truths, scores)
    expected = [[(0.7, 0), (0.5, 0), (0.2, 0)], field.site_effects.scores[0].loadings[:3]]
    np.testing.assert_allclose(fitted.loadings, expected, atol=0.06)
    assert fitted.kernel.type == "matern32" and fitted.kernel.length == pytest.approx(2, rel=0.15)
