"""Finds a table's time columns, by their names and their contents."""

import re
from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np

from fieldbit.logs.times.columns import TimeColumns, month_numbers
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row, clean, distinct
from fieldbit.tabular.parsing.timestamps import parse_stamps
from fieldbit.tabular.parsing.timezones import zone_of
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

_HOUR = ("hour", "hr", "hh", "hhmm", "hrmn", "uur", "stunde")
_STAMP = (
    *("timestamp", "datetime", "date time", "date and time", "time stamp", "unix", "unix time"),
    *("unix timestamp", "epoch", "epoch time", "created at", "recorded at", "measured at"),
    *("observed at", "local time", "utc time", "utc", "zeitstempel", "when"),
)
_DATE = ("date", "datum", "fecha", "local date", "yyyymmdd")
_CLOCK = ("time", "time of day", "zeit", "uhrzeit", "heure", "hora", "tijd", *_HOUR)
_DOUBTFUL = ("ts", "t", "day")  # which name measurements too
_PARTS = {
    "year": (("year", "yr", "yyyy", "yy"), 0, 2200),
    "month": (("month", "mon", "mo", "mm"), 1, 12),
    "day": (("day", "dy", "dd"), 1, 31),
    "day of year": (("day of year", "doy", "jday", "julian day", "yday"), 1, 366),
}
_ZONE = ("timezone", "time zone", "tz", "tz cd", "utc offset")
_WITHIN_NAMES = re.compile(r"(?i)time|date|datum|zeit|epoch")
_HALF = re.compile(r"(?i)[ap]\.?m\.?")
_SAMPLE = 100


def names_a_time(row: Row) -> bool:
    names = (*_STAMP, *_DATE, *_CLOCK, *_DOUBTFUL[:2], *_PARTS["year"][0])
    return headers.first_of(row, names) is not None


def kind_of(cells: Sequence[str]) -> str:
    """ "stamp", "date", "clock", or "" for cells that are mostly none of them."""
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    timeless = r"(?:(?:1899|190[04]|1970)-\d\d-\d\d[T ])?\D{0,4}\d\d?[:h时時]\d"
    if 2 * sum(bool(re.match(timeless, cell)) for cell in cells) > len(cells):
        return "clock"
    local = np.fmax.reduce(parse_stamps(cells).local)
    local = local[~np.isnan(local)]
    return "" if 2 * len(local) <= len(cells) else "stamp" if (local % 86400).any() else "date"


