"""A real board: rp2, esp32, or the Unix port, which has no Wi-Fi or RTC."""

import os
import sys

import machine

from fieldbit_edge.firmware.chip import Chip
from fieldbit_edge.firmware.clock import FILE, Clock
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.loop import Firmware, recover

gc = __import__("gc")  # so that mypy does not hold it to CPython's module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# With less heap free than this, one part of the firmware makes way for the next. On rp2, TLS takes
# its buffers from the heap too.
SPARE, SPARE_FOR_TLS = 40000, 90000
_RESIDENT = list(sys.modules)


class Board(Chip):
    def __init__(self, settings: "Any") -> None:
        super().__init__(settings, Files(settings.STATE), sys.platform, machine, __import__("time"))
        if hasattr(settings, "LINK") and self._is_short():
            # A module's names stay for good. Loaded alone now, they leave the heap in one piece.
            for name in ("modem", "backlog", "lorawan"):
                self.packed(__import__, "fieldbit_edge.firmware." + name)
                self._unload()

    def log(self, *words: object) -> None:
        print("fieldbit:", *words)

    def driver(self) -> "Any":
        # Imported here, so that a driver that fails to start is tried again at the next reading.
        self.feed()
        return sys.modules.get("fieldbit_driver") or self.packed(__import__, "fieldbit_driver")

    def flashed(self) -> "Any":
        tables = self.packed(__import__, "fieldbit_tables")
        del sys.modules["fieldbit_tables"]  # a detector keeps what it needs of them
        return tables

    def network(self) -> "Any":
        """None where the system does the joining."""
        try:
            return __import__("network") if self.settings.SSID else None
        except ImportError:
            return None

    def part(self, name: str, firmware: "Any") -> "Any":
        if list(self.parts) != [name]:
            self.make_room()
        return self.packed(super().part, name, firmware)

    def make_room(self) -> None:
        if self._is_short():
            self.parts.clear()
            self._unload()

    def package(self, name: str, newer_than: int) -> "Any":
        tables = self.packed(super().package, name, newer_than)
        if self._is_short():
            self._unload()  # the code that read them, to make room for their detector
        return tables

    def _unload(self) -> None:
        """Each module that is not resident goes, as soon as nothing uses it."""
        for module in list(sys.modules):
            if module.startswith("fieldbit_edge") and module not in _RESIDENT:
                parent, _, own = module.rpartition(".")
                del sys.modules[module]
                if hasattr(sys.modules.get(parent), own):
                    delattr(sys.modules[parent], own)

    def packed(self, load: "Callable[..., Any]", *args: object) -> "Any":
        """Call something that loads code, leaving a small heap in one piece."""
        return _collecting(1024 if self._is_short() else -1, load, args)

    def burst(self, work: "Callable[..., Any]", *args: object) -> "Any":
        """Call something that makes much garbage, which must not scatter what it keeps."""
        self.tidy()
        free = gc.mem_free()
        return _collecting(free // 4 if free < SPARE // 2 else -1, work, args)

    def _is_short(self) -> bool:
        self.tidy()
        tls = self.settings.CA and self.platform == "rp2"
        return gc.mem_free() < (SPARE_FOR_TLS if tls else SPARE)

    def tidy(self) -> None:
        """Before a burst of work. Collecting then keeps a small heap from fragmenting."""
        self.feed()
        gc.collect()

    def random(self, size: int) -> bytes:
        return os.urandom(size)


def _collecting(threshold: int, work: "Callable[..., Any]", args: "Any") -> "Any":
    before = gc.threshold()
    gc.threshold(threshold)
    try:
        return work(*args)
    finally:
        gc.threshold(before)


def run(settings: "Any", tables: "Any" = None) -> None:
    """Run for ever. Anything unforeseen resets the board, whose state is all on flash."""
    if settings.FORMAT == 1:  # whose main.py passes the tables
        settings.SCHEDULE, settings.SERIAL, settings.FIRMWARE = tables.SCHEDULE, 0, ""
        settings.BATTERY = settings.WPA3 = settings.COUNTRY = None
    board = Board(settings)
    try:
        _live(board, Clock(board, settings.SCHEDULE[1]))
    except KeyboardInterrupt:
        # Someone is at the prompt. The watchdog cannot be stopped and would cut their work
        # short, and their editor may set the RTC to local time.
        if settings.WATCHDOG and hasattr(machine, "Timer"):
            # Kept in __main__, since rp2 cancels a timer that nothing refers to.
            timer = machine.Timer(0 if sys.platform == "esp32" else -1)
            __import__("__main__").feeder = timer  # type: ignore[attr-defined]
            timer.init(period=1000, callback=board.feed)
        board.files.remove(FILE)
        board.notes.kept["restart"] = ["prompt", None]
        board.notes.save()
        raise


def _live(board: Board, clock: Clock) -> None:
    try:
        firmware: "Any" = Firmware(board, clock)
        while True:
            firmware.step()
    except Exception as error:
        if not hasattr(machine, "reset"):
            raise
        firmware = None
        recover(board, clock, error)
