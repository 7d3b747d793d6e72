"""Reads each numeric column of a table of places as a covariate.

The table's rows are placed by their coordinates, or else by the ids of the deployment's sensors.
"""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.covariate_rasters import MAX_PIXELS
from fieldbit.deployment.sites.columns import further_columns, is_numeric, read_numbers
from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.point_tables import read_id_table, with_other_advice
from fieldbit.deployment.sites.points import PointRows
from fieldbit.deployment.sites.read import read_ids
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, some_names
from fieldbit.deployment.surfaces import (
    another_region_error,
    coarse_points,
    surface_through,
    warn_of_missing_cells,
)
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.sources import UnusableFile
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.covariates import Covariate
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.model.means import Surface, interpolator

MAX_PLACES = MAX_PIXELS // 3  # a place takes three numbers, and a pixel one
_MARGIN = 0.1  # around the grid and the sites, as a share of their width and height


def read_table_covariates(path: Path, layout: FieldLayout, sites: Sites) -> list[Covariate]:
    """Return a covariate for each numeric column, not yet measured at the sites.

    Raise UserError if there is no such column, or if the table is of another region.
    """
    points, xy = _read_placed_rows(path, layout, sites)
    header = points.table.header
    columns = _numeric_columns(points)
    wanted = np.r_[coarse_points(layout.grid), sites.xy]
    if not Surface.from_arrays(xy[:, 0], xy[:, 1], np.zeros(len(xy))).overlaps(wanted):
        raise another_region_error(path)

    covariates, is_resampled = [], False
    for column, values in zip(columns, read_numbers(points, columns), strict=True):
        warn_of_missing_cells(points, column, values, repr(header[column]))
        has_value = ~np.isnan(values)
        surface = surface_through(xy[has_value], values[has_value])
        covariate = Covariate(name=header[column], surface=surface)
        if len(surface.arrays()[2]) > (MAX_PIXELS if surface.gridded else MAX_PLACES):
            covariate, is_resampled = _resampled(covariate, wanted, sites.xy), True
        covariates.append(covariate)
    if is_resampled:
        message = (
            f"{points.table.name} has too many places to keep, so it is resampled to "
            f"{MAX_PIXELS:,} points around field.grid. The sites keep their own values."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return covariates


def _read_placed_rows(path: Path, layout: FieldLayout, sites: Sites) -> tuple[PointRows, Array]:
    """Return a table's rows, and their (n, 2) points in the deployment's coordinates."""
    try:
        points = read_point_file(path, ReadOptions())
    except UnusableFile as without_coordinates:
        rows_with_ids = read_id_table(path, ReadOptions())
        if rows_with_ids is None:
            advice = "name them so, or give a column `id` with the sensors' ids"
            raise with_other_advice(without_coordinates, advice) from None
        return _placed_by_id(rows_with_ids, sites)
    return points, points.xy(layout.coordinates, layout.crs)


def _placed_by_id(points: PointRows, sites: Sites) -> tuple[PointRows, Array]:
    """Return the rows whose ids are sensors', and those sensors' sites. Warn of any others."""
    ids, table_name = read_ids(points), points.table.name
    assert ids is not None
    is_sensor = np.array([name in sites.index for name in ids])
    if not is_sensor.any():
        raise UserError(
            f"{table_name} has no columns named x and y, or lon and lat, and none of its ids is in "
            f"{SENSORS_FILE}; add the coordinates, or use ids like {sites.ids[0]!r}."
        )
    if not is_sensor.all():
        message = (
            f"{table_name} has no coordinates, so ids that are not in {SENSORS_FILE} are left "
            f"out: {some_names(ids, ~is_sensor)}."
        )
        warnings.warn(message, Notice, stacklevel=1)
    lacks_row = ~np.isin(sites.ids, ids)
    if lacks_row.any():
        message = (
            f"{table_name} has no row for {some_names(sites.ids, lacks_row)}; the covariates are "
            "interpolated there."
        )
        warnings.warn(message, Notice, stacklevel=1)
    kept = np.flatnonzero(is_sensor)
    rows, labels = [points.rows[row] for row in kept], [points.row_labels[row] for row in kept]
    positions = [sites.index[ids[row]] for row in kept]
    return replace(points, rows=rows, row_labels=labels), sites.xy[positions]


def _numeric_columns(points: PointRows) -> list[int]:
    """Return the columns of numbers, and warn of the others. Raise UserError if there is none."""
    table = points.table
    further = further_columns(points)
    numeric = [column for column in further if is_numeric(points, column)]
    if not numeric:
        raise table.missing_error(
            "no column of numbers beside its ids and coordinates", "add one for each covariate"
        )
    left_out = [repr(table.header[column]) for column in further if column not in numeric]
    if left_out:
        message = (
            f"{table.name}: columns of text, or with no values, are left out: "
            f"{', '.join(left_out)}. To use a class such as forest, give it a column of 0 and 1."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return numeric


def _resampled(covariate: Covariate, wanted: Array, sites: Array) -> Covariate:
    """Return a covariate on a grid of MAX_PIXELS around the `wanted` points, and unknown beyond.

    The sites keep the values that they had. Both arrays of points are (n, 2).
    """
    margin = _MARGIN * np.ptp(wanted, axis=0)
    x_low, y_low = (wanted.min(axis=0) - margin).tolist()
    x_high, y_high = (wanted.max(axis=0) + margin).tolist()
    side = math.isqrt(MAX_PIXELS)
    grid = Grid(x=(x_low, x_high), y=(y_low, y_high), nx=side, ny=side)
    value_at = interpolator(covariate.surface)  # not cached, since the surface is large
    return Covariate(
        name=covariate.name,
        surface=Surface.from_arrays(*grid.axes(), value_at(grid.points()).reshape(side, side)),
        bounds=(x_low, y_low, x_high, y_high),
        site_values=Surface.from_arrays(sites[:, 0], sites[:, 1], value_at(sites)),
    )