class _Finder:
    def __init__(self, table: Table, taken: Sequence[int]) -> None:
        self.table, self.note = table, ""
        self.header = ["" if i in taken else cell for i, cell in enumerate(table.header)]
        self.free = [i for i in range(len(table.header)) if i not in taken]
        self.cells = cache(self._cells)
        self.kind = cache(lambda column: kind_of(self.cells(column)))
        self._sample = table.first[:_SAMPLE]

    def _cells(self, column: int) -> list[str]:
        return list(map(clean, self._sample.column(column).to_pylist()))

    def called(self, names: Sequence[str]) -> list[int]:
        """In the order of the names. "Time (UTC)" counts beside a plain "Time"."""
        bare = [" ".join(headers.bare(cell)) for cell in self.header]
        found = [
            i for name in names for row in (self.header, bare) for i in headers.matching(row, name)
        ]
        return list(dict.fromkeys(found))

    def is_text(self, column: int) -> bool:
        return any(
            re.search(r"\d[-/:h年时 ].*\d|\d\.\d+\.\d|\d[A-Za-z]{3}", c) for c in self.cells(column)
        )

    def counts(self, column: int, low: int, high: int) -> bool:
        values = month_numbers(self.cells(column))
        values = values[~np.isnan(values)]
        return bool(len(values)) and bool(
            ((values >= low) & (values <= high) & (values % 1 == 0)).all()
        )

    def given(self, columns: list[int]) -> dict[str, int]:
        """The parts that those columns are: largest first, unless their names say otherwise."""
        if len(columns) == 1 or not self.counts(columns[0], 0, 2200) or self.kind(columns[0]):
            if len(columns) == 2 and self.kind(columns[1]) in ("date", "stamp"):
                columns = columns[::-1]
            return dict(zip(("date", "clock", "minute", "second"), columns, strict=False))
        named = {
            part: [c for c in self.called(own[0]) if c in columns] for part, own in _PARTS.items()
        }
        parts = ["year", "month", "day"]
        if all(named[part] for part in parts):
            parts.sort(key=lambda part: columns.index(named[part][0]))
        elif (
            len(columns) == 2
            or named["day of year"]
            or not self.counts(columns[1], 1, 12)
            or not self.counts(columns[2], 1, 31)
        ):
            parts = ["year", "day of year"]
        at = dict(zip([*parts, "clock", "minute", "second"], columns, strict=False))
        if not named["year"] and not self.counts(at["year"], 1900, 2200):
            raise UserError(
                f"{self.table.name}: column {self.table.label(at['year'])} holds no year. Give the "
                "time's columns in the order of year, month, day, hour and minute."
            )
        return at

    def guessed(self) -> dict[str, int] | None:
        names = (*_STAMP, *_DOUBTFUL[:1], *_DATE, *_CLOCK, *_DOUBTFUL[1:])
        dated = [c for c in self.called(names) if self.kind(c) in ("stamp", "date")]
        # Under such names, a number of five digits is more likely a count than a spreadsheet's day.
        doubtful = self.called((*_DOUBTFUL[:2], *_HOUR))
        dated = [c for c in dated if c not in doubtful or max(map(len, self.cells(c))) > 7]
        at = {"date": self._choose(dated, named=True)} if dated else self._parts()
        if not at:
            others = [
                c for c in self.free if self.is_text(c) or _WITHIN_NAMES.search(self.header[c])
            ]
            others = [c for c in others if self.kind(c) in ("stamp", "date")]
            varying = [c for c in others if len(set(filter(None, self.cells(c)))) > 1]
            varying = [c for c in others if c in varying or (varying and self._clocks_of(c))]
            # One that is named but unreadable will say so, row by row.
            unreadable = [
                c for c in self.called((*_STAMP, *_DATE, "time")) if self.kind(c) != "clock"
            ]
            found = varying or unreadable[:1] or others
            if not found:
                return None
            at = {"date": self._choose(found, named=False)}
        if "date" not in at or self.kind(at["date"]) == "date":
            at |= self.clock(at)
        return at

    def _choose(self, columns: list[int], named: bool) -> int:
        """Among columns that each hold dates."""
        columns = [c for c in columns if self.kind(c) == "stamp"] or columns
        if len(columns) == 1:
            return columns[0]
        first, *others = (parse_stamps(self.cells(column)) for column in columns)
        gaps = np.array([np.fmax.reduce(o.local) - np.fmax.reduce(first.local) for o in others])
        gaps = np.nan_to_num(gaps)
        zoned = [
            column
            for column, own in zip(columns, (first, *others), strict=True)
            if not np.isnan(own.offset).all() or re.search("(?i)utc|gmt", self.header[column])
        ]
        # The same moments, in local time and in UTC.
        if not gaps.any() or (zoned and not (gaps % 900).any() and len(zoned) < len(columns)):
            return (zoned or columns)[0]
        bare = [headers.bare(self.header[column])[:1] for column in columns]
        if not named or bare.count(bare[0]) > 1:
            raise self.table.choice("the time could be in column", columns, "--time-column")
        self.note = (
            f"The time was taken from column {self.table.label(columns[0])}, and not from "
            f"{self.table.label(columns[1])}; --time-column sets it."
        )
        return columns[0]

    def _parts(self) -> dict[str, int]:
        found = {
            part: sorted(c for c in self.called(names) if self.counts(c, low, high))
            for part, (names, low, high) in _PARTS.items()
        }
        for parts in (("year", "month", "day"), ("year", "day of year")):
            if all(found[part] for part in parts):
                # Of a part's namesakes, such as MM and mm, the one that stands with the others.
                choices = list(product(*(found[part] for part in parts)))
                together = [own for own in choices if max(own) - min(own) < len(parts)]
                chosen = together or choices
                at = dict(zip(parts, chosen[0], strict=True))
                if len(chosen) > 1:
                    example = ",".join(map(self.table.number, (at | self.clock(at)).values()))
                    raise UserError(
                        f"{self.table.name}: several columns could be parts of the date; name all "
                        f"of the time's, like {self.table.offer(f'--time-column {example}')}"
                    )
                return at
        return {}

    def _clocks_of(self, date: int) -> list[int]:
        """UTC_TIME for UTC_DATE, so that no date is joined to the clock of another zone."""
        words = headers.words(self.header[date])
        twin = ["time" if word == "date" else word for word in words]
        return [c for c in self.free if headers.words(self.header[c]) == twin != words]

    def clock(self, at: dict[str, int]) -> dict[str, int]:
        last = max(at.values())
        named = self._clocks_of(last) or self.called((*_CLOCK, *_STAMP))
        named = [c for c in named if c not in at.values()]
        named = [c for c in named if self.kind(c) != "date" and any(self.cells(c))]
        found = named or [c for c in self.free if self.is_text(c) and self.kind(c) == "clock"]
        dates = list(zip(*map(self.cells, at.values()), strict=True))
        if not named and (len(found) > 1 or len(set(dates)) == len(dates)):
            found = [c for c in found if c == last + 1]
        if not found:
            return {}
        parts = {"clock": found[0]}
        if self.counts(found[0], 0, 24):
            for part, sure, short in (
                ("minute", ("minute", "minutes"), ("min", "mm", "mn", "mi")),
                ("second", ("second", "seconds"), ("sec", "ss")),
            ):
                beside = [c for c in self.called(short) if c == max(parts.values()) + 1]
                fitting = [c for c in (*self.called(sure), *beside) if self.counts(c, 0, 60)]
                parts |= {part: fitting[0]} if fitting else {}
        return parts

    def completed(self, column: int) -> dict[str, int]:
        """One half of a time names the whole."""
        at, kind = {"date": column}, self.kind(column)
        if kind == "date":
            return at | self.clock(at)
        guess = None if kind == "stamp" else self.guessed()
        if not guess or self.kind(guess.get("date", 0)) == "stamp":
            return at
        return {part: own for part, own in guess.items() if own != column} | {"clock": column}

    def halves(self) -> list[int]:
        """The columns of AM and PM."""
        first = self._sample.row(0) if len(self._sample) else []
        found = [c for c in self.free if c < len(first) and _HALF.fullmatch(first[c])]
        return [c for c in found if all(_HALF.fullmatch(cell) for cell in self.cells(c) if cell)]

    def zone(self) -> dict[str, int]:
        """A mere "zone" may be of irrigation, unless its cells leave no doubt."""
        sure = r"(?:UTC|GMT)(?:[-+].+)?|[-+]\d\d:?\d\d|\w+/\w+|(?!WE)[A-Z]{2,3}T"
        for column in self.called(("zone",)):
            cells = set(filter(None, self.cells(column)))
            if cells and all(re.fullmatch(sure, cell) and zone_of(cell) for cell in cells):
                return {"zone": column}
        return {"zone": found[0]} if (found := self.called(_ZONE)) else {}


