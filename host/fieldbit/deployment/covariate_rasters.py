"""Reads each band of a GeoTIFF as a covariate, cropped and averaged down to a bounded size.

A `part` is a rectangle of the raster's pixels, which rasterio calls a window.
"""

import math
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fieldbit.deployment import rasters
from fieldbit.deployment.surfaces import another_region_error, coarse_points
from fieldbit.tabular.parsing.numbers import SENTINELS
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.covariates import MAX_COVARIATES, Bounds, Covariate
from fieldbit_codegen.model.means import Surface, reproject

if TYPE_CHECKING:
    from rasterio.io import DatasetReader
    from rasterio.windows import Window

MAX_PIXELS = 30_000  # that are kept of each band, which then takes about 320 KB
_MARGIN = 0.1  # around the grid and the sites, as a share of their width and height
_MAX_SAMPLES_PER_SIDE = 8  # a kept pixel is the mean of at most 8 × 8 of the file's
_MAX_FILL_PIXELS = 2  # a missing pixel that is further than this from any value stays unknown
# Marks for a missing pixel that a file may use without saying so. Any huge number is one too.
_UNDECLARED_NODATA, _HUGE = (*SENTINELS, -32768, -32767), 1e30
_DEFAULT_BAND_NAME = re.compile(r"(?i)(?:band|layer|lyr|b)?[ _.]?\d*")  # as in "Band 1"


def read_raster_covariates(path: Path, layout: FieldLayout, sites: Array) -> list[Covariate]:
    """Return a covariate for each band, not yet measured at the (n, 2) sites.

    Raise UserError if the raster has no values near the grid or the sites.
    """
    with rasters.open_geotiff(path) as raster:
        names = _names_by_band(raster, path)
        if len(names) > MAX_COVARIATES:
            raise UserError(
                f"{path} has {len(names)} bands, and a fit takes at most {MAX_COVARIATES} "
                "covariates; export the few that matter most."
            )
        crs = rasters.crs_pair(raster, layout.coordinates, layout.crs, path)
        part = _part_to_keep(raster, reproject(np.r_[coarse_points(layout.grid), sites], crs))
        if part is None:
            raise another_region_error(path)
        covariates, empty_names = [], []
        for band, name in names.items():
            values = _read_averaged(raster, band, part)
            if np.isnan(values).all():
                empty_names.append(name)
                continue
            is_coarser_than_file = values.shape != (part.height, part.width)
            filled = rasters.fill_gaps(values, _MAX_FILL_PIXELS)
            covariate = Covariate(
                name=name,
                surface=rasters.pixels_as_surface(raster, part, filled, crs),
                bounds=_bounds_of(raster, part),
                site_values=_pixels_at(raster, band, sites, crs) if is_coarser_than_file else None,
            )
            covariates.append(covariate)
    if not covariates:
        raise UserError(f"{path} has no values near field.grid; those pixels are all missing.")
    for name in empty_names:
        message = f"{path}: {name!r} has no values near field.grid, and is left out."
        warnings.warn(message, Notice, stacklevel=1)
    return covariates


def _names_by_band(raster: "DatasetReader", path: Path) -> dict[int, str]:
    """Return each band's name by its number, leaving out a band that only marks transparency.

    A band with no description of its own takes the file's name, like "hills" or "hills band 2".
    """
    bands = [band for band in raster.indexes if raster.colorinterp[band - 1].name != "alpha"]
    names = {}
    for band in bands:
        name = (raster.descriptions[band - 1] or "").strip()
        if _DEFAULT_BAND_NAME.fullmatch(name):
            name = path.stem if len(bands) == 1 else f"{path.stem} band {band}"
        names[band] = name
    return names


def _part_to_keep(raster: "DatasetReader", points: Array) -> "Window | None":
    """Return the part around the (n, 2) points, or None if the raster is nowhere near them.

    The points are in the raster's coordinate system. A raster that is small enough is kept whole.
    """
    from rasterio.windows import Window

    pixels = _as_pixels(raster, points[np.isfinite(points).all(axis=1)])
    if not len(pixels):
        return None
    low, high = pixels.min(axis=0), pixels.max(axis=0)
    size = raster.width, raster.height
    if (high < 0).any() or (low > size).any():
        return None
    if raster.width * raster.height <= MAX_PIXELS:
        return Window(0, 0, *size)
    margin = _MARGIN * (high - low) + 2  # two more pixels, so that a part has at least 2 × 2
    start = np.floor(low - margin).clip(0, size).astype(int)
    stop = np.ceil(high + margin).clip(0, size).astype(int)
    return Window(*start.tolist(), *(stop - start).tolist())


def _as_pixels(raster: "DatasetReader", points: Array) -> Array:
    """Return (n, 2) points of the raster's coordinate system as fractional columns and rows."""
    affine = raster.transform
    return (points - (affine.c, affine.f)) / (affine.a, affine.e)


def _bounds_of(raster: "DatasetReader", part: "Window") -> Bounds:
    """Return the outer edges of a part, in the raster's coordinate system."""
    affine = raster.transform
    x = affine.c + affine.a * np.array([part.col_off, part.col_off + part.width])
    y = affine.f + affine.e * np.array([part.row_off, part.row_off + part.height])
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _read_averaged(raster: "DatasetReader", band: int, part: "Window") -> Array:
    """Return a part of a band, averaged down to MAX_PIXELS. Missing pixels are NaN.

    GDAL's own averaging would mix an undeclared mark like -9999 into its neighbours. So this takes
    a finer sample of the file's pixels, removes such marks, and then averages.
    """
    shrink = max(1, math.sqrt(part.width * part.height / MAX_PIXELS))  # the factor on each side
    ny = max(2, int(part.height / shrink))
    nx = max(2, min(int(part.width / shrink), MAX_PIXELS // ny))
    per_side = min(math.ceil(shrink), _MAX_SAMPLES_PER_SIDE)
    sample = raster.read(band, window=part, out_shape=(ny * per_side, nx * per_side), masked=True)
    blocks = np.ma.masked_invalid(_with_nan(sample)).reshape(ny, per_side, nx, per_side)
    return rasters.in_band_unit(raster, band, blocks.mean(axis=(1, 3)).filled(np.nan))


def _pixels_at(
    raster: "DatasetReader", band: int, sites: Array, crs: rasters.CrsPair
) -> Surface | None:
    """Return the value of the file's own pixel under each site, or None if no site has one."""
    from rasterio.windows import Window

    values = np.full(len(sites), np.nan)
    pixels = _as_pixels(raster, reproject(sites, crs))
    is_inside = ((pixels >= 0) & (pixels < (raster.width, raster.height))).all(axis=1)
    for site in np.flatnonzero(is_inside):
        column, row = pixels[site].astype(int).tolist()
        pixel = raster.read(band, window=Window(column, row, 1, 1), masked=True)
        values[site] = rasters.in_band_unit(raster, band, _with_nan(pixel)).item()
    has_value = ~np.isnan(values)
    if not has_value.any():
        return None
    x, y = sites[has_value].T
    return Surface.from_arrays(x, y, values[has_value])


def _with_nan(pixels: np.ma.MaskedArray) -> Array:
    """Return pixels as floats, with NaN for each that is masked or holds a mark for no value."""
    values = np.ma.filled(pixels.astype(float), np.nan)
    is_mark = np.isin(values, _UNDECLARED_NODATA) | (np.abs(values) > _HUGE)
    return np.where(is_mark, np.nan, values)
