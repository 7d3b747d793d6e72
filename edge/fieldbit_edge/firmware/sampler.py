"""Takes readings on the deployment's schedule, and keeps the window in progress on flash."""

from array import array
from binascii import unhexlify

from fieldbit_edge.firmware import records

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

DAY = 86400000
FILE = "window.v1"
LAYOUT = "<I4sIBf"  # window, tables id, the reading's number, the slot's count, the slot's mean
NAN = float("nan")


class Sampler:
    """A slot has `reads` readings: one at its start for a point sensor, or several to average.

    Slots are equal, unless `times` holds each one's start, in 2**24ths of the active time.
    """

    def __init__(
        self,
        hardware: "Any",
        detector: "Any",
        schedule: "Any",
        reads: int,
        queue: "Callable[[int, int], None]",
        times: bytes = b"",
    ) -> None:
        self._times = array("I", times)
        self._hardware, self.detector, self._reads, self._queue = hardware, detector, reads, queue
        self._start, self._period, self._opens, self._length = [1000 * s for s in schedule]
        self._id, self._total = unhexlify(detector.tables), detector.samples * reads
        self._readings = array("f", bytes(4 * detector.samples))
        self._saved = 0
        self._begin(-1)
        for window, tables, number, count, mean in records.read(hardware.files, FILE, LAYOUT):
            if tables == self._id:
                if window != self._window:
                    self._begin(window)
                self._note(number, count, mean)

    def _active(self, moment: int) -> int:
        """A clock that runs only during active hours."""
        days, within = divmod(moment - self._opens, DAY)
        return days * self._length + min(within, self._length)

    def _begin(self, window: int) -> None:
        self._window, self._begins = window, self._start + window * self._period
        self._first = self._active(self._begins)
        self._span = self._active(self._begins + self._period) - self._first
        self._open = window >= 0 and self._span > 0
        self._last, self._count, self._mean = -1, 0, 0.0
        self._unsaved: "list[Any]" = []
        for slot in range(len(self._readings)):
            self._readings[slot] = NAN

    def _due(self, number: int) -> int:
        days, within = divmod(self._first + self._gone(number), self._length)
        return days * DAY + within + self._opens

    def _gone(self, number: int) -> int:
        """The active time before a reading."""
        if self._times and number < self._total:
            return self._span * self._times[number] >> 24
        # Readings that are averaged lie in the middle of their share of the slot.
        return self._span * (2 * number + (self._reads > 1)) // (2 * self._total)

    def _note(self, number: int, count: int, mean: float) -> None:
        self._last, self._count, self._mean = number, count, mean
        self._readings[number // self._reads] = mean if 2 * count >= self._reads else NAN

    def poll(self, now: int) -> int:
        """Do what is due, and return when to be called next."""
        window = (now - self._start) // self._period
        # A clock that was put back a little must not reopen a window that is done.
        if window > self._window or window < self._window - 1:
            self._finish()
            self._begin(window)
        if self._open:
            number = self._last + 1
            while number + 1 < self._total and self._due(number + 1) <= now:
                number += 1
            if number < self._total and self._due(number) <= now:
                self._take(number, now)
            if self._last + 1 < self._total:
                return self._due(self._last + 1)
            self._finish()
        return self._begins + self._period

    def _take(self, number: int, now: int) -> None:
        same_slot = number // self._reads == self._last // self._reads
        count, mean = (self._count, self._mean) if same_slot else (0, 0.0)
        slot = self._gone(number + self._reads) - self._gone(number)
        if 2 * (now - self._due(number)) <= slot:  # not too late
            try:
                reading = float(self._hardware.read())
                if reading - reading == 0:
                    count += 1
                    mean += (reading - mean) / count
            except Exception as error:
                self._hardware.log("no reading", error)
        self._note(number, count, mean)
        if self._unsaved and same_slot:
            self._unsaved.pop()
        self._unsaved.append((self._window, self._id, number, count, mean))
        # Short slots are saved a few at a time, but never so many that a reset costs the window.
        risk = 2 * len(self._unsaved) > self.detector.max_missing
        if (number + 1) % self._reads == 0 and (risk or now - self._saved >= 10000):
            self.save()
            self._saved = now

    def save(self) -> None:
        if self._unsaved:
            records.append(self._hardware.files, FILE, LAYOUT, self._unsaved)
            self._unsaved = []

    def _finish(self) -> None:
        if self._open:
            # Saved first, so that deciding again after a power cut gives the same bit.
            self.save()
            self._hardware.tidy()
            bit = self.detector.decide(self._readings)
            self._hardware.log(
                "window", self._window, "abstains" if bit is None else "bit %d" % bit
            )
            if bit is not None:
                self._queue(self._window, bit)
            self._open = False
        self._hardware.files.remove(FILE)
