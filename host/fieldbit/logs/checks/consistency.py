"""Refuses tables that each read well alone, but should not be joined into one series.

A *role* is what a column of numbers is read as: "value" (the readings) or "truth". A *melted* table
has a row for each quantity, as in "time,sensor,variable,value".

A ReadTable is a pair of a table's reader and its TableSummary. That `summary` reports how the table
was read, and its `stations` are the ids of the table's sensors. A *summary sheet* or *daily
summary* is something else: a user's table of figures such as means, which must not be read as a
log.
"""

import re
import shlex
from itertools import combinations, permutations
from typing import NamedTuple

from fieldbit.logs.layout.detect import QUANTITY_COLUMN_NAMES, ROLES, where_option
from fieldbit.logs.layout.quantities import are_different_quantities
from fieldbit.logs.summary import TableSummary
from fieldbit.logs.table_reader import TableReader
from fieldbit.tabular import headers
from fieldbit.tabular.parsing.timestamps import DAY_SECONDS
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

ReadTable = tuple[TableReader, TableSummary]

# "10cm", "10 cm", "0,3m" or "4in". A bare "m" or "in" must touch its number.
_DEPTH = re.compile(r"(?i)(\d+(?:[.,]\d+)?)(?:[ _-]?([cm]m|inch(?:es)?)|(m|in))(?![a-z])")
# In "10h15m", "10h-15m-30s" and "2026y05m", the m is no metre.
_MINUTES_OR_MONTHS = re.compile(r"(?i)\d+[hy]\d\d?m(?!m)|\d+h[ _-]\d\d?m[ _-]?\d\d?s")
_UNIT_MILLIMETRES = {"mm": 1, "cm": 10, "m": 1000, "in": 25.4}  # by their first two letters
_SUMMARY_NAME = re.compile(r"(?i)summary|stat(?:istic)?s\b|overview|pivot|averages|means\b")
_MONTH_SECONDS = 31 * DAY_SECONDS
_MAX_COMPARED = 100  # headers or quantities, of which every pair is compared


class _RowQuantity(NamedTuple):
    """A cell that says which quantity its row holds."""

    table: Table
    cell: str
    option: str  # the option that would read only such rows


def check_joinable(tables: list[ReadTable]) -> None:
    """Raise UserError if the tables seem to mix quantities or depths, or to include a summary."""
    for role in ROLES:
        with_role = _with_numbers(tables, role)
        _check_numbered_columns([reader for reader, _ in with_role], role)
        _check_same_depth(with_role)
        _check_no_summary_sheet(with_role)
    with_values = _with_numbers(tables, "value")
    _check_same_row_quantity([reader for reader, _ in with_values])
    _check_no_daily_summary(with_values)


def _with_numbers(tables: list[ReadTable], role: str) -> list[ReadTable]:
    """Return the tables that gave any number in that role."""
    return [(reader, summary) for reader, summary in tables if role in summary.ranges]


def _check_numbered_columns(readers: list[TableReader], role: str) -> None:
    """Raise UserError if an option like `--value 3` picks different quantities in two tables.

    Suppose that column 3 is "Temp" in one table. It is an error if another table has "Temp" in
    column 4 instead, or has a different known quantity, like "RH", in column 3. An unknown name
    like "T1" in column 3 is accepted.
    """
    # One table for each distinct header, with the column that the number picks in it.
    columns_by_header: dict[tuple[str, ...], tuple[Table, int]] = {}
    for reader in readers:
        option = reader.request.quantities[role]  # the text given to --value or --truth
        column = reader.layout.mappings[0].column(role)
        is_set_per_file = role in reader.request.per_file_names
        is_number = re.fullmatch(r"#?\d+", option)
        if column is None or is_set_per_file or not is_number:
            continue
        header = tuple(map(_plain_name, reader.table.header))
        # A column with no name cannot be compared. A column that is headed "3" was picked by its
        # name, and not by its position.
        if header[column] not in ("", option):
            columns_by_header.setdefault(header, (reader.table, column))

    # Every table here was read with the same number, so `column` holds for `other` too.
    compared = list(columns_by_header.values())[:_MAX_COMPARED]
    for (table, column), (other, _) in permutations(compared, 2):
        name, other_name = table.header[column], other.header[column]
        # The columns of the other table that have this table's name for the quantity.
        same_name_columns = [
            c for c, cell in enumerate(other.header) if _plain_name(cell) == _plain_name(name)
        ]
        if column not in same_name_columns and (
            same_name_columns or are_different_quantities(name, other_name)
        ):
            hint = (
                other.per_file_hint(f"--{role} {other.column_argument(same_name_columns[0])}")
                if same_name_columns
                else ""
            )
            raise UserError(
                f"{other.name}: column {column + 1} is {other_name!r}, but {name!r} in "
                f"{table.name}; give its name, like --{role} {shlex.quote(_plain_name(name))}{hint}"
            )


