"""Works out where a table keeps its values. There are three layouts:

- Long: a column for each quantity, as in "time,sensor,Temp". The sensor may also be in a label.
- Wide: a column for each sensor, as in "time,S1,S2".
- Melted: a row for each quantity, as in "time,sensor,variable,value".

A *role* is what a column of numbers is read as: "value" (the readings) or "truth". A *label* is a
text outside the rows, such as a title or the file's name.
"""

import difflib
import re
import shlex
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fieldbit.logs.layout.sensor_ids import UNKNOWN_SENSOR, SensorIds
from fieldbit.logs.layout.sensor_source import SensorFinder, SensorSource
from fieldbit.logs.layout.visits import PlaceColumns, Visits, find_place_columns
from fieldbit.logs.layout.wide import WideLayoutFinder, is_column_number
from fieldbit.logs.times.columns import TimeColumns
from fieldbit.logs.times.detect import differing_time_columns, find_time_columns, has_time_name
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row, factorize
from fieldbit.tabular.header_search import SURE_RANK
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import matches_file, parse_rule
from fieldbit.tabular.sources import File, MatchLevel, UnusableFile
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError

ROLES = ("value", "truth")  # what a column of numbers may be read as
# The names of a melted table's columns.
QUANTITY_COLUMN_NAMES = ("variable", "parameter", "field", "measurement", "quantity", "metric")
NUMBER_COLUMN_NAMES = ("value", "reading")
_MAX_CELLS_SEARCHED_FOR_IDS = 50  # in each row that may be the header
_MAX_LAYERS = 12
_MIN_LAYER_CHANGE_SHARE = 0.9  # of the rows, in which a layer differs from the row before


@dataclass(frozen=True)
class ColumnMapping:
    """The columns of the value and the truth, for one sensor or for all in a column of ids."""

    value: int | None
    truth: int | None
    sensor: int = UNKNOWN_SENSOR  # which is unknown if each row names its own
    quantity: str = ""  # in a melted table, only the rows of this quantity are read

    def column(self, role: str) -> int | None:
        """Return the column for "value" or for "truth"."""
        return self.value if role == "value" else self.truth


@dataclass(frozen=True)
class Layout:
    """Where a table keeps its times, values and sensors."""

    times: TimeColumns
    mappings: list[ColumnMapping]  # one; or one for each sensor if wide, or each role if melted
    sensor_source: SensorSource
    quantity_columns: list[int] = field(default_factory=list)  # empty unless it is read as melted
    constant_columns: list[int] = field(default_factory=list)  # a sensor's rows must agree in these
    place_columns: PlaceColumns | None = None  # if rows may be from named places


class _MeltedColumns(NamedTuple):
    """The columns that may name each row's quantity in a melted table, and that of its number."""

    quantity_columns: list[int]
    number_column: int


@dataclass(frozen=True)
class ReadRequest:
    """What the user asked to read from the logs, and how."""

    value: str  # a column's name or number, or a quantity
    truth: str | None
    sensor_ids: SensorIds
    options: ReadOptions
    per_file_names: frozenset[str] = frozenset()  # the options that `--per-file` has set
    visits: Visits | None = None  # given if the values are references
    is_truth_optional: bool = False  # true if other files have the truth's column

    @property
    def quantities(self) -> dict[str, str]:
        """The user's name for the value, and for the truth if there is one, by role."""
        return {"value": self.value, "truth": self.truth} if self.truth else {"value": self.value}

    def for_file(self, file: File, sheet: str = "") -> "ReadRequest":
        """Return the request with the `--per-file` rules for that file or sheet applied in turn."""
        overrides = {}
        for rule in map(parse_rule, self.options.per_file):
            if matches_file(rule.pattern, file.path, sheet):
                overrides.update(rule.options)
        if self.visits and "truth" in overrides:  # for references, the two options are one
            overrides["value"] = overrides.pop("truth")
        per_file_names = frozenset(overrides)
        # The value and the truth are fields of the request. The other overrides are ReadOptions.
        value = overrides.pop("value", self.value)
        truth = overrides.pop("truth", self.truth)
        if truth and not self.truth:
            raise UserError("--truth within --per-file needs a --truth for the other files too.")
        options = replace(self.options, **overrides)
        return replace(
            self, value=value, truth=truth, options=options, per_file_names=per_file_names
        )

    def is_binding(self, option: str, table: Table) -> bool:
        """Return whether an option was meant for this very table, and so overrules its contents.

        That is so if `--per-file` set the option, or if the option was typed for a command that
        reads only this table. `option` is a name like "date_order".
        """
        # A general option applies to other tables too, or was saved in deployment.toml.
        is_general = table.file.shares_options or option in self.options.saved_names
        return option in self.per_file_names or not is_general

    def header_rank(self, row: Row) -> int:
        """Return how much a row looks like a log's header. A higher rank is more alike.

        The rank depends on what the row names. SURE_RANK is 4, and a row that reaches it has all
        the columns that a log needs.

        - 6: the quantity and a time, as in "time,Temp".
        - 5: sensors and a time, as in "time,S1,S2".
        - 3: only the quantity.
        - 2: only a time.
        - 1: only sensors.
        - 0: none of these.
        """
        names = [name for name in self.quantities.values() if not is_column_number(name)]
        if self.visits and self.visits.truth_column:
            names.append(self.visits.truth_column)
        has_quantity = _melted_columns(row) or any(headers.matching(row, name) for name in names)
        time_names = [name for name in self.options.time_column if not is_column_number(name)]
        has_time = has_time_name(row) or headers.first_matching(row, time_names) is not None
        if has_quantity:
            return SURE_RANK + 2 if has_time else SURE_RANK - 1

        cells = row[:_MAX_CELLS_SEARCHED_FOR_IDS]
        if is_column_number(self.value):
            # With `--value 3` the table is not wide, so other ids in the row are no evidence. Only
            # a cell "3" counts, since it may be the column of a sensor with that id.
            cells = [cell for cell in cells if cell == self.value]
        if any(map(self.sensor_ids.in_header, cells)):
            return SURE_RANK + 1 if has_time else 1
        return 2 if has_time else 0

    def row_filters(self, table: Table) -> dict[int, list[str]]:
        """Return the cells that `--where` accepts, for each of its columns that this table has."""
        filters: dict[int, list[str]] = {}
        for text in self.options.where:
            name, equals_sign, cell = text.partition("=")
            if not equals_sign:
                raise UserError(f"--where {text} needs a column and a value, like depth=10.")
            if (column := table.find_column(name, "--where")) is not None:
                filters.setdefault(column, []).append(cell)
        return filters


