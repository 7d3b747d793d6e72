"""The base of every detector. Like copula.py, this keeps to the syntax of MicroPython 1.9."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    Readings = Sequence[float | None]

NAN = float("nan")


class Detector:
    """Computes a window's statistic, and compares it with the threshold.

    `tables` is the tables id. A detector works on x = (reading - centre) - baseline, which stays
    accurate in low-precision floats. An x outside `_low` to `_high` is a glitch, and is not used.
    """

    def __init__(self, tables: "Any") -> None:
        # The argument is the generated module of constants. The attribute keeps only its id.
        self.tables = tables.ID
        self.samples = tables.SAMPLES
        self.max_missing = tables.MAX_MISSING
        # LEVELS and BASELINE are bytes that hold float32 values. The centre is a typical reading.
        # The baseline is a repeating pattern with a value for each slot, and may be empty.
        self.threshold, self._centre, self._low, self._high = array("f", tables.LEVELS)
        self._baseline = array("f", tables.BASELINE)

    def statistic(self, readings: "Readings") -> float:
        """Return the window's statistic, or NaN if too many readings are missing.

        A larger value favours state 1. A missing reading is None or NaN.
        """
        if len(readings) != self.samples:
            raise ValueError("a window has %d readings, not %d" % (self.samples, len(readings)))
        return self._statistic(readings)

    def decide(self, readings: "Readings") -> "int | None":
        """Return the window's bit, or None if too many readings are missing."""
        return self._bit(self.statistic(readings))

    def _bit(self, statistic: float) -> "int | None":
        """Return 1 above the threshold, 0 at or below it, and None for NaN."""
        # NaN fails both comparisons. `!=` would not find it: in old firmware, NaN equals itself.
        if statistic > self.threshold:
            return 1
        if statistic <= self.threshold:
            return 0
        return None

    def _statistic(self, readings: "Readings") -> float:
        """Return the statistic of a window whose length has been checked."""
        raise NotImplementedError
