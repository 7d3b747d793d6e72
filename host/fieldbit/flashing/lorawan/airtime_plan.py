"""A LoRaWAN board's settings: its region, and how its windows fit its airtime.

- A frame holds the bits of the latest 16 (WINDOWS) windows, of which `pack` are new. So each bit
  goes out in several frames, which are its "copies". The aim is 7 (COPIES) copies of each bit.
- A "live" frame is one that carries new windows.
- A "check" of the link is a frame that asks the network for the time, and so costs a downlink too.
- The "budget" is what a board may send in any 25 (BUDGET_HOURS) hours.
- A "factor" is a LoRa spreading factor (SF). A higher one reaches further, and takes more airtime.
- RUI3 is the modem's firmware.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from fieldbit.deployment.state.lorawan_keys import Device
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_edge.firmware.lorawan_airtime import BUDGET_HOURS, HOUR_MS
from fieldbit_edge.firmware.lorawan_frames import WINDOWS
from fieldbit_edge.firmware.lorawan_resend import COPIES
from fieldbit_edge.virtual.airtime import JOIN_BYTES, OVERHEAD_BYTES, airtime_ms

_MAX_PACK = WINDOWS // 2  # so that the next frame always repeats the new bits of a lost one
# Of the frames that checks do not use, the largest share that may be live. The rest are kept for
# resending.
_MAX_LIVE_SHARE = 0.6
_MIN_CHECKS = 3
_PAYLOAD_BYTES = 11
_MAC_BYTES = 3  # room for a few bytes of the network's own commands
_MIN_GAP_MS = 10_000
_MIN_SPREADING_FACTOR = 7
_DEFAULT_SPREADING_FACTORS = 10, 9, 8, 7  # the longest reach first


class Region(NamedTuple):
    """What the plan needs to know of a LoRaWAN region."""

    band: int  # RUI3's number for the region
    max_spreading_factor: int  # the highest that carries 11 bytes
    factor_at_rate_0: int = 12  # the spreading factor of data rate 0
    sub_band: int = 0  # the one that The Things Network uses, or 0 if the region has no sub-bands


REGIONS = {
    "EU433": Region(0, 12),
    "RU864": Region(2, 12),
    "IN865": Region(3, 12),
    "EU868": Region(4, 12),
    "US915": Region(5, 10, factor_at_rate_0=10, sub_band=2),
    "AU915": Region(6, 10, factor_at_rate_0=12, sub_band=2),
    "KR920": Region(7, 12),
    "AS923": Region(8, 10),
    **{f"AS923-{n}": Region(7 + n, 10) for n in (1, 2, 3, 4)},
}


@dataclass(frozen=True)
class RadioSettings:
    """The user's choices for a modem. `airtime`, in seconds, and `downlinks` are daily limits."""

    region: str = "EU868"
    spreading_factor: int | None = None
    airtime: float = 30
    downlinks: int = 10
    sub_band: int | None = None
    pins: tuple[int, int, int | None] = (4, 5, None)  # the board's TX and RX; the modem's reset
    device: str = ""  # the modem's serial device on the Unix port, which has no pins


