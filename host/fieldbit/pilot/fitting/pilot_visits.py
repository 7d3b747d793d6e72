"""Tells a pilot's visits from its logs, and samples the logs to find a visit's error."""

import numpy as np

from fieldbit.logs.measurements import TimedTruths
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.history import SpotSample

_MIN_LOG_WINDOWS = 7  # a site with a truth in this many windows in a row has an instrument
_PHASES_A_CYCLE = 24
_MAX_SAMPLED_DAYS = 7  # a longer window is cut up like one that has no daily cycle
_SAMPLE_VALUES = 60 * _PHASES_A_CYCLE  # at most
_MIN_SAMPLE_DAYS = 5  # windows, or days of longer windows


def find_visits(truths: TimedTruths) -> np.ndarray:
    """Return a mask of the truths' rows that are visits.

    An instrument's values stand for their windows however few they are, as a daily total does. A
    site has an instrument while it has a truth in window after window, and also from just before
    its first well-logged window until just after its last.
    """
    rows = truths.rows
    follows = (np.diff(rows.sensor) == 0) & (np.diff(rows.window) == 1)
    run = np.cumsum(np.r_[True, ~follows])[: len(rows.window)]
    has_instrument = np.bincount(run)[run] >= _MIN_LOG_WINDOWS
    for sensor in np.unique(rows.sensor):
        is_here = rows.sensor == sensor
        logged = rows.window[is_here & ~truths.is_visit]
        if len(logged) >= _MIN_LOG_WINDOWS:
            first, last = logged[0] - 1, logged[-1] + 1
            has_instrument |= is_here & (first <= rows.window) & (rows.window <= last)
    return np.asarray(truths.is_visit & ~has_instrument)


def sample_logs(truths: TimedTruths, period_seconds: int) -> SpotSample | None:
    """Return an even sample of the well-logged windows, or None if there are too few.

    The sample has the boards' swings too, if most of its windows have readings.
    """
    days, odd_seconds = divmod(period_seconds, DAY_SECONDS)
    cycles = days if not odd_seconds and days <= _MAX_SAMPLED_DAYS else 1
    shares = np.arange(cycles * _PHASES_A_CYCLE) / (cycles * _PHASES_A_CYCLE)
    rows = np.flatnonzero(truths.is_timed & ~truths.is_visit)
    count = min(len(rows), _SAMPLE_VALUES // len(shares))
    if count * cycles < _MIN_SAMPLE_DAYS:
        return None
    logged = [
        truths.measurement(row) for row in rows[np.linspace(0, len(rows) - 1, count, dtype=int)]
    ]
    with_readings = [each for each in logged if not np.isnan(each.swings_at(shares)).any()]
    has_swings = 2 * len(with_readings) > len(logged)
    sample = with_readings if has_swings else logged
    return SpotSample(
        cycle=_PHASES_A_CYCLE,
        means=_rounded(np.array([each.value for each in sample])),
        truths=tuple(_rounded(each.truths_at(shares)) for each in sample),
        swings=tuple(_rounded(each.swings_at(shares)) for each in sample if has_swings),
    )


def _rounded(values: Array) -> tuple[float, ...]:
    return tuple(round_significant(value, digits=7) for value in values.tolist())
