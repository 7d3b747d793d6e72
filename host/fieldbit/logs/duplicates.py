"""Rows that disagree on one sensor and time. A few are averaged, and many are a fault."""

import datetime as dt
import shlex

import numpy as np

from fieldbit.logs.layout.detect import where
from fieldbit.logs.layout.sensor_ids import UNKNOWN
from fieldbit.logs.layout.sensor_source import station_option
from fieldbit.logs.read import Logs
from fieldbit.logs.times.detect import kind_of
from fieldbit.tabular.chunks import padded
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

_MANY = 0.05  # of a sensor's moments
_ROUNDING = 0.02  # of the values' spread: two exports of one record may differ by that


def merge_duplicates(logs: Logs, rows: np.ndarray | slice, values: Array) -> tuple[Array, Array]:
    """One sensor's moments and their values. `rows` are in the order of time."""
    time = logs.rows.time[rows]
    if len(logs.gatherers) > 1 and not isinstance(rows, slice):
        _refuse_turns(logs, rows, values)
    if (time[1:] > time[:-1]).all():
        return time, values[rows]
    rows = np.r_[rows]
    fresh = np.diff(time, prepend=-np.inf) > 0
    present = ~np.isnan(values[rows])
    moment, rows = (np.cumsum(fresh) - 1)[present], rows[present]
    order = np.lexsort((values[rows], moment))  # so that the rows' order never matters
    moment, rows = moment[order], rows[order]
    new = (np.diff(moment, prepend=-1) > 0) | (np.diff(values[rows], prepend=np.nan) != 0)
    moment, rows, size = moment[new], rows[new], int(fresh.sum())
    if len(again := np.flatnonzero(np.diff(moment) == 0)):
        _judge(logs, rows[again], rows[again + 1], values, size, float(np.std(values[rows])))
    return time[fresh], group_means(moment, values[rows], size)


def group_means(groups: np.ndarray, values: Array, size: int) -> Array:
    """Of each group's values, or NaN if it has none."""
    counts, sums = np.bincount(groups, minlength=size), np.bincount(groups, values, size)
    return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0)