def _plain_name(name: str) -> str:
    """Return a column's name in lower case, without brackets, which may hold a serial number."""
    return " ".join(headers.unbracketed_words(name))


def _check_same_row_quantity(readers: list[TableReader]) -> None:
    """Raise UserError if a column like "value" has one sensor's temperature and another's humidity.

    That can happen with `--value value` on a melted table, which reads the rows of every quantity.
    """
    # For each quantity's name: where it was first seen, and an option that would choose it.
    first_by_name: dict[str, _RowQuantity] = {}
    for reader in readers:
        table = reader.table
        # `constants` has each sensor's text in each column that must not change, such as "unit" or
        # "variable". The key has the column, the sensor and any quantity that was asked for.
        for key, cell in reader.constants.items():
            if key.quantity:  # only that quantity's rows were read, so nothing is mixed
                continue
            if table.format.sensor_names_quantity:
                # The cell is a Home Assistant entity, such as "sensor.barn_temperature".
                name, is_last_word = _entity_quantity(
                    cell, reader.request.sensor_ids.ids[key.sensor]
                )
                if is_last_word:
                    option = f"--value {name.split()[-1]}"
                else:
                    option = where_option(table, key.column, cell)
                first_by_name.setdefault(name, _RowQuantity(table, cell, option))
            elif (
                headers.first_matching([table.header[key.column]], QUANTITY_COLUMN_NAMES)
                is not None
            ):
                option = f"--value {shlex.quote(cell)}"
                first_by_name.setdefault(cell, _RowQuantity(table, cell, option))

    for first_name, second_name in combinations(list(first_by_name)[:_MAX_COMPARED], 2):
        if are_different_quantities(first_name, second_name):
            first, second = first_by_name[first_name], first_by_name[second_name]
            place = "" if second.table is first.table else f" in {second.table.name}"
            raise UserError(
                f"{first.table.name}: {first.cell!r} is another quantity than "
                f"{second.cell!r}{place}; choose one, like {first.option}"
            )


def _entity_quantity(entity: str, sensor_id: str) -> tuple[str, bool]:
    """Return the quantity in a Home Assistant entity, and whether the entity ends with it.

    For the sensor "barn", "sensor.barn_temperature_2" gives "temperature" and True.
    """
    # The first word is only the kind of entity, such as "sensor".
    words = [word for word in headers.words(entity)[1:] if not word.isdigit()]
    id_words = headers.words(sensor_id)
    quantity_words = [word for word in words if word not in id_words]
    is_ending = bool(quantity_words) and quantity_words[-1] == words[-1]
    return " ".join(quantity_words), is_ending


def _check_same_depth(tables: list[ReadTable]) -> None:
    """Raise UserError if two tables of one sensor are named after different depths.

    "S1_10cm.csv" and "S1_30cm.csv" are an example. They may cover different times, so the mistake
    would not show as rows that disagree. `--average-repeats` allows such tables to be joined.
    """
    # For each sensor's id: the depths of its first table that names any, and that table.
    first_by_sensor: dict[str, tuple[set[int], Table]] = {}
    for reader, summary in tables:
        table = reader.table
        depths = _depths_mm(table)
        if not depths or reader.request.options.average_repeats:
            continue
        for sensor_id in summary.stations:
            first_depths, first_table = first_by_sensor.setdefault(sensor_id, (depths, table))
            if first_depths.isdisjoint(depths):
                advice = "Leave one of the files out"
                if first_table.file.path == table.file.path:
                    advice = f"Choose a sheet with --sheet {shlex.quote(first_table.sheet)}"
                raise UserError(
                    f"{first_table.name} and {table.name} are both of {sensor_id!r}, and are named "
                    f"after different depths. {advice} or join them with --average-repeats"
                )


