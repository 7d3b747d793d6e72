"""Renders the regions in state 1, the sensors and the references as RFC 7946 GeoJSON.

A field *is placed* if its coordinates have a known place on the earth. The *outline* is the polygon
that bounds the map. A *projection* takes rows of (x, y) to rows of (longitude, latitude). A
polygon's *rings* are its exterior and then its holes, each an array of shape (points, 2).
"""

import json
from collections.abc import Callable, Iterator

import contourpy
import numpy as np
import shapely

from fieldbit.maps import antimeridian
from fieldbit.maps.fuse import FieldMap, FusedWindow
from fieldbit_codegen.config.field import FieldSection
from fieldbit_codegen.model.base import Array

NO_CRS_WARNING = (
    "The coordinates are the deployment's own planar ones, with no place on the earth. Set "
    'field.crs in deployment.toml, like crs = "EPSG:3414", to line them up with other layers.'
)
_POINT_DECIMALS = 8
_POLYGON_DECIMALS = 10
# For contouring, every cell is moved at least this many standard deviations from the threshold.
_MIN_MARGIN_STDS = 1e-3

Rings = list[Array]  # a polygon's exterior and then its holes, each of shape (points, 2)
Projection = Callable[[Array], Array]
Feature = dict[str, object]


def render_geojson(field_map: FieldMap) -> bytes:
    """Return a window's map as a feature collection: its regions, sensors and references."""
    source = field_map.source
    project = _projection_to_degrees(source.config.field)
    collection: dict[str, object] = {
        "type": "FeatureCollection",
        "filling": source.filling,  # whether the window's bits are still arriving
        "unknown_share": field_map.unknown_share,
    }
    if not source.config.field.is_placed:
        collection["note"] = NO_CRS_WARNING
    collection["features"] = _region_features(field_map, project) + _point_features(source, project)
    return json.dumps(collection).encode()


def _region_features(field_map: FieldMap, project: Projection) -> list[Feature]:
    """Return a polygon for each region in state 1, cut at the outline and at the antimeridian."""
    source = field_map.source
    regions = list(_state_1_regions(field_map))
    outline = source.geography.outline
    if regions and outline is not None:
        clipped = [shapely.Polygon(shell=rings[0], holes=rings[1:]) & outline for rings in regions]
        regions = [_rings_of(part) for part in shapely.get_parts(clipped) if part.area > 0]
    regions = [[project(ring) for ring in rings] for rings in regions]
    if source.config.field.is_placed:
        pieces = [piece for rings in regions for piece in antimeridian.split_polygon(rings)]
        regions = [_rings_of(piece) for piece in pieces]
    properties = {"kind": "region", "state": 1, "window": source.window}
    return [_feature("Polygon", _polygon_coordinates(rings), properties) for rings in regions]


def _point_features(source: FusedWindow, project: Projection) -> list[Feature]:
    """Return a point for each sensor, and then one for each reference."""
    points: list[dict[str, object]] = [
        {"kind": "sensor", "x": x, "y": y, "sensor": sensor, "bit": bit, "window": source.window}
        for sensor, x, y, bit in source.sensors()
    ]
    points += [{"kind": "reference"} | reference.as_posted() for reference in source.references]
    # Take x and y out of each point, for its geometry. The remaining keys are its properties.
    positions = project(np.array([(point.pop("x"), point.pop("y")) for point in points]))
    if source.config.field.coordinates == "lonlat":
        # GeoJSON wants a longitude such as 185 to be written as −175.
        is_past_antimeridian = positions[:, 0] > 180
        positions[is_past_antimeridian, 0] -= 360
    rounded = positions.round(_POINT_DECIMALS).tolist()
    return [
        _feature("Point", position, properties)
        for position, properties in zip(rounded, points, strict=True)
    ]


def _feature(geometry_type: str, coordinates: object, properties: dict[str, object]) -> Feature:
    geometry = {"type": geometry_type, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _rings_of(polygon: shapely.Polygon) -> Rings:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]


def _projection_to_degrees(field: FieldSection) -> Projection:
    """Return a function that takes rows of (x, y) to longitude and latitude.

    Without `field.crs`, the function returns the points unchanged. They are then in degrees
    already, or have no place on the earth.
    """
    if field.crs is None:
        return lambda xy: xy
    from pyproj import Transformer

    transformer = Transformer.from_crs(field.crs, "OGC:CRS84", always_xy=True)
    return lambda xy: np.stack(transformer.transform(*xy.T), axis=1)


def _state_1_regions(field_map: FieldMap) -> Iterator[Rings]:
    """Yield each region in which the latent estimate reaches the threshold.

    The regions extend to the outer edges of the cells on the grid's border.
    """
    model = field_map.source.model
    x, y = map(_with_outer_edges, field_map.grid.axes())
    if model.coordinates == "lonlat":
        y = y.clip(-90, 90)
    # `x` and `y` now have one more value at each end, so repeat the border cells' values there.
    excess = np.pad(field_map.estimate.latent - model.threshold, 1, mode="edge")
    # Move every value a little away from zero. Then no contour runs through a cell's centre, or
    # touches another contour.
    margin = _MIN_MARGIN_STDS * model.variance**0.5
    excess = np.where(excess >= 0, excess.clip(min=margin), excess.clip(max=-margin))
    contours = contourpy.contour_generator(x, y, excess, fill_type="OuterOffset")
    # Each polygon comes as one array of points, with the offsets at which its rings start and end.
    for points, ring_offsets in zip(*contours.filled(0, np.inf), strict=True):
        yield np.split(np.asarray(points), ring_offsets[1:-1])


def _with_outer_edges(centres: Array) -> Array:
    """Return the cells' centres along one axis, with the grid's edge added at each end."""
    # Each edge lies half a cell beyond the outermost centre.
    low_edge = 1.5 * centres[0] - centres[1] / 2
    high_edge = 1.5 * centres[-1] - centres[-2] / 2
    return np.r_[low_edge, centres, high_edge]


def _polygon_coordinates(rings: Rings) -> list[object]:
    """Return the rings as lists, the exterior anticlockwise and the holes clockwise (RFC 7946)."""
    coordinates = []
    for index, ring in enumerate(rings):
        x, y = (ring - ring[0]).T  # relative to the ring's first point
        # By the shoelace formula, the difference of these sums is twice the ring's signed area.
        is_anticlockwise = x[:-1] @ y[1:] > x[1:] @ y[:-1]
        is_exterior = index == 0
        oriented = ring if is_anticlockwise == is_exterior else ring[::-1]
        coordinates.append(oriented.round(_POLYGON_DECIMALS).tolist())
    return coordinates
