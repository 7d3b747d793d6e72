"""The base of the tests that need a whole window, and so must fill its gaps."""

from fieldbit_edge.detectors.base import NAN, Detector

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.detectors.base import Readings


class WholeWindow(Detector):
    _centred: "Any" = None  # on ulab, a quick way with clean windows

    def _statistic(self, readings: "Readings") -> float:
        clean = self._centred and self._centred(readings)
        statistic = NAN if clean is None else self._score(clean)
        return statistic if statistic == statistic else self._with_gaps(readings)

    def _with_gaps(self, readings: "Readings") -> float:
        x = self.filled(readings)
        return NAN if x is None else self._score(x)

    def filled(self, readings: "Readings") -> "list[float] | None":
        """Centred, with a straight line through each gap. None if too many are missing."""
        centre, low, high, baseline = self._centre, self._low, self._high, self._baseline
        x = [NAN if reading is None else reading - centre for reading in readings]
        if baseline:
            period = len(baseline)
            for i in range(len(x)):
                x[i] -= baseline[i % period]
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
        raise NotImplementedError


def _interpolate(x: "list[float]", low: float, high: float) -> None:
    last = -1
    for i in range(len(x)):
        if low <= x[i] <= high:
            left = x[i] if last < 0 else x[last]
            for gap in range(last + 1, i):
                x[gap] = left + (x[i] - left) * (gap - last) / (i - last)
            last = i
    for gap in range(last + 1, len(x)):
        x[gap] = x[last]
