"""Turns visits into estimates of their windows' means, each with an error.

A visit's times are tried on a sample of an instrument's windows. There, the value at those times is
regressed on the window's mean, and on the *swing* of the board's reading: how far the reading then
lay from its own mean. Solving that line for the mean gives the estimate, and its residuals give the
error. Values are normal scores, unless they are said to be in the truth's unit.

A *share* is the part of a window's active time that has passed, and a *phase* one of the equal
parts that the sample cuts a window into.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import TRUTH, Rounds, SpotSample
from fieldbit_codegen.model.normal_scores import NormalScoreTransform

# Timed values that leave a longer stretch of their window unmeasured are a visit.
MAX_LOG_GAP = 0.26  # just over a quarter, so that four evenly spaced values are a log
_UNTRIED_ERROR = 0.5  # of a visit, where no instrument's log shows it
_SLOPE_PRIOR_STD = 0.3  # around 1, of a visit's slope on its window's mean
_MIN_SLOPE = 0.1
_SWING_PENALTY = 2  # in windows
_FITTED_CONSTANTS = 3  # of the line
# How closely a visit's error is taken to follow an instrument's at the same time.
_INSTRUMENT_CORRELATION = 0.3
_MAX_SWING_RATIO = 3  # a swing this many times the sample's largest is a glitch


def _no_values() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Measurement:
    """The truth at one site in one window, as it was measured.

    `value` is the mean of the timed `values`, which were taken at `shares`, in ascending order. A
    share is NaN outside the active hours. Both arrays are empty if `value` was given for the whole
    window. `readings` are those of the site's board in that window, if they are known, with NaN in
    a gap. `reading_shares` says when they were taken.
    """

    window: int
    site: tuple[float, float]
    value: float
    shares: Array = field(default_factory=_no_values)
    values: Array = field(default_factory=_no_values)
    readings: Array = field(default_factory=_no_values)
    reading_shares: Array = field(default_factory=_no_values)

    @property
    def is_visit(self) -> bool:
        """Whether the values cover too little of the window to stand for its mean."""
        return longest_gap(self.shares) > MAX_LOG_GAP

    def truths_at(self, shares: Array) -> Array:
        """Return the timed value that is nearest to each share."""
        return _nearest(self.shares, self.values, shares)

    def swings_at(self, shares: Array) -> Array:
        """Return the board's swing at each share, or NaN if it has too few readings."""
        if 2 * np.count_nonzero(~np.isnan(self.readings)) <= len(self.readings):
            return np.full(len(shares), np.nan)
        return _nearest(self.reading_shares, self.readings, shares) - np.nanmean(self.readings)


def longest_gap(shares: Array) -> float:
    """Return the longest share of a window between timed values, as if the window were a circle.

    It is 0 for a value that was given for the whole window, and 1 for a single timed value.
    """
    if not len(shares):
        return 0.0
    active = np.sort(shares[~np.isnan(shares)])
    return float(np.diff(active, append=active[0] + 1).max()) if len(active) else 1.0


def _nearest(known_shares: Array, values: Array, shares: Array) -> Array:
    """Return the value whose share is nearest to each of `shares`, leaving out any NaN."""
    is_known = ~np.isnan(known_shares + values)
    known_shares, values = known_shares[is_known], values[is_known]
    return values[np.searchsorted((known_shares[1:] + known_shares[:-1]) / 2, shares)]


class _Line(NamedTuple):
    """How a visit follows its window: value = offset + slope × mean + swing_slope × swing ± std."""

    offset: float
    slope: float
    swing_slope: float
    std: float


