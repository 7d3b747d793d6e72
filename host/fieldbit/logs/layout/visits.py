"""What a sheet of visits may have and a logger's file may not: named places, and bare dates.

A *place* is a name with an x and a y. The reader treats each as one more sensor, whose position
comes after those of sensors.csv. A *bare date* is a date with no time of day.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.sites.degrees import LATITUDE_HEADERS, LONGITUDE_HEADERS
from fieldbit.deployment.sites.points import PointRows
from fieldbit.logs.layout.sensor_ids import SensorIds
from fieldbit.logs.layout.sensor_source import SensorFinder
from fieldbit.logs.times.columns import TimeColumns
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, factorize, padded
from fieldbit.tabular.csv_writer import unescape_formula
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.parsing.timestamps import DAY_SECONDS, Timestamps, parse_timestamps
from fieldbit.tabular.table import Table

_NAME_HEADERS = ("name", "place", "place name", "site", "site name", "location")
_X_HEADERS = ("x", *LONGITUDE_HEADERS, "easting")
_Y_HEADERS = ("y", *LATITUDE_HEADERS, "northing")
# A table counts as a regular log if it has this many times, and they are this close together.
_MIN_LOG_TIMES = 8
_MAX_LOG_STEP_SECONDS = DAY_SECONDS / 2


class PlaceColumns(NamedTuple):
    """A table's columns for named places, and its column of sensors' ids if it also has one."""

    name: int
    x: int
    y: int
    sensor: int | None


class Visits:
    """Collects the named places in one command's tables, and says what becomes of bare dates.

    `names` has the sensors' ids, and then each place's name as it is found. A name that comes with
    several coordinates is listed once for each. A row with a bare date is put at noon if
    `keeps_bare_dates`, and is otherwise left out. `truth_column` is read in place of the usual
    column of values in a table that has it, and `has_truth_column` says whether any did.
    `value_option` is the option that errors suggest for naming that column.
    """

    def __init__(
        self,
        sensor_ids: Sequence[str],
        keeps_bare_dates: bool,
        truth_column: str | None = None,
        value_option: str = "--value",
    ) -> None:
        self.value_option = value_option
        self.truth_column, self.has_truth_column = truth_column, False
        self.names = list(sensor_ids)
        self.keeps_bare_dates = keeps_bare_dates
        self._position_by_cells: dict[tuple[str, str, str], int] = {}  # by name, x and y
        self._first_position_by_name: dict[str, int] = {}
        # For each table with places, the first row of each. They are in the order of `names`.
        self._points: list[PointRows] = []

    def value_column(self, table: Table, usual: str) -> str:
        """Return the name of the column that has a table's values."""
        if self.truth_column and table.matching(self.truth_column):
            self.has_truth_column = True
            return self.truth_column
        return usual

    def read_places(
        self,
        table: Table,
        columns: PlaceColumns,
        chunk: Chunk,
        rows: np.ndarray,
        sensor_ids: SensorIds,
        options: ReadOptions,
    ) -> list[int]:
        """Return the position in `names` of each of these rows of a chunk, or UNKNOWN_SENSOR.

        `rows` are indices. A name with no coordinates is a sensor's id, or a place from an earlier
        row.
        """
        if not self._points or self._points[-1].table is not table:
            xy_columns = columns.x, columns.y
            self._points.append(PointRows(table, [], [], options, xy_columns, crs=options.crs))
        points = self._points[-1]

        def position_of(index: int, name: str, x: str, y: str) -> int:
            name = unicodedata.normalize("NFC", unescape_formula(name))
            if not name or not (x or y):
                return self._first_position_by_name.get(name, sensor_ids.lookup(name))
            if (name, x, y) not in self._position_by_cells:
                self._position_by_cells[name, x, y] = len(self.names)
                self._first_position_by_name.setdefault(name, len(self.names))
                self.names.append(name)
                points.rows.append(padded(chunk.row(index), len(table.header)))
                points.row_labels.append(f"{table.name}, line {chunk.lines[index]}")
            return self._position_by_cells[name, x, y]

        cells_by_column = []
        for column in (columns.name, columns.x, columns.y):
            codes, texts = factorize(chunk.column(column))  # each row's index among the texts
            cells_by_column.append([texts[code] for code in codes[rows].tolist()])
        return list(map(position_of, rows.tolist(), *cells_by_column))

    def places_xy(self, coordinates: str, crs: str | None) -> list[list[float]]:
        """Return the x and y of each place, in a deployment's `coordinates` and `crs`.

        Raise UserError, with the line, if any cannot be read.
        """
        tables = (points.xy(coordinates, crs) for points in self._points if points.rows)
        return [xy for table_xy in tables for xy in table_xy.tolist()]


