"""A real board: rp2, esp32, or the Unix port, which has no Wi-Fi or real-time clock."""

import gc
import os
import sys
import time

import machine

from . import const
from .clock import CLOCK_FILE, Clock
from .files import Files
from .hal import Hardware
from .loop import Firmware, recover

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any


class Board(Hardware):
    """The hardware that this code runs on. `settings` is the module `fieldbit_settings`."""

    def __init__(self, settings: "Any") -> None:
        super().__init__(settings, Files(settings.STATE), sys.platform, machine, time)

    def log(self, *words: object) -> None:
        """Print a line on the serial console."""
        print("fieldbit:", *words)

    def driver(self) -> "Any":
        """Return the user's driver. If its import fails, the next call tries again."""
        self.feed()
        import fieldbit_driver

        return fieldbit_driver

    def flashed_tables(self) -> "Any":
        """Return the tables that `fieldbit flash` wrote."""
        import fieldbit_tables

        # A detector copies what it needs from the tables, so the module need not stay on the heap.
        del sys.modules["fieldbit_tables"]
        return fieldbit_tables

    def network(self) -> "Any":
        """Return the `network` module, or None where the operating system does the joining."""
        try:
            return __import__("network") if self.settings.SSID else None
        except ImportError:
            return None

    def collect(self) -> None:
        """Collect the garbage.

        Call this before loading long-lived objects, and before a burst of work. Otherwise those
        objects are scattered between the garbage, and the free heap is left in small pieces.
        """
        self.feed()
        gc.collect()

    def random(self, size: int) -> bytes:
        """Return `size` random bytes."""
        return os.urandom(size)


def run(settings: "Any", tables: "Any" = None) -> None:
    """Run the firmware for ever. An unexpected error resets the board, whose state is on flash.

    `tables` is needed only with settings of FORMAT 1, the oldest, which lack the schedule.
    """
    # Add the settings that FORMAT 1 lacks.
    if settings.FORMAT == 1:
        settings.SCHEDULE = tables.SCHEDULE
        settings.SERIAL = 0
        settings.FIRMWARE = ""
        settings.BATTERY = settings.WPA3 = settings.COUNTRY = None
    board = Board(settings)
    try:
        period_seconds = settings.SCHEDULE[1]
        _run_loop(board, Clock(board, period_seconds))
    except KeyboardInterrupt:
        _stop_for_prompt(board)
        raise


def _run_loop(board: Board, clock: Clock) -> None:
    """Run the main loop until it fails, and then reset the board if its MicroPython port can."""
    try:
        firmware = Firmware(board, clock)
        while True:
            firmware.step()
    except Exception as error:
        if not hasattr(machine, "reset"):
            raise
        firmware = None  # to free its heap, since the error may be a lack of memory
        recover(board, clock, error)


def _stop_for_prompt(board: Board) -> None:
    """Prepare the board for a person who has pressed Ctrl-C, and is now at the Python prompt."""
    # The watchdog cannot be stopped, and would reset the board while the person works. So a timer
    # feeds the watchdog each second.
    if board.settings.WATCHDOG and hasattr(machine, "Timer"):
        # An ESP32 has only hardware timers, numbered from 0. On rp2, -1 asks for a virtual one.
        timer = machine.Timer(0 if sys.platform == "esp32" else -1)
        # Keep the timer in a global variable, since rp2 cancels a timer that nothing refers to.
        __import__("__main__").feeder = timer  # type: ignore[attr-defined]
        timer.init(period=1000, callback=board.feed)
    # The person's editor may set the real-time clock to local time. Without CLOCK_FILE, the next
    # start does not trust the real-time clock.
    board.files.remove(CLOCK_FILE)
    board.state.restart = ["prompt", None]  # the cause of the next start, and no saved time
    board.state.save()
