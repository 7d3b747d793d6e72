"""Checks fetched tables, and makes them the current ones.

That is one rename, so a power cut leaves the old tables or the new.
"""

from array import array

from fieldbit_edge import load
from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.files import CURRENT, READY
from fieldbit_edge.firmware.health import describe

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

MOST_CHECKS = const(3)


class OtaActivator:
    def __init__(self, firmware: "Any") -> None:
        self._hardware, self._told = firmware.hardware, firmware.health.told

    def switch(self) -> None:
        """Or else tell why not."""
        hardware, told, state = self._hardware, self._told, self._hardware.state
        try:
            state.ota_checks += 1
            if state.ota_checks > MOST_CHECKS:
                raise ValueError("the board reset each time that it checked them")
            state.save()
            self._check(*self._load())
            hardware.files.rename(READY, CURRENT)
        except Exception as error:
            hardware.collect()
            told.refused, told.refusal = told.fetched, describe(error)
            hardware.log("new tables refused:", told.refusal)
            state.save()
            hardware.files.remove(READY)

    def _load(self) -> "tuple[Any, int, list[int]]":
        """Apart, so that the tables can go once the detector has its copy."""
        hardware = self._hardware
        tables = hardware.package(READY, self._told.serial)
        if list(tables.SCHEDULE) != list(hardware.settings.SCHEDULE):
            raise ValueError("they have another schedule; flash the board")
        return load(tables), tables.END, tables.BITS

    def _check(self, detector: "Any", start: int, bits: "list[int]") -> None:
        hardware, size = self._hardware, 4 * detector.samples
        for number, bit in enumerate(bits):
            readings = array("f", hardware.files.read(READY, start + number * size, size))
            hardware.collect()
            if detector.decide(readings) != bit:
                raise ValueError("the board decides a known window wrongly")
