"""Turns a window into a bit or an abstention, on the newest tables that the board has."""

from .. import load
from . import const
from .files import CURRENT_TABLES

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from .hal import Hardware
    from .health import Health


class Inference:
    """Runs the detector, which is loaded once and kept from window to window."""

    def __init__(self, hardware: "Hardware", health: "Health") -> None:
        self._hardware = hardware
        self._health = health
        self.detector: "Any" = None

    def load_tables(self) -> "tuple[Any, Any]":
        """Return the newest tables, and the object that holds their SERIAL and READS.

        That object is the tables themselves if they came from a rollout, and otherwise the
        settings. READS is the measurements in a slot. Unreadable tables from a rollout are removed.
        """
        hardware = self._hardware
        hardware.collect()
        if hardware.files.size(CURRENT_TABLES):
            from .ota_tables import read_tables

            try:
                # Tables from a rollout count only if their serial is above the flashed one.
                tables = read_tables(hardware, CURRENT_TABLES, hardware.settings.SERIAL)
                return tables, tables
            except (ValueError, OSError) as error:
                self._health.failed("back on the flashed tables", error)
                hardware.files.remove(CURRENT_TABLES)
        return hardware.flashed_tables(), hardware.settings

    def preload(self, tables: "Any") -> None:
        """Load the detector before its first window, while the free heap is still in one piece.

        An import may need several KB in one piece, for MicroPython's pool of names. A board that
        sleeps deeply does not preload, since it starts afresh for nearly every reading.
        """
        if self.detector or self._hardware.sleeps_deeply:
            return
        try:
            self.detector = load(tables)
        except Exception:
            pass  # `decide` tries again, and reports the error

    def decide(
        self, window: int, readings: "Sequence[float] | None", tables_id: str
    ) -> "int | None":
        """Return the window's bit, or record why the board abstains and return None.

        The readings were taken for the tables with that id. They are None if the board has twice
        reset while deciding this window.
        """
        health = self._health
        bit = None
        reason = "test"  # the reason to abstain if an error is raised below
        try:
            if readings is None:
                raise RuntimeError("the board reset each time")
            missing = self._inspect(window, readings)
            try:
                bit = self._run_detector(readings, tables_id, ulab=True)
            except Exception as error:  # builds of ulab differ, so try again in plain Python
                health.failed("deciding again without ulab", error)
                self.detector = None
                bit = self._run_detector(readings, tables_id, ulab=False)
            # Find the reason to report, in case the detector gave no bit.
            if missing <= self.detector.max_missing:
                reason = "wild"  # there were enough readings, but neither state gives such values
            elif self._hardware.state.unread_window == window:
                reason = "sensor"  # the driver failed during this window
            else:
                reason = "interrupted"  # the board was not sampling for part of the window
        except Exception as error:
            self.detector = None
            health.failed("cannot decide", error)
        if bit is None:
            health.abstained(reason)
            self._hardware.log("window", window, "abstains: " + reason)
        else:
            health.report.abstaining = 0  # the count of abstentions in a row
            self._hardware.log("window", window, "bit %d" % bit)
        return bit

    def _run_detector(
        self, readings: "Sequence[float]", tables_id: str, ulab: bool
    ) -> "int | None":
        """Return the bit, or None to abstain. Raise ValueError if those tables are gone."""
        # A detector's `tables` is its tables id. `ulab` allows MicroPython's array library.
        if not self.detector or self.detector.tables != tables_id:
            self.detector = None  # so that the heap never holds two
            tables, _ = self.load_tables()
            self._hardware.collect()
            self.detector = load(tables, ulab)
            del tables  # the detector has its own copy
        if self.detector.tables != tables_id:
            # This makes the loop sample the next window for the tables that are left.
            self._hardware.state.tables_lost = True
            raise ValueError("the window's tables are lost")
        self._hardware.collect()
        return self.detector.decide(readings)

    def _inspect(self, window: int, readings: "Sequence[float]") -> int:
        """Return how many readings are missing. Report for how long the sensor has seemed stuck."""
        state = self._hardware.state
        missing = 0
        last_reading = None
        varies = False
        for reading in readings:
            if reading != reading:  # NaN
                missing += 1
            else:
                varies = varies or (last_reading is not None and reading != last_reading)
                last_reading = reading
        if varies:
            state.same_reading = None
            state.report.unchanged_seconds = 0
        elif 2 * missing < len(readings):  # with half or more missing, the window tells nothing
            repeated, first_window = state.same_reading or ("", 0)
            # A run of equal readings starts here if the value is new, or the clock was put back.
            if repeated != repr(last_reading) or first_window > window:
                first_window = window
            state.same_reading = [repr(last_reading), first_window]
            period = self._hardware.settings.SCHEDULE[1]
            state.report.unchanged_seconds = (window + 1 - first_window) * period
        return missing
