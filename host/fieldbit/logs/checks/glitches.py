"""Finds a logger's glitches, such as the 85 °C of a DS18B20, or 999.9 for a missing value.

The *bulk* is the values between the 5% and 95% quantiles. A *far* value is separated from the bulk
by a wide gap in which no value lies. An *event* is a run of far values that keep changing, and so
is real.
"""

from collections.abc import Sequence

import numpy as np

from fieldbit_codegen.model.base import Array

_BULK_QUANTILES = (0.05, 0.95)  # no glitch lies between these
_MIN_GAP_RATIO = 1.5  # a wide gap is this many times the range of the values below it
_MIN_DISTINCT_VALUES = 20  # with fewer below it, as in counts, a wide gap means nothing
# Two different glitches may follow each other by chance. A real event goes on changing for longer.
_MIN_EVENT_CHANGES = 2


def find_glitches(series: Sequence[Array], threshold: float | None = None) -> list[np.ndarray]:
    """Return a mask of the glitches in each series, whose values must be in order of time.

    A glitch is a far value that is not part of an event, like a lone 85 among readings near 20. The
    values of all the series are pooled to decide what is far.

    `threshold` is the truth at which state 1 begins. If it is 50 and the ordinary values end at 30,
    then high values are what the map is meant to show, so none of them is a glitch. The same holds
    for low values, if the threshold is below the ordinary values.
    """
    pooled = np.concatenate([np.empty(0), *series])
    pooled = pooled[~np.isnan(pooled)]
    if not len(pooled):
        return [np.zeros(len(values), bool) for values in series]
    # `low` and `high` are the least and the greatest value that is not far.
    low = -_highest_before_gap(-pooled)
    high = _highest_before_gap(pooled)
    if threshold is not None and threshold <= low:
        low = -np.inf
    if threshold is not None and threshold > high:
        high = np.inf
    return [_without_events(values, (values < low) | (values > high)) for values in series]


def _highest_before_gap(values: Array) -> float:
    """Return the last value before the first wide gap above the bulk.

    If there is no such gap, return the greatest value. A gap's width is compared with the range
    from the bottom of the bulk up to that gap.
    """
    bulk_low, bulk_high = np.quantile(values, _BULK_QUANTILES, method="lower")
    distinct = np.unique(values[values >= bulk_low])
    gap_starts = distinct[:-1]
    is_wide = np.diff(distinct) > _MIN_GAP_RATIO * (gap_starts - bulk_low)
    is_wide &= gap_starts >= bulk_high
    # With only a few distinct values below it, as in counts, a wide gap means nothing.
    is_wide[:_MIN_DISTINCT_VALUES] = False
    return float(gap_starts[is_wide.argmax()] if is_wide.any() else distinct[-1])


def _without_events(values: Array, is_far: np.ndarray) -> np.ndarray:
    """Return the mask `is_far`, cleared in each run of far values that keep changing.

    The run 85, 85, 85 stays marked. The run 60, 72, 65 is a real event, and is cleared.
    """
    run = np.cumsum(~is_far)  # numbers the runs: consecutive far values get the same number
    is_change = is_far[1:] & is_far[:-1] & (np.diff(values) != 0)
    changes_by_run = np.bincount(run[1:], weights=is_change, minlength=len(values) + 1)
    return is_far & (changes_by_run[run] < _MIN_EVENT_CHANGES)
