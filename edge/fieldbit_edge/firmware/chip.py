"""A chip's clocks, watchdog, sleep and reset. Its modules are passed in, so stand-ins fit too."""

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.notes import BoardState

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

WATCHDOG = const(8000)  # ms; the RP2040 allows no more than 8388
# The watchdog runs on through light sleep, and an RP2040 hangs for good if it fires there.
LONGEST_WATCHED = const(6000)
LONGEST = const(3600000)  # rp2's light sleep refuses 72 minutes, and ticks must not wrap unseen
SHORTEST = const(20)  # below this it saves nothing, and an ESP32 takes 0 to mean for ever
WAKING = const(3000)  # from the end of a deep sleep until the board can surely read
# A boot costs an ESP32 about as much as this many ms of light sleep.
WORTH_A_BOOT = const(60000)
GRACE = const(30000)  # awake after a person's reset, so that the board can be flashed again


class Chip:
    """`woke` is why it started: "power", "sleep", "watchdog", "button", or what `restart` was told.

    A subclass adds the driver, the flashed tables and the network.
    """

    sockets: "Any" = None  # in place of the system's
    uart: "Any" = None  # to a modem

    def __init__(
        self, settings: "Any", files: "Any", platform: str, machine: "Any", time: "Any"
    ) -> None:
        self.settings, self.files, self.platform = settings, files, platform
        self.machine, self.times = machine, time
        self.ticks_ms, self.ticks_diff = time.ticks_ms, time.ticks_diff
        self._epoch = 946684800 if time.gmtime(0)[0] == 2000 else 0
        self._light = settings.BATTERY and hasattr(machine, "lightsleep")
        # A Pico's deep sleep is a light one that ends in a reset, and so only loses the clock.
        self.deep = platform == "esp32" and (settings.BATTERY or settings.DEEP_SLEEP)
        self.state = BoardState(files)
        self.wlan: "Any" = None  # while the radio may be on
        self.woke = self._cause()
        self.carried = None  # the time and the last contact, as `restart` left them
        note, self.state.restart = self.state.restart, None
        if note and self.state.save() and self.woke != "power":  # it may be used only once
            self.woke, self.carried = note
        self._started = self.ticks_ms() if self.woke not in ("sleep", "radio") else None
        self._watchdog = None
        if settings.WATCHDOG and hasattr(machine, "WDT"):
            self._watchdog = machine.WDT(timeout=WATCHDOG)

    def _cause(self) -> str:
        machine = self.machine
        if not hasattr(machine, "reset_cause"):
            return "power"
        for name, cause in (("PWRON", "power"), ("DEEPSLEEP", "sleep"), ("WDT", "watchdog")):
            if machine.reset_cause() == getattr(machine, name + "_RESET", None):
                return cause
        return "button"

    def package(self, name: str, newer_than: int) -> "Any":
        """The tables in that file, which came over the air."""
        from fieldbit_edge.firmware import package

        return package.read(self, name, newer_than)

    def feed(self, _: object = None) -> None:
        if self._watchdog:
            self._watchdog.feed()

    def sleep_ms(self, ms: int) -> None:
        """Awake. Like `rest`, it may return early: the loop looks at the clock again anyway."""
        self.feed()
        self.times.sleep_ms(min(ms, WATCHDOG // 4 if self._watchdog else LONGEST))

    def _grace_left(self) -> int:
        if self._started is not None:
            left = GRACE - self.ticks_diff(self.ticks_ms(), self._started)
            if 0 < left <= GRACE:
                return left
            self._started = None
        return 0

    def rest(self, ms: int) -> None:
        """The cheapest sleep that keeps the RAM."""
        grace = self._grace_left() if self._light or self.deep else 0
        if grace or not self._light or ms < SHORTEST:
            self.sleep_ms(min(ms, grace or ms))
            return
        longest = LONGEST_WATCHED if self._watchdog else LONGEST
        began, left = self.ticks_ms(), min(ms, LONGEST)
        until = left
        # Any interrupt ends it, and on a Pico W with 1.24 or 1.25 one comes every 64 ms.
        while left >= SHORTEST:
            self.feed()
            self.machine.lightsleep(min(left, longest))
            left = until - self.ticks_diff(self.ticks_ms(), began)
        self.feed()

    def fits_deep_sleep(self, ms: int) -> bool:
        least = WORTH_A_BOOT if self._light else 5 * WAKING
        return self.deep and ms > least and not self._grace_left()

    def deep_sleep(self, ms: int) -> None:
        self.state.save()
        if self.wlan:
            self.wlan.active(False)
        self.machine.deepsleep(ms - WAKING)

    def restart(self, why: str, times: "list[int] | None") -> None:
        """Reset, if this port can. The next start finds `why` and `times`."""
        if hasattr(self.machine, "reset"):
            self.state.restart = [why, times]
            self.state.save()
            self.machine.reset()

    def kept_time(self) -> "int | None":
        """Unix seconds from the real-time clock, unless the power has been off."""
        if hasattr(self.machine, "RTC") and self.woke != "power":
            return int(self.times.time()) + self._epoch
        return None

    def keep_time(self, seconds: int) -> None:
        if hasattr(self.machine, "RTC"):
            moment = self.times.gmtime(seconds - self._epoch)
            self.machine.RTC().datetime(moment[:3] + (moment[6],) + moment[3:6] + (0,))
