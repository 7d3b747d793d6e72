"""How long a battery should last: the virtual board's duty cycle, times published currents."""

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from fieldbit_codegen.config.schedule import DAY
from fieldbit_edge.virtual.board import READING, VirtualBoard, run

CAPACITY = 2000  # mAh
BOARDS = {"rp2": "Pico W", "esp32": "ESP32 module"}
# In mA, with what the radio adds. docs/boards.md gives the sources.
CURRENTS = {
    "rp2": {"awake": 22, "radio": 31, "light": 1.5, "deep": 1.5},
    "esp32": {"awake": 44, "radio": 56, "light": 0.8, "deep": 0.01},
}
DEVELOPMENT_BOARD = 3.8  # mA that an ESP32 DevKitC's regulator and USB bridge add


@dataclass(frozen=True)
class Duty:
    """`shares` of the time: "awake", in "light" and "deep" sleep, and with the "radio" on."""

    platform: str
    shares: dict[str, float]

    def days(self, extra: float = 0) -> float:
        own = sum(share * CURRENTS[self.platform][state] for state, share in self.shares.items())
        return CAPACITY / (own + extra) / 24

    def __str__(self) -> str:
        life = _rounded(self.days())
        if self.platform == "esp32" and self.shares["awake"] < 0.5:
            life += f", or {_rounded(self.days(DEVELOPMENT_BOARD))} on a development board"
        awake, radio = (f"{100 * self.shares[state]:.3g}%" for state in ("awake", "radio"))
        radio = f", radio on {radio}" if self.shares["radio"] else ""
        return f"{BOARDS[self.platform]}: {life} (awake {awake} of the time{radio})"


def _rounded(days: float) -> str:
    if days > 730:  # by then the cell's own leakage decides
        return "over two years"
    return f"about {float(f'{days:.2g}'):g} days"


class _Metered(VirtualBoard):
    """Counts only what is spent between two times, so that switching on is left out."""

    def spend(self, state: str, ms: int) -> None:
        first, last = self.job["metered"]
        within = max(0, min(self.time + ms, last) - max(self.time, first))
        self.job["totals"][state] += within
        self.job["totals"]["radio"] += within * self.wifi.is_on
        super().spend(state, ms)


def measure(
    tables: SimpleNamespace, settings: dict[str, Any], platform: str, reading_ms: int = READING
) -> Duty:
    """Runs the firmware with these settings for a few windows, or through a day's active hours."""
    _, period, _, active = tables.SCHEDULE
    windows = 2 * settings.get("PACK", 1) if active == DAY else math.ceil(DAY / period)
    job = steady_job(tables, settings, platform, windows)
    totals = dict.fromkeys(CURRENTS[platform], 0)
    run(_Metered(job | {"reading_ms": reading_ms, "totals": totals}, tables))
    first, last = job["metered"]
    return Duty(platform, {state: ms / (last - first) for state, ms in totals.items()})


def steady_job(
    tables: SimpleNamespace, settings: dict[str, Any], platform: str, windows: int
) -> dict[str, Any]:
    """A virtual board's job with no fault and no service. Its "metered" windows come last."""
    start, period, *_ = tables.SCHEDULE
    first = 1000 * (start + period * math.ceil((240 if "LINK" in settings else 120) / period))
    last = first + 1000 * period * windows
    return {
        "settings": settings
        | {"KEY": "00", "CA": "", "SSID": "any", "DEVICE": "", "PINS": (4, 5, None)},
        "platform": platform,
        "offline": True,
        "begin": 1000 * start,
        "end": last,
        "limit": last,
        "metered": (first, last),
        "times": [first],  # one reading, which serves for all
        "readings": [0.0],
        "slot": last,
        "seed": 0,
        "network": {},
        "outages": [],
        "reboots": [],
        "drift_ppm": 0,
        "cuts": {},
    }
