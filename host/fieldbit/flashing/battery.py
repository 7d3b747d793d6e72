"""How long a battery should last: the virtual board's duty cycle, times published currents."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_edge.virtual.board import READING_MS, VirtualBoard, run

CAPACITY_MAH = 2000  # unless the user gives another
BOARD_NAMES = {"rp2": "Pico W", "esp32": "ESP32 module"}
# Each platform's current while awake, and in light and deep sleep. "radio" is the extra current
# while the radio is on. docs/boards.md gives the sources.
_CURRENTS_MA = {
    "rp2": {"awake": 22, "radio": 31, "light": 1.5, "deep": 1.5},
    "esp32": {"awake": 44, "radio": 56, "light": 0.8, "deep": 0.01},
}
_DEVELOPMENT_BOARD_MA = 3.8  # what an ESP32 DevKitC's regulator and USB bridge add
_MAX_DAYS = 730  # beyond this, the battery's self-discharge limits its life


@dataclass(frozen=True)
class DutyCycle:
    """A board's shares of time "awake", in "light" and "deep" sleep, and with the "radio" on."""

    platform: str
    shares: dict[str, float]

    def days(self, extra_ma: float = 0, capacity_mah: int = CAPACITY_MAH) -> float:
        """Return the days that the battery lasts. `extra_ma` is a further, constant current."""
        currents_ma = _CURRENTS_MA[self.platform]
        mean_ma = sum(share * currents_ma[mode] for mode, share in self.shares.items())
        return capacity_mah / (mean_ma + extra_ma) / 24

    def __str__(self) -> str:
        return self.describe(CAPACITY_MAH)

    def describe(self, capacity_mah: int) -> str:
        """Return a line like "Pico W: about 45 days (awake 1.5% of the time, radio on 0.2%)"."""
        life = _format_days(self.days(capacity_mah=capacity_mah))
        # A development board's extra current matters only if the board mostly sleeps.
        if self.platform == "esp32" and self.shares["awake"] < 0.5:
            days_on_development_board = self.days(_DEVELOPMENT_BOARD_MA, capacity_mah)
            life += f", or {_format_days(days_on_development_board)} on a development board"
        time_shares = f"awake {100 * self.shares['awake']:.3g}% of the time"
        if self.shares["radio"]:
            time_shares += f", radio on {100 * self.shares['radio']:.3g}%"
        return f"{BOARD_NAMES[self.platform]}: {life} ({time_shares})"


def _format_days(days: float) -> str:
    """Return a battery's life in words, to two significant digits."""
    if days > _MAX_DAYS:
        return "over two years"
    rounded = float(f"{days:.2g}")
    return f"about {rounded:g} days"


class _MeteredBoard(VirtualBoard):
    """A virtual board that adds up, in `metered_ms`, its time in each power mode.

    Only the time between the start and the end in `job["metered"]` counts, so that the work of
    starting up is left out.
    """

    def __init__(self, job: dict[str, Any], tables: SimpleNamespace) -> None:
        super().__init__(job, tables)
        self.metered_ms = dict.fromkeys(_CURRENTS_MA[self.platform], 0)

    def spend(self, mode: str, ms: int) -> None:
        """Let `ms` pass in a power mode, and count the part that is within the metered time."""
        start, end = self.job["metered"]  # in Unix ms, like the present `self.time`
        overlap_ms = max(0, min(self.time + ms, end) - max(self.time, start))
        self.metered_ms[mode] += overlap_ms
        if self.wifi.is_on:  # "radio" is counted in addition to the mode
            self.metered_ms["radio"] += overlap_ms
        super().spend(mode, ms)


def measure(
    tables: SimpleNamespace, settings: dict[str, Any], platform: str, reading_ms: int = READING_MS
) -> DutyCycle:
    """Return the duty cycle of the firmware with these settings, as run on a virtual board.

    The board runs for as long as it takes to send twice: two posts, or two LoRaWAN frames. If only
    some hours of the day are active, it runs through a whole day instead.
    """
    _, period, _, active_seconds = tables.SCHEDULE  # the seconds of a window, and active in a day
    # PACK is the number of new windows in a LoRaWAN frame. A Wi-Fi board has no PACK.
    windows_per_send = settings.get("PACK", 1)
    is_always_active = active_seconds == DAY_SECONDS
    windows = 2 * windows_per_send if is_always_active else math.ceil(DAY_SECONDS / period)
    job = steady_job(tables, settings, platform, windows)
    board = _MeteredBoard(job | {"reading_ms": reading_ms}, tables)
    run(board)
    start_ms, end_ms = job["metered"]  # of the windows, without the time for starting up
    shares = {mode: ms / (end_ms - start_ms) for mode, ms in board.metered_ms.items()}
    return DutyCycle(platform, shares)


def steady_job(
    tables: SimpleNamespace, settings: dict[str, Any], platform: str, windows: int
) -> dict[str, Any]:
    """Return the job of a virtual board that runs with no fault and needs no service.

    The board first gets time to join its network and set its clock, and then runs through `windows`
    windows. The job's "metered" holds the start and the end of those windows, in Unix ms.
    `fieldbit_edge.virtual.board` describes the other keys.
    """
    schedule_start, period, *_ = tables.SCHEDULE  # both in seconds
    is_lorawan = "LINK" in settings
    settling_seconds = 240 if is_lorawan else 120
    settling_windows = math.ceil(settling_seconds / period)
    start_ms = 1000 * (schedule_start + period * settling_windows)
    end_ms = start_ms + 1000 * period * windows
    # Stand-ins for the secrets and the wiring, which do not affect the duty cycle.
    virtual_settings = {"KEY": "00", "CA": "", "SSID": "any", "DEVICE": "", "PINS": (4, 5, None)}
    return {
        "settings": settings | virtual_settings,
        "platform": platform,
        "offline": True,  # no service is needed
        "begin": 1000 * schedule_start,  # when the board is switched on
        "end": end_ms,  # when its last window ends
        "limit": end_ms,  # when it is stopped, even if its outbox is not empty
        "metered": (start_ms, end_ms),
        # The driver gives a reading within "slot" ms of that reading's time. So with a huge "slot",
        # this one reading serves at all times.
        "times": [start_ms],
        "readings": [0.0],
        "slot": end_ms,
        "seed": 0,
        # There are no faults.
        "network": {},
        "outages": [],
        "reboots": [],
        "drift_ppm": 0,
        "cuts": {},
    }
