"""Thresholds and error rates, from the statistics of windows in each state.

p01 is the chance of a 1 in state 0 (the false-positive rate), and p11 is the chance of a 1 in
state 1 (the true-positive rate). They make the noisy channel of the paper's Remark 12.

`under0` and `under1` hold the statistics of windows in state 0 and in state 1. A NaN is an
abstention, which sends no bit, so the rates count only the windows that were decided.
"""

import numpy as np

from fieldbit_codegen.model.base import Array


def _sort_decided(statistics: Array) -> Array:
    """Return the statistics in ascending order, without the abstentions."""
    return np.sort(statistics[~np.isnan(statistics)])


def roc(under0: Array, under1: Array) -> tuple[Array, Array, Array]:
    """Return the ROC curve: every useful threshold in ascending order, with its p01 and p11.

    Each threshold lies midway between two distinct statistics: the statistics 1, 1 and 3 give the
    threshold 2. If the threshold were 1, a board's rounding would decide the first two bits.
    """
    under0, under1 = _sort_decided(under0), _sort_decided(under1)
    values = np.union1d(under0, under1)
    # Whether two neighbouring values are far enough apart for a board's floats to separate them.
    is_clear_gap = np.diff(values) > 1e-5 * np.abs(values[1:]) + 1e-6
    midpoints = ((values[1:] + values[:-1]) / 2)[is_clear_gap]
    # Add a threshold below every value and one above, so that the curve reaches both its ends.
    extremes = values[[0, -1]]
    margins = 1 + 1e-3 * np.abs(extremes)
    below_all, above_all = extremes + margins * [-1, 1]
    thresholds = np.r_[below_all, midpoints, above_all]

    def share_above(ordered: Array) -> Array:
        """Return the share of the sorted statistics that lie above each threshold."""
        return 1 - np.asarray(np.searchsorted(ordered, thresholds, "right")) / len(ordered)

    return thresholds, share_above(under0), share_above(under1)


def auc(under0: Array, under1: Array) -> float:
    """Return the area under the ROC curve.

    It is the chance that a window in state 1 has a larger statistic than a window in state 0. Ties
    count half.
    """
    under0, under1 = _sort_decided(under0), _sort_decided(under1)
    # For each window in state 1, count the windows in state 0 that have a smaller statistic.
    below = np.searchsorted(under0, under1, "left")
    below_or_tied = np.searchsorted(under0, under1, "right")
    return float((below + below_or_tied).mean() / (2 * len(under0)))


def choose_threshold(under0: Array, under1: Array, alpha: float | None) -> float:
    """Return the lowest threshold with p01 ≤ alpha, rounded as a board holds it.

    If alpha is None, return the threshold with the least p01 + (1 − p11).
    """
    thresholds, p01, p11 = roc(under0, under1)
    if alpha is not None:
        first_within_alpha = np.argmax(p01 <= alpha + 1e-12)  # the thresholds are ascending
        threshold = thresholds[first_within_alpha]
    else:
        # The loss is flat near its minimum, so chance decides which threshold is the very best. So
        # find all the thresholds that are nearly as good, and take the middle one.
        loss = p01 + 1 - p11
        sampling_noise = 0.5 * np.sqrt(loss.min() / min(len(under0), len(under1)))
        nearly_best = thresholds[loss <= loss.min() + sampling_noise + 1e-12]
        threshold = nearly_best[len(nearly_best) // 2]
    return float(np.float32(threshold))


def error_rates(under0: Array, under1: Array, threshold: float) -> tuple[float, float]:
    """Return (p01, p11): the share of each state's statistics that lie above the threshold.

    Half a window is added to the counts of both 0s and 1s, so that no rate is exactly 0 or 1.
    """

    def share_above(statistics: Array) -> float:
        decided = _sort_decided(statistics)
        return float(((decided > threshold).sum() + 0.5) / (len(decided) + 1))

    return share_above(under0), share_above(under1)
