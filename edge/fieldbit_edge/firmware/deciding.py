"""Turns a window into a bit or an abstention, on the newest tables that the board has."""

from fieldbit_edge import load
from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.files import CURRENT

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


class Inference:
    def __init__(self, firmware: "Any") -> None:
        self._hardware, self._health = firmware.hardware, firmware.health
        self._detector: "Any" = None

    def tables(self) -> "tuple[Any, Any]":
        """The tables, and what holds their SERIAL and READS."""
        hardware = self._hardware
        if hardware.files.size(CURRENT):
            try:
                tables = hardware.package(CURRENT, hardware.settings.SERIAL)
                return tables, tables
            except (ValueError, OSError) as error:
                self._health.failed("back on the flashed tables", error)
                hardware.files.remove(CURRENT)
        return hardware.flashed(), hardware.settings

    def decide(self, window: int, readings: "Any", tables: str) -> "int | None":
        """`readings` were taken for those tables, and are None if they have twice cost a reset."""
        health, bit, why = self._health, None, "test"
        try:
            if readings is None:
                raise RuntimeError("the board reset each time")
            missing = self._watch(window, readings)
            try:
                bit = self._test(readings, tables, True)
            except Exception as error:  # builds of ulab differ, so plain Python has a try too
                health.failed("deciding again without ulab", error)
                self._detector = None
                bit = self._test(readings, tables, False)
            why = "wild"
            if missing > self._detector.max_missing:
                why = "sensor" if health.state.unread_window == window else "interrupted"
        except Exception as error:
            self._detector = None
            health.failed("cannot decide", error)
        if bit is None:
            health.abstained(why)
        else:
            health.told.abstaining = 0
        self._hardware.log("window", window, "abstains: " + why if bit is None else "bit %d" % bit)
        return bit

    def _test(self, readings: "Any", tables: str, ulab: bool) -> "int | None":
        if not self._detector or self._detector.tables != tables:
            self._load(ulab)
        if self._detector.tables != tables:
            # So that the next window is taken for those that are left.
            self._health.state.tables_lost = True
            raise ValueError("the window's tables are lost")
        self._hardware.collect()
        return self._detector.decide(readings)

    def _load(self, ulab: bool) -> None:
        """Apart, so that no stack holds on to the tables while the detector works on its copy."""
        self._detector = None
        self._detector = load(self.tables()[0], ulab)

    def _watch(self, window: int, readings: "Any") -> int:
        """Notes for how long the sensor has given one value. Returns how many are missing."""
        state, told = self._health.state, self._health.told
        missing, value, varies = 0, None, False
        for reading in readings:
            if reading != reading:
                missing += 1
            else:
                varies = varies or (value is not None and reading != value)
                value = reading
        if varies:
            state.same_reading = None
            told.unchanged_seconds = 0
        elif 2 * missing < len(readings):
            text, first = state.same_reading or ("", 0)
            if text != repr(value) or first > window:
                first = window
            state.same_reading = [repr(value), first]
            told.unchanged_seconds = (window + 1 - first) * self._hardware.settings.SCHEDULE[1]
        return missing
