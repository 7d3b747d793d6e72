"""Works out where a log keeps its values: in a column, in one for each station, or in rows."""

import difflib
import re
import shlex
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.attribution import Attribution, Origin
from fieldbit.tabular.cells import Row, distinct
from fieldbit.tabular.files import Near, NotALog
from fieldbit.tabular.formats import GENERAL
from fieldbit.tabular.labels import labels_of
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.stations import UNKNOWN, Stations
from fieldbit.tabular.tables import SURE, Table
from fieldbit.tabular.time_columns import TimeColumns
from fieldbit.tabular.time_finding import differing_times, find_times, names_a_time
from fieldbit_codegen.errors import UserError

_OPTIONS = ("--value", "--truth")
_QUANTITY = ("variable", "parameter", "field", "measurement", "quantity", "metric")


@dataclass(frozen=True)
class Series:
    """The columns of the value and the truth, for one station or for those in a station column."""

    value: int | None
    truth: int | None
    sensor: int = UNKNOWN
    quantity: str = ""  # only the rows that have this in a quantity column


@dataclass(frozen=True)
class Layout:
    times: TimeColumns
    series: list[Series]
    origin: Origin
    quantity_columns: list[int] = field(default_factory=list)
    constant: list[int] = field(default_factory=list)  # one sensor's readings must agree in these


@dataclass(frozen=True)
class Request:
    value: str
    truth: str | None
    stations: Stations
    options: ReadOptions

    @property
    def quantities(self) -> list[str]:
        return [self.value, self.truth] if self.truth else [self.value]

    def rank(self, row: Row) -> int:
        named = _melted(row) or any(
            headers.matching(row, name)
            for name in self.quantities
            if not name.lstrip("#").isdigit()
        )
        holds = 2 if named else int(any(self.stations.in_header(cell) for cell in row[:50]))
        given = [name for name in self.options.time_column if not name.lstrip("#").isdigit()]
        timed = names_a_time(row) or headers.first_of(row, given) is not None
        return SURE + holds if holds and timed else 3 if named else 2 if timed else holds

    def layout(self, table: Table) -> Layout:
        matches = [table.matching(name) for name in self.quantities]
        valued = [column for found in matches for column in found]
        self._refuse_blocks(table, matches[0])
        times = find_times(table, self.options.time_column, valued)
        timing = list(times.at.values()) if times else []
        attribution = Attribution(table, self.stations, self.options)
        series = self._by_station(table, attribution, matches, timing)
        melted, quantity_columns = _melted(table.header), list[int]()
        if table.format.entities and not valued:
            melted = [0], 1
        if not series and not valued and not melted:
            raise self._no_value(table)
        if not times:
            advice = "name it or them with --time-column"
            raise table.lacks("no column of dates and times", advice, Near.VALUES)
        if series:
            return Layout(times, series, Origin("its columns' names"))
        if valued:
            value, truth, *_ = *map(table.only, self.quantities, _OPTIONS), None
            series = [Series(value, truth)]
        elif melted:
            quantity_columns, value = melted
            series = [Series(value, None, quantity=self.value)]
            series += [Series(None, value, quantity=self.truth)] if self.truth else []
        origin = attribution.origin([*timing, *valued], None if quantity_columns else value)
        constant = [
            column
            for column, cell in enumerate(table.header)
            if column not in valued
            and (re.fullmatch(table.format.constant, cell, re.I) or _is_layer(table, column))
        ]
        constant += melted[0] if melted and (not valued or melted[1] in valued) else []
        constant += (
            [origin.column] if origin.column is not None and origin.sensor != UNKNOWN else []
        )
        series = [Series(one.value, one.truth, origin.sensor, one.quantity) for one in series]
        return Layout(times, series, origin, quantity_columns, sorted(set(constant)))

    def _refuse_blocks(self, table: Table, valued: list[int]) -> None:
        """Sensors side by side, each after times of its own."""
        starts = differing_times(table) if len(valued) != 1 else []
        if not starts:
            return
        others = [c for c in range(len(table.header)) if c not in starts]
        named = valued or [c for c in others if self.stations.in_header(table.header[c])]
        if all(any(a < c < b for c in named) for a, b in pairwise([*starts, len(table.header)])):
            raise UserError(
                f"{table.name}: the columns {' and '.join(map(table.label, starts[:8]))} each have "
                "the times of those after them; put each block on a sheet or in a file of its own."
            )

    def _no_value(self, table: Table) -> NotALog:
        wanted = "".join(headers.words(self.value))
        names = ["".join(headers.bare(cell)) for cell in table.header]
        close = [name for name in names if wanted in name]
        close = close or difflib.get_close_matches(wanted, names, 1, 0.6)
        advice = "check --value"
        if close and close[0]:
            column = names.index(close[0])
            advice = f"for {table.header[column]!r}, give --value {table.number(column)} instead"
        return table.lacks(f"no column {self.value!r}, nor one for each sensor", advice)

    def _by_station(
        self, table: Table, attribution: Attribution, matches: list[list[int]], timing: list[int]
    ) -> list[Series]:
        """Headers like "S1" or "S1 Temperature", or stations and quantities in two rows."""
        header = ["" if i in timing else cell for i, cell in enumerate(table.header)]
        repeated = len(set(filter(None, header))) < sum(map(bool, header))
        if repeated and table.format is GENERAL and len(table.names) > 1:
            header = [
                both if cell else "" for cell, both in zip(header, table.names[1], strict=True)
            ]
        owners = {}
        for column, cell in enumerate(header):
            found = self.stations.in_header(cell)
            if len(found) > 1:  # as in "1 Temp (probe 2)"
                found = self.stations.in_header(" ".join(headers.bare(cell)))
            if len(found) == 1:
                owners[column] = found.popitem()
        for name, found_columns in zip(self.quantities, matches, strict=True):
            is_whole = len(found_columns) == 1 and (
                table.format is not GENERAL
                or headers.words(header[found_columns[0]]) == headers.words(name)
            )
            if is_whole or name.lstrip("#").isdigit() or set(found_columns) - owners.keys():
                return []
        columns = self._quantities_of(table, header, owners)
        sensors = {sensor for sensor, _ in columns}
        # One such column may be chance, as in "Temp 2". Several may be a logger's channels.
        if len(sensors) == 1 and any(matches):
            return []
        if sensors and self._are_channels(attribution, sensors, owners):
            return []
        if sensors and attribution.has_sensor_column([*timing, *owners]):
            return []
        for (sensor, quantity), own in columns.items():
            if len(own) > 1:
                what = f"{self.quantities[quantity]!r} of {self.stations.ids[sensor]!r}"
                raise table.choice(f"{what} could be column", own, _OPTIONS[quantity])
        return [
            Series(columns.get((s, 0), [None])[0], columns.get((s, 1), [None])[0], s)
            for s in sorted(sensors)
        ]

    def _are_channels(
        self, attribution: Attribution, sensors: set[int], owners: dict[int, tuple[int, list[str]]]
    ) -> bool:
        """Whether the table is one logger's, whose columns are called like sensors by chance."""
        table, ids = attribution.table, {self.stations.ids[sensor] for sensor in sensors}
        are_short = all(map(self.stations.is_short, ids))
        if attribution.given(has_its_own=not are_short) is not None:
            return True
        labels = [one for one in labels_of(table, self.stations) if len(one.ids) == 1]
        if any(not one.is_weak or not one.ids <= ids for one in labels):
            return are_short
        has_words = any(headers.words(table.header[column])[1:] for column in owners)
        return are_short and has_words and bool(labels or table.format is not GENERAL)

    def _quantities_of(
        self, table: Table, header: Row, owners: dict[int, tuple[int, list[str]]]
    ) -> dict[tuple[int, int], list[int]]:
        """Each sensor's columns for each quantity: by name, or else those with only a unit."""
        named: dict[tuple[int, int], list[int]] = {}
        unnamed: dict[tuple[int, int], list[int]] = {}
        default, shared = self._quantity_of(table), Counter(tuple(r) for _, r in owners.values())
        for column, (sensor, rest) in owners.items():
            bare = {*(own := headers.bare(header[column])), *(f"deg{word}" for word in own)}
            outside = [word for word in rest if word in bare]
            inside = [word for word in rest if word not in bare]
            texts = [" ".join(outside or inside)]
            found = [k for k, name in enumerate(self.quantities) if headers.matching(texts, name)]
            # In brackets, words that only this column has describe its place.
            is_own = shared[tuple(rest)] == 1 < len({s for s, _ in owners.values()})
            wanted = self.quantities[default]
            units = all(headers.is_unit(word, wanted) for word in outside) and (
                is_own
                or all(
                    headers.is_unit(w, wanted) or re.fullmatch(r"[mlgw]|\w?m?\d+", w)
                    for w in inside
                )
            )
            if found:
                named.setdefault((sensor, found[0]), []).append(column)
            elif units and not ("%" in header[column] and "temp" in wanted.casefold()):
                unnamed.setdefault((sensor, default), []).append(column)
        return named if any(k == default for _, k in named) else named | unnamed

    def _quantity_of(self, table: Table) -> int:
        """Columns that only name stations hold the value, unless the table says otherwise."""
        for label in (table.sheet, table.file.path.stem, *(" ".join(r) for r in table.titles)):
            text = f" {' '.join(headers.words(label))} "
            named = [f" {' '.join(headers.words(name))} " in text for name in self.quantities]
            if sum(named) == 1:
                return named.index(True)
        return 0

    def filters(self, table: Table) -> dict[int, list[str]]:
        """From --where, for the columns that this table has."""
        found: dict[int, list[str]] = {}
        for text in self.options.where:
            name, sign, wanted = text.partition("=")
            if not sign:
                raise UserError(f"--where {text} needs a column and a value, like depth=10.")
            if (column := table.only(name, "--where")) is not None:
                found.setdefault(column, []).append(wanted)
        return found


