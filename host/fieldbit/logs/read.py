"""Reads logs of any layout into arrays, with an account of what each was taken for."""

import datetime as dt
import difflib
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fieldbit.logs.accounts import account_of
from fieldbit.logs.checks.consistency import refuse_rivals
from fieldbit.logs.checks.units import refuse_mixed_units
from fieldbit.logs.layout.detect import ReadRequest, quantities_in
from fieldbit.logs.sections import gather_sections
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.table_reader import Gatherer, Rows
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.logger_formats import COMPANIONS
from fieldbit.tabular.per_file import is_called, rule_in
from fieldbit.tabular.sheets import SheetGrid, grids_in
from fieldbit.tabular.sources import File, Near, NotALog, files_in
from fieldbit.tabular.table import Table, find_table
from fieldbit_codegen.common.errors import UserError


@dataclass(frozen=True, eq=False)
class Logs:
    """The rows of each table follow one another. `ends` are where each table's stop."""

    rows: Rows
    read_summary: ReadSummary
    request: ReadRequest
    gatherers: list[Gatherer]
    paths: list[Path]  # as the user gave them, one for each table
    ends: np.ndarray

    @cached_property
    def inferred(self) -> np.ndarray:
        """Which tables were taken for one sensor's, without the user saying so."""
        return np.array([one.layout.origin.is_one_inferred for one in self.gatherers])

    def table_of(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends, rows, "right")

    def cells(self, position: int, lines: Sequence[int]) -> list[Row]:
        """Those lines of a table, from its file again."""
        wanted = self.gatherers[position].table
        return [
            chunk.row(index)
            for file in files_in(self.paths[position])
            if file.path == wanted.file.path
            for table, _ in _tables(file, self.request, [])
            if table.sheet == wanted.sheet
            for chunk in table.chunks()
            for index in np.flatnonzero(np.isin(chunk.lines, lines)).tolist()
        ]


def read_logs(
    paths: Sequence[Path],
    request: ReadRequest,
    start: dt.datetime,
    report: Callable[[str, float], None],
) -> Logs:
    """Times that name no zone are at the offset of `start`, unless the options name another."""
    read_summary, found, origins = ReadSummary(), list[Gatherer](), []

    def progress(number: int, done: float) -> None:
        report("Reading logs", (number + done) / len(paths))

    for number, path in enumerate(paths):
        own = _read(path, len(paths) > 1, request, read_summary, partial(progress, number))
        found += own
        origins += [path for one in own if one.parts]
    _note_strangers(
        set().union(*(one.strangers for one in found)), request.stations.ids, read_summary
    )
    _check(found, request, read_summary)
    gatherers = [one for one in found if one.parts]
    parts, are_alike = [], len({one.table.delimiter for one in gatherers}) == 1
    for gatherer, orders in zip(gatherers, _date_orders(gatherers, start), strict=True):
        parts.append(gatherer.finish(orders, start.tzinfo or dt.UTC, are_alike))
        read_summary.tables.append(account_of(gatherer, parts[-1], orders[0]))
    refuse_rivals(list(zip(gatherers, read_summary.tables, strict=True)))
    ends = np.cumsum([len(part.time) for part in parts])
    columns = list(zip(*parts, strict=True))
    parts.clear()
    rows = Rows(*(_joined(columns.pop(0)) for _ in Rows._fields))
    return Logs(rows, read_summary, request, gatherers, origins, ends)


def _joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _read(
    path: Path,
    has_company: bool,
    request: ReadRequest,
    read_summary: ReadSummary,
    report: Callable[[float], None],
) -> list[Gatherer]:
    """What is no log is passed over, as long as the path has some log."""
    found: list[Gatherer] = []
    passed: list[NotALog] = []
    for file in files_in(path):
        if file.chosen or not COMPANIONS.match(file.path.name):
            file = replace(file, among_others=has_company or not file.chosen)
            for table, own in _tables(file, request, passed):
                found += gather_sections(table, own, read_summary, passed, report)
    if not found:
        empty = NotALog(str(path), "holds no files")
        raise max(passed, key=lambda error: (error.nearness, len(str(error))), default=empty)
    for error in passed[:10]:
        read_summary.note(f"Passed over {error.name}, which {error.why}.")
    if len(passed) > 10:
        read_summary.note(f"Passed over {len(passed) - 10:,} more in {path}.")
    if any(error.nearness >= Near.TABLE for error in passed):
        read_summary.note(
            "If one of those is a log, inspect it alone for the option that reads it, and give "
            "that with --per-file."
        )
    return found


