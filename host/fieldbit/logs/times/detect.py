"""Finds a table's time columns, by their names and their contents.

A time may be spread over several columns. Its *parts* (TimeParts) map the name of each part to its
column, as in {"date": 0, "clock": 1}, and are empty if no time was found. A *clock* is a time of
day, and a *timestamp* is a date with a time of day.
"""

import re
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from fieldbit.logs.times.columns import TimeColumns, TimeParts, parse_numbers_or_months
from fieldbit.logs.times.date_order import check_not_half_swapped
from fieldbit.logs.times.kinds import TimeKind, time_kind
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row, clean_cell
from fieldbit.tabular.parsing.timestamps import MAX_YEAR, MIN_YEAR, parse_timestamps
from fieldbit.tabular.parsing.timezones import lookup_zone
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError


class _DatePart(NamedTuple):
    """The usual names of a column with one part of a date, and the range of its numbers."""

    names: tuple[str, ...]
    low: int
    high: int


# The names of columns, each list in order of preference.
_TIMESTAMP_NAMES = (
    *("timestamp", "datetime", "date time", "date and time", "time stamp", "unix", "unix time"),
    *("unix timestamp", "epoch", "epoch time", "created at", "recorded at", "measured at"),
    *("observed at", "local time", "utc time", "utc", "zeitstempel", "when"),
)
_DATE_NAMES = ("date", "datum", "fecha", "local date", "yyyymmdd")
_HOUR_NAMES = ("hour", "hr", "hh", "hhmm", "hrmn", "uur", "stunde")
_CLOCK_NAMES = ("time", "time of day", "zeit", "uhrzeit", "heure", "hora", "tijd", *_HOUR_NAMES)
_SHORT_NAMES = ("ts", "t")  # which name measurements too, such as soil temperature
_DATED_COLUMN_NAMES = (*_TIMESTAMP_NAMES, "ts", *_DATE_NAMES, *_CLOCK_NAMES, "t", "day")
_ZONE_NAMES = ("timezone", "time zone", "tz", "tz cd", "utc offset")
_DATE_PARTS = {
    "year": _DatePart(("year", "yr", "yyyy", "yy"), 0, MAX_YEAR),
    "month": _DatePart(("month", "mon", "mo", "mm"), 1, 12),
    "day": _DatePart(("day", "dy", "dd"), 1, 31),
    "day of year": _DatePart(("day of year", "doy", "jday", "julian day", "yday"), 1, 366),
}
# Each part's sure names, and the short ones that count only just after the part before it.
_CLOCK_PART_NAMES = {
    "minute": (("minute", "minutes"), ("min", "mm", "mn", "mi")),
    "second": (("second", "seconds"), ("sec", "ss")),
}
_TIME_WORD = re.compile(r"(?i)time|date|datum|zeit|epoch")  # anywhere in a name: "LogDate"

# Part of a date or time that is more than a bare number: "6/3", "8:30", "3.6.26", "3Jun".
_WRITTEN_TIME = re.compile(r"\d[-/:h年时 ].*\d|\d\.\d+\.\d|\d[A-Za-z]{3}")
_AM_PM = re.compile(r"(?i)[ap]\.?m\.?")
# "UTC+2", "+0200", "Europe/Berlin" or "CEST", but not the words "WET" and "WEST".
_SURE_ZONE = re.compile(r"(?:UTC|GMT)(?:[-+].+)?|[-+]\d\d:?\d\d|\w+/\w+|(?!WE)[A-Z]{2,3}T")

_SAMPLE_ROWS = 100
_MAX_COUNT_CHARS = 7  # a longer number is no mere count
_ZONE_STEP_SECONDS = 900  # any two zones differ by a whole number of quarter hours


