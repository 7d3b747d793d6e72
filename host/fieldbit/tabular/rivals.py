"""Tables that each read well alone, and should not be joined into one record."""

import re
import shlex
from collections.abc import Iterator
from itertools import permutations

from fieldbit.tabular import headers
from fieldbit.tabular.gathering import Gatherer
from fieldbit.tabular.quantities import kinds_in
from fieldbit.tabular.tables import Table
from fieldbit.tabular.tally import Account
from fieldbit_codegen.errors import UserError

Read = tuple[Gatherer, Account]
_DEPTH = re.compile(r"(?i)(\d+(?:[.,]\d+)?)[ _-]?([cm]m)(?![a-z])")
_SUMMARY = re.compile(r"(?i)summary|stat(?:istic)?s\b|overview|pivot|averages|means\b")


def refuse_rivals(tables: list[Read]) -> None:
    for role in ("value", "truth"):
        own = [(gatherer, account) for gatherer, account in tables if role in account.ranges]
        _refuse_moved_columns([gatherer for gatherer, _ in own], role)
        _refuse_depths(own)
        _refuse_summaries(own)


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
        kinds = kinds_in(name), kinds_in(rival)
        moved = [c for c, cell in enumerate(other.header) if _plain(cell) == _plain(name)]
        if column not in moved and (moved or (all(kinds) and not kinds[0] & kinds[1])):
            raise UserError(
                f"{other.name}: column {column + 1} is {rival!r}, but {name!r} in {table.name}; "
                f"give its name, like --{role} {shlex.quote(_plain(name))}"
                + (other.alone(f"--{role} {other.number(moved[0])}") if moved else "")
            )


def _plain(name: str) -> str:
    """Without its brackets, which may hold a serial number."""
    return " ".join(headers.bare(name))


def _depths(table: Table) -> Iterator[float]:
    """In millimetres, from the most particular name that has one."""
    for name in (table.sheet, table.file.path.stem, table.file.path.parent.name):
        if found := _DEPTH.findall(name):
            for number, unit in found:
                yield float(number.replace(",", ".")) * (10 if unit.lower() == "cm" else 1)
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


def _refuse_summaries(tables: list[Read]) -> None:
    """A sheet of each sensor's mean and last date looks like a short log."""
    for gatherer, account in tables:
        if not _SUMMARY.search(account.sheet) or gatherer.request.options.sheet:
            continue
        rest = [a for _, a in tables if a.file == account.file and not _SUMMARY.search(a.sheet)]
        if 2 * account.rows < sum(other.rows for other in rest):
            names = dict.fromkeys(other.sheet for other in rest)
            options = " ".join(f"--sheet {shlex.quote(name)}" for name in names)
            raise UserError(
                f"{account.name} looks like a summary of the other sheets, and would be read as "
                f"more of their rows; name those to read, like {options}"
                + gatherer.table.file.alone(options)
            )
