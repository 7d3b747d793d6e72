"""Reads the field's mean as a surface, from a table of points or from a GeoTIFF.

A surface gives a value at any point, by interpolation. In `deployment.toml`, the user names its
file like this: mean = { file = "mean.csv", column = "temp" }. The column is optional. For a
GeoTIFF, it names a band. The readers of covariates share the public functions here.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fieldbit.deployment import rasters
from fieldbit.deployment.sites.columns import read_numbers
from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.points import PointRows
from fieldbit.tabular import headers
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.model.means import MeanFile, Surface

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_MAX_PIXELS = 1_000_000  # a finer raster is averaged down
_COARSE_CELLS = 60  # along each side of the grid


def read_mean(
    folder: Path, mean_file: MeanFile, coordinates: str, crs: str | None, grid: Grid
) -> Surface:
    """Return the surface in the file that `field.mean` names.

    `folder`, `coordinates`, `crs` and `grid` are the deployment's. Raise UserError if the surface
    does not overlap the grid.
    """
    path = folder / mean_file.file
    if not path.is_file():
        raise UserError(f"field.mean: {path} does not exist; the name is relative to {folder}.")
    if rasters.is_geotiff(path):
        surface = _read_geotiff(path, mean_file.column, coordinates, crs)
    else:
        surface = _read_table(path, mean_file.column, coordinates, crs)
    # A surface has values everywhere, since it repeats the values at its edge. So without this
    # check, a file for another region would go unnoticed.
    if not surface.overlaps(coarse_points(grid)):
        raise another_region_error(path)
    return surface


def coarse_points(grid: Grid) -> Array:
    """Return a few thousand points, (n, 2), that are spread evenly over a grid of any size."""
    return grid.model_copy(update={"nx": _COARSE_CELLS, "ny": _COARSE_CELLS}).points()


def another_region_error(path: Path) -> UserError:
    """Return the error for a file that is nowhere near the grid."""
    return UserError(
        f"{path} lies wholly outside field.grid; is it in other coordinates, or are x and y "
        "swapped?"
    )


def _read_table(path: Path, column_name: str | None, coordinates: str, crs: str | None) -> Surface:
    """Return the surface through a table's points. Rows with no number are left out."""
    points = read_point_file(path, ReadOptions())
    xy = points.xy(coordinates, crs)
    column = _find_value_column(points, column_name)
    [values] = read_numbers(points, [column])
    has_value = ~np.isnan(values)
    if not has_value.any():
        table = points.table
        raise UserError(f"{table.name}: the column {table.header[column]!r} holds no numbers.")
    warn_of_missing_cells(points, column, values, "the mean")
    return surface_through(xy[has_value], values[has_value])


def _find_value_column(points: PointRows, column_name: str | None) -> int:
    """Return the column that holds the mean, or raise UserError if that is not clear.

    It is the column that the user named; or else the only column other than the coordinates and
    ids; or else the column named "mean" or "value".
    """
    table = points.table
    header = table.header
    id_column = headers.first_matching(header, headers.SENSOR_COLUMN_NAMES)
    excluded = {*points.xy_columns, id_column}
    candidates = [column for column, name in enumerate(header) if name and column not in excluded]
    if column_name:
        # `option` is what an error tells the user to write. Here that is the TOML key.
        value_column = table.find_column(column_name, option="column =")
    elif len(candidates) == 1:
        value_column = candidates[0]
    else:
        value_column = headers.first_matching(header, ("mean", "value"))
    if value_column is None:
        choices = ", ".join(repr(header[column]) for column in candidates)
        raise UserError(
            f"{table.name}: say which column holds the mean, like mean = {{ file = "
            f'"{table.file.path.name}", column = "NAME" }}, with one of '
            f"{choices or 'a column that you add'}."
        )
    return value_column


def warn_of_missing_cells(points: PointRows, column: int, values: Array, quantity: str) -> None:
    """Warn if any of a column's `values` is NaN. `quantity` says what the column holds."""
    is_missing = np.isnan(values)
    if is_missing.any():
        first = int(is_missing.argmax())
        message = (
            f"{points.row_labels[first]}: {points.rows[first][column]!r} is no number; {quantity} "
            f"is interpolated there, as in {is_missing.sum():,} rows in all."
        )
        warnings.warn(message, Notice, stacklevel=1)


def surface_through(xy: Array, values: Array) -> Surface:
    """Return the surface through these values: gridded if the points fill a grid, else scattered.

    `xy` has shape (points, 2), and `values` has shape (points,). The points are sorted, and values
    at the same point are averaged, so the order of the points does not matter.
    """
    distinct_xy, point_indices = np.unique(xy, axis=0, return_inverse=True)
    point_indices = point_indices.ravel()
    means = np.bincount(point_indices, weights=values) / np.bincount(point_indices)
    x, y = distinct_xy.T
    x_axis, y_axis = np.unique(x), np.unique(y)
    nx, ny = len(x_axis), len(y_axis)
    fills_a_grid = nx > 1 and ny > 1 and len(distinct_xy) == nx * ny
    if fills_a_grid:
        # The points are sorted by x and then by y, and a gridded surface has shape (ny, nx).
        return Surface.from_arrays(x_axis, y_axis, means.reshape(nx, ny).T)
    return Surface.from_arrays(x, y, means)


def _read_geotiff(path: Path, band_name: str | None, coordinates: str, crs: str | None) -> Surface:
    """Return one band of a GeoTIFF as a gridded surface, with no gaps.

    The pixels are not reprojected. If the deployment has another coordinate system, the surface
    records both systems. Each point is then transformed to the raster's system when it is needed.
    """
    with rasters.open_geotiff(path) as raster:
        from rasterio.windows import Window

        values = _read_downsampled(raster, _find_band(raster, band_name, path))
        if not np.isfinite(values).any():
            raise UserError(f"{path} has no values; every pixel is marked as missing.")
        whole = Window(0, 0, raster.width, raster.height)
        crs_pair = rasters.crs_pair(raster, coordinates, crs, path)
        return rasters.pixels_as_surface(raster, whole, rasters.fill_gaps(values), crs_pair)


def _find_band(raster: "DatasetReader", band_name: str | None, path: Path) -> int:
    """Return the number of the named band, or of the only band. Bands are counted from 1.

    A band's name is its description, or its number if it has none.
    """
    names = [
        description or str(number) for number, description in enumerate(raster.descriptions, 1)
    ]
    if band_name in names:
        return names.index(band_name) + 1
    if band_name is None and len(names) == 1:
        return 1
    raise UserError(
        f'{path}: say which band holds the mean, like mean = {{ file = "{path.name}", column = '
        f'"{names[0]}" }}, with one of {", ".join(names)}.'
    )


def _read_downsampled(raster: "DatasetReader", band: int) -> Array:
    """Return a band averaged down to _MAX_PIXELS, with its scale and offset applied.

    Missing pixels are NaN.
    """
    from rasterio.enums import Resampling

    zoom = min(1, (_MAX_PIXELS / (raster.height * raster.width)) ** 0.5)  # the factor on each side
    shape = tuple(max(2, int(side * zoom)) for side in raster.shape)
    masked = raster.read(band, out_shape=shape, masked=True, resampling=Resampling.average)
    return rasters.in_band_unit(raster, band, masked.astype(float).filled(np.nan))