def _depths_mm(table: Table) -> set[int]:
    """Return the depths in the name of the sheet, or else of the file, or else of the folder.

    They are in millimetres. The set is empty if none of the names has a depth.
    """
    for name in (table.sheet, table.file.path.stem, table.file.path.parent.name):
        depths = set()
        without_times = _MINUTES_OR_MONTHS.sub(" ", name)  # the "15m" of "10h15m" is no depth
        # A match has either a long unit ("cm", "mm", "inches") or a short unit ("m", "in").
        for number, long_unit, short_unit in _DEPTH.findall(without_times):
            unit_mm = _UNIT_MILLIMETRES[(long_unit or short_unit)[:2].lower()]
            depths.add(round(float(number.replace(",", ".")) * unit_mm))
        if depths:
            return depths
    return set()


def _check_no_summary_sheet(tables: list[ReadTable]) -> None:
    """Raise UserError for a short sheet with a name like "Summary", unless `--sheet` was given.

    A sheet with each sensor's mean and last date would otherwise pass for a short log.
    """
    for reader, summary in tables:
        if not _SUMMARY_NAME.search(summary.sheet) or reader.request.options.sheet:
            continue
        data_sheets = [
            other
            for _, other in tables
            if other.file == summary.file and not _SUMMARY_NAME.search(other.sheet)
        ]
        if _is_much_shorter(summary, data_sheets):
            options = _sheet_options(data_sheets)
            raise UserError(
                f"{summary.name} looks like a summary of the other sheets, and would be read as "
                f"more of their rows; name those to read, like {options}"
                + reader.table.file.per_file_hint(options)
            )


def _check_no_daily_summary(tables: list[ReadTable]) -> None:
    """Raise UserError if a table seems to be a daily summary of the other logs.

    Such a table has dates with no time of day, is much shorter than the logs of the same sensors,
    and lies within a month of their span. Whatever its name, it holds daily figures and not
    readings.
    """
    # The tables that have times of day, each with its sensors' ids.
    timed_logs = [(log, set(log.stations)) for reader, log in tables if reader.has_time_of_day]
    for reader, log in tables:
        # With --average-repeats, the user has asked for such tables to be joined.
        if reader.has_time_of_day or reader.request.options.average_repeats:
            continue
        same_sensors = [
            other for other, sensors in timed_logs if not sensors.isdisjoint(log.stations)
        ]
        # A span is a log's first and last Unix time, or None if it has no rows.
        other_times = [time for other in same_sensors for time in other.span or ()]
        if not other_times or not log.span or not _is_much_shorter(log, same_sensors):
            continue
        start, end = log.span
        if min(other_times) - _MONTH_SECONDS <= start and end <= max(other_times) + _MONTH_SECONDS:
            options = _sheet_options([other for other, _ in timed_logs if other.file == log.file])
            advice = f"Choose the sheets with {options}" if options else "Leave it out"
            raise UserError(
                f"{log.name} has only dates, and looks like a summary of {same_sensors[0].name}. "
                f"{advice} or join them with --average-repeats"
            )


def _is_much_shorter(table: TableSummary, others: list[TableSummary]) -> bool:
    """Return whether a table has fewer than half as many rows as the others together."""
    return 2 * table.rows < sum(other.rows for other in others)


def _sheet_options(tables: list[TableSummary]) -> str:
    """Return the `--sheet` options that choose those tables."""
    names = dict.fromkeys(table.sheet for table in tables if table.sheet)
    return " ".join(f"--sheet {shlex.quote(name)}" for name in names)
