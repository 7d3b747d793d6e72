"""Tells a pilot's visits from its logs, and samples the logs to find a visit's error."""

import numpy as np

from fieldbit.logs.measurements import TimedTruths
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.history import SpotSample

_MIN_LOG_WINDOWS = 7  # a site with a truth in this many windows in a row has an instrument
_MIN_ROUND_SHARE = 0.25  # of the logged sites
_PHASES_A_CYCLE = 24
_MAX_SAMPLED_DAYS = 7  # a longer window is cut up like one that has no daily cycle
_SAMPLE_VALUES = 60 * _PHASES_A_CYCLE  # at most
_MIN_SAMPLE_DAYS = 5  # windows, or days of longer windows


def find_visits(truths: TimedTruths) -> np.ndarray:
    """Return a mask of the truths' rows that are visits.

    An instrument's values stand for their windows however few they are, as a daily total does. A
    site has an instrument while it has a truth in window after window, unless it is never well
    logged and other sites are. A log also has stray partial
    windows, as when a probe thaws. So at a site that was ever well logged, a partial window is a
    visit only if it is a *round*: if other sites were visited in it too.
    """
    rows = truths.rows
    follows = (np.diff(rows.sensor) == 0) & (np.diff(rows.window) == 1)
    run = np.cumsum(np.r_[True, ~follows])[: len(rows.window)]
    has_log = np.bincount(rows.sensor, ~truths.is_visit)[rows.sensor] >= _MIN_LOG_WINDOWS
    has_instrument = (np.bincount(run)[run] >= _MIN_LOG_WINDOWS) & (has_log | ~has_log.any())
    is_isolated = truths.is_visit & ~has_instrument

    in_round = np.isin(rows.window, rows.window[is_isolated & ~has_log])
    # Where every site has a log, a round shows as partial windows at many of them.
    logging_sites = len(np.unique(rows.sensor[has_log]))
    isolated_count = np.bincount(rows.window, is_isolated)[rows.window]
    in_round |= isolated_count >= _MIN_ROUND_SHARE * logging_sites
    return np.asarray(is_isolated & in_round)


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