def detect_layout(table: Table, request: ReadRequest) -> Layout:
    """Return the table's layout. Raise UnusableFile if it lacks the values or the times."""
    # For each role, the columns that match the name that the user gave.
    matches_by_role = {role: table.matching(name) for role, name in request.quantities.items()}
    # The matching columns of both roles together.
    value_columns = [column for columns in matches_by_role.values() for column in columns]
    _check_no_side_by_side_blocks(table, request.sensor_ids, matches_by_role["value"])
    times = find_time_columns(table, request.options.time_column, value_columns)
    time_columns = list(times.parts.values()) if times else []
    sensor_finder = SensorFinder(table, request.sensor_ids, request.options)

    # `wide_columns` has each sensor's column for each role, and is empty unless the table is wide.
    # `melted` is None unless the header is that of a melted table.
    wide_columns = WideLayoutFinder(sensor_finder, request.quantities).find(
        matches_by_role, time_columns
    )
    melted = _melted_columns(table.header)
    if table.format.sensor_names_quantity and not value_columns:
        # Home Assistant's first columns are "entity_id", which names the quantity, and "state".
        melted = _MeltedColumns(quantity_columns=[0], number_column=1)
    if not wide_columns and not value_columns and not melted:
        flag = request.visits.value_option if request.visits else "--value"
        raise _no_value_error(table, request.value, flag)
    if not times:
        advice = "name it or them with --time-column"
        raise table.missing_error("no column of dates and times", advice, MatchLevel.VALUES)

    if wide_columns:
        mappings = [
            ColumnMapping(columns.get("value"), columns.get("truth"), sensor)
            for sensor, columns in sorted(wide_columns.items())
        ]
        return Layout(times, mappings, SensorSource("its columns' names"))

    # In a melted table, both roles read the same column of numbers, but from different rows.
    if melted and not value_columns:
        quantity_columns = melted.quantity_columns
        sensor_source = sensor_finder.find(time_columns, value_column=None)
        mappings = [
            ColumnMapping(
                value=melted.number_column,
                truth=None,
                sensor=sensor_source.sensor,
                quantity=request.value,
            )
        ]
        if request.truth:
            mappings.append(
                ColumnMapping(
                    value=None,
                    truth=melted.number_column,
                    sensor=sensor_source.sensor,
                    quantity=request.truth,
                )
            )
    else:  # the long layout
        quantity_columns = []
        value = table.find_column(request.value, "--value")
        truth = table.find_column(request.truth, "--truth") if request.truth else None
        places = None
        if request.visits:
            sensor_finder, places = _prepare_for_visits(sensor_finder, request)
        if places:
            id_column = places.name if places.sensor is None else places.sensor
            source = SensorSource(f"column {table.label(id_column)}", column=id_column)
            constants = _constant_columns(table, value_columns, melted, source)
            return Layout(times, [ColumnMapping(value, truth)], source, [], constants, places)
        sensor_source = sensor_finder.find([*time_columns, *value_columns], value)
        mappings = [ColumnMapping(value, truth, sensor_source.sensor)]
    constant_columns = _constant_columns(table, value_columns, melted, sensor_source)
    return Layout(times, mappings, sensor_source, quantity_columns, constant_columns)


def _prepare_for_visits(
    finder: SensorFinder, request: ReadRequest
) -> tuple[SensorFinder, PlaceColumns | None]:
    """Return the finder to use for a table of references, and its columns of places if they count.

    They do not count if `--station` gives the table to one sensor. But among several files, a bare
    `--station ID` is meant for the instrument's, and not for a sheet of visits.
    """
    table = finder.table
    places = find_place_columns(finder)
    has_visit_columns = all(headers.matching(table.header, name) for name in ("sensor", "value"))
    overrules_station = bool(places or has_visit_columns) and table.file.shares_options
    if finder.sensor_from_option(has_id_column=overrules_station) is not None:
        return finder, None
    return SensorFinder(table, request.sensor_ids, replace(request.options, station=())), places


