"""A visit's estimate of its window's mean, and the error that it is given."""

import numpy as np
import pytest

from fieldbit.fusion.visits import Measurement, SpotModel
from fieldbit_codegen.model.history import SpotSample
from fieldbit_codegen.model.normal_scores import SCORES, NormalScoreTransform

HOURS = np.arange(24)
SAME = NormalScoreTransform(values=tuple(SCORES))


def days(count, rng):
    """Means, hourly truths that dip in the afternoon, and readings that rise as they dip."""
    means = rng.normal(size=count)
    cycle = rng.uniform(0, 2, (count, 1)) * np.cos(2 * np.pi * (HOURS - 14) / 24)
    truths = means[:, None] - cycle + rng.normal(0, 0.2, (count, 24))
    return truths.mean(axis=1), truths, 15 + 3 * cycle


@pytest.fixture(scope="module")
def spots():
    means, truths, readings = days(60, np.random.default_rng(0))
    swings = readings - readings.mean(axis=1, keepdims=True)
    sample = SpotSample(cycle=24, means=means, truths=truths.tolist(), swings=swings.tolist())
    return SpotModel(sample, SAME)


def visited(spots, hours, with_readings=False):
    """The actual and the stated error of visits at these hours."""
    means, truths, readings = days(400, np.random.default_rng(1))
    visits = [
        Measurement(day, (0, 0), values.mean(), hours / 24, values, *board)
        for day, values in enumerate(truths[:, hours])
        for board in [(readings[day], HOURS / 24) if with_readings else ()]
    ]
    estimates, errors = spots.estimate(visits)
    return np.sqrt(np.mean((estimates - means) ** 2)), errors.mean()


def test_the_error_is_as_stated_and_shrinks_as_more_is_measured(spots):
    one, with_board = visited(spots, HOURS[[14]]), visited(spots, HOURS[[14]], with_readings=True)
    two = visited(spots, HOURS[[2, 14]])
    for actual, stated in (one, with_board, two):
        assert stated == pytest.approx(actual, rel=0.25)
    assert one[0] < 0.7  # the afternoon's dip alone would give 1.15
    assert max(with_board[0], two[0]) < one[0] / 2
    assert visited(spots, HOURS) == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("hours", "is_visit"),
    [([], False), ([0, 6, 12, 18], False), (HOURS[:20], False), (HOURS[:12], True), ([9], True)],
)
def test_values_that_leave_much_of_a_window_unmeasured_are_a_visit(hours, is_visit):
    shares = np.array(hours) / 24
    assert Measurement(0, (0, 0), 1, shares, np.ones(len(shares))).is_visit == is_visit


def test_a_boards_glitch_or_an_unknown_hour_does_not_spoil_a_visit(spots):
    plain = Measurement(0, (0, 0), 0.5, np.array([14 / 24]), np.array([0.5]))
    glitch = np.where(HOURS == 14, -127.0, 15)
    spoilt = Measurement(0, (0, 0), 0.5, plain.shares, plain.values, glitch, HOURS / 24)
    untimed = Measurement(0, (0, 0), 0.5, np.array([np.nan]), plain.values)
    estimates, errors = spots.estimate([plain, spoilt, untimed])
    assert estimates[1] == estimates[0] and errors[2] > errors[1] == errors[0]
