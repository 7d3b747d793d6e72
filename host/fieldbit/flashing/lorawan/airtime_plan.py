"""A LoRaWAN board's settings: its region, and how its windows fit its airtime."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from fieldbit.deployment.state.lorawan_keys import Device
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY, Schedule
from fieldbit_edge.firmware.airtime import HOUR, HOURS
from fieldbit_edge.firmware.backlog import COPIES
from fieldbit_edge.firmware.lorawan_frames import WINDOWS
from fieldbit_edge.virtual.modem import JOIN_BYTES, OVERHEAD, airtime

MOST_PACKED = WINDOWS // 2  # so that the next frame always makes good a lost one
_LIVE_SHARE = 0.6  # of the frames that checks leave. The rest is for a backlog


class Region(NamedTuple):
    band: int  # RUI3's number for it
    slowest: int  # spreading factor that carries 11 bytes
    first: int = 12  # that of data rate 0
    sub_band: int = 0  # The Things Network's, where there are several


REGIONS = {
    "EU433": Region(0, 12),
    "RU864": Region(2, 12),
    "IN865": Region(3, 12),
    "EU868": Region(4, 12),
    "US915": Region(5, 10, 10, 2),
    "AU915": Region(6, 10, 12, 2),
    "KR920": Region(7, 12),
    "AS923": Region(8, 10),
    **{f"AS923-{n}": Region(7 + n, 10) for n in (1, 2, 3, 4)},
}


@dataclass(frozen=True)
class RadioSettings:
    """What the user chose. `airtime` is in seconds a day."""

    region: str = "EU868"
    spreading_factor: int | None = None
    airtime: float = 30
    downlinks: int = 10
    sub_band: int | None = None
    pins: tuple[int, int, int | None] = (4, 5, None)  # the board's TX and RX; the modem's reset
    device: str = ""  # a serial device in their place, on the Unix port


@dataclass(frozen=True)
class AirtimePlan:
    """`frames`, `live` and `checks` are counts in the 25 hours that a board keeps account of."""

    radio: RadioSettings
    period: int
    factor: int
    pack: int
    frames: int
    live: int
    checks: int

    @property
    def check_every(self) -> int:
        """In ms. A check may take two tries, and an outage shorter than a frame costs nothing."""
        least = 60 * HOUR // self.checks
        return max(least, min(12_000 * self.period, 6 * HOUR))

    def __str__(self) -> str:
        copies, radio = min(COPIES, WINDOWS // self.pack), self.radio
        each = "each window" if self.pack == 1 else f"every {self.pack} windows"
        delay = (self.pack - 1) * self.period + min(0.75 * self.period, 600) + 10
        used = _frame_ms(self.factor) * (self.live + self.checks) * 24 / HOURS / 1000
        return (
            f"At SF{self.factor} it sends a frame for {each}, so a bit has a delay of up to "
            f"{_duration(delay)}, and more if frames are lost.\nEach bit goes out {copies} times "
            f"or more: where 3 frames in 10 are lost, {100 * 0.3**copies:.2g}% of bits are.\n"
            f"That takes up to {used:.1f} s of the day's {radio.airtime:g} s on the air. It checks "
            f"the link every {_duration(self.check_every / 1000)}, within {radio.downlinks} "
            "downlinks a day."
        )


def _duration(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds >= 5400 else ("min", 60) if seconds >= 90 else ("s", 1)
    return f"{seconds / size:.2g} {unit}"


def _frame_ms(factor: int) -> int:
    """With room for a few bytes of the network's own commands."""
    return airtime(OVERHEAD + 11 + 3, factor)


def plan_airtime(schedule: Schedule, radio: RadioSettings) -> AirtimePlan:
    """By default, at the longest reach that still gives each bit all its copies."""
    if radio.region not in REGIONS:
        raise UserError(f"--region {radio.region} is not known; use one of {', '.join(REGIONS)}.")
    region, given = REGIONS[radio.region], radio.spreading_factor
    if given and given > region.slowest:
        raise UserError(f"{radio.region} allows no --spreading-factor above {region.slowest}.")
    if radio.sub_band and not region.sub_band:
        raise UserError(f"{radio.region} has no sub-bands; leave --sub-band out.")
    plans = [_plan(schedule, radio, factor) for factor in ([given] if given else range(10, 6, -1))]
    chosen = next((one for one in plans if one and one.pack <= WINDOWS // COPIES), plans[-1])
    if chosen is None:
        faster = " a lower --spreading-factor," if given and _plan(schedule, radio, 7) else ""
        raise UserError(
            f"Windows of {schedule.period} cannot fit {radio.airtime:g} s of airtime a day at "
            f"SF{given or 7}, even {MOST_PACKED} to a frame. Use{faster} a longer window.period, "
            "fewer active hours, or on a network of your own a higher --airtime."
        )
    return chosen


def _plan(schedule: Schedule, radio: RadioSettings, factor: int) -> AirtimePlan | None:
    _, period, _, active = schedule.key
    frames = int(1000 * radio.airtime // _frame_ms(factor))
    checks = min(radio.downlinks, frames // 3)
    span = HOURS * 3600
    windows = min(span / period, (active + span - DAY) / period + 2)
    for pack in range(1, MOST_PACKED + 1):
        live = math.ceil(windows / pack) + (active < DAY)
        has_time = 1000 * pack * period >= 2 * _gap(factor)
        if checks >= 3 and live <= _LIVE_SHARE * (frames - checks) and has_time:
            return AirtimePlan(radio, period, factor, pack, frames, live, checks)
    return None


def _gap(factor: int) -> int:
    """The ms between two frames, which keeps to Europe's duty cycle of 1% everywhere."""
    return max(100 * _frame_ms(factor), 10_000)


def link_settings(chosen: AirtimePlan, device: Device, battery: bool) -> dict[str, Any]:
    """What `firmware/lorawan.py` needs beside any board's settings."""
    radio, factor = chosen.radio, chosen.factor
    region, rate = REGIONS[radio.region], str(REGIONS[radio.region].first - factor)
    sub_band = radio.sub_band or region.sub_band
    # In this order: a new band resets the mask and the rate.
    modem = {"NWM": "1", "NJM": "1", "CLASS": "A", "BAND": str(region.band)}
    modem |= {"MASK": f"{1 << sub_band - 1:04X}"} if sub_band else {}
    modem |= {"DEVEUI": device.dev_eui} if device.dev_eui else {}
    modem |= {"APPEUI": device.join_eui, "APPKEY": device.app_key}
    modem |= {"ADR": "0", "DR": rate, "CFM": "0", "LPM": str(int(battery))}
    modem |= {"LPMLVL": "2"} if battery else {}
    join_ms = airtime(JOIN_BYTES, region.slowest if region.sub_band else factor)
    # LoRaWAN allows 8.7 s of joining a day, after the first 11 hours.
    longest = max(12_500 * join_ms, HOURS * HOUR // chosen.checks)
    return {
        "FORMAT": 3,
        "LINK": "lorawan",
        "MODEM": " ".join(f"{name}={value}" for name, value in modem.items()),
        "RATE": rate,
        "PINS": radio.pins,
        "DEVICE": radio.device,
        "PACK": chosen.pack,
        "BUDGET": (chosen.frames, chosen.frames - chosen.live - chosen.checks, chosen.checks),
        "GAP": _gap(factor),
        "CHECK": chosen.check_every,
        "JOIN": (math.ceil(join_ms / _frame_ms(factor)), longest),
    }