class SpotModel:
    """Estimates windows' means from visits, by a sample of an instrument's windows if there is one.

    `_lines` keeps the line for each set of phases, with and without the swing.
    """

    def __init__(self, sample: SpotSample | None, transform: NormalScoreTransform) -> None:
        self._sample, self._transform = sample, transform
        self._lines: dict[tuple[tuple[int, ...], bool], _Line] = {}
        if sample:
            self._truths, self._swings = np.array(sample.truths), np.array(sample.swings)
            self._means = transform.to_score(sample.means)
            self._max_swing = _MAX_SWING_RATIO * np.abs(self._swings).max(initial=0)

    def estimate(self, measurements: Sequence[Measurement]) -> tuple[Array, Array]:
        """Return each measurement's estimate of its window's mean, and that estimate's error.

        A measurement that is no visit is its window's mean, with no error. If it has timed values,
        it is an instrument's, and shows how unusual the time of that window's visits was.
        """
        scores = self._transform.to_score([each.value for each in measurements])
        errors = np.zeros(len(measurements))
        visit_rows, instruments = [], defaultdict(list)
        for row, measurement in enumerate(measurements):
            if measurement.is_visit:
                visit_rows.append(row)
            elif len(measurement.shares):
                instruments[measurement.window].append(row)
        if not self._sample:
            errors[visit_rows] = _UNTRIED_ERROR
            return scores, errors

        for row in visit_rows:
            visit = measurements[row]
            shares = visit.shares[~np.isnan(visit.shares)]
            scores[row], errors[row] = self._solve(scores[row], shares, visit)
            if len(shares) and instruments[visit.window]:
                nearest = min(
                    instruments[visit.window],
                    key=lambda other: math.dist(measurements[other].site, visit.site),
                )
                instrument = measurements[nearest]
                same_visit = self._transform.to_score(instrument.truths_at(shares).mean())
                its_error = self._solve(float(same_visit), shares, instrument)[0] - scores[nearest]
                scores[row] -= _INSTRUMENT_CORRELATION * its_error
                errors[row] *= np.sqrt(1 - _INSTRUMENT_CORRELATION**2)
        return scores, errors

    def _solve(self, score: float, shares: Array, source: Measurement) -> tuple[float, float]:
        """Return the mean that a value at these shares suggests, and its error.

        `source` has the board's readings. With no shares, the time within the window is unknown.
        """
        phase_count = self._truths.shape[1]
        phases = tuple(sorted({round(share * phase_count) % phase_count for share in shares}))
        swing = float(source.swings_at(shares).mean()) if phases else np.nan
        has_swing = abs(swing) < self._max_swing  # false for NaN
        if (phases, has_swing) not in self._lines:
            self._lines[phases, has_swing] = self._fit_line(phases, has_swing)
        line = self._lines[phases, has_swing]
        from_swing = line.swing_slope * swing if has_swing else 0
        error = line.std / line.slope
        # A shallow line means that the truth comes in bursts, as rain does. A small sample misses
        # most of those, and so understates the error.
        return (score - line.offset - from_swing) / line.slope, error / min(line.slope, 1)

    def _fit_line(self, phases: tuple[int, ...], has_swing: bool) -> _Line:
        """Fit the line for a visit in these phases, to the sample's windows.

        The visit is also tried a phase earlier and later, and on each day of a longer window.
        """
        assert self._sample
        window_count, phase_count = self._truths.shape
        days = np.arange(0, phase_count, self._sample.cycle)
        shifts = (days[:, None] + [-1, 0, 1]).ravel() if phases else np.arange(phase_count)
        tried = (shifts[:, None] + (phases or (0,))) % phase_count  # (trials, phases)
        values = self._transform.to_score(self._truths[:, tried].mean(axis=2)).ravel()
        means = np.repeat(self._means, len(shifts))
        swings = self._swings[:, tried].mean(axis=2).ravel() if has_swing else np.zeros(len(means))

        # A ridge regression of the value's excess over the mean, so the slope's prior is 1.
        excess = values - means
        swing_std = swings.std() or 1
        centred = np.c_[means - means.mean(), (swings - swings.mean()) / swing_std]
        penalty = np.diag([excess.var() / _SLOPE_PRIOR_STD**2 + 1e-9, _SWING_PENALTY])
        coefficients = np.linalg.solve(
            centred.T @ centred + len(shifts) * penalty, centred.T @ excess
        )
        variance = np.var(excess - centred @ coefficients) * (1 + _FITTED_CONSTANTS / window_count)
        slope, swing_slope = max(1 + coefficients[0], _MIN_SLOPE), coefficients[1] / swing_std
        offset = values.mean() - slope * means.mean() - swing_slope * swings.mean()
        return _Line(offset, slope, swing_slope, float(np.sqrt(variance)))


def rounds_of(model: FieldModel, measurements: Sequence[Measurement]) -> Rounds:
    """Return the visits among the measurements, with the other measurements of their windows.

    The model must have a history. Without one, a visit counts as a reference in its own window.
    """
    effects = model.site_effects
    assert effects and effects.history
    is_visit = np.array([each.is_visit for each in measurements], bool)
    windows = np.array([each.window for each in measurements], int)
    rows = np.flatnonzero(np.isin(windows, windows[is_visit]))
    chosen = [measurements[row] for row in rows.tolist()]
    scores, errors = SpotModel(effects.history.spots, effects.transform).estimate(chosen)
    points = np.array([each.site for each in chosen]).reshape(-1, 2)
    if not effects.history.spots:
        # The pilot's instruments gave only a few values a window, which the fit took for means.
        logs = [log.site for log in effects.history.log_means if log.kind == TRUTH]
        instruments = set(map(tuple, effects.history.points[logs].tolist()))
        errors[[each.site in instruments for each in chosen]] = 0
    return Rounds(
        window=windows[rows],
        points=points,
        kind=np.full(len(rows), TRUTH),
        value=scores - effects.transform.to_score(model.mean_at(points)),
        error=errors,
        is_visit=is_visit[rows],
        measured=np.array([each.value for each in chosen]),
    )
