"""Checks fetched tables, and makes them the current ones.

That is one rename, so a power cut leaves the old tables or the new.
"""

from array import array

from fieldbit_edge import load
from fieldbit_edge.firmware import package
from fieldbit_edge.firmware.files import CURRENT, READY
from fieldbit_edge.firmware.health import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MOST_CHECKS = 3


class Part:
    def __init__(self, firmware: "Any") -> None:
        self._hardware, self._told = firmware.hardware, firmware.health.told

    def switch(self) -> None:
        """Or else tell why not."""
        hardware, told, notes = self._hardware, self._told, self._hardware.notes
        try:
            if notes.count("checks") > MOST_CHECKS:
                raise ValueError("the board reset each time that it checked them")
            notes.save()
            self._check(package.read(hardware, READY, told["serial"]))
            hardware.files.rename(READY, CURRENT)
        except Exception as error:
            hardware.tidy()
            told["refused"], told["refusal"] = told["fetched"], describe(error)
            hardware.log("new tables refused:", told["refusal"])
            notes.save()
            hardware.files.remove(READY)

    def _check(self, tables: "Any") -> None:
        hardware = self._hardware
        if list(tables.SCHEDULE) != list(hardware.settings.SCHEDULE):
            raise ValueError("they have another schedule; flash the board")
        detector, size = hardware.packed(load, tables), 4 * tables.SAMPLES
        for number, bit in enumerate(tables.BITS):
            hardware.tidy()
            readings = array("f", hardware.files.read(READY, tables.END + number * size, size))
            if detector.decide(readings) != bit:
                raise ValueError("the board decides a known window wrongly")
