"""Reads a time that may be spread over several columns.

A *clock* is a time of day. In Timestamps, `local` is in seconds since 1970 on the logger's clock.
Its shape is (1, rows), or (3, rows) with a version for each date order if that order is in doubt.
`offset` is (rows,), in seconds east of UTC, or NaN where it is not known.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldbit.tabular.chunks import Cells, Chunk, factorize
from fieldbit.tabular.parsing.numbers import NumberParser
from fieldbit.tabular.parsing.timestamps import (
    DAY_SECONDS,
    NOON_SECONDS,
    Timestamps,
    date_seconds,
    detect_clock_notation,
    month_number,
    parse_clocks,
    parse_timestamps,
)
from fieldbit.tabular.parsing.timezones import MAX_OFFSET_HOURS, lookup_zone, to_utc, zone_offset
from fieldbit_codegen.model.base import Array

# The column of each part of a time. The day is in one of:
#   "date", which may have a time of day too
#   "year", "month" and "day"
#   "year" and "day of year"
# Optional are "clock" (a time of day, or an hour), "minute", "second", "am pm" and "zone".
TimeParts = dict[str, int]

_OFFSET_HOURS = re.compile(r"[-+]?\d\d?(\.\d+)?")  # "8", "-3.5"


@dataclass
class TimeColumns:
    """The columns that hold a table's times.

    `parts` gives the column of each part of a time, as in {"date": 0, "clock": 1}.
    `zone_abbreviations` has the hours east of UTC for the abbreviations that this table's format
    uses. `clock_notation` says how a clock that is a bare number is written, such as "hhmm", and is
    "" until a chunk has shown that.
    """

    parts: TimeParts
    zone_abbreviations: Mapping[str, float]  # the format's own, in hours east of UTC
    note: str = ""  # for the user, if another column could have been the time
    clock_notation: str = ""  # "hhmm", "h.mm" or "hours", once a chunk has shown which

    @property
    def columns(self) -> list[int]:
        """The columns of all the parts but the zone."""
        return [column for part, column in self.parts.items() if part != "zone"]

    def read(self, chunk: Chunk) -> Timestamps:
        """Return the time of each row in the chunk."""
        cells = {part: chunk.column(column) for part, column in self.parts.items()}
        if "date" in cells:
            times = parse_timestamps(cells["date"])
        else:
            times = Timestamps.blank(len(chunk))
            times.local[0] = _dates_from_parts(cells)  # one version, as no order is in doubt
        if "clock" in cells:
            self._apply_clock(times, cells["clock"])
        if "minute" in cells:
            times.local += 60 * _parse_numbers(cells["minute"])
        if "second" in cells:
            times.local += _parse_numbers(cells["second"])
        if "am pm" in cells:
            _apply_am_pm(times, cells["am pm"])
        if "zone" in cells:
            self._apply_zones(times, cells["zone"])
        return times

    def _apply_clock(self, times: Timestamps, cells: Cells) -> None:
        """Replace each row's time of day by the one in `cells`."""
        self.clock_notation = self.clock_notation or detect_clock_notation(cells)
        clocks = parse_clocks(cells, self.clock_notation)
        midnight = times.local // DAY_SECONDS * DAY_SECONDS
        times.local = midnight + clocks.local
        times.offset = np.where(np.isnan(clocks.offset), times.offset, clocks.offset)
        times.unknown_zone = clocks.unknown_zone
        times.has_time_of_day = True

    def _apply_zones(self, times: Timestamps, cells: Cells) -> None:
        """Set the UTC offset from a column of zones, in the rows that have none yet."""
        codes, texts = factorize(cells)  # `codes` has each row's index among the distinct texts
        for code, text in enumerate(texts):
            rows = (codes == code) & np.isnan(times.offset)
            if np.isnan(times.local[:, rows]).all():  # none of these rows has a time
                continue
            # Try the text as hours ("-3.5") or as one of the format's abbreviations, then as an
            # offset like "UTC+2", and then as the name of a zone.
            hours = _parse_numbers([text])[0] if _OFFSET_HOURS.fullmatch(text) else np.nan
            hours = self.zone_abbreviations.get(text, hours)
            # A zone like Europe/Berlin needs the date, so the date order must not be in doubt.
            has_sure_dates = len(times.local) == 1
            if abs(hours) <= MAX_OFFSET_HOURS:  # False for NaN
                times.offset[rows] = 3600 * hours
            elif not np.isnan(offset := zone_offset(text)):
                times.offset[rows] = offset
            elif (zone := lookup_zone(text)) and has_sure_dates:
                local = times.local[0, rows]
                # `to_utc` wants each time's sensor. That is not known here, so all count as one.
                times.offset[rows] = local - to_utc(local, zone, sensor=np.zeros(len(local)))
            elif text:
                times.unknown_zone = text


def parse_numbers_or_months(cells: Cells) -> Array:
    """Return the number in each cell, where the name of a month stands for 1 to 12."""
    codes, texts = factorize(cells)
    return _parse_numbers([str(month_number(text) or text) for text in texts])[codes]


def _parse_numbers(cells: Cells) -> Array:
    return NumberParser().parse(cells).values


def _dates_from_parts(cells: Mapping[str, Cells]) -> Array:
    """Return seconds since 1970 from a year with a month and day, or with a day of the year."""
    year = _parse_numbers(cells["year"])
    if "day of year" not in cells:
        month = parse_numbers_or_months(cells["month"])
        return date_seconds(year, month, _parse_numbers(cells["day"]))
    ones = np.ones(len(year))
    new_year = date_seconds(year, month=ones, day=ones)
    day = _parse_numbers(cells["day of year"])
    days_after_new_year = np.where((day >= 1) & (day < 367), day - 1, np.nan)
    return new_year + days_after_new_year * DAY_SECONDS


def _apply_am_pm(times: Timestamps, cells: Cells) -> None:
    """Move the times to a 24-hour clock, by a column of AM and PM. 12 AM is midnight."""
    codes, texts = factorize(cells)
    is_pm = np.array([text.startswith(("p", "P")) for text in texts], bool)[codes]
    hour = times.local % DAY_SECONDS // 3600
    times.local[is_pm & (hour < 12)] += NOON_SECONDS
    times.local[~is_pm & (hour == 12)] -= NOON_SECONDS
