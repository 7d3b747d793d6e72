"""The learned test on ulab. A window with a gap or a glitch is first mended on the plain path."""

from struct import pack_into

from ulab import numpy as np

from fieldbit_edge.detectors import learned
from fieldbit_edge.detectors.learned import SUMMARIES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FLOAT = "d" if np.zeros(1).itemsize == 8 else "f"
MOST_ARGUMENTS = 256  # some ports keep a call's arguments on a small stack


class Test(learned.Test):
    """It packs numbers into arrays that it keeps, which is far quicker than making new ones."""

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._window, self._single = np.zeros(self.samples), np.zeros(8)
        self._formats = "%d%s" % (self.samples, FLOAT), "8" + FLOAT
        self._weights = self._sum_weights()
        axes, n = np.array(self._axes), len(self._curves) // 3
        starts = np.array([2.0 * j for j in range(SUMMARIES)])
        pairs, k = np.zeros((SUMMARIES, SUMMARIES)), 0
        for j in range(SUMMARIES):
            for earlier in range(j):
                pairs[j, earlier] = self._pairs[k]
                k += 1
        curves = [np.array(self._curves[k : k + n]) for k in (0, n, 2 * n)]
        self._arrays = [axes[::2].copy(), axes[1::2].copy(), starts, starts + 1, pairs] + curves

    def _sum_weights(self) -> "Any":
        """Of the summaries that are sums: over the deviations, and over the steps between them."""
        n = self.samples
        waves = np.zeros((5, n))
        waves[0, n // 2 :] = 1
        for start in range(0, n, self._cycle):
            for phase in self._phases:
                for row in range(1, 5):
                    waves[row, start + phase[0] : start + phase[1]] = phase[row + 1]
        steps = waves[:3, 1:].copy()
        steps[0, :] = 1
        return waves, steps

    def _statistic(self, readings: "Any") -> float:
        x = self._window
        try:
            if len(x) <= MOST_ARGUMENTS:
                pack_into(self._formats[0], x, 0, *readings)
            else:
                x = np.array(readings)
        except TypeError:  # a None
            return self._with_gaps(readings)
        x -= self._centre
        low, high, mean = np.min(x), np.max(x), np.mean(x)
        if self._low <= low and high <= self._high and high - low <= self._reach and mean == mean:
            return self._regress(x, mean, low, high)
        return self._with_gaps(readings)

    def _score(self, x: "Any") -> float:
        return self._regress(np.array(x), sum(x) / len(x), min(x), max(x))

    def _regress(self, d: "Any", mean: float, low: float, high: float) -> float:
        dot, single, (waves, steps) = np.dot, self._single, self._weights
        scales, shifts, starts, ends, pairs, knots, scores, terms = self._arrays
        d -= mean
        later, earlier = d[1:], d[:-1]
        squares = dot(d, d) + len(d) * self._floor * self._floor
        lag1 = dot(later, earlier) / squares
        lag3 = dot(d[3:], d[:-3]) / squares if len(d) > 3 else 0.0
        summaries = mean, squares**0.5, low, high, mean - low, high - mean, lag1, lag3
        pack_into(self._formats[1], single, 0, *summaries)
        at = np.concatenate((single, dot(waves, d), dot(steps, abs(later - earlier))))
        at *= scales
        at += shifts
        at = np.minimum(np.maximum(at, starts), ends)
        scores = np.interp(at, knots, scores)
        return np.sum(np.interp(at, knots, terms)) + dot(scores, dot(pairs, scores))
