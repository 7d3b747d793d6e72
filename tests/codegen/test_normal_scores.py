"""The normal-score transform: its quantiles, its tails and its ties."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fieldbit_codegen.model.normal_scores import NormalScoreTransform

SAMPLES = st.lists(st.sampled_from([0.0, 1.0]) | st.floats(-1e6, 1e6, width=32), min_size=2)


def test_a_lognormal_sample_gives_its_logs():
    transform = NormalScoreTransform.from_sample(
        np.exp(stats.norm.ppf(np.arange(0.5, 20_000) / 20_000))
    )
    scores = np.linspace(-2.9, 2.9, 30)
    np.testing.assert_allclose(transform.to_score(np.exp(scores)), scores, atol=0.01)


def test_values_far_beyond_the_sample_keep_their_place():
    transform = NormalScoreTransform.from_sample(np.random.default_rng(0).uniform(80, 95, 300))
    np.testing.assert_allclose(transform.to_value(transform.to_score([20, 60, 120])), [20, 60, 120])


def test_dry_days_share_the_score_of_their_middle_one():
    transform = NormalScoreTransform.from_sample(np.r_[np.zeros(4000), np.linspace(0.1, 9, 6000)])
    assert transform.to_score(0) == pytest.approx(stats.norm.ppf(0.2), abs=0.05)
    assert transform.score_reaching(0.05) == pytest.approx(stats.norm.ppf(0.4), abs=0.05)
    assert transform.to_value(-6) == 0 and np.isnan(transform.to_score(np.nan))


@given(SAMPLES, st.floats(-5.9, 5.9))
def test_a_value_lies_between_the_scores_that_reach_it_and_pass_it(sample, score):
    transform = NormalScoreTransform.from_sample(np.array(sample))
    value = transform.to_value(score)
    assert (np.diff(transform.values) >= 0).all()
    assert transform.score_reaching(value) - 1e-4 <= score <= transform.score_passing(value) + 1e-4


def test_a_flat_tail_is_a_bound_unless_the_threshold_lies_beyond_it():
    thawing = np.linspace(-1, 4, 30).clip(min=0)
    assert NormalScoreTransform.from_sample(thawing, threshold=2).to_value(-6) == 0
    passing = NormalScoreTransform.from_sample(thawing, threshold=-1)
    assert -4 < passing.score_reaching(-1) < -2
    assert passing.to_value(passing.to_score(-8)) == pytest.approx(-8)