def find_time_columns(
    table: Table, names: Sequence[str], value_columns: Sequence[int]
) -> TimeColumns | None:
    """Return the table's time columns, or None if it has no dates.

    `names` are what the user gave to `--time-column`. With no names, the columns come from the
    table's format. If the format gives none, they are guessed among the columns other than
    `value_columns`.
    """
    finder = _TimeFinder(table, value_columns)
    if len(names) == 1 and not table.matching(names[0]):
        names = re.split(r"[,+]", names[0])  # a list, like "date,time"
    chosen_columns = [table.require_column(name, "--time-column") for name in names]
    columns = chosen_columns or _format_columns(table)
    # A column of AM and PM is set aside here, and added as a part of its own below.
    am_pm_columns = finder.am_pm_columns()
    columns = [column for column in columns if column not in am_pm_columns]

    parts = finder.assign_parts(columns) if columns else finder.guess_parts()
    if parts and len(names) == 1:
        # The user named a single column, which is now under "date" even if it is a clock. Look for
        # the rest of the time in the other columns.
        parts = finder.complete_parts(parts["date"])
    if "date" not in parts and "year" not in parts:
        return None
    if am_pm_columns and ("clock" in parts or finder.has_timestamps(parts)):
        parts["am pm"] = am_pm_columns[0]
    if table.file.kind == "workbook" and "date" in parts:
        # A spreadsheet may have swapped day and month in some of the dates.
        check_not_half_swapped(table, parts["date"])
    if (zone_column := finder.zone_column()) is not None:
        parts["zone"] = zone_column
    return TimeColumns(parts, table.format.zone_abbreviations, finder.note)


def has_time_name(row: Row) -> bool:
    """Return whether any cell of the row is a usual name for a time column."""
    year_names = _DATE_PARTS["year"].names
    names = (*_TIMESTAMP_NAMES, *_DATE_NAMES, *_CLOCK_NAMES, *_SHORT_NAMES, *year_names)
    return headers.first_matching(row, names) is not None


def differing_time_columns(table: Table) -> list[int]:
    """Return the table's columns of dates, if it has several and they disagree.

    Such a column has a word like "time" in its name, and dates in its cells. Return [] if there are
    fewer than two, or if their cells are equal in each of the first rows.
    """
    named = [column for column, name in enumerate(table.header) if _TIME_WORD.search(name)]
    if len(named) < 2:
        return []
    finder = _TimeFinder(table, value_columns=())
    columns = list(filter(finder.has_dates, named))
    rows = zip(*map(finder.cells, columns), strict=True)  # each row's cells in those columns
    return columns if any(map(_has_variety, rows)) else []


def _has_variety(cells: Sequence[str]) -> bool:
    """Return whether the cells that are not empty have more than one text."""
    return len(set(filter(None, cells))) > 1


def _format_columns(table: Table) -> list[int]:
    """Return the time columns that the table's format prescribes, largest part first."""
    return [
        column
        for pattern in table.format.time_columns
        for column, name in enumerate(table.header)
        if re.fullmatch(pattern, name)
    ]


