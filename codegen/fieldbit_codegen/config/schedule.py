"""The `[window]` section: which window and which slot a moment belongs to."""

import re
import time
from contextlib import suppress
from datetime import date, datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import field_validator

from fieldbit_codegen.model.base import Array, Frozen, Number

DAY_SECONDS = 86400
_UNIT_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": DAY_SECONDS, "w": 7 * DAY_SECONDS}
_DURATION_TERM = r"(\d+(?:\.\d+)?)\s*(min|[smhdw])\s*"


@cache
def parse_duration(text: str) -> int:
    """Return the seconds in a text such as "90s", "15m", "1h30m", "1d" or "1w".

    Raise ValueError unless the text gives a whole number of seconds, and at least 1.
    """
    lowered = text.strip().lower()
    terms = re.findall(_DURATION_TERM, lowered)
    seconds = sum(float(number) * _UNIT_SECONDS[unit] for number, unit in terms)
    rounded = round(seconds)
    is_well_formed = re.fullmatch(f"(?:{_DURATION_TERM})+", lowered)
    if not is_well_formed or rounded < 1 or abs(seconds - rounded) > 1e-6:
        raise ValueError(
            f'{text!r} is not a duration in whole seconds; write it like "30s", "15m", "1h" or "7d"'
        )
    return rounded