@dataclass(frozen=True)
class AirtimePlan:
    """How a board spends its airtime.

    `frames`, `live_frames` and `checks` are counts for the budget's 25 hours. `period` is a
    window's length in seconds.
    """

    radio: RadioSettings
    period: int  # of a window, in seconds
    spreading_factor: int
    pack: int  # the number of new windows in each frame
    frames: int  # all the frames that the airtime allows
    live_frames: int  # the frames that carry new windows
    checks: int  # the frames that checks of the link may use, each with a downlink

    @property
    def check_every_ms(self) -> int:
        """The pause between checks of the link.

        The pause is 12 windows or 6 hours, whichever is shorter. It is made longer if the budget
        has too few checks. More frequent checks would gain nothing: every frame repeats the latest
        16 windows, so an outage of under 12 windows loses no bit.
        """
        # The budget's checks must last for 30 hours, even if each check takes two tries.
        hours_to_last, tries_per_check = 30, 2
        affordable_ms = tries_per_check * hours_to_last * HOUR_MS // self.checks
        twelve_windows_ms = 12 * 1000 * self.period
        wanted_ms = min(twelve_windows_ms, 6 * HOUR_MS)
        return max(affordable_ms, wanted_ms)

    def __str__(self) -> str:
        """Describe the plan for the user: a bit's delay, its chance of loss, and the airtime."""
        radio = self.radio
        copies = min(COPIES, WINDOWS // self.pack)
        lost_bits_percent = 100 * 0.3**copies  # if each frame is lost with a chance of 0.3
        how_often = "each window" if self.pack == 1 else f"every {self.pack} windows"
        # A bit waits for its frame to fill. The firmware then waits for a random time, so that the
        # boards do not all send at once. That time is at most 3/4 of a window, or 10 minutes.
        filling_seconds = (self.pack - 1) * self.period
        max_random_seconds = min(0.75 * self.period, 600)
        sending_seconds = 10
        delay_seconds = filling_seconds + max_random_seconds + sending_seconds
        used_ms = _frame_ms(self.spreading_factor) * (self.live_frames + self.checks)
        daily_seconds = used_ms * 24 / BUDGET_HOURS / 1000
        return (
            f"At SF{self.spreading_factor} it sends a frame for {how_often}, so a bit has a delay "
            f"of up to {_format_duration(delay_seconds)}, and more if frames are lost.\n"
            f"Each bit goes out {copies} times or more: where 3 frames in 10 are lost, "
            f"{lost_bits_percent:.2g}% of bits are.\n"
            f"That takes up to {daily_seconds:.1f} s of the day's {radio.airtime:g} s on the air. "
            f"It checks the link every {_format_duration(self.check_every_ms / 1000)}, within "
            f"{radio.downlinks} downlinks a day."
        )


def _format_duration(seconds: float) -> str:
    """Return a duration to two significant digits, in seconds, minutes or hours."""
    if seconds >= 1.5 * 3600:
        return f"{seconds / 3600:.2g} h"
    if seconds >= 1.5 * 60:
        return f"{seconds / 60:.2g} min"
    return f"{seconds:.2g} s"


def _frame_ms(spreading_factor: int) -> int:
    """Return the airtime that is allowed for each frame."""
    return airtime_ms(OVERHEAD_BYTES + _PAYLOAD_BYTES + _MAC_BYTES, spreading_factor)


def _gap_ms(spreading_factor: int) -> int:
    """Return the least time between two frames.

    Europe lets a device be on the air for 1% of the time. That limit is kept in every region.
    """
    return max(100 * _frame_ms(spreading_factor), _MIN_GAP_MS)


def plan_airtime(schedule: Schedule, radio: RadioSettings) -> AirtimePlan:
    """Return the plan for a schedule, or raise UserError if its windows cannot fit the airtime.

    Unless the user chose a spreading factor, the default factors are tried from high to low. The
    first factor that gives each bit COPIES copies is taken. If none does, the lowest is taken.
    """
    if radio.region not in REGIONS:
        raise UserError(f"--region {radio.region} is not known; use one of {', '.join(REGIONS)}.")
    region = REGIONS[radio.region]
    user_factor = radio.spreading_factor
    if user_factor and user_factor > region.max_spreading_factor:
        raise UserError(
            f"{radio.region} allows no --spreading-factor above {region.max_spreading_factor}."
        )
    if radio.sub_band and not region.sub_band:
        raise UserError(f"{radio.region} has no sub-bands; leave --sub-band out.")

    plan = None
    factors_to_try = (user_factor,) if user_factor else _DEFAULT_SPREADING_FACTORS
    for spreading_factor in factors_to_try:
        plan = _plan_at(schedule, radio, spreading_factor)
        if plan and plan.pack <= WINDOWS // COPIES:  # each bit is in at least COPIES frames
            break
    if plan is None:
        lower_would_fit = user_factor and _plan_at(schedule, radio, _MIN_SPREADING_FACTOR)
        hint = " a lower --spreading-factor," if lower_would_fit else ""
        raise UserError(
            f"Windows of {schedule.period} cannot fit {radio.airtime:g} s of airtime a day at "
            f"SF{user_factor or _MIN_SPREADING_FACTOR}, even {_MAX_PACK} to a frame. Use{hint} a "
            "longer window.period, fewer active hours, or on a network of your own a higher "
            "--airtime."
        )
    return plan


def _plan_at(schedule: Schedule, radio: RadioSettings, spreading_factor: int) -> AirtimePlan | None:
    """Return the plan with the smallest `pack` that fits at this factor, or None if none fits."""
    _, period, _, active_seconds = schedule.key  # the seconds of a window, and active in a day
    # `radio.airtime`, in seconds, and `radio.downlinks` are the user's limits.
    frames = int(1000 * radio.airtime // _frame_ms(spreading_factor))
    checks = min(radio.downlinks, frames // 3)  # checks get at most a third of the frames
    if checks < _MIN_CHECKS:
        return None
    budget_seconds = BUDGET_HOURS * 3600
    # The budget's 25 hours hold one day's active time, and one more hour that may be active too.
    max_active_seconds = active_seconds + budget_seconds - DAY_SECONDS
    # At most this many windows give a bit. The 2 are for partly active windows at the two ends.
    windows = min(budget_seconds / period, max_active_seconds / period + 2)
    for pack in range(1, _MAX_PACK + 1):
        live_frames = math.ceil(windows / pack)
        if active_seconds < DAY_SECONDS:  # the day's last frame may not be full
            live_frames += 1
        # Some frames are kept spare, for sending windows again.
        fits_budget = live_frames <= _MAX_LIVE_SHARE * (frames - checks)
        # Between two live frames, there must be time for one other frame, such as a check.
        fits_duty_cycle = 1000 * pack * period >= 2 * _gap_ms(spreading_factor)
        if fits_budget and fits_duty_cycle:
            return AirtimePlan(radio, period, spreading_factor, pack, frames, live_frames, checks)
    return None


def link_settings(plan: AirtimePlan, device: Device, battery: bool) -> dict[str, Any]:
    """Return the settings that only a LoRaWAN board has, which `firmware/lorawan.py` reads.

    `device` holds the modem's LoRaWAN ids and key. With `battery`, the modem saves power.
    """
    radio = plan.radio
    region = REGIONS[radio.region]
    # LoRaWAN numbers its data rates from 0, and each higher rate has a factor that is lower by 1.
    data_rate = str(region.factor_at_rate_0 - plan.spreading_factor)
    modem = _modem_settings(radio, data_rate, device, battery)
    spare_frames = plan.frames - plan.live_frames - plan.checks  # for sending windows again

    # In a region with sub-bands, the modem chooses the factor for a join, so assume the highest.
    join_factor = region.max_spreading_factor if region.sub_band else plan.spreading_factor
    join_ms = airtime_ms(JOIN_BYTES, join_factor)
    join_cost = math.ceil(join_ms / _frame_ms(plan.spreading_factor))  # in frames
    # The pause between failed joins grows until it meets two limits. First, LoRaWAN lets a device
    # that keeps trying spend 1 part in 10,000 of its time on joins; 12,500 leaves a margin.
    pause_for_airtime_ms = 12_500 * join_ms
    # Second, each try counts as a downlink, and the budget has one downlink for each check.
    pause_for_downlinks_ms = BUDGET_HOURS * HOUR_MS // plan.checks
    max_join_pause_ms = max(pause_for_airtime_ms, pause_for_downlinks_ms)
    return {
        "FORMAT": 3,  # the version of the settings that has LoRaWAN
        "LINK": "lorawan",
        "MODEM": " ".join(f"{name}={value}" for name, value in modem.items()),
        "RATE": data_rate,
        "PINS": radio.pins,
        "DEVICE": radio.device,  # the modem's serial device, on MicroPython's Unix port
        "PACK": plan.pack,
        "BUDGET": (plan.frames, spare_frames, plan.checks),
        "GAP": _gap_ms(plan.spreading_factor),
        "CHECK": plan.check_every_ms,
        "JOIN": (join_cost, max_join_pause_ms),
    }


def _modem_settings(
    radio: RadioSettings, data_rate: str, device: Device, battery: bool
) -> dict[str, str]:
    """Return the modem's settings, by the names of RUI3's AT commands, in the order to set them.

    The order matters, because setting the band resets the channel mask and the data rate. `device`
    holds the modem's LoRaWAN ids and key.
    """
    region = REGIONS[radio.region]
    # NWM=1 selects LoRaWAN, and NJM=1 joining over the air (OTAA).
    settings = {"NWM": "1", "NJM": "1", "CLASS": "A", "BAND": str(region.band)}
    if sub_band := radio.sub_band or region.sub_band:
        settings["MASK"] = f"{1 << (sub_band - 1):04X}"  # sub-band 2 gives "0002", and 3 "0004"
    if device.dev_eui:
        settings["DEVEUI"] = device.dev_eui
    settings |= {"APPEUI": device.join_eui, "APPKEY": device.app_key}
    # ADR=0 turns the adaptive data rate off. With CFM=0, the network does not confirm frames.
    settings |= {"ADR": "0", "DR": data_rate, "CFM": "0"}
    settings |= {"LPM": "1", "LPMLVL": "2"} if battery else {"LPM": "0"}  # low-power mode
    return settings