def _tables(
    file: File, request: ReadRequest, passed: list[NotALog]
) -> Iterator[tuple[Table, ReadRequest]]:
    """Each with the request as it holds for that table."""
    whole = request.narrowed(file)
    try:
        for grid in grids_in(file, whole.options, [*whole.quantities, *request.stations.ids]):
            if not grid.sheet or any(grid.lines):
                if isinstance(grid, SheetGrid) and grid.one_of_several:
                    grid.file = replace(file, among_others=True)
                own = request.narrowed(file, grid.sheet)
                table = find_table(grid, own.rank)
                raw = table.format.passed_over
                if raw and re.fullmatch(raw, table.sheet) and not own.options.sheet:
                    option = f"--sheet {shlex.quote(table.sheet)}"
                    advice = f"; to read them, give {option}{file.alone(option)}"
                    passed.append(NotALog(table.name, "has raw counts", advice, Near.TABLE))
                else:
                    yield table, own
    except NotALog as error:
        passed.append(error)


def _date_orders(gatherers: list[Gatherer], start: dt.datetime) -> list[list[str]]:
    """A table whose dates fit several orders follows others like it, unless that scatters it."""
    orders = [g.dates.candidates(g.table.format.continuous, start.timestamp()) for g in gatherers]
    kinds = [(one.table.format.name, one.dates.mark) for one in gatherers]
    certain: dict[tuple[str, str], set[str]] = {}
    for kind, own in zip(kinds, orders, strict=True):
        certain.setdefault(kind, set()).update(own if len(own) == 1 else ())
    return [
        like if len(like := list(certain[kind])) == 1 and g.dates.may_follow(like[0], own) else own
        for g, kind, own in zip(gatherers, kinds, orders, strict=True)
    ]


def _note_strangers(strangers: set[str], ids: Sequence[str], read_summary: ReadSummary) -> None:
    names = []
    for name in sorted(strangers)[:12]:
        close = difflib.get_close_matches(name, ids[:5000], 1, 0.8)
        names.append(repr(name[:40]) + (f" (did you mean {close[0]!r}?)" if close else ""))
    if names:
        more = f", and {len(strangers) - len(names):,} more" * (len(strangers) > len(names))
        read_summary.note(f"Not in sensors.csv: {', '.join(names)}{more}.")


def _check(found: list[Gatherer], request: ReadRequest, read_summary: ReadSummary) -> None:
    for text in dict.fromkeys(text for one in found for text in one.request.options.where):
        tables = [one.table for one in found if text in one.request.options.where]
        if not any(table.matching(text.partition("=")[0]) for table in tables):
            raise tables[0].lacks(f"no column {text.partition('=')[0]!r}", "check --where")
    for pattern, _ in map(rule_in, request.options.per_file):
        if not any(is_called(pattern, one.table.file.path, one.table.sheet) for one in found):
            read_summary.note(f"No log is called {pattern!r}, so --per-file changed none.")
    gatherers = [one for one in found if one.parts]
    for option, name in zip(("value", "truth"), request.quantities, strict=False):
        if all(getattr(series, option) is None for one in gatherers for series in one.used):
            raise _nothing(found, request, read_summary, option, name)
        refuse_mixed_units(gatherers, option, name)


def _nothing(
    found: list[Gatherer], request: ReadRequest, read_summary: ReadSummary, option: str, name: str
) -> UserError:
    table, layout = found[0].table, found[0].layout
    others = quantities_in(table, layout)
    if others and (not read_summary.rows or option == "truth"):
        return UserError(
            f"No row of the logs is of {name!r}; check --{option}. {table.name} has "
            f"{', '.join(map(repr, others))}."
        )
    if not any(one.parts for one in found):
        return UserError(
            f"No row of the logs has {request.value!r}, a readable time and a known sensor.\n"
            + read_summary.summary()
        )
    return UserError(
        f"No log has a column {name!r}; check --{option}. {table.name} has "
        f"{', '.join(map(table.label, range(len(table.header))[:40]))}. A file with a column for "
        "each sensor holds what it is named after."
    )
