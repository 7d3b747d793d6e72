"""Normal scores, and a survey's lasting departures against kriging written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from tests.support.surveys import surveyed_field

SAMPLES = st.lists(st.sampled_from([0.0, 1.0]) | st.floats(-1e6, 1e6, width=32), min_size=2)


def test_a_lognormal_sample_gives_its_logs():
    scale = NormalScoreTransform.of(np.exp(stats.norm.ppf(np.arange(0.5, 20_000) / 20_000)))
    scores = np.linspace(-2.9, 2.9, 30)
    np.testing.assert_allclose(scale.to_score(np.exp(scores)), scores, atol=0.01)


def test_values_far_beyond_the_sample_keep_their_place():
    scale = NormalScoreTransform.of(np.random.default_rng(0).uniform(80, 95, 300))
    np.testing.assert_allclose(scale.to_value(scale.to_score([20, 60, 120])), [20, 60, 120])


def test_dry_days_share_the_score_of_their_middle_one():
    scale = NormalScoreTransform.of(np.r_[np.zeros(4000), np.linspace(0.1, 9, 6000)])
    assert scale.to_score(0) == pytest.approx(stats.norm.ppf(0.2), abs=0.05)
    assert scale.score_reaching(0.05) == pytest.approx(stats.norm.ppf(0.4), abs=0.05)
    assert scale.to_value(-6) == 0 and np.isnan(scale.to_score(np.nan))


@given(SAMPLES, st.floats(-5.9, 5.9))
def test_a_value_lies_between_the_scores_that_reach_it_and_pass_it(sample, score):
    scale = NormalScoreTransform.of(np.array(sample))
    value = scale.to_value(score)
    assert (np.diff(scale.values) >= 0).all()
    assert scale.score_reaching(value) - 1e-4 <= score <= scale.score_passing(value) + 1e-4


def test_lasting_departures_are_those_of_kriging():
    field = surveyed_field()
    survey, [score] = field.site_effects, field.site_effects.scores
    places = np.r_[[site.position for site in survey.sites], [(2.2, 3.1), (40, 40)]]
    count, traits = len(places), np.r_[[site.summaries for site in survey.sites], np.zeros((2, 2))]
    spatial = np.array([(survey.kernel.std, 0), score.loadings[3]])
    local = np.array([(survey.local_std, 0), score.loadings[4]])
    # All truths first, and then all scores.
    prior = np.kron(spatial @ spatial.T, np.exp(-cdist(places, places) / survey.kernel.length))
    prior += np.kron(local @ local.T, np.eye(count)) + np.kron(
        4 * np.eye(2), np.ones((count, count))
    )
    prior[:count, :count] += survey.summary_std**2 * (
        traits @ traits.T + np.diag(~traits.any(axis=1))
    )
    means = np.array(
        [(s.truth, s.score) for s in survey.sites] + [(None, None)] * 2, float
    ).T.ravel()
    zz, zs, ss = survey.sites[0].noise
    seen, noisy = ~np.isnan(means), prior + np.kron([[zz, zs], [zs, ss]], np.eye(count))
    weights = prior[:, seen] @ np.linalg.inv(noisy[np.ix_(seen, seen)])
    left = prior - weights @ prior[seen]

    truth, scores = field.truth_at(places), field.score_at(places, "point")
    unit, level = survey.spread, field.to_gaussian(np.array([field.mean]))
    found = np.r_[(truth.mean - level) / unit, scores.mean]
    np.testing.assert_allclose(found, weights @ means[seen], atol=1e-4)
    z, s = (
        truth.loadings[:, 3:].reshape(count, -1) / unit,
        scores.loadings[:, 3:].reshape(count, -1),
    )
    found = np.r_[(z * z).sum(axis=1), (s * s).sum(axis=1), (z * s).sum(axis=1)]
    np.testing.assert_allclose(found, np.r_[np.diag(left), np.diag(left, count)], atol=1e-4)
