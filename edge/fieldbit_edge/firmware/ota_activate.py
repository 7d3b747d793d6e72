"""Checks downloaded tables, and makes them the current ones.

The switch is one rename, so a power cut leaves either the old tables or the new.
"""

from array import array

from .. import load
from . import const
from .files import CURRENT_TABLES, READY_TABLES
from .health import describe
from .ota_tables import read_tables

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .hal import Hardware

_MAX_CHECKS = const(3)
_FLOAT_BYTES = const(4)


def activate(hardware: "Hardware") -> None:
    """Switch to the downloaded tables. If they fail a check, keep the old ones and report why."""
    state = hardware.state
    try:
        # Count the try on flash first, since bad tables may hang the board until it resets. After
        # _MAX_CHECKS tries that never finished, the tables are refused.
        state.ota_checks += 1
        if state.ota_checks > _MAX_CHECKS:
            raise ValueError("the board reset each time that it checked them")
        state.save()
        _check(hardware)
        hardware.files.rename(READY_TABLES, CURRENT_TABLES)
    except Exception as error:
        hardware.collect()
        report = state.report
        report.refused = report.fetched  # both hold a serial; `fetched` is the downloaded tables'
        report.refusal = describe(error)
        hardware.log("new tables refused:", report.refusal)
        state.save()
        hardware.files.remove(READY_TABLES)


def _check(hardware: "Hardware") -> None:
    """Raise ValueError unless the downloaded tables fit this board and pass their self-test."""
    # The file ends with test windows. The detector must give the bits that the host found for them.
    serial_in_use = hardware.state.report.serial  # the new tables must have a higher serial
    tables = read_tables(hardware, READY_TABLES, serial_in_use)
    if list(tables.SCHEDULE) != list(hardware.settings.SCHEDULE):
        raise ValueError("they have another schedule; flash the board")
    hardware.collect()
    detector = load(tables)
    windows_at = tables.WINDOWS_AT  # the offset in the file of the first test window's readings
    known_bits = tables.BITS
    del tables  # the detector has its own copy, so the tables can leave the heap
    window_bytes = _FLOAT_BYTES * detector.samples
    for index, bit in enumerate(known_bits):
        offset = windows_at + index * window_bytes
        readings = array("f", hardware.files.read(READY_TABLES, offset, window_bytes))
        hardware.collect()
        if detector.decide(readings) != bit:
            raise ValueError("the board decides a known window wrongly")
