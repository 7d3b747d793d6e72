"""Finds a logger's glitches, such as the 85 °C of a DS18B20, or 999.9 for a missing value.

The *bulk* is the values between the 5% and 95% quantiles. A *far* value is separated from the bulk
by a wide gap in which no value lies. An *event* is a run of far values that keep changing, and so
is real.

A *short* series, such as one site's visits, has far fewer values than the longest. The bulk is
widened to hold most of the short series, so that one instrument cannot outvote the other sites.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fieldbit_codegen.model.base import Array

_BULK_QUANTILES = (0.05, 0.95)  # no glitch lies between these
_SHORT_SHARE = 0.5  # of the longest series' values
_IGNORED_VOTES_SHARE = 0.25  # of the short series, at each end of the bulk
# Two different glitches may follow each other by chance. A real event goes on changing for longer.
_MIN_EVENT_CHANGES = 2


class _GapRule(NamedTuple):
    """What makes a gap wide."""

    min_gap_ratio: float  # the gap is this many times the range of the values below it
    min_distinct_values: int  # with fewer below it, as in counts, a gap means nothing


_USUAL_RULE = _GapRule(min_gap_ratio=1.5, min_distinct_values=20)
_GROSS_RULE = _GapRule(min_gap_ratio=5, min_distinct_values=4)


def find_glitches(series: Sequence[Array], threshold: float | None = None) -> list[np.ndarray]:
    """Return a mask of the glitches in each series, whose values must be in order of time.

    A glitch is a far value that is not part of an event, like a lone 85 among readings near 20. The
    values of all the series are pooled to decide what is far.

    `threshold` is the truth at which state 1 begins. If it is 50 and the ordinary values end at 30,
    then high values are what the map is meant to show, so none of them is a glitch. The same holds
    for low values, if the threshold is below the ordinary values.
    """
    present = [values[~np.isnan(values)] for values in series]
    counts = np.array([len(values) for values in present])
    if not counts.any():
        return [np.zeros(len(values), bool) for values in series]
    pooled = np.concatenate(present)
    is_short = counts < _SHORT_SHARE * counts.max()
    short = [values for values, chosen in zip(present, is_short, strict=True) if chosen]
    short = [values for values in short if len(values)]

    def limits(rule: _GapRule) -> tuple[float, float]:
        """Return the least and the greatest value that is not far."""
        low = -_highest_before_gap(-pooled, [-values for values in short], rule)
        high = _highest_before_gap(pooled, short, rule)
        if threshold is not None and threshold <= low:
            low = -np.inf
        if threshold is not None and threshold > high:
            high = np.inf
        return low, high

    # A handful of values cannot show how much sites differ, so only a gross one is far.
    is_among_few = is_short if short else np.ones(len(series), bool)
    is_among_few &= counts[is_among_few].sum() < _USUAL_RULE.min_distinct_values
    rules = [_GROSS_RULE if is_few else _USUAL_RULE for is_few in is_among_few]
    limits_by_rule = {rule: limits(rule) for rule in set(rules)}
    return [
        _without_events(values, (values < low) | (values > high))
        for values, (low, high) in zip(series, map(limits_by_rule.__getitem__, rules), strict=True)
    ]


def _bulk(pooled: Array, short: Sequence[Array]) -> tuple[float, float]:
    """Return the ends of the bulk: the pooled values' own, widened by the short series.

    Each short series has one vote on each end, and the pooled values have one. The outermost votes
    are ignored, since they may be glitches.
    """
    low, high = np.quantile(pooled, _BULK_QUANTILES, method="lower")
    votes = [np.quantile(values, _BULK_QUANTILES, method="nearest") for values in short]
    lows, highs = np.transpose([(low, high), *votes])
    return (
        min(low, np.quantile(lows, _IGNORED_VOTES_SHARE, method="higher")),
        max(high, np.quantile(highs, 1 - _IGNORED_VOTES_SHARE, method="lower")),
    )


def _highest_before_gap(values: Array, short: Sequence[Array], rule: _GapRule) -> float:
    """Return the last value before the first wide gap above the bulk.

    If there is no such gap, return the greatest value. A gap's width is compared with the range
    from the bottom of the bulk up to that gap. `short` are the short series among the values.
    """
    bulk_low, bulk_high = _bulk(values, short)
    distinct = np.unique(values[values >= bulk_low])
    gap_starts = distinct[:-1]
    is_wide = np.diff(distinct) > rule.min_gap_ratio * (gap_starts - bulk_low)
    is_wide &= gap_starts >= bulk_high
    is_wide[: rule.min_distinct_values] = False
    return float(gap_starts[is_wide.argmax()] if is_wide.any() else distinct[-1])


def _without_events(values: Array, is_far: np.ndarray) -> np.ndarray:
    """Return the mask `is_far`, cleared in each run of far values that keep changing.

    The run 85, 85, 85 stays marked. The run 60, 72, 65 is a real event, and is cleared.
    """
    run = np.cumsum(~is_far)  # numbers the runs: consecutive far values get the same number
    is_change = is_far[1:] & is_far[:-1] & (np.diff(values) != 0)
    changes_by_run = np.bincount(run[1:], weights=is_change, minlength=len(values) + 1)
    return is_far & (changes_by_run[run] < _MIN_EVENT_CHANGES)
