"""Takes readings on the deployment's schedule, and keeps the window in progress on flash."""

from array import array
from binascii import unhexlify

from fieldbit_edge.firmware import const, records

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

DAY = const(86400000)
FILE = "window.v1"
DONE = "done.v1"  # FILE, once its window is decided
TRIES = "tries.v1"  # a record for each time that a restored window was to be decided
LAYOUT = "<I4sIBf"  # window, tables id, the reading's number, the slot's count, the slot's mean
# Each append erases a block, and so does every 200th record. These keep the flash for decades.
SAVE_MS = const(90000)
RECORD_MS = const(300)
NAN = float("nan")


class Sampler:
    """A slot has `reads` readings: one at its start for a point sensor, or several to average.

    Slots are equal, unless the tables' TIMES hold each one's start, in 2**24ths of the active time.
    Windows wait in `finished` until they are handed over.
    """

    def __init__(
        self,
        hardware: "Any",
        tables: "Any",
        reads: int,
        read: "Callable[[int], float | None]",
        done: int = -1,
    ) -> None:
        self._hardware, self._files, self._reads = hardware, hardware.files, reads
        self._read = read
        self.finished: "list[Any]" = []
        self._times = array("I", getattr(tables, "TIMES", b""))
        self._start, self._period, self._opens, self._length = [1000 * s for s in tables.SCHEDULE]
        self._id, self._total = unhexlify(tables.ID), tables.SAMPLES * reads
        if done < 0:
            for record in records.read(self._files, DONE, LAYOUT, 0, 20):
                done = record[0]
        self._begin(done)
        self.is_open, stale = False, True
        for window, own, number, count, mean in records.read(self._files, FILE, LAYOUT):
            hardware.feed()
            if own == self._id and window != done and number < self._total:
                if window != self.window:
                    self._begin(window)
                self._note(number, count, mean)
                self._saved, self._restored = number, True
                stale = False
        if stale:
            self._files.remove(FILE)
            self._files.remove(TRIES)

    def _active(self, moment: int) -> int:
        """A clock that runs only during active hours."""
        days, within = divmod(moment - self._opens, DAY)
        return days * self._length + min(within, self._length)

    def _begin(self, window: int) -> None:
        self.window, self._begins = window, self._start + window * self._period
        self._first = self._active(self._begins)
        self._span = self._active(self._begins + self._period) - self._first
        self.is_open = window >= 0 and self._span > 0
        self._last, self._count, self._mean = -1, 0, 0.0
        self._saved, self._restored = -1, False  # the last reading on flash; none taken since
        self._readings = array("f", b"\0\0\xc0\x7f" * (self._total // self._reads))  # NaN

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
        if window > self.window or window < self.window - 1:
            self._finish()
            self._begin(window)
        if self.is_open:
            number = self._last + 1
            while number + 1 < self._total and self._due(number + 1) <= now:
                self._hardware.feed()
                number += 1
            if number < self._total and self._due(number) <= now:
                self._take(number, now)
            if self._last + 1 < self._total:
                return self._due(self._last + 1)
            self._finish()
        return self._begins + self._period

    def _take(self, number: int, now: int) -> None:
        reads = self._reads
        same_slot = number // reads == self._last // reads
        count, mean = (self._count, self._mean) if same_slot else (0, 0.0)
        slot = self._gone(number + reads) - self._gone(number)
        if 2 * (now - self._due(number)) <= slot:  # not too late
            reading = self._read(self.window)
            if reading is not None:
                count += 1
                mean += (reading - mean) / count
        self._note(number, count, mean)
        self._restored = False
        if (number + 1) % reads == 0 and number + 1 < self._total:
            at_risk = self._gone(number + 1) - self._gone(self._saved + 1)
            if at_risk >= SAVE_MS + RECORD_MS * ((number - self._saved) // reads):
                self.save()

    def _unsaved(self) -> "Iterator[Any]":
        reads = self._reads
        for slot in range((self._saved + 1) // reads, self._last // reads):
            self._hardware.feed()
            if self._readings[slot] == self._readings[slot]:
                yield self.window, self._id, (slot + 1) * reads - 1, reads, self._readings[slot]
        yield self.window, self._id, self._last, self._count, self._mean

    def save(self) -> None:
        """Not while a finished window waits, since the file is still that one's."""
        if self.is_open and self._last > self._saved and not self.finished:
            self._hardware.feed()
            records.append(self._files, FILE, LAYOUT, self._unsaved())
            self._saved = self._last

    def _finish(self) -> None:
        if self.is_open:
            on_flash = self._saved >= 0
            if on_flash:  # all of it, so that deciding again after a power cut gives the same bit
                self.save()
            self.finished.append((self.window, self._readings, on_flash, self._restored))
            self.is_open = False

    def hand_over(self, decide: "Callable[[int, Any], None]") -> None:
        """`decide(window, readings)` gets None for readings that have twice ended in a reset."""
        files = self._files
        while self.finished:
            window, readings, on_flash, restored = self.finished.pop(0)
            if restored:
                if records.count(files, TRIES, "<I") >= 2:
                    readings = None
                records.append(files, TRIES, "<I", [(window,)])
            decide(window, readings)
            if on_flash and files.size(FILE):
                files.rename(FILE, DONE)
            files.remove(TRIES)
