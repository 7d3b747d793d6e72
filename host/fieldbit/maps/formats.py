"""Renders a window's map, or a period's, in the formats of `fieldbit map` and the service.

A *layer* is an array with one value for each cell. A *period* is a range of windows. The *outline*
is the polygon that bounds the map, and `inside`, (ny, nx), is true for the cells within it.
"""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from math import isnan
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit.maps.geojson import render_geojson
from fieldbit.tabular.csv_writer import csv_blocks
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.field import FieldSection
from fieldbit_codegen.model.field import Grid

LAYER_NAMES = ("latent", "risk", "probability", "state")
_GEOTIFF_BANDS = ("probability", "state", "risk", "latent")
Layers = Mapping[str, np.ndarray]  # arrays of shape (ny, nx), by name


def render_json(field_map: FieldMap) -> bytes:
    """Return a window's map as JSON.

    It holds the window's number, time and counts, and each area's shares of cells by state. It also
    holds the grid's axes, and each layer as nested lists, (ny, nx). Masks are written as 0 and 1.
    """
    estimate = field_map.estimate
    x, y = field_map.grid.axes()
    arrays = {"x": x, "y": y} | {name: getattr(estimate, name) for name in LAYER_NAMES}
    arrays["unknown"] = np.asarray(estimate.unknown, np.int8)
    if field_map.source.geography.outline is not None:
        arrays["inside"] = field_map.cells.inside.view(np.int8)
    document = field_map.facts() | {
        "reporting": estimate.reporting,
        "method": estimate.method,
        "areas": field_map.area_shares(),
    }
    return to_json(document | {name: values.tolist() for name, values in arrays.items()})


def render_csv(field_map: FieldMap) -> bytes:
    """Return a window's map as CSV, with a row for each cell within the outline."""
    layers = {name: getattr(field_map.estimate, name) for name in LAYER_NAMES}
    return _layers_as_csv(field_map.grid, layers, field_map.cells.inside)


def _layers_as_csv(grid: Grid, layers: Layers, inside: np.ndarray) -> bytes:
    """Return CSV with x, y and each layer's value for the cells `inside`. NaN is left empty."""

    def rows() -> Iterator[list[float | None]]:
        # Convert one row of the grid at a time, so that a large map is never all Python numbers.
        xs, ys = grid.axes()
        for row, (y, is_inside) in enumerate(zip(ys.tolist(), inside, strict=True)):
            row_of_each_layer = [values[row, is_inside].tolist() for values in layers.values()]
            for x, *cell_values in zip(xs[is_inside].tolist(), *row_of_each_layer, strict=True):
                yield [x, y, *(None if isnan(value) else value for value in cell_values)]

    return b"".join(block.encode() for block in csv_blocks(["x", "y", *layers], rows()))


def render_png(field_map: FieldMap) -> bytes:
    """Return a window's map as a picture. Matplotlib is slow to import, so it is imported here."""
    from fieldbit.maps.pictures import window_picture

    return window_picture(field_map)


def render_geotiff(field_map: FieldMap) -> bytes:
    """Return a window's map as a GeoTIFF, with the window's number, time and counts as tags."""
    estimate = field_map.estimate
    field = field_map.source.config.field
    layers = {name: getattr(estimate, name) for name in _GEOTIFF_BANDS}
    tags = field_map.facts() | {"method": estimate.method}
    return _layers_as_geotiff(field, field_map.grid, layers, field_map.cells.inside, tags)


def _layers_as_geotiff(
    field: FieldSection, grid: Grid, layers: Layers, inside: np.ndarray, tags: Mapping[str, object]
) -> bytes:
    """Return a GeoTIFF with a band for each layer, in which the cells not `inside` are NaN.

    Raise UserError if rasterio is not installed.
    """
    try:
        import rasterio
    except ImportError:
        raise UserError("GeoTIFF needs the `geotiff` extra: pip install rasterio.") from None

    # `grid.x` and `grid.y` each hold the first and the last of the pixels' centres. A GeoTIFF's
    # rows run from north to south, so its origin is the north-west corner, and the layers' rows
    # are reversed.
    cell_width = np.ptp(grid.x) / (grid.nx - 1)
    cell_height = np.ptp(grid.y) / (grid.ny - 1)
    west = grid.x[0] - cell_width / 2
    north = grid.y[1] + cell_height / 2
    has_gaps = not inside.all() or any(np.isnan(values).any() for values in layers.values())
    file_options = {
        "driver": "GTiff",
        "width": grid.nx,
        "height": grid.ny,
        "count": len(layers),
        "crs": "EPSG:4326" if field.coordinates == "lonlat" else field.crs,
        "transform": rasterio.Affine(cell_width, 0, west, 0, -cell_height, north),
        "dtype": "float32",
        "compress": "deflate",
        "nodata": np.nan if has_gaps else None,
    }
    with rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(**file_options) as file:
            for band, (name, values) in enumerate(layers.items(), start=1):
                north_up = np.where(inside, values, np.nan)[::-1]
                file.write(north_up.astype("float32"), band)
                file.set_band_description(band, name)
            file.update_tags(**tags)
        return memory.read()


class Format(NamedTuple):
    """Says how to render a window's map in one file format, and how to label it in HTTP."""

    render: Callable[[FieldMap], bytes]
    media_type: str


# These are the formats of one window's map and of a period's, by file suffix.
FORMATS = {
    "png": Format(render_png, "image/png"),
    "csv": Format(render_csv, "text/csv"),
    "geojson": Format(render_geojson, "application/geo+json"),
    "tif": Format(render_geotiff, "image/tiff"),
    "tiff": Format(render_geotiff, "image/tiff"),
    "json": Format(render_json, "application/json"),
}
PERIOD_FORMATS = ("nc", "png", "csv", "tif", "tiff")


def render_frequency(frequency: Frequency, kind: str) -> bytes:
    """Return a file that maps how often each cell was in state 1 over a period.

    `kind` is "png", "csv", "tif" or "tiff".
    """
    if kind == "png":
        from fieldbit.maps.pictures import frequency_picture

        return frequency_picture(frequency)
    layers = frequency.layers()
    if kind == "csv":
        return _layers_as_csv(frequency.grid, layers, frequency.inside)
    begins, ends = frequency.period()
    tags = {"from": begins, "to": ends, "windows": len(frequency.windows)}
    field = frequency.deployment.config.field
    return _layers_as_geotiff(field, frequency.grid, layers, frequency.inside, tags)


def format_of(path: Path, kinds: Collection[str] = FORMATS) -> str:
    """Return the format that a file's suffix names. Raise UserError if it is not among `kinds`."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in kinds:
        raise UserError(f"{path}: this map's name must end in one of .{', .'.join(kinds)}.")
    return kind
