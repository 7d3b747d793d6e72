"""The learned detector on ulab. The plain code first fills any gap, glitch or spike."""

from struct import pack_into

from ulab import numpy as np

from fieldbit_edge.detectors import learned
from fieldbit_edge.detectors.learned import SUMMARY_COUNT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_FLOAT_CODE = "d" if np.zeros(1).itemsize == 8 else "f"  # ulab's float, as `struct` names it
_MAX_ARGUMENTS = 256  # some ports keep a call's arguments on a small stack


class Test(learned.Test):
    """The learned detector on ulab arrays.

    It packs numbers into two buffers that it keeps, which is far quicker than making new arrays.
    One holds the window, and the other the first eight summaries.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._window = np.zeros(self.samples)
        self._window_format = "%d%s" % (self.samples, _FLOAT_CODE)  # for `struct`, such as "24f"
        self._first_eight = np.zeros(8)
        self._eight_format = "8" + _FLOAT_CODE
        # Two matrices that turn a window into its last eight summaries. They are not the
        # regression's weights.
        self._weights = self._sum_weights()
        # All summaries share one axis, on which summary j has the interval from 2j to 2j + 1.
        # `_axes` holds the scale and the shift that put each summary there, alternating.
        axes = np.array(self._axes)
        starts = np.array([2.0 * j for j in range(SUMMARY_COUNT)])
        # Four arrays: the scales, the shifts, and the intervals' starts and ends.
        self._intervals = axes[::2].copy(), axes[1::2].copy(), starts, starts + 1
        # CURVES has three equal parts: the knots, the normal scores and the main effects.
        n = len(self._curves) // 3
        self._curve_arrays = [np.array(self._curves[k : k + n]) for k in (0, n, 2 * n)]
        # `_pairs` holds a regression weight for each pair of summaries. Put them in a lower
        # triangle.
        self._pair_matrix = np.zeros((SUMMARY_COUNT, SUMMARY_COUNT))
        pair = 0
        for later in range(SUMMARY_COUNT):
            for earlier in range(later):
                self._pair_matrix[later, earlier] = self._pairs[pair]
                pair += 1

    def _sum_weights(self) -> "Any":
        """Return two matrices that give the last eight summaries, which are weighted sums.

        The first, (5, n), times the n deviations from the mean gives the trend and four harmonic
        terms. The second, (3, n - 1), times the changes between readings gives the roughness and
        its two harmonic terms.
        """
        n = self.samples
        deviation_weights = np.zeros((5, n))
        deviation_weights[0, n // 2 :] = 1  # the trend is the sum over the second half
        # `_cycle` is the number of slots in the daily cycle, and `_phases` divides them into runs.
        for offset in range(0, n, self._cycle):
            for phase in self._phases:
                # A phase is (start, stop, cos a, sin a, cos 2a, sin 2a). The last four fill rows 1
                # to 4.
                start, stop = offset + phase[0], offset + phase[1]
                for row in range(1, 5):
                    deviation_weights[row, start:stop] = phase[row + 1]
        # The changes get the same first harmonic (rows 1 and 2), but slot 0 has no change. Row 0
        # becomes all ones, since the roughness is the plain sum of the changes.
        change_weights = deviation_weights[:3, 1:].copy()
        change_weights[0, :] = 1
        return deviation_weights, change_weights

    def _statistic(self, readings: "Any") -> float:
        # This is the quick path, for a clean window. `_score_with_gaps` takes any other window.
        x = self._window
        try:
            # `pack_into` takes each reading as an argument, so a long window needs a new array.
            if len(x) <= _MAX_ARGUMENTS:
                pack_into(self._window_format, x, 0, *readings)
            else:
                x = np.array(readings)
        except TypeError:  # a reading is None
            return self._score_with_gaps(readings)
        x -= self._centre
        low, high, mean = np.min(x), np.max(x), np.mean(x)
        # A reading outside `_low` to `_high` is a glitch. A spike is a reading more than
        # `_max_deviation` from the median, so a window with a narrower range has none.
        is_clean = self._low <= low and high <= self._high and high - low <= self._max_deviation
        if is_clean and mean == mean:  # a NaN among the readings makes the mean NaN
            return self._regress(x, mean, low, high)
        return self._score_with_gaps(readings)

    def _score(self, x: "Any") -> float:
        return self._regress(np.array(x), sum(x) / len(x), min(x), max(x))

    def _regress(self, x: "Any", mean: float, low: float, high: float) -> float:
        """Return the statistic of a centred window with no gaps. The array `x` is overwritten."""
        # `mean`, `low` and `high` are the mean, the minimum and the maximum of x.
        dot = np.dot
        deviation_weights, change_weights = self._weights
        scales, shifts, starts, ends = self._intervals
        knots, knot_scores, knot_effects = self._curve_arrays

        # The first eight summaries. lag1 and lag3 are autocorrelations, and `_min_std` keeps a flat
        # window from dividing by 0.
        x -= mean
        later, earlier = x[1:], x[:-1]
        squares = dot(x, x) + len(x) * self._min_std * self._min_std
        lag1 = dot(later, earlier) / squares
        lag3 = dot(x[3:], x[:-3]) / squares if len(x) > 3 else 0.0
        summaries = mean, squares**0.5, low, high, mean - low, high - mean, lag1, lag3
        pack_into(self._eight_format, self._first_eight, 0, *summaries)
        # The last eight are weighted sums: three of the changes between readings, and, below, five
        # of the deviations that x now holds.
        roughness = dot(change_weights, abs(later - earlier))

        # Scale each of the 16 summaries into its own interval of one shared axis. One lookup then
        # gives all their normal scores, and another gives their own terms in the regression.
        positions = np.concatenate((self._first_eight, dot(deviation_weights, x), roughness))
        positions *= scales
        positions += shifts
        positions = np.minimum(np.maximum(positions, starts), ends)
        scores = np.interp(positions, knots, knot_scores)
        main_effects = np.sum(np.interp(positions, knots, knot_effects))
        # `_pair_matrix` holds the regression's weight for the product of each pair of scores.
        return main_effects + dot(scores, dot(self._pair_matrix, scores))
