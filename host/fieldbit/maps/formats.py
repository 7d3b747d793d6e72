"""A window's map, and a period's, in each format that `fieldbit map` and the service offer."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit.maps.geojson import geojson
from fieldbit.tabular.csv_writer import csv_blocks
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import FieldSection
from fieldbit_codegen.model.field import Grid

LAYERS = ("latent", "risk", "probability", "state")
Layers = Mapping[str, np.ndarray]


def json(field_map: FieldMap) -> bytes:
    estimate = field_map.estimate
    x, y = field_map.grid.axes()
    answer = field_map.facts() | {"reporting": estimate.reporting, "method": estimate.method}
    arrays = {"x": x, "y": y} | {layer: getattr(estimate, layer) for layer in LAYERS}
    arrays["unknown"] = np.asarray(estimate.unknown, np.int8)
    if field_map.source.geography.outline is not None:
        arrays["inside"] = field_map.cells.inside.view(np.int8)
    answer["areas"] = field_map.area_shares()
    return to_json(answer | {name: values.tolist() for name, values in arrays.items()})


def csv(field_map: FieldMap) -> bytes:
    layers = {name: getattr(field_map.estimate, name) for name in LAYERS}
    return _table(field_map.grid, layers, field_map.cells.inside)


def _table(grid: Grid, layers: Layers, inside: np.ndarray) -> bytes:
    def rows() -> Iterator[list[float | None]]:
        """One line of the grid at a time, so that a large map is never all Python numbers."""
        xs, ys = grid.axes()
        for line, (y, kept) in enumerate(zip(ys.tolist(), inside, strict=True)):
            columns = [values[line, kept].tolist() for values in layers.values()]
            for x, *cell in zip(xs[kept].tolist(), *columns, strict=True):
                yield [x, y, *(value if value == value else None for value in cell)]

    return b"".join(piece.encode() for piece in csv_blocks(["x", "y", *layers], rows()))


def png(field_map: FieldMap) -> bytes:
    from fieldbit.maps.pictures import window_picture

    return window_picture(field_map)


def geotiff(field_map: FieldMap) -> bytes:
    estimate, field = field_map.estimate, field_map.source.config.field
    layers = {name: getattr(estimate, name) for name in ("probability", "state", "risk", "latent")}
    tags = field_map.facts() | {"method": estimate.method}
    return _raster(field, field_map.grid, layers, field_map.cells.inside, tags)


def _raster(
    field: FieldSection, grid: Grid, layers: Layers, inside: np.ndarray, tags: Mapping[str, object]
) -> bytes:
    try:
        import rasterio
    except ImportError:
        raise UserError("GeoTIFF needs the `geotiff` extra: pip install rasterio.") from None

    dx, dy = np.ptp(grid.x) / (grid.nx - 1), np.ptp(grid.y) / (grid.ny - 1)
    # North up, and the grid's points at the centres of the pixels.
    transform = rasterio.Affine(dx, 0, grid.x[0] - dx / 2, 0, -dy, grid.y[1] + dy / 2)
    crs = "EPSG:4326" if field.coordinates == "lonlat" else field.crs
    has_gaps = not inside.all() or any(np.isnan(values).any() for values in layers.values())
    options = {"compress": "deflate", "nodata": np.nan if has_gaps else None}
    with rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        size = grid.nx, grid.ny, len(layers)
        with memory.open("GTiff", *size, crs, transform, "float32", **options) as file:
            for band, (name, values) in enumerate(layers.items(), 1):
                file.write(np.where(inside, values, np.nan)[::-1].astype("float32"), band)
                file.set_band_description(band, name)
            file.update_tags(**tags)
        return memory.read()


class Format(NamedTuple):
    render: Callable[[FieldMap], bytes]
    media_type: str


FORMATS = {
    "png": Format(png, "image/png"),
    "csv": Format(csv, "text/csv"),
    "geojson": Format(geojson, "application/geo+json"),
    "tif": Format(geotiff, "image/tiff"),
    "tiff": Format(geotiff, "image/tiff"),
    "json": Format(json, "application/json"),
}
PERIOD_FORMATS = ("nc", "png", "csv", "tif", "tiff")


def render_frequency(frequency: Frequency, kind: str) -> bytes:
    if kind == "png":
        from fieldbit.maps.pictures import frequency_picture

        return frequency_picture(frequency)
    content = frequency.grid, frequency.layers(), frequency.inside
    if kind == "csv":
        return _table(*content)
    first, before = frequency.period()
    tags = {"from": first, "to": before, "windows": len(frequency.windows)}
    return _raster(frequency.deployment.config.field, *content, tags)


def format_of(path: Path, kinds: Collection[str] = FORMATS) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in kinds:
        raise UserError(f"{path}: this map's name must end in one of .{', .'.join(kinds)}.")
    return kind
