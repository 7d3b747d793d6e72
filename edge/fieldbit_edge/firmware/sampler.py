"""Takes readings on the deployment's schedule, and keeps the window in progress on flash."""

from array import array
from binascii import unhexlify

from . import const, record_log

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import Any

    from .hal import Hardware

WINDOW_FILE = "window.v1"  # the slots of the window in progress
_DONE_FILE = "done.v1"  # WINDOW_FILE, once its window is decided
_TRIES_FILE = "tries.v1"  # a record for each time that a restored window was to be decided
_LAYOUT = "<I4sIBf"  # window, tables id, the read's number, the slot's count, the slot's mean
_MAX_TRIES = const(2)
_DAY_MS = const(86400000)
# Each append erases a block, and so does every 200th record. A save therefore waits until this
# much time is at risk, and some more for each record. That keeps the flash for decades.
_SAVE_MS = const(90000)
_RECORD_MS = const(300)
_NAN = float("nan")


class Sampler:
    """Fills each window's slots with readings. Whole windows wait in `finished` for `hand_over`.

    A slot has `reads` reads: one at its start for a point sensor, or several to average. Reads are
    numbered from 0 through the window. Slots are equal, unless the tables' TIMES hold the start of
    each one, in 2**24ths of the window's active time. All times are in ms.

    `read(window)` returns a reading or None. `last_window` is one that is not to be sampled again,
    or -1 to look that up on flash. A window in progress is restored from flash.
    """

    def __init__(
        self,
        hardware: "Hardware",
        tables: "Any",
        reads: int,
        read: "Callable[[int], float | None]",
        last_window: int = -1,
    ) -> None:
        self._hardware = hardware
        self._files = hardware.files
        self._reads = reads
        self._read = read
        # Each is (window, readings, whether it is on flash, whether all of it came from there).
        self.finished: "list[tuple[int, Sequence[float], bool, bool]]" = []
        self._times = array("I", getattr(tables, "TIMES", b""))
        # Window 0's start and a window's length; the start and length of a day's active hours.
        schedule_ms = [1000 * seconds for seconds in tables.SCHEDULE]
        self._start, self._period, self._day_start, self._day_length = schedule_ms
        self._tables_id = unhexlify(tables.ID)
        self._total_reads = tables.SAMPLES * reads
        if last_window < 0:
            for record in record_log.read(self._files, _DONE_FILE, _LAYOUT, 0, 20):
                last_window = record[0]
        self._begin(last_window)
        self.is_open = False
        self._restore(last_window)

    def _restore(self, last_window: int) -> None:
        """Take up the window on flash, or remove it if it is decided or for other tables."""
        records = record_log.read(self._files, WINDOW_FILE, _LAYOUT)
        for window, tables_id, number, count, mean in records:
            self._hardware.feed()
            is_usable = tables_id == self._tables_id and number < self._total_reads
            if is_usable and window != last_window:
                if window != self.window:
                    self._begin(window)
                self._set_slot(number, count, mean)
                self._last_saved = number
                self._restored = True
        if not self._restored:
            self._files.remove(WINDOW_FILE)
            self._files.remove(_TRIES_FILE)

    def _active_time(self, unix_ms: int) -> int:
        """Return a time as it is on a clock that runs only during the active hours."""
        days, within_day = divmod(unix_ms - self._day_start, _DAY_MS)
        return days * self._day_length + min(within_day, self._day_length)

    def _begin(self, window: int) -> None:
        """Start a window with no readings. One with no active time is not opened."""
        self.window = window
        begins = self._start + window * self._period
        self._ends = begins + self._period
        self._active_start = self._active_time(begins)
        self._active_span = self._active_time(self._ends) - self._active_start
        self.is_open = window >= 0 and self._active_span > 0
        self._last_read = -1
        self._last_saved = -1  # the last read that is on flash
        self._restored = False  # True if it came from flash, and nothing has been read since
        self._count = 0  # the good readings in the last read's slot
        self._mean = 0.0  # their mean
        # These four bytes are a NaN.
        self._readings = array("f", b"\0\0\xc0\x7f" * (self._total_reads // self._reads))

    def _offset(self, number: int) -> int:
        """Return the active time from the window's start until a read."""
        if self._times and number < self._total_reads:
            return self._active_span * self._times[number] >> 24
        # Reads that are averaged lie in the middle of their share of the slot.
        half_shares = 2 * number + 1 if self._reads > 1 else 2 * number
        return self._active_span * half_shares // (2 * self._total_reads)

    def _due(self, number: int) -> int:
        """Return the Unix time of a read."""
        days, within_day = divmod(self._active_start + self._offset(number), self._day_length)
        return days * _DAY_MS + within_day + self._day_start

    def _set_slot(self, number: int, count: int, mean: float) -> None:
        """Record a slot as it is after a read. With under half of its reads, it is missing."""
        self._last_read = number
        self._count = count
        self._mean = mean
        self._readings[number // self._reads] = mean if 2 * count >= self._reads else _NAN

    def poll(self, now: int) -> int:
        """Take the read that is due, if any, and return the Unix time at which to call again."""
        window = (now - self._start) // self._period
        # A clock that was put back a little must not reopen a window that is done.
        if window > self.window or window < self.window - 1:
            self._finish()
            self._begin(window)
        if self.is_open:
            number = self._last_read + 1
            while number + 1 < self._total_reads and self._due(number + 1) <= now:
                self._hardware.feed()
                number += 1  # this read was missed
            if number < self._total_reads and self._due(number) <= now:
                self._take(number, now)
            if self._last_read + 1 < self._total_reads:
                return self._due(self._last_read + 1)
            self._finish()
        return self._ends

    def _take(self, number: int, now: int) -> None:
        """Take a read, unless it is over half a slot late. Save the window if much is at risk."""
        reads = self._reads
        is_same_slot = number // reads == self._last_read // reads
        count, mean = (self._count, self._mean) if is_same_slot else (0, 0.0)
        slot_ms = self._offset(number + reads) - self._offset(number)
        if 2 * (now - self._due(number)) <= slot_ms:
            reading = self._read(self.window)
            if reading is not None:
                count += 1
                mean += (reading - mean) / count
        self._set_slot(number, count, mean)
        self._restored = False

        ends_slot = (number + 1) % reads == 0
        if ends_slot and number + 1 < self._total_reads:
            unsaved_ms = self._offset(number + 1) - self._offset(self._last_saved + 1)
            unsaved_slots = (number - self._last_saved) // reads
            if unsaved_ms >= _SAVE_MS + _RECORD_MS * unsaved_slots:
                self.save()

    def _unsaved_rows(self) -> "Iterator[Any]":
        """Yield a row for each slot that is not on flash yet and has a reading, and the last."""
        reads = self._reads
        for slot in range((self._last_saved + 1) // reads, self._last_read // reads):
            self._hardware.feed()
            mean = self._readings[slot]
            if mean == mean:  # not NaN
                yield self.window, self._tables_id, (slot + 1) * reads - 1, reads, mean
        yield self.window, self._tables_id, self._last_read, self._count, self._mean

    def save(self) -> None:
        """Append the new slots to the file, unless it is still that of a finished window."""
        if self.is_open and self._last_read > self._last_saved and not self.finished:
            self._hardware.feed()
            record_log.append(self._files, WINDOW_FILE, _LAYOUT, self._unsaved_rows())
            self._last_saved = self._last_read

    def _finish(self) -> None:
        """Close the open window, if any, and add it to `finished`."""
        if self.is_open:
            on_flash = self._last_saved >= 0
            if on_flash:  # save the rest too, so that after a power cut it gives the same bit
                self.save()
            self.finished.append((self.window, self._readings, on_flash, self._restored))
            self.is_open = False

    def hand_over(self, decide: "Callable[[int, Sequence[float] | None], None]") -> None:
        """Call `decide(window, readings)` for each finished window, and mark it as done on flash.

        The readings are None if deciding on them has twice ended in a reset.
        """
        files = self._files
        while self.finished:
            window, readings, on_flash, restored = self.finished.pop(0)
            gives_up = restored and record_log.count(files, _TRIES_FILE, "<I") >= _MAX_TRIES
            if restored:
                record_log.append(files, _TRIES_FILE, "<I", [(window,)])
            decide(window, None if gives_up else readings)
            if on_flash and files.size(WINDOW_FILE):
                files.rename(WINDOW_FILE, _DONE_FILE)
            files.remove(_TRIES_FILE)