class _TimeFinder:
    """Judges which of a table's columns hold times, from its header and its first rows.

    `_sample` is those first rows. `cells(column)` gives a column's texts in the sample, and
    `kind(column)` says what they hold: TIMESTAMP, DATE, CLOCK or OTHER. `_free_columns` are the
    columns that hold neither readings nor truths. `_header` has the names of the free columns, and
    "" for the rest.
    """

    def __init__(self, table: Table, value_columns: Sequence[int]) -> None:
        self.table = table
        self.note = ""  # for the user, if another column could have been the time
        self._sample = table.first_chunk[:_SAMPLE_ROWS]
        self._free_columns = [c for c in range(len(table.header)) if c not in value_columns]
        self._header = table.header_without(value_columns)
        self.cells = cache(self._sample_cells)
        self.kind = cache(lambda column: time_kind(self.cells(column)))

    def _sample_cells(self, column: int) -> list[str]:
        return list(map(clean_cell, self._sample.column(column).to_pylist()))

    def has_dates(self, column: int) -> bool:
        """Return whether the column holds dates, with or without a time of day."""
        return self.kind(column) in (TimeKind.TIMESTAMP, TimeKind.DATE)

    def has_timestamps(self, parts: TimeParts) -> bool:
        """Return whether the date's column has times of day too.

        If the date is spread over several columns, the table's first column is judged instead.
        """
        return self.kind(parts.get("date", 0)) is TimeKind.TIMESTAMP

    def _has_written_times(self, column: int) -> bool:
        """Return whether any cell looks like a date or time, and is not just a number."""
        return any(map(_WRITTEN_TIME.search, self.cells(column)))

    def _has_integers(self, column: int, low: int, high: int) -> bool:
        """Return whether the column has numbers, and all are integers from `low` to `high`."""
        values = parse_numbers_or_months(self.cells(column))
        values = values[~np.isnan(values)]
        is_in_range = (values >= low) & (values <= high) & (values % 1 == 0)
        return len(values) > 0 and bool(is_in_range.all())

    def _fits_part(self, column: int, part: str) -> bool:
        """Return whether the column's numbers could be that part of a date."""
        return self._has_integers(column, _DATE_PARTS[part].low, _DATE_PARTS[part].high)

    def _columns_named(self, names: Sequence[str]) -> list[int]:
        """Return the columns with any of those names, in the order of the names.

        Brackets are ignored, so the name "time" finds both "Time" and "Time (UTC)".
        """
        unbracketed = [" ".join(headers.unbracketed_words(cell)) for cell in self._header]
        columns = []
        for name in names:
            columns += headers.matching(self._header, name) + headers.matching(unbracketed, name)
        return list(dict.fromkeys(columns))

    def assign_parts(self, columns: list[int]) -> TimeParts:
        """Return the part of the time that each of these columns holds.

        `columns` are those that the user or the format gave. They are taken to run from the largest
        part to the smallest, as in date, clock, minute, second, unless their names or cells say
        otherwise.
        """
        starts_with_year = (
            len(columns) > 1
            and self._fits_part(columns[0], "year")
            and self.kind(columns[0]) is TimeKind.OTHER
        )
        if starts_with_year:
            return self._assign_numeric_parts(columns)
        if len(columns) == 2 and self.has_dates(columns[1]):  # the clock was named first
            columns = columns[::-1]
        return dict(zip(("date", "clock", "minute", "second"), columns, strict=False))

    def _assign_numeric_parts(self, columns: list[int]) -> TimeParts:
        """Return the parts for columns of numbers, such as a year, a month, a day and an hour."""
        # For each part of a date, those of `columns` that have a usual name for it, like "yr".
        named_by_part = {
            part: [column for column in self._columns_named(spec.names) if column in columns]
            for part, spec in _DATE_PARTS.items()
        }
        date_parts = ["year", "month", "day"]
        if all(named_by_part[part] for part in date_parts):
            # The names show in which order the year, the month and the day were given.
            date_parts.sort(key=lambda part: columns.index(named_by_part[part][0]))
        elif (
            len(columns) == 2
            or named_by_part["day of year"]
            or not self._fits_part(columns[1], "month")
            or not self._fits_part(columns[2], "day")
        ):
            # The columns after the year cannot be a month and a day.
            date_parts = ["year", "day of year"]
        parts = dict(zip([*date_parts, "clock", "minute", "second"], columns, strict=False))
        # A year like 26 is accepted only in a column that is named as a year.
        if not named_by_part["year"] and not self._has_integers(parts["year"], MIN_YEAR, MAX_YEAR):
            raise UserError(
                f"{self.table.name}: column {self.table.label(parts['year'])} holds no year. Give "
                "the time's columns in the order of year, month, day, hour and minute."
            )
        return parts

    def guess_parts(self) -> TimeParts:
        """Return the likeliest columns for the time, or no parts if nothing looks like a date."""
        parts = self._named_date() or self._named_date_parts() or self._unnamed_date()
        # Without "date", the parts are a year with a month and day, or with a day of the year.
        lacks_time_of_day = "date" not in parts or self.kind(parts["date"]) is TimeKind.DATE
        if parts and lacks_time_of_day:
            parts |= self._clock_parts(parts)
        return parts

    def _named_date(self) -> TimeParts:
        """Return the date, if a column with a name like "time" or "date" holds dates."""
        columns = list(filter(self.has_dates, self._columns_named(_DATED_COLUMN_NAMES)))
        # A spreadsheet stores a date as a number like 46176, so such numbers pass for dates. Under
        # a name like "t" or "hour", they are more likely counts. Such a column needs longer cells.
        may_be_counts = self._columns_named((*_SHORT_NAMES, *_HOUR_NAMES))
        columns = [
            column
            for column in columns
            if column not in may_be_counts or max(map(len, self.cells(column))) > _MAX_COUNT_CHARS
        ]
        return {"date": self._choose_date(columns, by_name=True)} if columns else {}

    def _named_date_parts(self) -> TimeParts:
        """Return columns named year, month and day, or else year and day of year, if there are any.

        Raise UserError if several sets of columns would do.
        """
        candidates = {
            part: sorted(c for c in self._columns_named(spec.names) if self._fits_part(c, part))
            for part, spec in _DATE_PARTS.items()
        }
        for date_parts in (("year", "month", "day"), ("year", "day of year")):
            # Each choice has one column for each of `date_parts`.
            choices = list(product(*(candidates[part] for part in date_parts)))
            if not choices:
                continue
            # A name like "mm" may mean the month or the minute. Prefer columns that are side by
            # side.
            adjacent = [choice for choice in choices if max(choice) - min(choice) < len(date_parts)]
            choices = adjacent or choices
            parts = dict(zip(date_parts, choices[0], strict=True))
            if len(choices) > 1:
                columns = (parts | self._clock_parts(parts)).values()
                option = f"--time-column {','.join(map(self.table.column_argument, columns))}"
                raise UserError(
                    f"{self.table.name}: several columns could be parts of the date; name all "
                    f"of the time's, like {self.table.option_hint(option)}"
                )
            return parts
        return {}

    def _unnamed_date(self) -> TimeParts:
        """Return {"date": column} for a table whose dates have no usual name, or else {}.

        A column whose dates change from row to row is preferred.
        """
        # Bare numbers may pass for dates, so they also need a word like "time" in their name.
        date_columns = [
            column
            for column in self._free_columns
            if self._has_written_times(column) or _TIME_WORD.search(self._header[column])
            if self.has_dates(column)
        ]
        changing = [column for column in date_columns if _has_variety(self.cells(column))]
        if changing:
            # A constant date competes too if it has its own clock, like UTC_DATE with UTC_TIME.
            changing = [c for c in date_columns if c in changing or self._paired_clocks(c)]
        # Next best is a column that has the name of a time but no readable dates. Choosing it lets
        # the user see its cells reported as unreadable.
        unreadable = [
            column
            for column in self._columns_named((*_TIMESTAMP_NAMES, *_DATE_NAMES, "time"))
            if self.kind(column) is not TimeKind.CLOCK
        ]
        columns = changing or unreadable[:1] or date_columns
        return {"date": self._choose_date(columns, by_name=False)} if columns else {}

    def _choose_date(self, columns: list[int], by_name: bool) -> int:
        """Return one of several columns of dates, or raise UserError if the user must choose.

        `columns` are in order of preference, and `by_name` says whether they were found by their
        names. If they all hold the same moments, a column that states its zone is preferred. If
        they differ, the first is taken only if its name is a reason to prefer it, and `note` then
        tells the user.
        """
        columns = [c for c in columns if self.kind(c) is TimeKind.TIMESTAMP] or columns
        if len(columns) == 1:
            return columns[0]
        times = [parse_timestamps(self.cells(column)) for column in columns]
        # Seconds since 1970, of shape (columns, rows). Each cell was parsed in every date order,
        # and `fmax` picks an order that did not give NaN.
        local = np.array([np.fmax.reduce(column_times.local) for column_times in times])
        differences = np.nan_to_num(local[1:] - local[0])
        with_zone = [
            column
            for column, column_times in zip(columns, times, strict=True)
            if not np.isnan(column_times.offset).all()
            or re.search("(?i)utc|gmt", self._header[column])
        ]
        # Columns may show the same moments in two zones. Then only some of them state a zone, and
        # they differ by whole quarter hours.
        are_local_and_utc = (
            0 < len(with_zone) < len(columns) and not (differences % _ZONE_STEP_SECONDS).any()
        )
        if not differences.any() or are_local_and_utc:
            return (with_zone or columns)[0]

        # Names that start alike, such as "Time start" and "Time end", give no reason to choose.
        first_words = [headers.unbracketed_words(self._header[column])[:1] for column in columns]
        if not by_name or first_words.count(first_words[0]) > 1:
            raise self.table.ambiguity_error(
                "the time could be in column", columns, "--time-column"
            )
        self.note = (
            f"The time was taken from column {self.table.label(columns[0])}, and not from "
            f"{self.table.label(columns[1])}; --time-column sets it."
        )
        return columns[0]

    def _paired_clocks(self, date_column: int) -> list[int]:
        """Return the clock columns that belong to a date column by name: UTC_TIME for UTC_DATE.

        The pairing keeps UTC_DATE from being joined to a clock like LOCAL_TIME.
        """
        date_words = headers.words(self._header[date_column])
        if "date" not in date_words:
            return []
        clock_words = ["time" if word == "date" else word for word in date_words]
        return [c for c in self._free_columns if headers.words(self._header[c]) == clock_words]

    def _clock_parts(self, date_parts: TimeParts) -> TimeParts:
        """Return the parts for the time of day that goes with a date, or {} if there is none.

        The result is {"clock": column}. If that column holds only whole hours, any "minute" and
        "second" columns are added.
        """
        clock = self._clock_column(date_parts)
        if clock is None:
            return {}
        parts = {"clock": clock}
        if self._has_integers(clock, low=0, high=24):
            for part, (sure_names, short_names) in _CLOCK_PART_NAMES.items():
                columns = self._columns_named(sure_names)
                # A short name like "min" may mean something else, so it counts only in the column
                # just after the previous part.
                next_column = max(parts.values()) + 1
                if next_column in self._columns_named(short_names):
                    columns.append(next_column)
                columns = [
                    column for column in columns if self._has_integers(column, low=0, high=60)
                ]
                if columns:
                    parts[part] = columns[0]
        return parts

    def _clock_column(self, date_parts: TimeParts) -> int | None:
        """Return the column with the date's time of day, by its name or else by its cells."""
        date_columns = list(date_parts.values())
        last_date_column = max(date_columns)
        named = self._paired_clocks(last_date_column) or self._columns_named(
            (*_CLOCK_NAMES, *_TIMESTAMP_NAMES)
        )
        for column in named:
            is_other_column = column not in date_columns
            if (
                is_other_column
                and self.kind(column) is not TimeKind.DATE
                and any(self.cells(column))
            ):
                return column

        # No name fits, so look for cells like "8:30".
        clocks = [
            column
            for column in self._free_columns
            if self._has_written_times(column) and self.kind(column) is TimeKind.CLOCK
        ]
        # If there are several clocks, or the log has one row a day, a clock may be something else,
        # such as the time of the day's maximum. It then counts only if it is just after the date.
        dates = list(zip(*map(self.cells, date_columns), strict=True))
        is_daily = len(set(dates)) == len(dates)  # no two rows have the same date
        if len(clocks) > 1 or is_daily:
            clocks = [column for column in clocks if column == last_date_column + 1]
        return clocks[0] if clocks else None

    def complete_parts(self, column: int) -> TimeParts:
        """Return all the parts when the user named one column, which may be a date or a clock."""
        parts = {"date": column}
        if self.kind(column) is TimeKind.TIMESTAMP:
            return parts
        if self.kind(column) is TimeKind.DATE:
            return parts | self._clock_parts(parts)
        # The column holds no dates. Take it as the clock, if other columns give a date without a
        # time of day. Otherwise it stays the date, and its rows will be reported as unreadable.
        guess = self.guess_parts()
        if not guess or self.has_timestamps(guess):
            return parts
        other_parts = {part: other for part, other in guess.items() if other != column}
        return other_parts | {"clock": column}

    def am_pm_columns(self) -> list[int]:
        """Return the columns that hold only AM and PM."""
        first_row = self._sample.row(0) if len(self._sample) else []
        return [
            column
            for column in self._free_columns
            if column < len(first_row) and _AM_PM.fullmatch(first_row[column])
            if all(_AM_PM.fullmatch(cell) for cell in self.cells(column) if cell)
        ]

    def zone_column(self) -> int | None:
        """Return the column of time zones, if there is one.

        A column called just "zone" may be about irrigation, so its cells must leave no doubt.
        """
        for column in self._columns_named(("zone",)):
            cells = set(filter(None, self.cells(column)))
            if cells and all(_SURE_ZONE.fullmatch(cell) and lookup_zone(cell) for cell in cells):
                return column
        return next(iter(self._columns_named(_ZONE_NAMES)), None)
