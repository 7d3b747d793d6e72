"""What is a glitch, and what only looks like one."""

import numpy as np
import pytest

from fieldbit.logs.checks.glitches import find_glitches

RNG = np.random.default_rng(0)
MILD = RNG.normal(12, 5, 5000).round(1)


def with_glitches(values, at):
    series = values.copy()
    series[list(at)] = list(at.values())
    return series


@pytest.mark.parametrize(
    "at",
    [{7: 85}, {7: -127, 8: 85, 900: 999.9}, dict.fromkeys(range(100, 250), -127)],
    ids=["one", "several kinds", "stuck for a week"],
)
def test_glitches_are_found_and_nothing_else(at):
    glitches = find_glitches([MILD, with_glitches(MILD, at)])
    assert not glitches[0].any() and np.flatnonzero(glitches[1]).tolist() == sorted(at)


@pytest.mark.parametrize(
    "values",
    [
        RNG.lognormal(0, 1, 5000),
        np.where(RNG.random(5000) < 0.9, 0, RNG.exponential(1.5, 5000).round(1)),
        with_glitches(RNG.poisson(0.2, 5000).astype(float), {5: 40}),
        with_glitches(MILD, {50: 200, 51: 340, 52: 280, 53: 150}),
        np.full(10, np.nan),
        np.empty(0),
    ],
    ids=["a long tail", "rain", "a count", "an event", "all missing", "nothing"],
)
def test_real_extremes_stay(values):
    assert not find_glitches([values])[0].any()


def test_spikes_beyond_the_threshold_are_what_is_mapped():
    spills = with_glitches(MILD, {7: 300, 900: 450})
    assert find_glitches([spills], threshold=15)[0].sum() == 2
    assert not find_glitches([spills], threshold=100)[0].any()


INSTRUMENT = RNG.uniform(48, 52, 720).round(2)


@pytest.mark.parametrize(
    "visits",
    [
        [[5], [14], [23], [37], [60]],
        [[5], [44], [58], [60]],
        [[level, level + 3] for level in range(5, 60, 4)],
        [[49, 12 + site] for site in range(12)],
    ],
    ids=["one round", "one dry site", "two rounds", "a new season"],
)
@pytest.mark.parametrize("typo", [999.9, 765])
def test_one_instrument_does_not_outvote_the_visited_sites(visits, typo):
    series = [INSTRUMENT, *map(np.array, visits)]
    assert not np.concatenate(find_glitches(series)).any()
    series += [np.array([typo])]
    assert np.concatenate(series)[np.concatenate(find_glitches(series))].tolist() == [typo]


def test_a_gross_value_is_found_in_one_round_of_visits_with_no_instrument():
    visits = np.array([[71.0], [76.5], [58.2], [765], [80.1], [66.0], [31.0]])
    assert visits[np.array(find_glitches(list(visits)))].tolist() == [765]
