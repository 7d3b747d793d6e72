"""The regions in state 1, the sensors and the references, as RFC 7946 GeoJSON."""

import json
from collections.abc import Callable, Iterator

import contourpy
import numpy as np
import shapely

from fieldbit.maps import antimeridian
from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.config.schema import FieldSection
from fieldbit_codegen.model.base import Array

UNPLACED = (
    "The coordinates are the deployment's own planar ones, with no place on the earth. Set "
    'field.crs in deployment.toml, like crs = "EPSG:3414", to line them up with other layers.'
)


def geojson(field_map: FieldMap) -> bytes:
    source, field = field_map.source, field_map.source.config.field
    project = _projection(field)
    regions = list(_regions(field_map))
    if source.geography.outline is not None:
        cut = [shapely.Polygon(rings[0], rings[1:]) & source.geography.outline for rings in regions]
        regions = [_rings(part) for part in shapely.get_parts(cut) if part.area > 0] if cut else []
    regions = [[project(ring) for ring in rings] for rings in regions]
    if field.is_placed:
        regions = [_rings(piece) for rings in regions for piece in antimeridian.pieces(rings)]
    features = [
        _feature("Polygon", _oriented(rings), kind="region", state=1, window=source.window)
        for rings in regions
    ]
    points: list[dict[str, object]] = [
        {"kind": "sensor", "x": x, "y": y, "sensor": sensor, "bit": bit, "window": source.window}
        for sensor, x, y, bit in source.sensors()
    ]
    points += [{"kind": "reference"} | one.as_posted() for one in source.references]
    places = project(np.array([(point.pop("x"), point.pop("y")) for point in points]))
    if field.coordinates == "lonlat":
        places[places[:, 0] > 180, 0] -= 360
    for point, place in zip(points, places.round(8).tolist(), strict=True):
        features.append(_feature("Point", place, **point))
    notes: dict[str, object] = {"filling": source.filling, "unknown_share": field_map.unknown_share}
    if not field.is_placed:
        notes["note"] = UNPLACED
    return json.dumps({"type": "FeatureCollection", **notes, "features": features}).encode()


def _rings(polygon: shapely.Polygon) -> list[Array]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]


def _feature(shape: str, coordinates: object, **properties: object) -> dict[str, object]:
    geometry = {"type": shape, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _projection(field: FieldSection) -> Callable[[Array], Array]:
    if field.crs is None:
        return lambda xy: xy
    from pyproj import Transformer

    transformer = Transformer.from_crs(field.crs, "OGC:CRS84", always_xy=True)
    return lambda xy: np.stack(transformer.transform(*xy.T), axis=1)


def _regions(field_map: FieldMap) -> Iterator[list[Array]]:
    """Each region's outline, then its holes. They reach the outer edges of the border cells."""
    source = field_map.source
    x, y = map(_with_outer_edges, field_map.grid.axes())
    above = np.pad(field_map.estimate.latent - source.model.threshold, 1, mode="edge")
    # Away from zero, so that an outline never runs through a cell's centre or touches another.
    least = 1e-3 * source.model.variance**0.5
    above = np.where(above >= 0, above.clip(min=least), above.clip(max=-least))
    if source.model.coordinates == "lonlat":
        y = y.clip(-90, 90)
    generator = contourpy.contour_generator(x, y, above, fill_type="OuterOffset")
    for points, offsets in zip(*generator.filled(0, np.inf), strict=True):
        yield np.split(np.asarray(points), offsets[1:-1])


def _with_outer_edges(centres: Array) -> Array:
    return np.r_[1.5 * centres[0] - centres[1] / 2, centres, 1.5 * centres[-1] - centres[-2] / 2]


def _oriented(rings: list[Array]) -> list[object]:
    """The right-hand rule: the outline anticlockwise, and holes clockwise."""
    result = []
    for index, ring in enumerate(rings):
        x, y = (ring - ring[0]).T
        anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
        is_outline = index == 0
        turned = ring if anticlockwise == is_outline else ring[::-1]
        result.append(turned.round(10).tolist())
    return result
