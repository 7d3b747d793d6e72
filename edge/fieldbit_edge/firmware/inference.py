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
    """Runs the detector, which is loaded once and kept from window to window.

    `has_detector` is False while the board's tables are for recording alone.
    """

    def __init__(self, hardware: "Hardware", health: "Health") -> None:
        self._hardware = hardware
        self._health = health
        self.detector: "Any" = None
        self.has_detector = True

    def load_tables(self) -> "tuple[Any, Any]":
        """Return (the newest tables, the object that holds their SERIAL and READS).

        Tables from a rollout hold those two themselves. For flashed tables, the settings do.
        SERIAL is the offer's serial, and READS is the number of measurements in a slot.
        """
        hardware = self._hardware
        hardware.collect()
        if hardware.files.size(CURRENT_TABLES):  # this file exists only after a rollout
            from .ota_tables import read_tables

            try:
                # Tables from a rollout count only if their serial is above the flashed one.
                tables = read_tables(hardware, CURRENT_TABLES, hardware.settings.SERIAL)
                return tables, tables
            except (ValueError, OSError) as error:
                self._health.record_error("back on the flashed tables", error)
                hardware.files.remove(CURRENT_TABLES)
        return hardware.flashed_tables(), hardware.settings

    def preload(self, tables: "Any") -> None:
        """Load the detector before its first window, while the free heap is still in one piece.

        An import may need several KB in one piece, for MicroPython's pool of names. A board that
        sleeps deeply does not preload, since it starts afresh for nearly every reading.
        """
        self.has_detector = bool(tables.TEST)
        if self.detector or self._hardware.sleeps_deeply or not self.has_detector:
            return
        try:
            self.detector = load(tables)
        except Exception:
            pass  # `decide` tries again, and reports the error

    def decide(
        self, window: int, readings: "Sequence[float] | None", tables_id: str
    ) -> "int | None":
        """Return the window's bit, or record why the board abstains and return None.

        A board that has no detector returns None too, but that is no abstention.

        `tables_id` names the tables that the readings were taken for. `readings` is None if the
        board has twice reset while deciding this window.
        """
        health = self._health
        bit = None
        reason = "test"  # the report's word for an error in the detector, in case one is raised
        try:
            if readings is None:
                raise RuntimeError("the board reset each time")
            missing_readings = self._inspect(window, readings)
            if not self.has_detector:
                self._hardware.log("window", window, "recorded")
                return None
            try:
                bit = self._run_detector(readings, tables_id, ulab=True)
            except Exception as error:
                # ulab is MicroPython's array library. Its builds differ, so try in plain Python.
                health.record_error("deciding again without ulab", error)
                self.detector = None
                bit = self._run_detector(readings, tables_id, ulab=False)
            # Find the reason to report, in case the detector gave no bit.
            if missing_readings <= self.detector.max_missing:
                reason = "wild"  # there were enough readings, but neither state gives such values
            elif self._hardware.state.unread_window == window:
                reason = "sensor"  # the driver failed during this window
            else:
                reason = "interrupted"  # the board was not sampling for part of the window
        except Exception as error:
            self.detector = None
            health.record_error("cannot decide", error)
        if bit is None:
            health.record_abstention(reason)
            self._hardware.log("window", window, "abstains: " + reason)
        else:
            health.report.abstaining = 0  # the count of abstentions in a row
            self._hardware.log("window", window, "bit %d" % bit)
        return bit

    def _run_detector(
        self, readings: "Sequence[float]", tables_id: str, ulab: bool
    ) -> "int | None":
        """Return the bit, or None to abstain. Raise ValueError if no tables have `tables_id`."""
        # `detector.tables` is a tables id. `ulab` allows the use of MicroPython's array library.
        if not self.detector or self.detector.tables != tables_id:
            self.detector = None  # so that the heap never holds two detectors
            tables, _ = self.load_tables()
            self._hardware.collect()
            self.detector = load(tables, ulab)
            del tables  # the detector has its own copy
        if self.detector.tables != tables_id:
            # Even the newest tables have another id. The flag tells the main loop to sample the
            # next window for those newest tables.
            self._hardware.state.tables_lost = True
            raise ValueError("the window's tables are lost")
        self._hardware.collect()
        return self.detector.decide(readings)

    def _inspect(self, window: int, readings: "Sequence[float]") -> int:
        """Return how many readings are missing. Report for how long the sensor has seemed stuck."""
        # A sensor seems stuck while all of its readings are equal, window after window.
        state = self._hardware.state
        missing = 0
        last_reading = None
        has_varied = False
        for reading in readings:
            if reading != reading:  # NaN
                missing += 1
            else:
                has_varied = has_varied or (last_reading is not None and reading != last_reading)
                last_reading = reading
        if has_varied:
            state.same_reading = None
            state.report.unchanged_seconds = 0
        elif 2 * missing < len(readings):  # with half or more missing, the window tells nothing
            # `same_reading` is [the repeated reading as text, the first window that had only it].
            repeated, first_window = state.same_reading or ("", 0)
            # A run of equal readings starts here if the value is new, or the clock was put back.
            if repeated != repr(last_reading) or first_window > window:
                first_window = window
            state.same_reading = [repr(last_reading), first_window]
            period_seconds = self._hardware.settings.SCHEDULE[1]
            state.report.unchanged_seconds = (window + 1 - first_window) * period_seconds
        return missing
