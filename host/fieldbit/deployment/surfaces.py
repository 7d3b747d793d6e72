"""Reads a field's mean from a CSV or a GeoTIFF."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fieldbit.deployment.sites.points import Places, read_places
from fieldbit.tabular import headers
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.parsing.numbers import SENTINELS, Numbers, with_thousands
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid
from fieldbit_codegen.model.means import MeanFile, Surface

MOST_PIXELS = 1_000_000  # a finer raster is averaged down


def read_mean(
    folder: Path, named: MeanFile, coordinates: str, crs: str | None, grid: Grid
) -> Surface:
    """`coordinates`, `crs` and `grid` are the deployment's."""
    path = folder / named.file
    if not path.is_file():
        raise UserError(f"field.mean: {path} does not exist; the name is relative to {folder}.")
    if path.suffix.lower() in (".tif", ".tiff"):
        surface = _from_raster(path, named.column, "EPSG:4326" if coordinates == "lonlat" else crs)
    else:
        surface = _from_table(path, named.column, coordinates, crs)
    # Beyond its edge a surface stays level, which would hide a file of another place.
    if not surface.reaches(grid.model_copy(update={"nx": 30, "ny": 30}).points()):
        raise UserError(
            f"{path} lies wholly outside field.grid; is it in other coordinates, or are x and y "
            "swapped?"
        )
    return surface


def _from_table(path: Path, column: str | None, coordinates: str, crs: str | None) -> Surface:
    places = read_places(path, ReadOptions())
    table, rows, xy = places.table, places.rows, places.xy(coordinates, crs)
    at = _value_column(places, column)
    numbers = Numbers()
    parsed = numbers.parse([row[at] for row in rows])
    marks = numbers.thousands_marks(table, None) if table.thousands else []
    values = with_thousands(parsed.values, parsed.doubt, marks)
    known = np.isfinite(values) & ~np.isin(values, SENTINELS)
    if not known.any():
        raise UserError(f"{table.name}: the column {table.header[at]!r} holds no numbers.")
    if not known.all():
        first = int(known.argmin())
        message = (
            f"{places.labels[first]}: {rows[first][at]!r} is no number; the mean is interpolated "
            f"there, as in {(~known).sum():,} rows in all."
        )
        warnings.warn(message, Notice, 1)
    # Sorted, and with repeats averaged, so that the rows' order never matters.
    points, point = np.unique(xy[known], axis=0, return_inverse=True)
    means = np.bincount(point.ravel(), values[known]) / np.bincount(point.ravel())
    xs, ys = np.unique(points[:, 0]), np.unique(points[:, 1])
    if min(len(xs), len(ys)) > 1 and len(points) == len(xs) * len(ys):
        return Surface.of(xs, ys, means.reshape(len(xs), len(ys)).T)
    return Surface.of(points[:, 0], points[:, 1], means)


def _value_column(places: Places, name: str | None) -> int:
    table, header = places.table, places.table.header
    taken = {*places.columns, headers.first_of(header, headers.STATION)}
    others = [index for index, cell in enumerate(header) if cell and index not in taken]
    if name:
        found = table.only(name, "column =")
    else:
        found = others[0] if len(others) == 1 else headers.first_of(header, ("mean", "value"))
    if found is None:
        choice = ", ".join(repr(header[index]) for index in others) or "a column that you add"
        raise UserError(
            f"{table.name}: say which column holds the mean, like mean = {{ file = "
            f'"{table.file.path.name}", column = "NAME" }}, with one of {choice}.'
        )
    return found


def _from_raster(path: Path, band_name: str | None, crs: str | None) -> Surface:
    try:
        import rasterio
    except ImportError:
        raise UserError(f"{path} needs the `geotiff` extra: pip install rasterio.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as raster:
                xs, ys, values = _pixels(raster, _band(raster, band_name, path), path)
                own = raster.crs
    except rasterio.errors.NotGeoreferencedWarning:
        raise UserError(
            f"{path} is a picture with no coordinates; export it as a GeoTIFF."
        ) from None
    except rasterio.errors.RasterioError as error:
        raise UserError(f"{path} cannot be read as a GeoTIFF: {error}") from None
    if own and not crs and own.is_geographic:
        raise UserError(
            f"{path} is in degrees, and the field has no place on earth; set field.crs."
        )
    differs = own and crs and own != rasterio.CRS.from_user_input(crs)
    return Surface.of(xs, ys, values, (crs, own.to_wkt()) if crs and differs else None)


def _band(raster: Any, name: str | None, path: Path) -> int:
    names = [own or str(number) for number, own in enumerate(raster.descriptions, 1)]
    if name in names:
        return names.index(name) + 1
    if name is None and len(names) == 1:
        return 1
    raise UserError(
        f'{path}: say which band holds the mean, like mean = {{ file = "{path.name}", column = '
        f'"{names[0]}" }}, with one of {", ".join(names)}.'
    )


def _pixels(raster: Any, band: int, path: Path) -> tuple[Array, Array, Array]:
    """The pixels' centres along each axis, ascending, and their values with no gaps."""
    from rasterio.enums import Resampling
    from scipy import ndimage

    transform = raster.transform
    if transform.b or transform.d or min(raster.shape) < 2:
        raise UserError(f"{path} must have north up, and at least 2 × 2 pixels; export it again.")
    shrink = min(1, (MOST_PIXELS / (raster.height * raster.width)) ** 0.5)
    ny, nx = (max(2, int(side * shrink)) for side in raster.shape)
    masked = raster.read(band, out_shape=(ny, nx), masked=True, resampling=Resampling.average)
    values = (
        masked.astype(float).filled(np.nan) * raster.scales[band - 1] + raster.offsets[band - 1]
    )
    gaps = ~np.isfinite(values)
    if gaps.all():
        raise UserError(f"{path} has no values; every pixel is marked as missing.")
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)
    xs = transform.c + transform.a * (np.arange(nx) + 0.5) * raster.width / nx
    ys = transform.f + transform.e * (np.arange(ny) + 0.5) * raster.height / ny
    return np.sort(xs), np.sort(ys), values[tuple(nearest)][np.argsort(ys)][:, np.argsort(xs)]