class Schedule(Frozen):
    """The timetable of windows and slots. Window n begins at start + n · period.

    `active_hours` are the hours of the day in which boards sample, at start's UTC offset. They may
    wrap past midnight. The active time within a window is cut into slots. The methods take and
    return moments as Unix seconds.

    The active clock is a count of seconds that advances only during the active hours, and
    `active_seconds` reads it. `key` is the tuple (start, period, opens, active_per_day), all in
    seconds. `opens` is the second of the UTC day at which the active hours begin, and
    `active_per_day` is their length.
    """

    start: datetime
    period: str
    active_hours: tuple[Number, Number] | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _parse_start(cls, value: Any) -> datetime:
        """Return the start. Raise ValueError unless it is a whole second with a UTC offset."""
        moment = value
        if isinstance(value, str):
            with suppress(ValueError):
                moment = datetime.fromisoformat(value)
        if not isinstance(moment, datetime) or moment.utcoffset() is None:
            # The message's example uses the user's own date, if there is one.
            day = f"{moment:%Y-%m-%d}" if isinstance(moment, date) else "2026-01-01"
            raise ValueError(
                f"needs a time and a UTC offset, like {day}T00:00:00Z or {day}T00:00:00+08:00"
            )
        if moment.microsecond:
            raise ValueError("must be a whole second; remove the fraction")
        return moment

    @field_validator("period")
    @classmethod
    def _check_period(cls, text: str) -> str:
        """Raise ValueError unless the period is a duration."""
        parse_duration(text)
        return text

    @field_validator("active_hours")
    @classmethod
    def _check_hours(cls, hours: tuple[float, float] | None) -> tuple[float, float] | None:
        """Raise ValueError unless these are two different hours of the day."""
        if hours is None:
            return None
        opens, closes = hours
        if not 0 <= opens < 24 or not 0 <= closes <= 24 or opens == closes:
            raise ValueError("must be two different hours from 0 to 24, like [5, 24] or [22, 6]")
        return hours

    @property
    def start_seconds(self) -> int:
        """Return the moment at which window 0 begins."""
        return int(self.start.timestamp())

    @property
    def period_seconds(self) -> int:
        """Return the length of a window."""
        return parse_duration(self.period)

    @property
    def key(self) -> tuple[int, int, int, int]:
        """Return the schedule as four numbers, which tables and records store.

        They are the start, the period, the second of the UTC day at which the active hours open,
        and the active seconds in a day. Schedules with equal keys are the same schedule, however
        they were written.
        """
        local_opens, local_closes = (round(3600 * hour) for hour in self.active_hours or (0, 24))
        # The modulo handles hours that pass midnight: [22, 6] gives 8 hours. [0, 24] gives 0, which
        # stands for the whole day.
        active_per_day = (local_closes - local_opens) % DAY_SECONDS or DAY_SECONDS
        is_always_active = active_per_day == DAY_SECONDS
        opens = 0 if is_always_active else (local_opens - self._utc_offset_seconds) % DAY_SECONDS
        return self.start_seconds, self.period_seconds, opens, active_per_day

    @property
    def active_seconds_a_window(self) -> float:
        """Return the active time of a window that has as much of it as a window can."""
        _, period, _, active_per_day = self.key
        if period >= DAY_SECONDS:
            return period * active_per_day / DAY_SECONDS
        return min(period, active_per_day)

    @property
    def _utc_offset_seconds(self) -> int:
        return int((self.start.utcoffset() or timedelta()).total_seconds())

    def describe(self, key: tuple[int, int, int, int]) -> str:
        """Return the `[window]` settings, as text, that would give this `key`.

        For example: start = 2026-01-01T00:00:00+08:00, period = "1d", active_hours = [5, 24]. The
        key may come from another schedule, but times are written at this schedule's UTC offset.
        """
        start, period, opens, active_per_day = key
        # The largest of days, hours, minutes and seconds in which the period is a whole number.
        unit = next(unit for unit in "dhms" if period % _UNIT_SECONDS[unit] == 0)
        duration = f"{period // _UNIT_SECONDS[unit]}{unit}"
        hours = "no active_hours"
        if active_per_day < DAY_SECONDS:
            local_opens = (opens + self._utc_offset_seconds) % DAY_SECONDS
            # A close at midnight is written as 24, and not as 0.
            local_closes = (local_opens + active_per_day) % DAY_SECONDS or DAY_SECONDS
            hours = f"active_hours = [{local_opens / 3600:g}, {local_closes / 3600:g}]"
        return f'start = {self.time_text(start)}, period = "{duration}", {hours}'

    def time_text(self, moment: float) -> str:
        """Return a moment in ISO 8601, at start's UTC offset."""
        return (self.start + timedelta(seconds=moment - self.start_seconds)).isoformat()

    def window_start(self, window: int) -> int:
        """Return the moment at which a window begins."""
        return self.start_seconds + window * self.period_seconds

    def window_at(self, moment: float | None = None) -> int:
        """Return the window in progress at `moment`, or now. It is negative before the start."""
        moment = time.time() if moment is None else moment
        return int((moment - self.start_seconds) // self.period_seconds)

    def active_seconds(self, moments: ArrayLike) -> Array:
        """Return each moment's time on a clock that runs only during the active hours."""
        _, _, opens, active_per_day = self.key
        days, since_opening = np.divmod(np.asarray(moments, dtype=float) - opens, DAY_SECONDS)
        return days * active_per_day + np.minimum(since_opening, active_per_day)

    def slot_starts(self, window: int, samples: int, shares: Array | None = None) -> Array:
        """Return the moment at which each slot of a window begins.

        The result is empty for a window with no active time. There are `samples` equal slots,
        unless `shares` gives each slot's start as a share of the active time, from 0 to 1.
        """
        _, _, opens, active_per_day = self.key
        clock_start, clock_end = self.active_seconds(
            [self.window_start(window), self.window_start(window + 1)]
        )
        if clock_start == clock_end:
            return np.empty(0)
        active_duration = clock_end - clock_start
        # The active seconds from the window's start to each slot's start.
        if shares is None:
            elapsed = active_duration * np.arange(samples) / samples
        else:
            elapsed = active_duration * shares
        # Convert from the active clock back to Unix seconds.
        days, since_opening = np.divmod(clock_start + elapsed, active_per_day)
        return days * DAY_SECONDS + since_opening + opens

    def locate(self, moments: ArrayLike) -> tuple[NDArray[np.int64], Array]:
        """Return each moment's window, and the share of that window's active time that has passed.

        The share is in [0, 1), or NaN outside the active hours. For example, with daily windows
        that are active from 06:00 to 18:00, 09:00 has the share 0.25.
        """
        start, period, opens, active_per_day = self.key
        moments = np.asarray(moments, dtype=float)
        windows = ((moments - start) // period).astype(np.int64)
        # The start of each moment's window, on the active clock.
        clock_start = self.active_seconds(start + windows * period)
        active_duration = self.active_seconds(start + (windows + 1) * period) - clock_start
        elapsed = self.active_seconds(moments) - clock_start
        is_active = (moments - opens) % DAY_SECONDS < active_per_day
        shares = np.divide(
            elapsed, active_duration, out=np.full(moments.shape, np.nan), where=is_active
        )
        return windows, shares
