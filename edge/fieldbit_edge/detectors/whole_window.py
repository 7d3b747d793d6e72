"""The base of the detectors that need a whole window, and so must fill its gaps."""

from fieldbit_edge.detectors.base import NAN, Detector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings


class WholeWindow(Detector):
    """A detector that fills a window's gaps and then scores it. A subclass defines `_score`."""

    _centred: "Any" = None  # on ulab, a function that quickly centres a window with no gaps

    def _statistic(self, readings: "Readings") -> float:
        """Return the statistic, by the quick path on ulab if the window allows it."""
        # `_centred` is None without ulab. It returns None for a window with a gap or a glitch, but
        # may let a NaN through. The statistic is then NaN, and the slow path runs after all.
        x = self._centred(readings) if self._centred else None
        if x is not None:
            statistic = self._score(x)
            if statistic == statistic:  # not NaN
                return statistic
        return self._score_with_gaps(readings)

    def _score_with_gaps(self, readings: "Readings") -> float:
        """Return the statistic after filling any gaps, or NaN if there are too many."""
        x = self.fill_gaps(readings)
        return NAN if x is None else self._score(x)

    def fill_gaps(self, readings: "Readings") -> "list[float] | None":
        """Return the centred readings, with each gap or glitch filled by linear interpolation.

        Return None if there are more than `max_missing` gaps and glitches.
        """
        centre, low, high, baseline = self._centre, self._low, self._high, self._baseline
        x = [NAN if reading is None else reading - centre for reading in readings]
        if baseline:  # a pattern with a value for each slot, which repeats through the window
            cycle = len(baseline)
            for i in range(len(x)):
                x[i] -= baseline[i % cycle]
        missing = 0
        for value in x:
            if not low <= value <= high:  # NaN, or a value that neither state can produce
                missing += 1
        if missing > self.max_missing:
            return None
        if missing:
            _interpolate(x, low, high)
        return x

    def _score(self, x: "list[float]") -> float:
        """Return the statistic of a centred window with no gaps."""
        raise NotImplementedError


def _interpolate(x: "list[float]", low: float, high: float) -> None:
    """Replace, in place, each value that is not between `low` and `high`.

    A gap gets a straight line between its neighbours, or at an end of x the nearest valid value.
    """
    last = -1  # the index of the last valid value, or -1 before the first
    for i in range(len(x)):
        if low <= x[i] <= high:
            # Fill any gap between `last` and i. A gap at the start of x is filled with x[i].
            left = x[i] if last < 0 else x[last]
            for gap in range(last + 1, i):
                x[gap] = left + (x[i] - left) * (gap - last) / (i - last)
            last = i
    for gap in range(last + 1, len(x)):  # a gap at the end of x
        x[gap] = x[last]
