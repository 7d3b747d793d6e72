"""The copula test: undo each state's warp, then weigh two autoregressions on the normal scores."""

from array import array

from fieldbit_edge.detectors.base import NAN, Detector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings

# Readings seen, missing and used; the statistic; the filter's order; the last segment; and the
# last four scores under each state.
START = (0, 0, 0, 0.0, 0, 0) + (0.0,) * 8


class Test(Detector):
    """CURVES holds the knots, then three curves through them: the score under state 0, the score
    under state 1, and the difference of their log-slopes. FILTERS holds, for each order from 0 to
    4, five weights for each state and a constant; then the clip, and the limit on surprise.
    """

    def __init__(self, tables: "Any") -> None:
        Detector.__init__(self, tables)
        self._curves = array("f", tables.CURVES)
        self._knots = list(self._curves[: len(self._curves) // 4])
        filters = array("f", tables.FILTERS)
        self._filters = [tuple(filters[k : k + 11]) for k in range(0, 55, 11)]
        self._clip, self._surprise = filters[55], filters[56]

    def stream(self) -> "Stream":
        """Begin a window whose readings arrive one at a time."""
        return Stream(self)

    def _statistic(self, readings: "Readings") -> float:
        return self._finish(self._feed(START, readings))

    def _finish(self, state: "Any") -> float:
        seen, missing, used, total = state[:4]
        if missing + self.samples - seen > self.max_missing or 2 * used < self.samples:
            return NAN
        return total * (self.samples / used)

    def _feed(self, state: "Any", readings: "Readings") -> "Any":
        seen, missing, used, total, order, k, p1, p2, p3, p4, q1, q2, q3, q4 = state
        knots, curves, baseline = self._knots, self._curves, self._baseline
        centre, low, high, clip = self._centre, self._low, self._high, self._clip
        floor, surprise, n, loaded = -clip, self._surprise, len(knots), -1
        for x in readings:
            seen += 1
            # After a reading that cannot be used, the filters start afresh from order 0.
            if x is None or not x <= x:
                missing += 1
                order = 0
                continue
            x -= centre
            if baseline:
                x -= baseline[(seen - 1) % len(baseline)]
            if not low <= x <= high:
                order = 0
                continue
            while x > knots[k + 1]:
                k += 1
            while x < knots[k]:
                k -= 1
            t = (x - knots[k]) / (knots[k + 1] - knots[k])
            s = 1 - t
            j = k + n
            p = s * curves[j] + t * curves[j + 1]
            j += n
            q = s * curves[j] + t * curves[j + 1]
            j += n
            if order != loaded:
                a0, a1, a2, a3, a4, b0, b1, b2, b3, b4, constant = self._filters[order]
                loaded = order
            u = a0 * p + a1 * p1 + a2 * p2 + a3 * p3 + a4 * p4
            v = b0 * q + b1 * q1 + b2 * q2 + b3 * q3 + b4 * q4
            u *= u
            v *= v
            if u > surprise and v > surprise:  # a jump that neither state explains
                order = 0
                continue
            u += constant - v + s * curves[j] + t * curves[j + 1]
            if u > clip:
                u = clip
            elif u < floor:
                u = floor
            total += u
            used += 1
            if order < 4:
                order += 1
            p4, p3, p2, p1, q4, q3, q2, q1 = p3, p2, p1, p, q3, q2, q1, q
        return seen, missing, used, total, order, k, p1, p2, p3, p4, q1, q2, q3, q4


class Stream:
    """One window, in constant memory. Readings that have not come yet count as missing."""

    def __init__(self, test: Test) -> None:
        self._test = test
        self._state = START

    def push(self, reading: "float | None") -> None:
        if self._state[0] == self._test.samples:
            raise ValueError("the window is full")
        self._state = self._test._feed(self._state, (reading,))

    def statistic(self) -> float:
        return self._test._finish(self._state)

    def decide(self) -> "int | None":
        return self._test._bit(self.statistic())
