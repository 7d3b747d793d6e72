"""How the detectors treat gaps, glitches and streams."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbit_edge

DETECTORS = [("wgplrt", "point"), ("nlrt", "integral"), ("copula", "point")]
ANY_READING = st.none() | st.floats() | st.floats(-3, 5) | st.integers(-200, 200)


def wrong_share(tables, windows):
    under0, under1 = map(tables.statistics, windows)
    return 1 - (np.mean(under0 <= tables.threshold) + np.mean(under1 > tables.threshold)) / 2


@pytest.mark.parametrize(("name", "profile"), DETECTORS)
def test_the_twin_is_the_boards_own_statistic(experiment, name, profile):
    tables, simulator = experiment(name, profile)
    readings = np.concatenate([windows[:500] for windows in simulator.holdout])
    on_board = list(map(tables.detector().statistic, readings.tolist()))
    np.testing.assert_allclose(tables.statistics(readings), on_board, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("name", "profile"), DETECTORS)
def test_a_board_abstains_just_beyond_its_limit(experiment, name, profile):
    tables, simulator = experiment(name, profile)
    detector, window = tables.detector(), simulator.holdout[1][0].tolist()
    for gap in range(detector.max_missing):
        window[4 * gap] = None if gap % 2 else math.nan
    assert detector.decide(window) in (0, 1)
    window[-1] = None
    assert detector.decide(window) is None
    assert math.isnan(detector.statistic(window))


@pytest.mark.parametrize(("name", "profile"), DETECTORS)
def test_as_many_gaps_as_are_tolerated_cost_few_bits(experiment, name, profile):
    tables, simulator = experiment(name, profile)
    clean = [windows[:1500] for windows in simulator.holdout]
    gaps = np.random.default_rng(0).random(clean[0].shape).argsort(axis=1) < tables.max_missing
    gappy = [np.where(gaps, np.nan, windows) for windows in clean]
    assert wrong_share(tables, gappy) < wrong_share(tables, clean) + (
        0.01 if name == "copula" else 0.05
    )


@pytest.mark.parametrize("profile", ["point", "integral"])
@pytest.mark.parametrize("glitch", [85, -127, 20, 1e30])
def test_one_wild_reading_does_not_decide_a_window(experiment, profile, glitch):
    tables, simulator = experiment("copula", profile)
    windows = [in_state[:1000].copy() for in_state in simulator.holdout]
    for in_state in windows:
        in_state[np.arange(1000), np.arange(1000) % 50] = glitch
    assert wrong_share(tables, windows) < 0.005


@pytest.mark.parametrize("stuck", [85.0, -127.0])
def test_a_sensor_stuck_on_a_wild_value_abstains(experiment, stuck):
    assert experiment("copula", "point")[0].detector().decide([stuck] * 50) is None


@pytest.mark.parametrize(("name", "profile"), DETECTORS)
@given(st.lists(st.tuples(st.integers(0, 49), ANY_READING), max_size=14))
def test_any_readings_give_a_bit_or_an_abstention(experiment, name, profile, changes):
    tables, simulator = experiment(name, profile)
    window = simulator.holdout[0][0].tolist()
    for position, reading in changes:
        window[position] = reading
    detector = tables.detector()
    statistic = detector.statistic(window)
    assert detector.decide(window) == (
        None if math.isnan(statistic) else statistic > detector.threshold
    )
    if name == "copula":
        stream = detector.stream()
        for reading in window:
            stream.push(reading)
        np.testing.assert_equal(
            [stream.statistic(), stream.decide()], [statistic, detector.decide(window)]
        )


def test_a_window_of_the_wrong_length_is_refused(experiment):
    detector = experiment("copula", "point")[0].detector()
    with pytest.raises(ValueError, match="50 readings, not 3"):
        detector.decide([1, 2, 3])
    stream = detector.stream()
    assert stream.decide() is None
    with pytest.raises(ValueError, match="full"):
        for _ in range(51):
            stream.push(1.0)


def test_tables_of_a_later_format_are_refused():
    with pytest.raises(ValueError, match="later Fieldbit"):
        fieldbit_edge.load(SimpleNamespace(FORMAT=3))
