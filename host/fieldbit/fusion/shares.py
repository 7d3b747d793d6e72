"""Places truths and readings within their windows, by one rule for logs and for the store.

A *share* is the part of a window's active time that has passed.
"""

import numpy as np

from fieldbit_codegen.model.base import Array

TRUTH_SLACK_SHARE = 0.002  # of the period


def truth_slack(period_seconds: float, step: float = np.inf) -> float:
    """Return the seconds by which a truth is moved later, so that 23:59:58 counts for 00:00.

    The slack is small beside the period, and beside the `step` between the readings at its site.
    """
    return min(step / 4, TRUTH_SLACK_SHARE * period_seconds)


def reading_shares(kind: str, samples: int, starts: Array | None) -> Array:
    """Return the share at which each of a window's readings is taken.

    `starts` has the share at which each slot begins, or is None for equal slots. An integral
    sensor's reading counts as taken in the middle of its slot.
    """
    if starts is None:
        starts = np.arange(samples) / samples
    return starts if kind == "point" else starts + np.diff(starts, append=1) / 2
