"""Reads the further columns of a table of places: those beside its ids and its coordinates."""

from collections.abc import Sequence

import numpy as np

from fieldbit.deployment.sites.point_tables import X_HEADERS, Y_HEADERS
from fieldbit.deployment.sites.points import PointRows
from fieldbit.tabular import headers
from fieldbit.tabular.parsing.numbers import SENTINELS, NumberParser, apply_thousands_marks
from fieldbit_codegen.model.base import Array

# The names of columns that say which place a row is, or where it is. A GIS adds the last two.
_IDENTIFYING_HEADERS = (
    *headers.SENSOR_COLUMN_NAMES,
    *X_HEADERS,
    *Y_HEADERS,
    *("place", "profile", "dev eui", "fid", "objectid"),
)


def further_columns(points: PointRows) -> list[int]:
    """Return the named columns that hold neither ids nor coordinates."""
    header = points.table.header
    identifying = set(points.xy_columns)
    for name in (*_IDENTIFYING_HEADERS, points.options.station_column or ""):
        identifying.update(headers.matching(header, name)[:1])
    return [column for column, name in enumerate(header) if name and column not in identifying]


def is_numeric(points: PointRows, column: int) -> bool:
    """Return whether a column has more numbers than texts. Missing values count as neither."""
    parsed = NumberParser().parse([row[column] for row in points.rows])
    return bool(_is_number(parsed.values).sum() > parsed.unreadable.sum())


def read_numbers(points: PointRows, columns: Sequence[int]) -> Array:
    """Return the numbers in some columns, with the shape (columns, rows).

    A cell that is no number gives NaN, and so does a mark like -9999.
    """
    table = points.table
    # One parser reads all the columns, so that any of them can show which mark is the decimal one.
    parser = NumberParser()
    parsed = [parser.parse([row[column] for row in points.rows]) for column in columns]
    # "1,234" was read as 1.234. Make it 1234 if the table shows that its comma marks thousands.
    thousands_marks = []
    if table.may_have_thousands_marks:
        fallback = _decimal_mark_of_coordinates(points)
        thousands_marks = parser.thousands_marks(table, fallback, option_is_binding=False)
    values = np.array(
        [apply_thousands_marks(one.values, one.ambiguous_mark, thousands_marks) for one in parsed]
    )
    return np.where(_is_number(values), values, np.nan)


def _decimal_mark_of_coordinates(points: PointRows) -> str | None:
    """Return the decimal mark that a table's coordinates prove, or None if they prove none."""
    parser = NumberParser()
    for column in points.xy_columns:
        parser.parse([row[column] for row in points.rows])
    return parser.proven_decimal_mark


def _is_number(values: Array) -> np.ndarray:
    return np.isfinite(values) & ~np.isin(values, SENTINELS)
