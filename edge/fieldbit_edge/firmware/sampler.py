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
_LAYOUT = "<I4sIBf"  # window, tables id, measurement number, the slot's count and mean
_DONE_RECORDS = const(20)  # how many records of _DONE_FILE are read
_MAX_TRIES = const(2)
_DAY_MS = const(86400000)
# Each append erases a block of flash, and so does every 200th record. A save therefore waits until
# the unsaved slots span _SAVE_MS, plus _RECORD_MS for each of them. The flash then lasts decades.
_SAVE_MS = const(90000)
_RECORD_MS = const(300)
_NAN = float("nan")


class Sampler:
    """Fills each window's slots with readings. Whole windows wait in `finished` for `hand_over`.

    A slot has `per_slot` measurements: one at its start for a point sensor, or several to average.
    `number` counts a window's measurements from 0 to `_per_window` - 1. `_last_taken` is the number
    of the latest, and `_last_saved` that of the latest on flash; -1 means none. `is_open` tells
    whether `window` is being sampled. All times are in ms.

    The open window is saved to WINDOW_FILE now and then, and is restored from it after a reset.
    `read(window)` returns a measurement or None. `keep(window, readings)` stores a finished window
    as `Ring.keep` does. `last_window` is not to be sampled again.
    """

    def __init__(
        self,
        hardware: "Hardware",
        tables: "Any",
        per_slot: int,
        read: "Callable[[int], float | None]",
        last_window: int = -1,
        keep: "Callable[[int, array[float]], bool]" = lambda window, readings: False,
    ) -> None:
        self._hardware = hardware
        self._files = hardware.files
        self._per_slot = per_slot
        self._read = read
        self._keep = keep
        # Each is (window, readings, whether the window is saved in WINDOW_FILE, whether all of its
        # readings were restored from flash).
        self.finished: "list[tuple[int, Sequence[float], bool, bool]]" = []
        # The start of each slot, in 2**24ths of the active time; or empty if the slots are equal.
        self._times = array("I", getattr(tables, "TIMES", b""))
        # Window 0's start and a window's length; the start and length of a day's active hours.
        schedule_ms = [1000 * seconds for seconds in tables.SCHEDULE]
        self._start, self._period, self._opens_ms, self._active_ms_per_day = schedule_ms
        self._tables_id = unhexlify(tables.ID)
        self._per_window = tables.SAMPLES * per_slot
        if last_window < 0:  # the caller does not know it, so look it up on flash
            # Each record of _DONE_FILE starts with the number of the last saved window that was
            # decided. Several records are read, in case some are damaged.
            for record in record_log.read(self._files, _DONE_FILE, _LAYOUT, 0, _DONE_RECORDS):
                last_window = record[0]
        # Stand at the end of `last_window`, so that `poll` opens only a later one.
        self._begin(last_window)
        self.is_open = False
        self._restore(last_window)

    def _restore(self, last_window: int) -> None:
        """Resume the window that is saved on flash, or remove its files if it is of no use."""
        # The saved window is of no use if it is `last_window`, or was sampled for other tables.
        # A record describes one slot, up to its measurement `number`: the `count` of its good
        # measurements, and their `mean`.
        records = record_log.read(self._files, WINDOW_FILE, _LAYOUT)
        for window, tables_id, number, count, mean in records:
            self._hardware.feed()
            is_usable = tables_id == self._tables_id and number < self._per_window
            if is_usable and window != last_window:
                if window != self.window:
                    self._begin(window)
                self._set_slot(number, count, mean)
                self._last_saved = number
                self._is_from_flash = True
        if not self._is_from_flash:
            self._files.remove(WINDOW_FILE)
            self._files.remove(_TRIES_FILE)

    def _active_time(self, unix_ms: int) -> int:
        """Convert a Unix time to that of a clock that runs only during each day's active hours."""
        days, within_day = divmod(unix_ms - self._opens_ms, _DAY_MS)
        return days * self._active_ms_per_day + min(within_day, self._active_ms_per_day)

    def _begin(self, window: int) -> None:
        """Start a window with no readings. It stays closed if it has no active time."""
        self.window = window
        begins = self._start + window * self._period
        self._ends = begins + self._period
        # `_active_time` gives the time on a clock that runs only during each day's active hours.
        self._start_on_active_clock = self._active_time(begins)
        self._active_span = self._active_time(self._ends) - self._start_on_active_clock
        self.is_open = window >= 0 and self._active_span > 0
        self._last_taken = -1
        self._last_saved = -1
        self._is_from_flash = False  # True while all of the window's readings have come from flash
        self._count = 0  # of the good measurements in the latest slot
        self._mean = 0.0  # their mean
        # Each slot's reading starts as NaN, which means missing.
        nan_bytes = b"\0\0\xc0\x7f"
        slots = self._per_window // self._per_slot
        self._readings = array("f", nan_bytes * slots)

    def _offset(self, number: int) -> int:
        """Return the active time from the window's start until measurement `number`."""
        # `_active_span` is the window's whole active time. If the slots are uneven, `_times` holds
        # the start of each slot as a fraction of `_active_span`, multiplied by 2**24.
        if self._times and number < self._per_window:
            return self._active_span * self._times[number] >> 24
        # Otherwise each measurement has an equal share of the time. A point sensor measures at the
        # start of the share, and an integral sensor in its middle.
        is_integral_sensor = self._per_slot > 1
        half_shares = 2 * number + 1 if is_integral_sensor else 2 * number
        return self._active_span * half_shares // (2 * self._per_window)

    def _due(self, number: int) -> int:
        """Return the Unix time at which measurement `number` is due."""
        # `active_ms` is on a clock that runs only during each day's active hours, and is 0 when
        # those first opened in 1970. They open `_opens_ms` after midnight UTC.
        active_ms = self._start_on_active_clock + self._offset(number)
        days, within_day = divmod(active_ms, self._active_ms_per_day)
        return days * _DAY_MS + within_day + self._opens_ms

    def _set_slot(self, number: int, count: int, mean: float) -> None:
        """Record that after measurement `number`, its slot has `count` good ones with this mean."""
        self._last_taken = number
        self._count = count
        self._mean = mean
        # The slot's reading is missing (NaN) if fewer than half of its measurements are good.
        self._readings[number // self._per_slot] = mean if 2 * count >= self._per_slot else _NAN

    def poll(self, now: int) -> int:
        """Take any measurement that is due, and return the Unix time at which to call again."""
        window = (now - self._start) // self._period
        # Move to the window that `now` is in, unless that is the previous window: a clock that was
        # put back a little must not reopen a window that is done.
        if window > self.window or window < self.window - 1:
            self._finish()
            self._begin(window)
        if self.is_open:
            number = self._last_taken + 1
            while number + 1 < self._per_window and self._due(number + 1) <= now:
                self._hardware.feed()
                number += 1  # skip a missed measurement, since the next is already due
            if number < self._per_window and self._due(number) <= now:
                self._take(number, now)
            if self._last_taken + 1 < self._per_window:
                return self._due(self._last_taken + 1)
            self._finish()  # the window has had its last measurement
        return self._ends  # the end of this window, when the next can begin

    def _take(self, number: int, now: int) -> None:
        """Take a measurement, unless it is over half a slot late. Save the window now and then."""
        per_slot = self._per_slot
        # `count` and `mean` are of the slot's good measurements so far. A new slot starts at 0.
        is_same_slot = number // per_slot == self._last_taken // per_slot
        count, mean = (self._count, self._mean) if is_same_slot else (0, 0.0)
        # `_offset(n)` is the active time from the window's start until measurement n.
        slot_ms = self._offset(number + per_slot) - self._offset(number)
        late_ms = now - self._due(number)
        if 2 * late_ms <= slot_ms:
            measurement = self._read(self.window)
            if measurement is not None:
                count += 1
                mean += (measurement - mean) / count
        self._set_slot(number, count, mean)
        self._is_from_flash = False  # since the window now holds more than what came from flash

        is_end_of_slot = (number + 1) % per_slot == 0
        is_end_of_window = number + 1 >= self._per_window
        if is_end_of_slot and not is_end_of_window:
            unsaved_ms = self._offset(number + 1) - self._offset(self._last_saved + 1)
            unsaved_slots = (number - self._last_saved) // per_slot
            # Each save wears the flash by a fixed amount, and by a little more for each slot. So
            # wait until a power cut would lose enough sampling time to be worth that wear.
            if unsaved_ms >= _SAVE_MS + _RECORD_MS * unsaved_slots:
                self.save()

    def latest_reading(self) -> "float | None":
        """Return the mean of the latest slot's measurements so far, or None if it has none."""
        is_finite = self._mean - self._mean == 0
        return self._mean if self._count and is_finite else None

    def _unsaved_rows(self) -> "Iterator[Any]":
        """Yield a row for each unsaved slot that has a reading, and always for the latest slot."""
        # A row is (window, tables id, number of the slot's last measurement, count of its good
        # measurements, their mean). Only the latest slot's count is known, so each earlier slot is
        # saved with the full count, `per_slot`.
        per_slot = self._per_slot
        for slot in range((self._last_saved + 1) // per_slot, self._last_taken // per_slot):
            self._hardware.feed()
            mean = self._readings[slot]
            if mean == mean:  # not NaN
                last_number = (slot + 1) * per_slot - 1
                yield self.window, self._tables_id, last_number, per_slot, mean
        yield self.window, self._tables_id, self._last_taken, self._count, self._mean

    def save(self) -> None:
        """Append the open window's unsaved slots to WINDOW_FILE."""
        # The file holds one window at a time, so wait until all finished windows are decided.
        if self.is_open and self._last_taken > self._last_saved and not self.finished:
            self._hardware.feed()
            record_log.append(self._files, WINDOW_FILE, _LAYOUT, self._unsaved_rows())
            self._last_saved = self._last_taken

    def _finish(self) -> None:
        """Close the open window, if any, and add it to `finished`."""
        if self.is_open:
            is_saved = self._last_saved >= 0  # in part, at least
            # The last slots need no save of their own, since `keep` stores the whole window.
            had_finished_before = self._keep(self.window, self._readings)
            is_restored = self._is_from_flash or had_finished_before
            self.finished.append((self.window, self._readings, is_saved, is_restored))
            self.is_open = False

    def hand_over(self, decide: "Callable[[int, Sequence[float] | None], None]") -> None:
        """Call `decide(window, readings)` for each finished window, and mark it as done on flash.

        The readings are None if the board has twice reset while deciding that window.
        """
        files = self._files
        while self.finished:
            window, readings, is_saved, is_restored = self.finished.pop(0)
            # If the whole window was restored after a reset, deciding it may have caused the reset.
            # So each try at such a window first adds a record to _TRIES_FILE.
            must_give_up = is_restored and record_log.count(files, _TRIES_FILE, "<I") >= _MAX_TRIES
            if is_restored:
                record_log.append(files, _TRIES_FILE, "<I", [(window,)])
            decide(window, None if must_give_up else readings)
            if is_saved and files.size(WINDOW_FILE):
                files.rename(WINDOW_FILE, _DONE_FILE)  # so that the next start skips this window
            files.remove(_TRIES_FILE)
