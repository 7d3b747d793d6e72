"""Merges rows that have the same sensor and time.

Rows that agree become one row. A *conflict* is a pair of rows with the same sensor and time but
different values. If conflicts are few, their values are averaged. Many conflicts mean that two
series were taken for one series, and the error then suggests the option that tells them apart.

`rows`, `pair` and the like are indices into `logs.rows`. `values` is a whole column of `logs.rows`:
either the value or the truth.
"""

import datetime as dt
import shlex
from typing import NamedTuple

import numpy as np

from fieldbit.logs.layout.detect import where_option
from fieldbit.logs.layout.sensor_ids import UNKNOWN_SENSOR
from fieldbit.logs.layout.sensor_source import station_option
from fieldbit.logs.read import Logs
from fieldbit.logs.table_reader import TableReader
from fieldbit.logs.times.kinds import TimeKind, time_kind
from fieldbit.tabular.chunks import Row, padded
from fieldbit.tabular.parsing.timestamps import DAY_SECONDS
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

_MAX_CONFLICT_SHARE = 0.05  # of a sensor's distinct times, for conflicts within one table
_MIN_TIMES_TO_EXCUSE_ONE = 10  # with fewer times, even one conflict is too many to be an accident
_MAX_CONFLICTS_BETWEEN_TABLES = 2
_ROUNDING_SHARE = 0.02  # of the values' standard deviation: two exports may differ by that much
_MIN_AGREEMENT_OF_EXPORTS = 0.45  # the share of switches between tables that keep the value
_CLOCKS_BACK_MONTHS = (2, 3, 4, 9, 10, 11)  # in either hemisphere
_MIN_CLOCK_CHANGE_GAP_SECONDS = 300 * DAY_SECONDS


class _Remedy(NamedTuple):
    """Advice on how to tell two rows apart.

    `advice` is the start of a sentence, which the error message completes. `per_file_hint` is a
    last line on how to give the suggested option to one file alone.
    """

    advice: str
    per_file_hint: str = ""


def merge_duplicates(logs: Logs, rows: np.ndarray | slice, values: Array) -> tuple[Array, Array]:
    """Return one sensor's distinct times, and the value at each.

    `rows` selects that sensor's rows, in order of time. If one time has the values 7 and 8, it gets
    their mean, 7.5. Raise UserError if the rows seem to come from more than one series.
    """
    time = logs.rows.time[rows]
    # `logs.rows` holds one table after another, so a slice of it never returns to a table.
    if len(logs.readers) > 1 and not isinstance(rows, slice):
        _check_tables_do_not_alternate(logs, rows, values)
    if (time[1:] > time[:-1]).all():  # no time is repeated
        return time, values[rows]

    is_new_time = np.diff(time, prepend=-np.inf) > 0
    time_count = int(is_new_time.sum())
    rows = np.r_[rows]  # a slice becomes an array of indices
    time_index = np.cumsum(is_new_time) - 1  # the position of each row among the distinct times
    time_index, rows = _distinct_values(time_index, rows, values)
    # Neighbours that still have the same time must have different values.
    conflicts = np.flatnonzero(np.diff(time_index) == 0)
    if len(conflicts):
        tolerance = _ROUNDING_SHARE * float(np.std(values[rows]))
        lower_rows, higher_rows = rows[conflicts], rows[conflicts + 1]
        _check_conflicts(logs, lower_rows, higher_rows, values, time_count, tolerance)
    return time[is_new_time], group_means(time_index, values[rows], time_count)


def group_means(groups: np.ndarray, values: Array, size: int) -> Array:
    """Return the mean of the values in each of `size` groups, or NaN for an empty group.

    `groups` has the group number of each value, from 0 to `size - 1`.
    """
    counts = np.bincount(groups, minlength=size)
    sums = np.bincount(groups, weights=values, minlength=size)
    return np.divide(sums, counts, out=np.full(size, np.nan), where=counts > 0)


def _distinct_values(
    time_index: np.ndarray, rows: np.ndarray, values: Array
) -> tuple[np.ndarray, np.ndarray]:
    """Return `time_index` and `rows`, with one row for each distinct value at each time.

    `time_index` has the position of each row's time among the distinct times. Missing values are
    dropped. The result is sorted by time and then by value, so that the order of the rows in the
    files never matters.
    """
    is_present = ~np.isnan(values[rows])
    time_index, rows = time_index[is_present], rows[is_present]
    order = np.lexsort((values[rows], time_index))
    time_index, rows = time_index[order], rows[order]
    is_new_time = np.diff(time_index, prepend=-1) > 0
    is_new_value = np.diff(values[rows], prepend=np.nan) != 0
    is_distinct = is_new_time | is_new_value
    return time_index[is_distinct], rows[is_distinct]