def find_place_columns(finder: SensorFinder) -> PlaceColumns | None:
    """Return a table's columns for named places, or None unless it has a name, an x and a y."""
    table, options = finder.table, finder.options

    def find(chosen: str | None, option: str, usual_names: Sequence[str]) -> int | None:
        if chosen:
            return table.find_column(chosen, option)
        return headers.first_matching(table.header, usual_names)

    x = find(options.x_column, "--x-column", _X_HEADERS)
    y = find(options.y_column, "--y-column", _Y_HEADERS)
    name = headers.first_matching(table.header, _NAME_HEADERS)
    if name is None or x is None or y is None:
        return None
    sensor = find(options.station_column, "--station-column", ["sensor"])
    if sensor is None:
        sensor = next(iter(finder.columns_of_ids(used_columns=[name, x, y])), None)
    return PlaceColumns(name, x, y, None if sensor == name else sensor)


def without_unfitting_options(options: ReadOptions, table: Table) -> ReadOptions:
    """Return the options, without any saved one that names a column which the table lacks.

    Such an option was kept for the loggers' files, and a sheet of visits has columns of its own.
    """
    unsaved = ReadOptions()
    columns_by_option = {
        # "date,time" names two columns.
        "time_column": [name for text in options.time_column for name in text.split(",")],
        "station_column": [options.station_column or ""],
        "where": [text.partition("=")[0] for text in options.where],
    }
    dropped = {
        option: getattr(unsaved, option)
        for option, names in columns_by_option.items()
        if option in options.saved_names and not all(map(table.matching, names))
    }
    return replace(options, **dropped)


def find_bare_dates(chunk: Chunk, columns: TimeColumns, times: Timestamps) -> np.ndarray:
    """Return a mask of the chunk's rows that have a date and no time of day.

    Spreadsheets write midnight as a bare date. So one that falls in step with the rows of a regular
    log is midnight, and is not marked.
    """
    if not times.has_time_of_day:
        return ~times.unreadable
    is_bare = np.zeros(len(chunk), bool)
    if "clock" in columns.parts or "date" not in columns.parts:
        return is_bare  # a row whose clock is empty has no readable time at all

    # `times.local` has a row for each date order. Take the order that fits the most cells.
    local = times.local[np.isnan(times.local).sum(axis=1).argmin()]
    is_midnight = local % DAY_SECONDS == 0
    for index in np.flatnonzero(is_midnight).tolist():
        cell = chunk.row(index)[columns.parts["date"]]
        is_bare[index] = not parse_timestamps([cell]).has_time_of_day

    distinct = np.unique(local[~np.isnan(local)])
    if not is_bare.any() or len(distinct) < _MIN_LOG_TIMES:
        return is_bare
    steps = np.diff(distinct)
    usual_step = np.median(steps)
    if usual_step > _MAX_LOG_STEP_SECONDS:
        return is_bare
    is_usual = np.isclose(steps, usual_step, rtol=0.1)
    in_step = np.r_[distinct[:-1][is_usual], distinct[1:][is_usual]]
    return is_bare & ~np.isin(local, in_step)
