"""The Gaussian likelihood with gaps, against scipy's, and the sites' means despite gaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from fieldbit.pilot.fitting.likelihood import GaussianSample
from fieldbit.pilot.fitting.panel import site_means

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
