"""The fit of the covariance in space and time, on seasons drawn from a known model."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from fieldbit.pilot.fitting.spatial.blocks import Layers, choose_blocks
from fieldbit.pilot.fitting.spatial.components import Parameters, prior_of
from fieldbit.pilot.fitting.spatial.covariance import _BlockLikelihood, fit_covariance
from tests.support import seasons
from tests.support.seasons import SIDE, TIMESCALES, Season, hills


def layers_of(sites, windows):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, SIDE, (sites, 2))
    season = Season.draw(xy, np.empty((0, 2)), windows, rng)
    values = np.array([season.truths.T, season.scores.T])
    return Layers(values, 0 * values, np.arange(windows), np.zeros(windows, bool), xy)


def test_each_blocks_gradient_is_that_of_its_loss():
    layers, rng = layers_of(5, 6), np.random.default_rng(1)
    layers.errors[0, 1:, 3], layers.is_round[3] = 0.4, True
    vector = prior_of(4, covariates=2, link=0.6, trust=0, spacing=2)[0]
    vector += rng.normal(0, 0.2, len(vector))
    facts = rng.normal(size=(5, 3)), rng.normal(size=(5, 2))
    for block in choose_blocks(layers)[:2]:
        likelihood = _BlockLikelihood(block, layers.positions, np.array(TIMESCALES), *facts)

        def loss(vector, likelihood=likelihood):
            return likelihood.loss(Parameters.of(vector, terms=4))

        differences = approx_fprime(vector, lambda vector: loss(vector)[0], 1e-6)
        np.testing.assert_allclose(loss(vector)[1], differences, atol=1e-3)


@pytest.mark.soak
def test_a_long_pilot_recovers_each_part_its_link_and_how_long_it_lasts():
    layers = layers_of(30, 365)
    covariates = hills(layers.positions).standardised_at(layers.positions)[:, None]
    fitted = fit_covariance(layers, np.array(TIMESCALES), np.zeros((30, 0)), covariates, 0)
    for axis in (0, 1):  # the truth's variance by part, and then by timescale
        found, known = (
            np.linalg.norm(s, axis=axis) for s in (fitted.truth_std[1:], seasons.TRUTH_STDS)
        )
        np.testing.assert_allclose(found, known, rtol=0.25)
    [[truth, both], [_, score]] = fitted.sills[1:].sum(axis=(0, 1))
    link = seasons.ON_TRUTH / np.hypot(seasons.ON_TRUTH, seasons.ON_ERROR)
    assert both / np.sqrt(truth * score) == pytest.approx(link, abs=0.06)
    assert fitted.lengths[0] == pytest.approx(seasons.LENGTH, rel=0.25)