def _check_tables_do_not_alternate(logs: Logs, rows: np.ndarray, values: Array) -> None:
    """Raise UserError if one sensor's rows keep switching between tables as time goes on.

    If a.csv has 08:00 and 08:10, and b.csv has 08:05 and 08:15, and so on, two loggers were
    probably taken for one sensor. No time is repeated, so no conflict would reveal the mistake.
    `rows` are one sensor's rows, in order of time.
    """
    # Check only the tables whose one sensor was inferred, for example from the file's name.
    is_inferred = logs.has_inferred_sensor[logs.table_indices(rows)]
    rows = rows[is_inferred & ~np.isnan(values[rows])]
    # Keep the rows with a gap in time both before and after them: no other row has their time.
    has_gap = np.diff(logs.rows.time[rows], prepend=-np.inf, append=np.inf) > 0
    rows = rows[has_gap[:-1] & has_gap[1:]]
    tables = logs.table_indices(rows)
    switches = np.flatnonzero(np.diff(tables))  # where the next row is from another table
    # A table that fills a gap in another table causes two switches: into it and out of it.
    has_few_switches = len(switches) <= 2 * len(np.unique(tables))
    if has_few_switches or logs.request.options.average_repeats:
        return
    # Two exports of one log also alternate, if one export has lost the seconds. Each reading then
    # appears twice, so the value stays the same at about half of the switches.
    agreement = np.mean(values[rows[switches]] == values[rows[switches + 1]])
    if agreement >= _MIN_AGREEMENT_OF_EXPORTS:
        return
    # Cite the two rows of one switch as an example.
    middle_switch = switches[len(switches) // 2]
    pair = np.sort(rows[middle_switch : middle_switch + 2])
    first_name, second_name = _table_names(logs, pair)
    remedy = _suggest_remedy(logs, pair)
    raise UserError(
        f"{first_name} and {second_name} were both taken for {_sensor_id(logs, pair[0])!r}, and "
        f"run side by side like two loggers. {remedy.advice} keep both with "
        f"--average-repeats{remedy.per_file_hint}"
    )


def _check_conflicts(
    logs: Logs,
    lower_rows: np.ndarray,
    higher_rows: np.ndarray,
    values: Array,
    time_count: int,
    tolerance: float,
) -> None:
    """Raise UserError if too many pairs of rows disagree, or else note that they are averaged.

    Conflict i is the pair `lower_rows[i]` and `higher_rows[i]`, which have the same time and a
    lower and a higher value. The sensor has `time_count` distinct times. The values of two tables
    may differ by `tolerance` through rounding alone.
    """
    is_across_tables = logs.table_indices(lower_rows) != logs.table_indices(higher_rows)
    is_clock_change = not is_across_tables.any() and _is_repeated_hour(
        logs.rows.time[lower_rows], time_count
    )
    tables_disagree = is_across_tables & (values[higher_rows] - values[lower_rows] > tolerance)

    # A single conflict is excused as an accident, unless the sensor has very few times. Truths are
    # often few, so one conflict among truths is always excused.
    are_truths = values is logs.rows.truth
    may_have_one_conflict = time_count >= _MIN_TIMES_TO_EXCUSE_ONE or are_truths
    max_within_tables = max(_MAX_CONFLICT_SHARE * time_count, 1 if may_have_one_conflict else 0)
    are_too_many = (
        tables_disagree.sum() > _MAX_CONFLICTS_BETWEEN_TABLES
        or (~is_across_tables).sum() > max_within_tables
    )

    # Cite the first conflict between tables. If there is none, `argmax` gives the first of all.
    cited = int(tables_disagree.argmax())
    pair = np.sort([lower_rows[cited], higher_rows[cited]])
    if are_too_many and not is_clock_change and not logs.request.options.average_repeats:
        remedy = _suggest_remedy(logs, pair)
        raise UserError(
            f"{_cite_conflict(logs, pair, values)}, and {len(lower_rows):,} rows disagree like "
            f"that. {remedy.advice} take their means with --average-repeats{remedy.per_file_hint}"
        )
    if "repeats" not in logs.read_summary.examples:  # give the note only once
        example = logs.read_summary.first_example("repeats", _cite_conflict(logs, pair, values))
        note = f"Rows that disagree were averaged (first: {example})."
        if is_clock_change:
            note += " If the clocks went back there, name the zone, like --timezone Europe/Berlin."
        logs.read_summary.note(note)


def _is_repeated_hour(conflict_times: Array, time_count: int) -> bool:
    """Return whether the conflicts could all come from the hour in which the clocks go back.

    `conflict_times` are the Unix times of the conflicts, in ascending order. A time with three
    values is listed twice. `time_count` is the number of the sensor's distinct times.
    """
    gaps = np.diff(conflict_times)
    has_three_values_at_a_time = not gaps.all()
    if has_three_values_at_a_time or len(conflict_times) >= time_count / 2:
        return False
    # The clocks go back once a year, so each year's conflicts must lie within one hour.
    times_by_year = np.split(
        conflict_times, np.flatnonzero(gaps > _MIN_CLOCK_CHANGE_GAP_SECONDS) + 1
    )
    if any(np.ptp(times) >= 3600 for times in times_by_year):
        return False
    # That hour must be in spring or autumn. "M8[M]" counts the months since January 1970, and
    # `months` are from 1 to 12.
    months = conflict_times.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1
    return bool(np.isin(months, _CLOCKS_BACK_MONTHS).all())


def _sensor_id(logs: Logs, row: int) -> str:
    return logs.request.sensor_ids.ids[logs.rows.sensor[row]]


def _table_names(logs: Logs, rows: np.ndarray) -> list[str]:
    return [logs.readers[index].table.name for index in logs.table_indices(rows)]


def _cite_conflict(logs: Logs, pair: np.ndarray, values: Array) -> str:
    """Return where two rows are, and what each of them gives, for a message."""
    first, second = pair
    first_name, second_name = _table_names(logs, pair)
    first_place = f"{first_name}, line {logs.rows.line[first]}"
    second_place = f"line {logs.rows.line[second]}"
    if second_name != first_name:
        second_place = f"{second_name}, {second_place}"
    time = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=float(logs.rows.time[first]))
    return (
        f"{first_place} and {second_place} give {values[first]:g} and {values[second]:g} for "
        f"{_sensor_id(logs, first)!r} at {time:%Y-%m-%d %H:%M:%S} UTC"
    )