def differing_times(table: Table) -> list[int]:
    """The columns that are named and filled like times, unless all have the same."""
    finder = _Finder(table, ())
    found = [c for c, name in enumerate(table.header) if _WITHIN_NAMES.search(name)]
    found = [c for c in found if len(found) > 1 and finder.kind(c) in ("stamp", "date")]
    rows = zip(*map(finder.cells, found), strict=True)
    return found if any(len(set(filter(None, row))) > 1 for row in rows) else []


def _refuse_half_swapped(table: Table, column: int) -> None:
    """A spreadsheet that expects the other order makes dates only of those that fit it."""
    cells = "\n".join(distinct(table.first.column(column))[1])
    days = re.findall(r"(?m)^\d{4}-\d\d-(\d\d)", cells)
    texts = re.findall(r"(?m)^(\d\d?)[-/.](\d\d?)[-/.]\d\d", cells)
    if days and texts and max(days) <= "12" and all(max(map(int, pair)) > 12 for pair in texts):
        raise UserError(
            f"{table.name}: column {table.label(column)} has dates up to the 12th, and texts after "
            "it, so the spreadsheet has swapped days and months; use the file it was made from."
        )


def find_times(table: Table, names: Sequence[str], taken: Sequence[int]) -> TimeColumns | None:
    """`names` are the user's, and `taken` the columns that hold values."""
    finder = _Finder(table, taken)
    if len(names) == 1 and not table.matching(names[0]):
        names = re.split(r"[,+]", names[0])
    columns = [table.named(name, "--time-column") for name in names] or [
        index
        for pattern in table.format.time
        for index, cell in enumerate(table.header)
        if re.fullmatch(pattern, cell)
    ]
    halves = finder.halves()
    columns = [column for column in columns if column not in halves]
    at = finder.given(columns) if columns else finder.guessed()
    if at and len(names) == 1:
        at = finder.completed(at["date"])
    if not at or not {"date", "year"} & at.keys():
        return None
    if halves and ("clock" in at or finder.kind(at.get("date", 0)) == "stamp"):
        at["half"] = halves[0]
    if table.file.kind == "workbook" and "date" in at:
        _refuse_half_swapped(table, at["date"])
    return TimeColumns(at | finder.zone(), table.format.abbreviations, finder.note)
