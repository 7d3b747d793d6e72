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

DAY = 86400
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": DAY, "w": 7 * DAY}
_TERM = r"(\d+(?:\.\d+)?)\s*(min|[smhdw])\s*"


@cache
def parse_duration(text: str) -> int:
    """Seconds in a text such as "90s", "15m", "1h30m", "1d" or "1w"."""
    lowered = text.strip().lower()
    seconds = sum(float(number) * _UNITS[unit] for number, unit in re.findall(_TERM, lowered))
    whole = round(seconds)
    if not re.fullmatch(f"(?:{_TERM})+", lowered) or whole < 1 or abs(seconds - whole) > 1e-6:
        raise ValueError(
            f'{text!r} is not a duration in whole seconds; write it like "30s", "15m", "1h" or "7d"'
        )
    return whole


class Schedule(Frozen):
    """Window n begins at start + n · period. All times here are Unix seconds.

    `active_hours` are hours of the day at start's UTC offset, and may wrap past midnight. The
    active time within a window is cut into equal slots.
    """

    start: datetime
    period: str
    active_hours: tuple[Number, Number] | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _with_offset(cls, value: Any) -> datetime:
        moment = value
        if isinstance(value, str):
            with suppress(ValueError):
                moment = datetime.fromisoformat(value)
        if not isinstance(moment, datetime) or moment.utcoffset() is None:
            day = f"{moment:%Y-%m-%d}" if isinstance(moment, date) else "2026-01-01"
            raise ValueError(
                f"needs a time and a UTC offset, like {day}T00:00:00Z or {day}T00:00:00+08:00"
            )
        if moment.microsecond:
            raise ValueError("must be a whole second; remove the fraction")
        return moment

    @field_validator("period")
    @classmethod
    def _a_duration(cls, text: str) -> str:
        parse_duration(text)
        return text

    @field_validator("active_hours")
    @classmethod
    def _within_a_day(cls, hours: tuple[float, float] | None) -> tuple[float, float] | None:
        if hours and (not 0 <= hours[0] < 24 or not 0 <= hours[1] <= 24 or hours[0] == hours[1]):
            raise ValueError("must be two different hours from 0 to 24, like [5, 24] or [22, 6]")
        return hours

    @property
    def start_seconds(self) -> int:
        return int(self.start.timestamp())

    @property
    def period_seconds(self) -> int:
        return parse_duration(self.period)

    @property
    def key(self) -> tuple[int, int, int, int]:
        """(start, period, UTC second of the day when sampling opens, seconds it stays open).

        Schedules with equal keys are the same schedule, however they were written.
        """
        first, last = (round(3600 * hour) for hour in self.active_hours or (0, 24))
        length = (last - first) % DAY or DAY
        opens = 0 if length == DAY else (first - self._utc_offset) % DAY
        return self.start_seconds, self.period_seconds, opens, length

    @property
    def _utc_offset(self) -> int:
        return int((self.start.utcoffset() or timedelta()).total_seconds())

    def describe(self, key: tuple[int, int, int, int]) -> str:
        """Another schedule's `key` as the settings that give it, at this one's UTC offset."""
        start, period, opens, length = key
        unit = next(unit for unit in "dhms" if period % _UNITS[unit] == 0)
        first = (opens + self._utc_offset) % DAY
        last = (first + length) % DAY or DAY
        hours = "no active_hours"
        if length < DAY:
            hours = f"active_hours = [{first / 3600:g}, {last / 3600:g}]"
        duration = f"{period // _UNITS[unit]}{unit}"
        return f'start = {self.time_text(start)}, period = "{duration}", {hours}'

    def time_text(self, moment: float) -> str:
        """ISO 8601, at start's UTC offset."""
        return (self.start + timedelta(seconds=moment - self.start_seconds)).isoformat()

    def begins(self, window: int) -> int:
        return self.start_seconds + window * self.period_seconds

    def window_at(self, moment: float | None = None) -> int:
        """The window in progress at `moment`, or now. Negative before the start."""
        moment = time.time() if moment is None else moment
        return int((moment - self.start_seconds) // self.period_seconds)

    def active_seconds(self, moments: ArrayLike) -> Array:
        """A clock that runs only during active hours."""
        _, _, opens, length = self.key
        days, within = np.divmod(np.asarray(moments, dtype=float) - opens, DAY)
        return days * length + np.minimum(within, length)

    def slot_starts(self, window: int, samples: int, shares: Array | None = None) -> Array:
        """When each slot of a window begins. Empty for a window with no active time.

        Slots are equal, unless `shares` says how far into the active time each begins.
        """
        _, _, opens, length = self.key
        first, last = self.active_seconds([self.begins(window), self.begins(window + 1)])
        if first == last:
            return np.empty(0)
        span = last - first
        gone = span * np.arange(samples) / samples if shares is None else span * shares
        days, within = np.divmod(first + gone, length)
        return days * DAY + within + opens

    def locate(self, moments: ArrayLike) -> tuple[NDArray[np.int64], Array]:
        """Each moment's window, and the share of that window's active time gone by.

        The share is in [0, 1), or NaN outside active hours. Times `samples`, it is the slot.
        """
        start, period, opens, length = self.key
        moments = np.asarray(moments, dtype=float)
        windows = ((moments - start) // period).astype(np.int64)
        first = self.active_seconds(start + windows * period)
        span = self.active_seconds(start + (windows + 1) * period) - first
        active = (moments - opens) % DAY < length
        gone = self.active_seconds(moments) - first
        return windows, np.divide(gone, span, out=np.full(moments.shape, np.nan), where=active)
