"""The copula detector on ulab. A window with a gap or a glitch falls back to the plain code."""

from ulab import numpy as np

from fieldbit_edge.detectors import copula
from fieldbit_edge.detectors.ulab_centring import make_centring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Test(copula.Test):
    """The copula detector, with each autoregression done as one convolution."""

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._centred = make_centring(self)
        n = len(self._knots)
        # `_curves` has four parts of n values: the knots, a reading's normal score under each
        # state, and the log of the ratio of those two curves' slopes.
        self._curve_arrays = [np.array(self._curves[k : k + n]) for k in range(0, 4 * n, n)]
        # A filter is an autoregression's weights. Joining the two pairs gives the tuple (filter0,
        # head0, filter1, head1), where a head is a matrix for a window's first four slots.
        self._filter_arrays = self._state_filters(0) + self._state_filters(1)
        # Slot i has i earlier readings, and so uses the filters of order min(i, 4). Item 10 of
        # `_filters[order]` is the log of the ratio of the two states' prediction errors (as
        # standard deviations).
        self._log_std_ratios = np.array([self._filters[min(i, 4)][10] for i in range(self.samples)])

    def _state_filters(self, state: int) -> "tuple[Any, Any]":
        """Return a state's filter of order 4, and a matrix that filters the first four scores.

        Those four have a shorter past, and so use the filters of orders 0 to 3.
        """
        # A filter of order k weights a score and the k scores before it, and gives the error of the
        # autoregression's prediction. `_filters[k]` has five weights for state 0, newest score
        # first, and then five for state 1.
        offset = 5 * state
        head = np.zeros((4, 4))  # row i gives the error in slot i, from the scores in slots 0 to i
        for order in range(4):
            for lag in range(order + 1):
                head[order, order - lag] = self._filters[order][offset + lag]
        return np.array(self._filters[4][offset : offset + 5]), head

    def _statistic(self, readings: "Any") -> float:
        # x is None if the window has a gap or a glitch, or is too short for a filter of order 4.
        x = self._centred(readings) if self.samples > 4 else None
        if x is None:
            return super()._statistic(readings)
        # curve0 and curve1 map a reading to its normal score under state 0 and under state 1.
        knots, curve0, curve1, log_slope_ratios = self._curve_arrays
        filter0, head0, filter1, head1 = self._filter_arrays
        scores0, scores1 = np.interp(x, knots, curve0), np.interp(x, knots, curve1)
        # Each filter gives the errors of an autoregression of order 4, scaled so that a squared
        # error is the exponent of a Gaussian density. The convolution's last four values lie past
        # the window's end, and are dropped.
        errors0, errors1 = np.convolve(scores0, filter0)[:-4], np.convolve(scores1, filter1)[:-4]
        # The first four slots have a shorter past. The matrices head0 and head1 give their errors.
        errors0[:4], errors1[:4] = np.dot(head0, scores0[:4]), np.dot(head1, scores1[:4])
        # Square the errors. The arithmetic is done in place, to allocate less.
        errors0 *= errors0
        errors1 *= errors1
        # A reading whose squared error is over the limit in both states is a glitch.
        if np.max(np.minimum(errors0, errors1)) <= self._glitch:
            # In each state, a reading's density is slope * exp(-squared error) / std, where slope
            # is that of the state's curve. So the log-likelihood ratio has these three terms.
            log_ratios = errors0
            log_ratios -= errors1
            log_ratios += self._log_std_ratios
            log_ratios += np.interp(x, knots, log_slope_ratios)
            unclipped = np.sum(log_ratios)
            if unclipped == unclipped:  # not NaN, which clipping would hide
                return np.sum(np.clip(log_ratios, -self._clip, self._clip))
        return super()._statistic(readings)
