"""The learned test: sixteen summaries of a window, and a regression on them that `fit` taught."""

from array import array
from math import cos, pi, sin, sqrt

from fieldbit_edge.detectors.whole import WholeWindow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings

SUMMARIES = 16


def phases(cycle: int) -> "list[tuple[int, int, float, float, float, float]]":
    """A cycle of slots cut into up to eight: each one's slots, and its two harmonics' weights."""
    count = min(8, cycle)
    found = []
    for k in range(count):
        angle = 2 * pi * (k + 0.5) / count
        first, last = k * cycle // count, (k + 1) * cycle // count
        found.append((first, last, cos(angle), sin(angle), cos(2 * angle), sin(2 * angle)))
    return found


class Screen(WholeWindow):
    """SCALES holds how far a reading may lie from its window's median, and the least spread that
    is not mere rounding.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._reach, self._floor = array("f", tables.SCALES)

    def filled(self, readings: "Readings") -> "list[float] | None":
        x = super().filled(readings)
        if x is None or max(x) - min(x) <= self._reach:
            return x
        median = sorted(x)[len(x) // 2]
        kept = [readings[i] if abs(x[i] - median) <= self._reach else None for i in range(len(x))]
        # A few such readings are glitches. Many are a real change.
        return super().filled(kept) or x


class Test(Screen):
    """Summary j, times its scale plus its shift (AXES), is clipped to the stretch from 2j to 2j + 1
    of one axis. CURVES holds knots on that axis, then two curves through them: the summary's normal
    score, and its own term. PAIRS weighs the product of each score with each earlier one.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._cycle, self._phases = tables.CYCLE, phases(tables.CYCLE)
        self._axes = array("f", tables.AXES)
        self._curves = array("f", tables.CURVES)
        self._pairs = array("f", tables.PAIRS)
        self._starts: "list[int]" = []
        for k in range(len(self._curves) // 3):
            if self._curves[k] == 2 * len(self._starts):
                self._starts.append(k)

    def _score(self, x: "Any") -> float:
        axes, curves, pairs, starts = self._axes, self._curves, self._pairs, self._starts
        n = len(curves) // 3
        total, j, pair = 0.0, 0, 0
        scores: "list[float]" = []
        for summary in self._summarise(x):
            k = starts[j >> 1]
            at = summary * axes[j] + axes[j + 1]
            if at < j:
                at = j
            elif at > j + 1:
                at = j + 1
            j += 2
            while at > curves[k + 1]:
                k += 1
            t = (at - curves[k]) / (curves[k + 1] - curves[k])
            s = 1 - t
            k += n
            score = s * curves[k] + t * curves[k + 1]
            k += n
            weight = 0.0
            for earlier in scores:
                weight += pairs[pair] * earlier
                pair += 1
            total += s * curves[k] + t * curves[k + 1] + weight * score
            scores.append(score)
        return total

    def _summarise(self, x: "Any") -> "Any":
        n, cycle = len(x), self._cycle
        mean, low, high = sum(x) / n, min(x), max(x)
        d = [value - mean for value in x]
        squares = lag1 = lag3 = a = b = c = 0.0
        steps: "list[float]" = []
        add = steps.append
        for value in d:
            squares += value * value
            lag1 += value * a
            lag3 += value * c
            add(abs(value - a))
            c, b, a = b, a, value
        steps[0] = 0.0
        squares += n * self._floor * self._floor
        cos1 = sin1 = cos2 = sin2 = steps_cos = steps_sin = 0.0
        for start in range(0, n, cycle):
            for first, last, c1, s1, c2, s2 in self._phases:
                part = sum(d[start + first : start + last])
                cos1 += c1 * part
                sin1 += s1 * part
                cos2 += c2 * part
                sin2 += s2 * part
                part = sum(steps[start + first : start + last])
                steps_cos += c1 * part
                steps_sin += s1 * part
        return (
            (
                mean,
                sqrt(squares),
                low,
                high,
                mean - low,
                high - mean,
                lag1 / squares,
                lag3 / squares,
            )
            + (sum(d[n // 2 :]), cos1, sin1, cos2, sin2)
            + (sum(steps), steps_cos, steps_sin)
        )