def _refuse_turns(logs: Logs, rows: np.ndarray, values: Array) -> None:
    """Two loggers that were taken for one sensor need not share any time: they may take turns."""
    rows = rows[logs.inferred[logs.table_of(rows)] & ~np.isnan(values[rows])]
    apart = np.diff(logs.rows.time[rows], prepend=-np.inf, append=np.inf) > 0
    rows = rows[apart[:-1] & apart[1:]]
    tables = logs.table_of(rows)
    turns = np.flatnonzero(np.diff(tables))
    if len(turns) <= 2 * len(np.unique(tables)) or logs.request.options.average_repeats:
        return
    # Two exports of one record, of which one has lost the seconds, agree at every other turn.
    if np.mean(values[rows[turns]] == values[rows[turns + 1]]) < 0.45:
        pair = np.sort(rows[turns[len(turns) // 2] + np.arange(2)])
        first, second = (logs.gatherers[position].table for position in logs.table_of(pair))
        remedy, alone = _remedy(logs, pair)
        raise UserError(
            f"{first.name} and {second.name} were both taken for {_sensor(logs, pair)!r}, and run "
            f"side by side like two loggers. {remedy} keep both with --average-repeats{alone}"
        )


def _sensor(logs: Logs, rows: np.ndarray) -> str:
    return logs.request.stations.ids[logs.rows.sensor[rows[0]]]


def _judge(
    logs: Logs, first: np.ndarray, second: np.ndarray, values: Array, moments: int, spread: float
) -> None:
    """`first` and `second` are the pairs of rows that disagree."""
    time, apart = logs.rows.time[first], logs.table_of(first) != logs.table_of(second)
    gaps = np.diff(time)
    seasons = np.split(time, np.flatnonzero(gaps > 300 * 86400) + 1)
    clocks = not apart.any() and gaps.all() and all(np.ptp(own) < 3600 for own in seasons)
    clocks = clocks and 2 * len(time) < moments and _clocks_go_back(time)
    between = apart & (values[second] - values[first] > _ROUNDING * spread)
    # One such pair may be a slip, unless the readings are so few that it is the rule.
    allowed = max(_MANY * moments, moments >= 10 or values is logs.rows.truth)
    many = between.sum() > 2 or (~apart).sum() > allowed
    pair = int(between.argmax())
    rows = np.sort([first[pair], second[pair]])
    if many and not clocks and not logs.request.options.average_repeats:
        remedy, alone = _remedy(logs, rows)
        raise UserError(
            f"{_cite(logs, rows, values)}, and {len(time):,} rows disagree like that. "
            f"{remedy} take their means with --average-repeats{alone}"
        )
    if "repeats" not in logs.read_summary.examples:
        example = logs.read_summary.examples["repeats"] = _cite(logs, rows, values)
        advice = " If the clocks went back there, name the zone, like --timezone Europe/Berlin."
        logs.read_summary.note(
            f"Rows that disagree were averaged (first: {example}).{advice * bool(clocks)}"
        )


def _clocks_go_back(time: Array) -> bool:
    """Wherever they do, it is in these months."""
    return bool(
        np.isin(
            time.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1, (2, 3, 4, 9, 10, 11)
        ).all()
    )


def _cite(logs: Logs, rows: np.ndarray, values: Array) -> str:
    names = [logs.gatherers[position].table.name for position in logs.table_of(rows)]
    lines, sensor = logs.rows.line[rows], _sensor(logs, rows)
    other = f"{names[1]}, " * (names[0] != names[1])
    when = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=logs.rows.time[rows[0]])
    return (
        f"{names[0]}, line {lines[0]} and {other}line {lines[1]} give {values[rows[0]]:g} and "
        f"{values[rows[1]]:g} for {sensor!r} at {when:%Y-%m-%d %H:%M:%S} UTC"
    )


def _remedy(logs: Logs, rows: np.ndarray) -> tuple[str, str]:
    """The way to tell those rows apart, and the same for their table alone."""
    positions = logs.table_of(rows)
    table, other = (logs.gatherers[position].table for position in positions)
    if table.file.path != other.file.path:
        ids, own = logs.request.stations.ids, logs.rows.sensor[rows[0]]
        is_one = logs.gatherers[positions[1]].layout.origin.sensor != UNKNOWN and len(ids) > 1
        option = station_option(other, ids[(own + 1) % len(ids)], table)
        whose = f"say whose it is, like {option} " * is_one
        return f"Leave one of the files out, {whose}or", ""
    if table.sheet != other.sheet:
        option = f"--sheet {shlex.quote(table.sheet)}"
        return f"Choose a sheet with {option} or", table.file.alone(option)
    cells = logs.cells(positions[0], logs.rows.line[rows].tolist())
    if positions[0] != positions[1] or len(cells) != 2:
        return "Remove one part of the file, or", ""
    layout = logs.gatherers[positions[0]].layout
    taken = {*layout.times.columns, *(c for one in layout.series for c in (one.value, one.truth))}
    first, second = (padded(row, len(table.header)) for row in cells)
    differing = [c for c in range(len(table.header)) if first[c] != second[c] and c not in taken]
    # What tells such rows apart takes few values, and a measurement or a row's number many.
    levels = {c: set(table.first.column(c).to_pylist()) for c in differing}
    for column in sorted(differing, key=lambda c: len(levels[c])):
        kind, label = kind_of([first[column], second[column]]), table.label(column)
        is_dated = "clock" not in layout.times.at and not logs.gatherers[positions[0]].timed
        numbers = [int(cell) for cell in levels[column] if cell.strip().isdecimal()]
        hours = len(numbers) > 5 and (
            max(numbers) <= 24 or all(n % 100 < 60 and n <= 2400 for n in numbers)
        )
        if kind == "stamp" or (is_dated and (kind == "clock" or hours)):
            columns = [column] if kind == "stamp" else [*layout.times.columns, column]
            options = " ".join(f"--time-column {table.number(c)}" for c in columns)
            return f"If column {label} has their times, give {options} or", table.alone(options)
        if 2 * len(levels[column]) <= len(table.first):
            option = where(table, column, first[column])
            return f"They differ in column {label}, so choose with {option} or", table.alone(option)
    return "If several readings do share a time,", ""