def where_option(table: Table, column: int, cell: str) -> str:
    """Return the `--where` option that keeps the rows with that cell in that column."""
    name = table.header[column]
    # Use the column's number if its name would be misread on a command line, or is not unique.
    if not name or "=" in name or name.startswith("-") or table.matching(name) != [column]:
        name = table.column_argument(column).strip("'")  # the whole option is quoted below
    return f"--where {shlex.quote(f'{name}={cell}')}"


def _melted_columns(header: Row) -> _MeltedColumns | None:
    """Return the columns of a melted table, or None if the header is not that of a melted table."""
    columns = [c for name in QUANTITY_COLUMN_NAMES for c in headers.matching(header, name)]
    # If several columns could name the quantity, drop one called "field": beside "variable", it
    # means a piece of land. InfluxDB is the exception, and its names start with "_".
    if len(columns) > 1 and not any(header[column].startswith("_") for column in columns):
        columns = [column for column in columns if headers.words(header[column]) != ["field"]]
    number_column = headers.first_matching(header, NUMBER_COLUMN_NAMES)
    if not columns or number_column is None:
        return None
    return _MeltedColumns(columns, number_column)


def _constant_columns(
    table: Table, value_columns: list[int], melted: _MeltedColumns | None, source: SensorSource
) -> list[int]:
    """Return the columns that must have the same text in all the rows of one sensor.

    A change in a column like "unit" or "depth" would mix two series. `value_columns` are those that
    `--value` and `--truth` match by name or number.
    """
    pattern = table.format.constant_columns
    columns = {
        column
        for column, name in enumerate(table.header)
        if column not in value_columns
        if re.fullmatch(pattern, name, re.IGNORECASE) or _is_layer_column(table, column)
    }
    # If a melted table's column of numbers is read, each series must keep to one quantity.
    if melted and (not value_columns or melted.number_column in value_columns):
        columns.update(melted.quantity_columns)
    # If all rows go to one sensor, as with `--station`, a column of ids must not name several.
    if source.column is not None and source.sensor != UNKNOWN_SENSOR:
        columns.add(source.column)
    return sorted(columns)


def _is_layer_column(table: Table, column: int) -> bool:
    """Return whether a column like "depth" tells series apart, and is not itself a measurement.

    Depths of 10, 30, 10, 30 tell two series apart: there are few values, and they change in nearly
    every row. Depths of 1.52, 1.53, 1.53 are a measurement.
    """
    if not headers.LAYER_COLUMN.fullmatch(table.header[column]):
        return False
    if "_field" in table.header:  # in an export from InfluxDB, such a column is always a tag
        return True
    # `layers` are the distinct texts, and `codes` has each row's index in them.
    codes, layers = factorize(table.first_chunk.column(column))
    has_few_values = len(layers) <= min(len(codes) / 2, _MAX_LAYERS)
    return has_few_values and bool(np.mean(np.diff(codes) != 0) > _MIN_LAYER_CHANGE_SHARE)


def _check_no_side_by_side_blocks(
    table: Table, sensor_ids: SensorIds, value_columns: list[int]
) -> None:
    """Raise UserError if each series has times of its own, as in "time,S1,time,S2".

    `value_columns` are the columns that `--value` matches. If there are none, the series are the
    columns that are named after sensors.
    """
    if len(value_columns) == 1:
        return  # there is only one series
    time_columns = differing_time_columns(table)
    if not time_columns:
        return
    series_columns = value_columns or [
        column
        for column, name in enumerate(table.header)
        if column not in time_columns and sensor_ids.in_header(name)
    ]
    # A block runs from one time column to the next, or to the end of the header.
    blocks = pairwise([*time_columns, len(table.header)])
    if all(any(start < column < end for column in series_columns) for start, end in blocks):
        raise UserError(
            f"{table.name}: the columns {' and '.join(map(table.label, time_columns[:8]))} each "
            "have the times of those after them; put each block on a sheet or in a file of its own."
        )


def _no_value_error(table: Table, value: str, flag: str) -> UnusableFile:
    """Return the error for a table without the value, and suggest a column with a similar name.

    `flag` is the option with which the user names that column.
    """
    wanted = "".join(headers.words(value))
    names = ["".join(headers.unbracketed_words(name)) for name in table.header]
    similar = [name for name in names if wanted in name]
    similar = similar or difflib.get_close_matches(wanted, names, n=1, cutoff=0.6)
    problem = f"no column {value!r}, nor one for each sensor"
    if not similar or not similar[0]:
        return table.missing_error(problem, f"check {flag}")
    column = names.index(similar[0])
    option = f"{flag} {table.column_argument(column)}"
    advice = f"for {table.header[column]!r}, give {option} instead"
    return table.missing_error(problem, advice, hint=table.per_file_hint(option))