def _suggest_remedy(logs: Logs, pair: np.ndarray) -> _Remedy:
    """Return advice on how to tell two rows apart: by their files, their sheets or a column.

    The advice is the start of a sentence. The caller ends it with words like "take their means with
    --average-repeats".
    """
    first_index, second_index = logs.table_indices(pair)
    first_reader, second_reader = logs.readers[first_index], logs.readers[second_index]
    first_table, second_table = first_reader.table, second_reader.table

    if first_table.file.path != second_table.file.path:
        ids = logs.request.sensor_ids.ids
        # A table has no single sensor if its ids are in a column or in its header.
        has_no_single_sensor = second_reader.layout.sensor_source.sensor == UNKNOWN_SENSOR
        if has_no_single_sensor or len(ids) < 2:
            return _Remedy("Leave one of the files out, or")
        # Any other id will do as an example, so take the next in sensors.csv.
        another_id = ids[(logs.rows.sensor[pair[0]] + 1) % len(ids)]
        option = station_option(second_table, another_id, other=first_table)
        return _Remedy(f"Leave one of the files out, say whose it is, like {option} or")

    if first_table.sheet != second_table.sheet:
        option = f"--sheet {shlex.quote(first_table.sheet)}"
        return _Remedy(f"Choose a sheet with {option} or", first_table.file.per_file_hint(option))

    row_cells = logs.reread_lines(first_index, logs.rows.line[pair].tolist())
    # No column can be suggested if the rows are under different headers of one file, or were not
    # both found again.
    if first_index != second_index or len(row_cells) != 2:
        return _Remedy("Remove one part of the file, or")
    first_row, second_row = (padded(row, len(first_table.header)) for row in row_cells)
    return _suggest_column(first_reader, first_row, second_row)


def _suggest_column(reader: TableReader, first_row: Row, second_row: Row) -> _Remedy:
    """Return advice on how to tell two rows of one table apart, by a column that was not read.

    If the rows differ in a column of times or hours, suggest `--time-column`. If they differ in a
    column like "depth", suggest `--where depth=10`. The advice is the start of a sentence. The
    caller ends it with words like "take their means with --average-repeats".
    """
    table, layout = reader.table, reader.layout
    used_columns: set[int | None] = set(layout.times.columns)
    for mapping in layout.mappings:
        used_columns |= {mapping.value, mapping.truth}
    # For each unused column in which the rows differ, its distinct texts at the start of the table.
    texts_by_column = {
        column: set(table.first_chunk.column(column).to_pylist())
        for column in range(len(table.header))
        if first_row[column] != second_row[column] and column not in used_columns
    }
    has_only_dates = "clock" not in layout.times.parts and not reader.has_time_of_day

    # Try the columns with the fewest distinct texts first. A column like a depth has few texts,
    # while a measurement or a row number has many.
    for column, texts in sorted(texts_by_column.items(), key=lambda item: len(item[1])):
        label = table.label(column)
        kind = time_kind([first_row[column], second_row[column]])
        is_time_of_day = has_only_dates and (kind is TimeKind.CLOCK or _look_like_hours(texts))
        if kind is TimeKind.TIMESTAMP or is_time_of_day:
            # A full timestamp replaces the time columns. A time of day is added to them.
            columns = [column] if kind is TimeKind.TIMESTAMP else [*layout.times.columns, column]
            options = " ".join(f"--time-column {table.column_argument(part)}" for part in columns)
            advice = f"If column {label} has their times, give {options} or"
            return _Remedy(advice, table.per_file_hint(options))
        has_repeating_texts = 2 * len(texts) <= len(table.first_chunk)
        if has_repeating_texts:
            option = where_option(table, column, first_row[column])
            advice = f"They differ in column {label}, so choose with {option} or"
            return _Remedy(advice, table.per_file_hint(option))
    return _Remedy("If several readings do share a time,")


def _look_like_hours(cells: set[str]) -> bool:
    """Return whether the cells look like times of day, written as hours (8) or as hhmm (830).

    Cells that are not integers are ignored, and more than five must remain.
    """
    numbers = [int(cell) for cell in cells if cell.strip().isdecimal()]
    return len(numbers) > 5 and all(number % 100 < 60 and number <= 2400 for number in numbers)
