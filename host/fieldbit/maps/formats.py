"""A map in each format that `fieldbit map` and the service offer."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from fieldbit.maps.geojson import geojson
from fieldbit.maps.mapper import FieldMap
from fieldbit.tabular.writing import csv_blocks
from fieldbit_codegen.errors import UserError

LAYERS = ("latent", "risk", "probability", "state")


def json(field_map: FieldMap) -> bytes:
    estimate = field_map.estimate
    x, y = field_map.grid.axes()
    answer = field_map.facts() | {"reporting": estimate.reporting, "method": estimate.method}
    arrays = {"x": x, "y": y} | {layer: getattr(estimate, layer) for layer in LAYERS}
    arrays["unknown"] = np.asarray(estimate.unknown, np.int8)
    return to_json(answer | {name: values.tolist() for name, values in arrays.items()})


def csv(field_map: FieldMap) -> bytes:
    pieces = csv_blocks(["x", "y", *LAYERS], _cell_rows(field_map))
    return b"".join(piece.encode() for piece in pieces)


def _cell_rows(field_map: FieldMap) -> Iterator[tuple[float, ...]]:
    """One line of the grid at a time, so that a large map is never all Python numbers."""
    xs, ys = (axis.tolist() for axis in field_map.grid.axes())
    for line, y in enumerate(ys):
        layers = [getattr(field_map.estimate, layer)[line].tolist() for layer in LAYERS]
        yield from zip(xs, [y] * len(xs), *layers, strict=True)


def png(field_map: FieldMap) -> bytes:
    from fieldbit.maps import drawing

    source, estimate, grid = field_map.source, field_map.estimate, field_map.grid
    figure, axes = drawing.map_panels(3, grid, source.model.coordinates)
    sensors = np.array([sensor[1:] for sensor in source.sensors()], dtype=float)
    references = np.array([(one.x, one.y) for one in source.references]).reshape(-1, 2)
    most_risk = estimate.risk.max() if source.model.survey else source.model.variance
    state_title = "State (grey is unknown)" if field_map.unknown_share else "State"
    layers = (
        (np.where(estimate.unknown, np.nan, estimate.state), state_title, drawing.STATE, 1.0),
        (estimate.probability, "Probability of state 1", drawing.PROBABILITY, 1.0),
        (estimate.risk, "Risk (expected squared error)", drawing.RISK, most_risk),
    )
    for panel, layer in zip(axes, layers, strict=True):
        drawing.draw_layer(panel, grid, source.model.coordinates, *layer)
        drawing.draw_sensors(panel, sensors[:, :2], sensors[:, 2])
        drawing.draw_references(panel, references)
    drawing.add_heading(
        figure,
        f"{source.config.name}: window {source.window}, from {source.facts()['begins']}, "
        f"{estimate.reporting:,} of {len(sensors):,} sensors reporting"
        f"{', and still filling' * source.filling}. "
        f"State 1 is {source.config.state_text(source.model.threshold)}.",
    )
    return drawing.encode(figure)


def geotiff(field_map: FieldMap) -> bytes:
    try:
        import rasterio
    except ImportError:
        raise UserError("GeoTIFF needs the `geotiff` extra: pip install rasterio.") from None

    grid, field = field_map.grid, field_map.source.config.field
    dx, dy = np.ptp(grid.x) / (grid.nx - 1), np.ptp(grid.y) / (grid.ny - 1)
    # North up, and the grid's points at the centres of the pixels.
    transform = rasterio.Affine(dx, 0, grid.x[0] - dx / 2, 0, -dy, grid.y[1] + dy / 2)
    crs = "EPSG:4326" if field.coordinates == "lonlat" else field.crs
    bands = ("probability", "state", "risk", "latent")
    with rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(
            "GTiff", grid.nx, grid.ny, 4, crs, transform, "float32", compress="deflate"
        ) as file:
            for band, name in enumerate(bands, 1):
                file.write(getattr(field_map.estimate, name)[::-1].astype("float32"), band)
                file.set_band_description(band, name)
            file.update_tags(**field_map.facts(), method=field_map.estimate.method)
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


def format_of(path: Path) -> str:
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise UserError(f"{path}: a map's name must end in one of .{', .'.join(FORMATS)}.")
    return kind
