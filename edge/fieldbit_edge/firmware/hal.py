"""The hardware abstraction layer: a chip's clocks, watchdog, sleep and reset.

The `machine` and `time` modules are passed in, so that a virtual board can pass stand-ins.
"""

from . import const
from .nvstate import BoardState

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .files import Files

_WATCHDOG_MS = const(8000)  # the RP2040 allows no more than 8388
# The watchdog runs on through light sleep, and an RP2040 hangs for ever if it fires there.
MAX_UNFED_MS = const(6000)
# rp2's light sleep refuses 72 minutes, and the clock must see each wrap of the ticks.
_MAX_SLEEP_MS = const(3600000)
# A shorter light sleep saves nothing, and an ESP32 takes 0 to mean for ever.
_MIN_SLEEP_MS = const(20)
_WAKE_UP_MS = const(3000)  # from the end of a deep sleep until the board can surely read
_BOOT_COST_MS = const(60000)  # a boot costs an ESP32 as much charge as this long a light sleep
_GRACE_MS = const(30000)  # awake after a person's reset, so that the board can be flashed again
_UNIX_TIME_OF_2000 = const(946684800)


class Hardware:
    """What the rest of the firmware needs of a board, whether real or virtual.

    `reset_cause` tells why the board started: "power", "sleep", "watchdog" or "button"; or else
    "radio", "error" or "prompt" if the firmware itself stopped. `saved_time` is what
    `Clock.time_to_save` returned before such a stop. The grace time is the half minute after a
    start in which the board stays awake, so that a person can flash it again.
    """

    sockets: "Any" = None  # a virtual board's, to be used in place of `sockets.Sockets`
    uart: "Any" = None  # to the modem, once it is opened

    if TYPE_CHECKING:  # A subclass provides these. `board.Board` describes them.

        def log(self, *words: object) -> None: ...
        def driver(self) -> "Any": ...
        def flashed_tables(self) -> "Any": ...
        def network(self) -> "Any": ...
        def collect(self) -> None: ...
        def random(self, size: int) -> bytes: ...

    def __init__(
        self, settings: "Any", files: "Files", platform: str, machine: "Any", time_module: "Any"
    ) -> None:
        self.settings = settings
        self.files = files
        self.platform = platform
        self.machine = machine
        self.time_module = time_module
        self.ticks_ms: "Callable[[], int]" = time_module.ticks_ms
        self.ticks_diff: "Callable[[int, int], int]" = time_module.ticks_diff
        # Some ports count their seconds from the year 2000, and the others from 1970.
        self._epoch = _UNIX_TIME_OF_2000 if time_module.gmtime(0)[0] == 2000 else 0
        self._may_sleep_lightly = settings.BATTERY and hasattr(machine, "lightsleep")
        # Only an ESP32 sleeps deeply. A Pico's deep sleep is a light sleep that ends in a reset, so
        # it would save nothing and lose the time.
        self.sleeps_deeply = platform == "esp32" and (settings.BATTERY or settings.DEEP_SLEEP)
        self.state = BoardState(files)
        self.wlan: "Any" = None  # set while the Wi-Fi radio may be on
        self.must_reset = False  # set by a link whose radio seems to be stuck

        self.reset_cause = self._read_cause()
        self.saved_time: "list[int] | None" = None
        restart = self.state.restart
        self.state.restart = None
        # `restart` is [cause, saved time], which the firmware stores just before it stops itself.
        # It is valid for one start only, so use it only if `save` has erased it from flash. After a
        # power cut, the saved time is out of date.
        if restart and self.state.save() and self.reset_cause != "power":
            self.reset_cause, self.saved_time = restart
        # The firmware's own planned restarts get no grace time, since no person is there.
        self._grace_began = None if self.reset_cause in ("sleep", "radio") else self.ticks_ms()

        self._watchdog = None
        if settings.WATCHDOG and hasattr(machine, "WDT"):
            self._watchdog = machine.WDT(timeout=_WATCHDOG_MS)

    def _read_cause(self) -> str:
        """Return the cause of the last reset, as the chip itself reports it."""
        machine = self.machine
        if not hasattr(machine, "reset_cause"):
            return "power"
        for name, cause in (("PWRON", "power"), ("DEEPSLEEP", "sleep"), ("WDT", "watchdog")):
            if machine.reset_cause() == getattr(machine, name + "_RESET", None):
                return cause
        return "button"  # any other cause is taken to be a person's reset

    def feed(self, _: object = None) -> None:
        """Feed the watchdog, if there is one. The unused argument suits a timer's callback."""
        if self._watchdog:
            self._watchdog.feed()

    def jitter(self, ms: int) -> int:
        """Return a random delay from 0 to `ms`."""
        return ms * self.random(1)[0] // 255

    def sleep_ms(self, ms: int) -> None:
        """Wait for up to `ms` while awake. It returns early if the watchdog must be fed."""
        self.feed()
        max_ms = _WATCHDOG_MS // 4 if self._watchdog else _MAX_SLEEP_MS
        self.time_module.sleep_ms(min(ms, max_ms))

    def _grace_left(self) -> int:
        """Return the ms for which the board must still stay awake after a person's reset."""
        if self._grace_began is not None:
            left_ms = _GRACE_MS - self.ticks_diff(self.ticks_ms(), self._grace_began)
            # The time left is above _GRACE_MS only if the ticks have wrapped around.
            if 0 < left_ms <= _GRACE_MS:
                return left_ms
            self._grace_began = None  # the grace time is over
        return 0

    def rest(self, ms: int) -> None:
        """Wait for up to `ms`, in the cheapest sleep that keeps the RAM."""
        # The grace time matters only to a board that would otherwise sleep.
        grace_ms = self._grace_left() if self._may_sleep_lightly or self.sleeps_deeply else 0
        if grace_ms or not self._may_sleep_lightly or ms < _MIN_SLEEP_MS:
            # Wait awake. Return when the grace time ends, so that the caller can sleep from then.
            self.sleep_ms(min(ms, grace_ms or ms))
            return
        # Sleep lightly, in naps that are short enough for the watchdog.
        max_nap_ms = MAX_UNFED_MS if self._watchdog else _MAX_SLEEP_MS
        began = self.ticks_ms()
        left_ms = total_ms = min(ms, _MAX_SLEEP_MS)
        # Sleep again and again, since any interrupt ends a light sleep. A Pico W with MicroPython
        # 1.24 or 1.25 has an interrupt every 64 ms.
        while left_ms >= _MIN_SLEEP_MS:
            self.feed()
            self.machine.lightsleep(min(left_ms, max_nap_ms))
            left_ms = total_ms - self.ticks_diff(self.ticks_ms(), began)
        self.feed()

    def fits_deep_sleep(self, ms: int) -> bool:
        """Return whether a pause of `ms` should be spent in deep sleep."""
        # Deep sleep ends in a boot, so it is worthwhile only for a long pause. If light sleep is
        # possible, that would have to cost more charge than the boot does. If it is not, the pause
        # must be five times as long as the boot.
        min_ms = _BOOT_COST_MS if self._may_sleep_lightly else 5 * _WAKE_UP_MS
        return self.sleeps_deeply and ms > min_ms and not self._grace_left()

    def deep_sleep(self, ms: int) -> None:
        """Save the state and sleep. The board starts afresh, and is ready again after `ms`."""
        self.state.save()
        if self.wlan:
            self.wlan.active(False)
        self.machine.deepsleep(ms - _WAKE_UP_MS)

    def restart(self, cause: str, saved_time: "list[int] | None") -> None:
        """Reset the board if its port can. It starts with this `reset_cause` and `saved_time`."""
        if hasattr(self.machine, "reset"):
            self.state.restart = [cause, saved_time]
            self.state.save()
            self.machine.reset()

    def read_rtc(self) -> "int | None":
        """Return the real-time clock's Unix seconds, or None if it is absent or lost power."""
        if hasattr(self.machine, "RTC") and self.reset_cause != "power":
            return int(self.time_module.time()) + self._epoch
        return None

    def set_rtc(self, seconds: int) -> None:
        """Set the real-time clock, if there is one, to a Unix time."""
        if hasattr(self.machine, "RTC"):
            moment = self.time_module.gmtime(seconds - self._epoch)
            # `datetime` takes the date, the weekday, the time of day and the subseconds.
            self.machine.RTC().datetime(moment[:3] + (moment[6],) + moment[3:6] + (0,))