def _is_layer(table: Table, column: int) -> bool:
    """A depth that is a tag, or that changes with every row among a few, is no measurement."""
    if not headers.LAYER.fullmatch(table.header[column]):
        return False
    codes, levels = distinct(table.first.column(column))
    alternates = 2 * len(levels) <= min(len(codes), 24) and np.mean(np.diff(codes) != 0) > 0.9
    return "_field" in table.header or bool(alternates)


def _melted(header: Row) -> tuple[list[int], int] | None:
    """In a table with a row for each quantity: the columns that may name it, and its number's."""
    names = [column for name in _QUANTITY for column in headers.matching(header, name)]
    # In a plain table, "field" beside "variable" is a piece of land.
    if len(names) > 1 and not any(header[column].startswith("_") for column in names):
        names = [column for column in names if headers.words(header[column]) != ["field"]]
    number = headers.first_of(header, ("value", "reading"))
    return (names, number) if names and number is not None else None


def where(table: Table, column: int, cell: str) -> str:
    """The option that keeps the rows with that cell."""
    name = table.header[column]
    if not name or "=" in name or table.matching(name) != [column] or name.startswith("-"):
        name = table.number(column).strip("'")
    return f"--where {shlex.quote(f'{name}={cell}')}"


def quantities_in(table: Table, layout: Layout) -> list[str]:
    found = (distinct(table.first.column(column))[1] for column in layout.quantity_columns)
    return [text for texts in found for text in texts if text][:20]
