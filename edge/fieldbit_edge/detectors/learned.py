"""The learned detector: a regression of the truth's normal score on sixteen summaries of a window.

`fieldbit fit` trains it.
"""

from array import array
from math import cos, pi, sin, sqrt

from fieldbit_edge.detectors.whole_window import WholeWindow

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings

SUMMARY_COUNT = 16


def cycle_phases(cycle: int) -> "list[tuple[int, int, float, float, float, float]]":
    """Divide a cycle of `cycle` slots into up to eight phases, and return a tuple for each.

    The tuple is (start slot, stop slot, cos a, sin a, cos 2a, sin 2a), where a is the angle of the
    phase's middle within the cycle.
    """
    count = min(8, cycle)
    phases = []
    for k in range(count):
        angle = 2 * pi * (k + 0.5) / count
        start, stop = k * cycle // count, (k + 1) * cycle // count
        phases.append((start, stop, cos(angle), sin(angle), cos(2 * angle), sin(2 * angle)))
    return phases


class SpikeFilter(WholeWindow):
    """Treats spikes as gaps. Training uses this class alone, before there is a regression.

    A spike is a reading more than `_max_deviation` from its window's median. `_min_std` is the
    least standard deviation that is not mere rounding.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._max_deviation, self._min_std = array("f", tables.SCALES)

    def fill_gaps(self, readings: "Readings") -> "list[float] | None":
        """Return the centred window with gaps and spikes filled, or None if too many are gaps."""
        x = super().fill_gaps(readings)  # this fills only the gaps and glitches
        limit = self._max_deviation
        if x is None or max(x) - min(x) <= limit:
            return x
        median = sorted(x)[len(x) // 2]
        # Mark each spike as missing, and fill the gaps again.
        despiked = [readings[i] if abs(x[i] - median) <= limit else None for i in range(len(x))]
        # That returns None if too many readings are now missing. So many spikes are taken for a
        # real change in the readings, and x is kept as it is.
        return super().fill_gaps(despiked) or x


class Test(SpikeFilter):
    """The learned detector in plain MicroPython.

    All summaries share one axis. AXES holds a scale and a shift for each, which put summary j in
    the interval from 2j to 2j + 1. CURVES holds the knots on that axis, then two curves through
    them: the summary's normal score, and its main effect. PAIRS holds the weight of the product of
    each score with each earlier one. CYCLE is the number of slots in the daily cycle.
    """

    def __init__(self, tables: "Any") -> None:
        super().__init__(tables)
        self._cycle = tables.CYCLE
        self._phases = cycle_phases(tables.CYCLE)
        self._axes = array("f", tables.AXES)
        self._curves = array("f", tables.CURVES)
        self._pairs = array("f", tables.PAIRS)
        self._first_knots: "list[int]" = []  # the index of each summary's first knot
        # The knots are the first third of CURVES, and summary j's first knot is exactly 2j.
        for k in range(len(self._curves) // 3):
            next_summary = len(self._first_knots)
            if self._curves[k] == 2 * next_summary:
                self._first_knots.append(k)

    def _score(self, x: "Any") -> float:
        """Return the sum of the summaries' main effects and their pairs' interactions."""
        # A main effect is one summary's own term in the regression. An interaction is a weight
        # from PAIRS times the normal scores of two summaries.
        axes, curves, pairs, first_knots = self._axes, self._curves, self._pairs, self._first_knots
        knot_count = len(curves) // 3  # CURVES has three equal parts
        total = 0.0
        start = 0  # 2j for summary j: the start of its interval, and the index of its scale
        pair = 0  # the index of the next weight in PAIRS
        scores: "list[float]" = []
        for summary in self._summarise(x):
            k = first_knots[start >> 1]  # the index in CURVES of summary j's first knot
            # Put the summary on the shared axis, and clip it to its own interval.
            position = summary * axes[start] + axes[start + 1]
            if position < start:
                position = start
            elif position > start + 1:
                position = start + 1
            start += 2
            # Find the segment k that holds the position, and the weights of its two ends.
            while position > curves[k + 1]:
                k += 1
            right = (position - curves[k]) / (curves[k + 1] - curves[k])
            left = 1 - right
            # Each step of knot_count moves k to the same segment of the next curve: first the
            # normal score, and then the main effect.
            k += knot_count
            score = left * curves[k] + right * curves[k + 1]
            k += knot_count
            interaction = 0.0
            for earlier in scores:
                interaction += pairs[pair] * earlier
                pair += 1
            # The first two terms are the main effect.
            total += left * curves[k] + right * curves[k + 1] + interaction * score
            scores.append(score)
        return total

    def _summarise(self, x: "Any") -> "Any":
        """Return the sixteen summaries of a centred window with no gaps."""
        n = len(x)
        mean, low, high = sum(x) / n, min(x), max(x)
        deviations = [value - mean for value in x]
        squares = lag1 = lag3 = 0.0  # the sums of products of deviations 0, 1 and 3 slots apart
        back1 = back2 = back3 = 0.0  # the last three deviations
        changes: "list[float]" = []  # the absolute change from each reading to the next
        add_change = changes.append  # looked up once, for speed
        for value in deviations:
            squares += value * value
            lag1 += value * back1
            lag3 += value * back3
            add_change(abs(value - back1))
            back3, back2, back1 = back2, back1, value
        changes[0] = 0.0  # the first reading has none before it
        squares += n * self._min_std * self._min_std  # so that a flat window does not divide by 0

        # Fourier sums of the deviations and of the changes, over the daily cycle of `_cycle` slots.
        # The cycle is divided into phases. A phase is the slots from `start` to `stop`, which all
        # share one cosine and one sine for each of the two harmonics.
        cos1 = sin1 = cos2 = sin2 = changes_cos = changes_sin = 0.0
        for offset in range(0, n, self._cycle):
            for start, stop, phase_cos1, phase_sin1, phase_cos2, phase_sin2 in self._phases:
                phase_sum = sum(deviations[offset + start : offset + stop])
                cos1 += phase_cos1 * phase_sum
                sin1 += phase_sin1 * phase_sum
                cos2 += phase_cos2 * phase_sum
                sin2 += phase_sin2 * phase_sum
                phase_sum = sum(changes[offset + start : offset + stop])
                changes_cos += phase_cos1 * phase_sum
                changes_sin += phase_sin1 * phase_sum
        return (
            mean,
            sqrt(squares),  # the spread
            low,
            high,
            mean - low,
            high - mean,
            lag1 / squares,  # two autocorrelations
            lag3 / squares,
            sum(deviations[n // 2 :]),  # the trend
            cos1,  # two harmonics of the cycle
            sin1,
            cos2,
            sin2,
            sum(changes),  # the roughness, and its first harmonic
            changes_cos,
            changes_sin,
        )
