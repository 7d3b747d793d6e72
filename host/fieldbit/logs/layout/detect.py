"""Works out where a log keeps its values: in a column, in one for each station, or in rows."""

import difflib
import re
import shlex
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from fieldbit.logs.layout.sensor_ids import UNKNOWN, SensorIds
from fieldbit.logs.layout.sensor_source import Attribution, Origin
from fieldbit.logs.layout.wide import ROLES, StationColumns
from fieldbit.logs.times.columns import TimeColumns
from fieldbit.logs.times.detect import differing_times, find_times, names_a_time
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row, distinct
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import is_called, rule_in
from fieldbit.tabular.sources import File, Near, NotALog
from fieldbit.tabular.table import SURE, Table
from fieldbit_codegen.common.errors import UserError

QUANTITIES = ("variable", "parameter", "field", "measurement", "quantity", "metric")


@dataclass(frozen=True)
class ColumnMapping:
    """The columns of the value and the truth, for one station or for those in a station column."""

    value: int | None
    truth: int | None
    sensor: int = UNKNOWN
    quantity: str = ""  # only the rows that have this in a quantity column


@dataclass(frozen=True)
class Layout:
    times: TimeColumns
    series: list[ColumnMapping]
    origin: Origin
    quantity_columns: list[int] = field(default_factory=list)
    constant: list[int] = field(default_factory=list)  # one sensor's readings must agree in these


@dataclass(frozen=True)
class ReadRequest:
    value: str
    truth: str | None
    stations: SensorIds
    options: ReadOptions
    own: frozenset[str] = frozenset()  # the options that --per-file gave

    def narrowed(self, file: File, sheet: str = "") -> "ReadRequest":
        """With what --per-file says of that file or sheet. Of two rules, the later one holds."""
        given = {
            name: value
            for rule in map(rule_in, self.options.per_file)
            if is_called(rule.pattern, file.path, sheet)
            for name, value in rule.given.items()
        }
        own, value = frozenset(given), given.pop("value", self.value)
        truth = given.pop("truth", self.truth)
        if truth and not self.truth:
            raise UserError("--truth within --per-file needs a --truth for the other files too.")
        return ReadRequest(value, truth, self.stations, replace(self.options, **given), own)

    def is_for(self, table: Table, option: str) -> bool:
        """Whether the option was meant for this very table, and so overrules what it shows."""
        return option in self.own or not (table.file.among_others or option in self.options.kept)

    @property
    def quantities(self) -> list[str]:
        return [self.value, self.truth] if self.truth else [self.value]

    def rank(self, row: Row) -> int:
        named = _melted(row) or any(
            headers.matching(row, name) for name in self.quantities if not _is_number(name)
        )
        # A column that is chosen by its number is no station's.
        cells = [cell for cell in row[:50] if cell == self.value or not _is_number(self.value)]
        holds = 2 if named else int(any(map(self.stations.in_header, cells)))
        given = [name for name in self.options.time_column if not _is_number(name)]
        timed = names_a_time(row) or headers.first_of(row, given) is not None
        return SURE + holds if holds and timed else 3 if named else 2 if timed else holds

    def layout(self, table: Table) -> Layout:
        matches = [table.matching(name) for name in self.quantities]
        valued = [column for found in matches for column in found]
        self._refuse_blocks(table, matches[0])
        times = find_times(table, self.options.time_column, valued)
        timing = list(times.at.values()) if times else []
        attribution = Attribution(table, self.stations, self.options)
        wide = StationColumns(attribution, self.quantities).find(matches, timing)
        series = [
            ColumnMapping(own.get(0), own.get(1), sensor) for sensor, own in sorted(wide.items())
        ]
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
            value, truth, *_ = *map(table.only, self.quantities, ROLES), None
            series = [ColumnMapping(value, truth)]
        elif melted:
            quantity_columns, value = melted
            series = [ColumnMapping(value, None, quantity=self.value)]
            series += [ColumnMapping(None, value, quantity=self.truth)] if self.truth else []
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
        series = [
            ColumnMapping(one.value, one.truth, origin.sensor, one.quantity) for one in series
        ]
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
        advice, end = "check --value", ""
        if close and close[0]:
            column = names.index(close[0])
            option = f"--value {table.number(column)}"
            advice, end = (
                f"for {table.header[column]!r}, give {option} instead",
                table.alone(option),
            )
        return table.lacks(f"no column {self.value!r}, nor one for each sensor", advice, end=end)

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


def _is_number(name: str) -> bool:
    return name.lstrip("#").isdigit()


def _is_layer(table: Table, column: int) -> bool:
    """A depth that is a tag, or that changes with every row among a few, is no measurement."""
    if not headers.LAYER.fullmatch(table.header[column]):
        return False
    codes, levels = distinct(table.first.column(column))
    alternates = 2 * len(levels) <= min(len(codes), 24) and np.mean(np.diff(codes) != 0) > 0.9
    return "_field" in table.header or bool(alternates)


def _melted(header: Row) -> tuple[list[int], int] | None:
    """In a table with a row for each quantity: the columns that may name it, and its number's."""
    names = [column for name in QUANTITIES for column in headers.matching(header, name)]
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
