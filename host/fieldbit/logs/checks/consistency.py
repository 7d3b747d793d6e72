"""Tables that each read well alone, and should not be joined into one record."""

import re
import shlex
from collections.abc import Iterator
from itertools import combinations, permutations

from fieldbit.logs.layout.detect import QUANTITIES, where
from fieldbit.logs.layout.quantities import differ
from fieldbit.logs.summary import TableSummary
from fieldbit.logs.table_reader import Gatherer
from fieldbit.tabular import headers
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

Read = tuple[Gatherer, TableSummary]
_DEPTH = re.compile(r"(?i)(\d+(?:[.,]\d+)?)(?:[ _-]?([cm]m|inch(?:es)?)|(m|in))(?![a-z])")
# In 10h15m, 10h-15m-30s and 2026y05m, the m is no metre.
_STAMP = re.compile(r"(?i)\d+[hy]\d\d?m(?!m)|\d+h[ _-]\d\d?m[ _-]?\d\d?s")
_MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000, "in": 25.4}
_MONTH = 31 * 86400
_SUMMARY = re.compile(r"(?i)summary|stat(?:istic)?s\b|overview|pivot|averages|means\b")


def refuse_rivals(tables: list[Read]) -> None:
    for role in ("value", "truth"):
        own = [(gatherer, account) for gatherer, account in tables if role in account.ranges]
        _refuse_moved_columns([gatherer for gatherer, _ in own], role)
        _refuse_depths(own)
        _refuse_summaries(own)
    valued = [(gatherer, account) for gatherer, account in tables if "value" in account.ranges]
    _refuse_other_rows([gatherer for gatherer, _ in valued])
    _refuse_daily_figures(valued)


def _refuse_moved_columns(gatherers: list[Gatherer], role: str) -> None:
    """One number may serve files that have other names for a column, but not another quantity."""
    numbered: dict[tuple[str, ...], tuple[Table, int]] = {}
    for one in gatherers:
        name, column = getattr(one.request, role), getattr(one.layout.series[0], role)
        is_number = role not in one.request.own and re.fullmatch(r"#?\d+", name)
        if is_number and column is not None and _plain(one.table.header[column]) not in ("", name):
            numbered.setdefault(tuple(map(_plain, one.table.header)), (one.table, column))
    for (table, column), (other, _) in permutations(list(numbered.values())[:100], 2):
        name, rival = table.header[column], other.header[column]
        moved = [c for c, cell in enumerate(other.header) if _plain(cell) == _plain(name)]
        if column not in moved and (moved or differ(name, rival)):
            raise UserError(
                f"{other.name}: column {column + 1} is {rival!r}, but {name!r} in {table.name}; "
                f"give its name, like --{role} {shlex.quote(_plain(name))}"
                + (other.alone(f"--{role} {other.number(moved[0])}") if moved else "")
            )


def _refuse_other_rows(gatherers: list[Gatherer]) -> None:
    """A column like "value" may hold one sensor's temperature, and another's humidity."""
    named: dict[str, tuple[Table, str, str]] = {}  # with the cell, and the option for its rows
    for one in gatherers:
        table = one.table
        for (column, sensor, chosen), text in one.constants.items():
            if table.format.entities and not chosen:  # as sensor.barn_temperature_2
                own = headers.words(one.request.stations.ids[sensor])
                words = [word for word in headers.words(text)[1:] if not word.isdigit()]
                rest = [word for word in words if word not in own]
                is_last = bool(rest) and rest[-1] == words[-1]
                option = f"--value {rest[-1]}" if is_last else where(table, column, text)
                named.setdefault(" ".join(rest), (table, text, option))
            elif not chosen and headers.first_of([table.header[column]], QUANTITIES) == 0:
                named.setdefault(text, (table, text, f"--value {shlex.quote(text)}"))
    for first, second in combinations(list(named)[:100], 2):
        if differ(first, second):
            (table, text, option), (other, rival, _) = named[first], named[second]
            place = f" in {other.name}" * (other is not table)
            raise UserError(
                f"{table.name}: {text!r} is another quantity than {rival!r}{place}; choose one, "
                f"like {option}"
            )


def _plain(name: str) -> str:
    """Without its brackets, which may hold a serial number."""
    return " ".join(headers.bare(name))


def _depths(table: Table) -> Iterator[float]:
    """In millimetres, from the most particular name that has one."""
    for name in (table.sheet, table.file.path.stem, table.file.path.parent.name):
        if found := _DEPTH.findall(_STAMP.sub(" ", name)):
            for number, *units in found:
                size = _MILLIMETRES["".join(units)[:2].lower()]
                yield round(float(number.replace(",", ".")) * size)
            return


def _refuse_depths(tables: list[Read]) -> None:
    """Even where their times do not meet, so that no rows disagree."""
    first: dict[str, tuple[set[float], Table]] = {}
    for gatherer, account in tables:
        table, depths = gatherer.table, set(_depths(gatherer.table))
        if not depths or gatherer.request.options.average_repeats:
            continue
        for sensor in account.stations:
            known, other = first.setdefault(sensor, (depths, table))
            if not known & depths:
                choice = "Leave one of the files out"
                if other.file.path == table.file.path:
                    choice = f"Choose a sheet with --sheet {shlex.quote(other.sheet)}"
                raise UserError(
                    f"{other.name} and {table.name} are both of {sensor!r}, and are named after "
                    f"different depths. {choice} or join them with --average-repeats"
                )


def _sheets(accounts: list[TableSummary]) -> str:
    names = dict.fromkeys(account.sheet for account in accounts if account.sheet)
    return " ".join(f"--sheet {shlex.quote(name)}" for name in names)


def _refuse_summaries(tables: list[Read]) -> None:
    """A sheet of each sensor's mean and last date looks like a short log."""
    for gatherer, account in tables:
        if not _SUMMARY.search(account.sheet) or gatherer.request.options.sheet:
            continue
        rest = [a for _, a in tables if a.file == account.file and not _SUMMARY.search(a.sheet)]
        if 2 * account.rows < sum(other.rows for other in rest):
            options = _sheets(rest)
            raise UserError(
                f"{account.name} looks like a summary of the other sheets, and would be read as "
                f"more of their rows; name those to read, like {options}"
                + gatherer.table.file.alone(options)
            )


def _refuse_daily_figures(tables: list[Read]) -> None:
    """Whatever it is called, a few bare dates beside a sensor's log are no readings of it."""
    timed = [(account, set(account.stations)) for gatherer, account in tables if gatherer.timed]
    for gatherer, account in tables:
        if gatherer.timed or gatherer.request.options.average_repeats:
            continue
        logs = [other for other, sensors in timed if not sensors.isdisjoint(account.stations)]
        spans = [moment for other in logs for moment in other.span or ()]
        if not spans or not account.span or 2 * account.rows >= sum(one.rows for one in logs):
            continue
        if min(spans) - _MONTH <= account.span[0] and account.span[1] <= max(spans) + _MONTH:
            options = _sheets([other for other, _ in timed if other.file == account.file])
            choice = f"Choose the sheets with {options}" if options else "Leave it out"
            raise UserError(
                f"{account.name} has only dates, and looks like a summary of {logs[0].name}. "
                f"{choice} or join them with --average-repeats"
            )
