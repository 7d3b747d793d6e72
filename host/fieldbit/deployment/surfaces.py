"""Reads the field's mean as a surface, from a table of points or from a GeoTIFF.

A surface gives a value at any point, by interpolation. In `deployment.toml`, the user names its
file like this: mean = { file = "mean.csv", column = "temp" }. The column is optional. For a
GeoTIFF, it names a band.
"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.points import PointRows
from fieldbit.tabular import headers
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.parsing.numbers import SENTINELS, NumberParser, apply_thousands_marks
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.model.means import MeanFile, Surface

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_MAX_PIXELS = 1_000_000  # a finer raster is averaged down
_OVERLAP_CHECK_CELLS = 30  # along each side of the grid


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
    if path.suffix.lower() in (".tif", ".tiff"):
        deployment_crs = "EPSG:4326" if coordinates == "lonlat" else crs
        surface = _read_geotiff(path, mean_file.column, deployment_crs)
    else:
        surface = _read_table(path, mean_file.column, coordinates, crs)
    # A surface has values everywhere, since it repeats the values at its edge. So without this
    # check, a file for another region would go unnoticed.
    coarse_grid = grid.model_copy(update={"nx": _OVERLAP_CHECK_CELLS, "ny": _OVERLAP_CHECK_CELLS})
    if not surface.overlaps(coarse_grid.points()):
        raise UserError(
            f"{path} lies wholly outside field.grid; is it in other coordinates, or are x and y "
            "swapped?"
        )
    return surface


def _read_table(path: Path, column_name: str | None, coordinates: str, crs: str | None) -> Surface:
    """Return the surface through a table's points. Rows with no number are left out."""
    points = read_point_file(path, ReadOptions())
    xy = points.xy(coordinates, crs)
    values = _read_values(points, _find_value_column(points, column_name))
    has_value = ~np.isnan(values)
    return _surface_through(xy[has_value], values[has_value])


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


def _read_values(points: PointRows, column: int) -> Array:
    """Return a column's numbers, with NaN for any other cell and for marks like -9999.

    Warn if there is such a cell, and raise UserError if there is no number at all.
    """
    table = points.table
    texts = [row[column] for row in points.rows]
    parser = NumberParser()
    parsed = parser.parse(texts)
    # "1,234" was read as 1.234. Make it 1234 if the column shows that its comma marks thousands.
    thousands_marks = (
        parser.thousands_marks(table, decimal_option=None) if table.may_have_thousands_marks else []
    )
    values = apply_thousands_marks(parsed.values, parsed.ambiguous_mark, thousands_marks)
    is_missing = ~np.isfinite(values) | np.isin(values, SENTINELS)
    if is_missing.all():
        raise UserError(f"{table.name}: the column {table.header[column]!r} holds no numbers.")
    if is_missing.any():
        first = int(is_missing.argmax())
        message = (
            f"{points.row_labels[first]}: {texts[first]!r} is no number; the mean is interpolated "
            f"there, as in {is_missing.sum():,} rows in all."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return np.where(is_missing, np.nan, values)


def _surface_through(xy: Array, values: Array) -> Surface:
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


def _read_geotiff(path: Path, band_name: str | None, deployment_crs: str | None) -> Surface:
    """Return one band of a GeoTIFF as a gridded surface.

    The pixels are not reprojected. If the deployment has another coordinate system, the surface
    records both systems. Each point is then transformed to the raster's system when it is needed.
    """
    try:
        import rasterio
    except ImportError:
        raise UserError(f"{path} needs the `geotiff` extra: pip install rasterio.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as raster:
                band = _find_band(raster, band_name, path)
                x_axis, y_axis, values = _read_band(raster, band, path)
                raster_crs = raster.crs
    except rasterio.errors.NotGeoreferencedWarning:
        raise UserError(
            f"{path} is a picture with no coordinates; export it as a GeoTIFF."
        ) from None
    except rasterio.errors.RasterioError as error:
        raise UserError(f"{path} cannot be read as a GeoTIFF: {error}") from None

    if raster_crs and not deployment_crs and raster_crs.is_geographic:
        raise UserError(
            f"{path} is in degrees, and the field has no place on earth; set field.crs."
        )
    if raster_crs and deployment_crs and raster_crs != rasterio.CRS.from_user_input(deployment_crs):
        from_and_to_crs = (deployment_crs, raster_crs.to_wkt())
        return Surface.from_arrays(x_axis, y_axis, values, from_and_to_crs)
    return Surface.from_arrays(x_axis, y_axis, values)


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


def _read_band(raster: "DatasetReader", band: int, path: Path) -> tuple[Array, Array, Array]:
    """Return the x and the y of the pixels' centres, both ascending, and the pixels' values.

    The values have shape (ny, nx), and no gaps.
    """
    # From a pixel's column and row: x = a * column + b * row + c, and y = d * column + e * row + f.
    affine = raster.transform
    is_rotated = affine.b or affine.d
    if is_rotated or min(raster.shape) < 2:
        raise UserError(f"{path} must have north up, and at least 2 × 2 pixels; export it again.")
    values = _read_downsampled(raster, band)
    if not np.isfinite(values).any():
        raise UserError(f"{path} has no values; every pixel is marked as missing.")
    values = _fill_gaps(values)

    ny, nx = values.shape
    x_origin, y_origin = affine.c, affine.f
    x_step, y_step = affine.a, affine.e  # of the file's own pixels; either may be negative
    # After downsampling, one pixel is as wide as `raster.width / nx` of the file's own pixels.
    x = x_origin + x_step * (np.arange(nx) + 0.5) * raster.width / nx
    y = y_origin + y_step * (np.arange(ny) + 0.5) * raster.height / ny
    x_order, y_order = np.argsort(x), np.argsort(y)
    return x[x_order], y[y_order], values[y_order][:, x_order]


def _read_downsampled(raster: "DatasetReader", band: int) -> Array:
    """Return a band averaged down to _MAX_PIXELS, with its scale and offset applied.

    Missing pixels are NaN.
    """
    from rasterio.enums import Resampling

    zoom = min(1, (_MAX_PIXELS / (raster.height * raster.width)) ** 0.5)  # the factor on each side
    shape = tuple(max(2, int(side * zoom)) for side in raster.shape)
    masked = raster.read(band, out_shape=shape, masked=True, resampling=Resampling.average)
    unscaled = masked.astype(float).filled(np.nan)
    return unscaled * raster.scales[band - 1] + raster.offsets[band - 1]


def _fill_gaps(values: Array) -> Array:
    """Return the pixels with each missing value replaced by that of the nearest known pixel."""
    from scipy import ndimage

    nearest_rows, nearest_columns = ndimage.distance_transform_edt(
        ~np.isfinite(values), return_distances=False, return_indices=True
    )
    return values[nearest_rows, nearest_columns]
