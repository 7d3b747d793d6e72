"""A real board: rp2, esp32, or the Unix port, which has no Wi-Fi or RTC."""

import os
import sys

import machine

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.chip import Chip
from fieldbit_edge.firmware.clock import FILE, Clock
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.loop import Firmware, recover

gc = __import__("gc")  # so that mypy does not hold it to CPython's module

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


class Board(Chip):
    def __init__(self, settings: "Any") -> None:
        super().__init__(settings, Files(settings.STATE), sys.platform, machine, __import__("time"))

    def log(self, *words: object) -> None:
        print("fieldbit:", *words)

    def driver(self) -> "Any":
        # Imported here, so that a driver that fails to start is tried again at the next reading.
        self.feed()
        return __import__("fieldbit_driver")

    def flashed(self) -> "Any":
        tables = __import__("fieldbit_tables")
        del sys.modules["fieldbit_tables"]  # a detector keeps what it needs of them
        return tables

    def network(self) -> "Any":
        """None where the system does the joining."""
        try:
            return __import__("network") if self.settings.SSID else None
        except ImportError:
            return None

    def collect(self) -> None:
        """Before a burst of work. Collecting then keeps a small heap from fragmenting."""
        self.feed()
        gc.collect()

    def random(self, size: int) -> bytes:
        return os.urandom(size)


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
        board.state.restart = ["prompt", None]
        board.state.save()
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
