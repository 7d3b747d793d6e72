"""What every test shares. Like copula.py, this keeps to the syntax of MicroPython 1.9."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    Readings = Sequence[float | None]

NAN = float("nan")


class Detector:
    """Tests see (reading - centre) - baseline, which stays exact where floats are coarse."""

    def __init__(self, tables: "Any") -> None:
        self.tables = tables.ID
        self.samples = tables.SAMPLES
        self.max_missing = tables.MAX_MISSING
        self.threshold, self._centre, self._low, self._high = array("f", tables.LEVELS)
        self._baseline = array("f", tables.BASELINE)

    def statistic(self, readings: "Readings") -> float:
        """Larger favours state 1. NaN when too many readings are missing."""
        if len(readings) != self.samples:
            raise ValueError("a window has %d readings, not %d" % (self.samples, len(readings)))
        return self._statistic(readings)

    def decide(self, readings: "Readings") -> "int | None":
        """0, 1, or None when too many readings are missing."""
        return self._bit(self.statistic(readings))

    def _bit(self, statistic: float) -> "int | None":
        # Only NaN is neither. (Old firmware takes NaN to equal itself.)
        if statistic > self.threshold:
            return 1
        if statistic <= self.threshold:
            return 0
        return None

    def _statistic(self, readings: "Readings") -> float:
        raise NotImplementedError
