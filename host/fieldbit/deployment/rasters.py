"""Opens a user's GeoTIFF, for the field's mean or for covariates, and places its pixels."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.means import Surface

if TYPE_CHECKING:
    from rasterio.io import DatasetReader
    from rasterio.windows import Window

CrsPair = tuple[str, str] | None  # the deployment's system and the raster's, if they differ


def is_geotiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


@contextmanager
def open_geotiff(path: Path) -> Iterator["DatasetReader"]:
    """Open a GeoTIFF that has north up. Raise UserError if it cannot be opened or read."""
    try:
        import rasterio
    except ImportError:
        raise UserError(f"{path} needs the `geotiff` extra: pip install rasterio.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as raster:
                is_rotated = raster.transform.b or raster.transform.d
                if is_rotated or min(raster.shape) < 2:
                    raise UserError(
                        f"{path} must have north up, and at least 2 × 2 pixels; export it again."
                    )
                yield raster
    except rasterio.errors.NotGeoreferencedWarning:
        raise UserError(
            f"{path} is a picture with no coordinates; export it as a GeoTIFF."
        ) from None
    except rasterio.errors.RasterioError as error:
        raise UserError(f"{path} cannot be read as a GeoTIFF: {error}") from None


def crs_pair(raster: "DatasetReader", coordinates: str, crs: str | None, path: Path) -> CrsPair:
    """Return the deployment's coordinate system and the raster's, or None if they are the same.

    `coordinates` and `crs` are the deployment's. If either side names no system, the two are taken
    to be the same.
    """
    import rasterio

    deployment_crs = "EPSG:4326" if coordinates == "lonlat" else crs
    if not raster.crs:
        return None
    if not deployment_crs and raster.crs.is_geographic:
        raise UserError(
            f"{path} is in degrees, and the field has no place on earth; set field.crs."
        )
    if deployment_crs and raster.crs != rasterio.CRS.from_user_input(deployment_crs):
        return deployment_crs, raster.crs.to_wkt()
    return None


def in_band_unit(raster: "DatasetReader", band: int, stored: Array) -> Array:
    """Return a band's stored numbers with its scale and offset applied. Bands count from 1."""
    return stored * raster.scales[band - 1] + raster.offsets[band - 1]


def pixels_as_surface(
    raster: "DatasetReader", part: "Window", values: Array, crs: CrsPair
) -> Surface:
    """Return the gridded surface through the centres of some pixels, which are not reprojected.

    `values` covers `part` of the raster, in the file's order. It may be coarser than the file.
    """
    # From a pixel's column and row: x = a * column + c, and y = e * row + f. Either step, a or e,
    # may be negative.
    affine = raster.transform
    ny, nx = values.shape
    x_origin = affine.c + affine.a * part.col_off
    y_origin = affine.f + affine.e * part.row_off
    # One of these pixels is as wide as `part.width / nx` of the file's own pixels.
    x = x_origin + affine.a * (np.arange(nx) + 0.5) * part.width / nx
    y = y_origin + affine.e * (np.arange(ny) + 0.5) * part.height / ny
    x_order, y_order = np.argsort(x), np.argsort(y)
    return Surface.from_arrays(x[x_order], y[y_order], values[y_order][:, x_order], crs)


def fill_gaps(values: Array, max_distance: float = np.inf) -> Array:
    """Return the pixels with each missing value replaced by that of the nearest known pixel.

    A pixel that is more than `max_distance` pixels from any known one is NaN.
    """
    from scipy import ndimage

    distance, (nearest_rows, nearest_columns) = ndimage.distance_transform_edt(
        ~np.isfinite(values), return_indices=True
    )
    return np.where(distance <= max_distance, values[nearest_rows, nearest_columns], np.nan)
