"""Reads the user's geography from a GeoJSON file: an outline, named areas, and landmarks.

The outline bounds the map. The areas are the other polygons. The landmarks are lines and points,
which are only drawn. `field_section` is always the `[field]` section of `deployment.toml`.
"""

import hashlib
import json
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from fieldbit.deployment.sites.degrees import MAX_LATITUDE, MAX_LONGITUDE
from fieldbit.deployment.sites.points import LONLAT_CRS
from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.model.base import Array

_POLYGON_TYPES = ("Polygon", "MultiPolygon")
_LANDMARK_TYPES = ("Point", "MultiPoint", "LineString", "MultiLineString")
_GEOMETRY_TYPES = (*_POLYGON_TYPES, *_LANDMARK_TYPES, "GeometryCollection")
_MAX_NAME_LENGTH_IN_MESSAGES = 60
_DIGEST_DIGITS = 16

# Takes points of shape (n, 2) to another coordinate system.
_Transform = Callable[[Array], Array]


class _Feature(NamedTuple):
    """One shape of the GeoJSON file."""

    label: str  # for messages, like "land.geojson: feature 2 ('Orchard')"
    name: str  # "" if it has none
    shape: shapely.Geometry
    is_marked_as_outline: bool


@dataclass(frozen=True)
class Geography:
    """The shapes that the user has drawn, in the deployment's coordinates.

    `outline` bounds the map, and `areas` are the other polygons, by name. `landmarks` are lines
    and points with their names, which are only drawn. Two geographies are equal if they have the
    same `digest`, which covers all the shapes and their names.
    """

    digest: str = ""
    outline: shapely.Geometry | None = field(default=None, compare=False)
    areas: dict[str, shapely.Geometry] = field(default_factory=dict, compare=False)
    landmarks: tuple[tuple[str, shapely.Geometry], ...] = field(default=(), compare=False)


def read_geography(path: Path, name_property: str, field_section: FieldLayout) -> Geography:
    """Read a GeoJSON file, and sort its features into the outline, areas and landmarks.

    `name_property` is the GeoJSON property that holds a feature's name.
    """
    features = _read_features(path, name_property, field_section)
    polygons = [feature for feature in features if _is_polygon(feature.shape)]
    landmarks = [feature for feature in features if not _is_polygon(feature.shape)]
    outline_parts = _find_outline(polygons, name_property)
    area_parts = [polygon for polygon in polygons if polygon not in outline_parts]
    # The outline must touch the map's grid. Without an outline, any feature will do.
    _check_on_grid(outline_parts or features, field_section)
    return Geography(
        digest=_digest(features, outline_parts),
        outline=_union(outline_parts) if outline_parts else None,
        areas=_union_by_name(area_parts),
        landmarks=tuple((landmark.name, landmark.shape) for landmark in landmarks),
    )


def _is_polygon(shape: shapely.Geometry) -> bool:
    return shape.geom_type in _POLYGON_TYPES


def _has_finite_coordinates(shape: shapely.Geometry) -> bool:
    return bool(np.isfinite(shapely.get_coordinates(shape)).all())


def _union(features: list[_Feature]) -> shapely.Geometry:
    return shapely.union_all([feature.shape for feature in features])


def _union_by_name(features: list[_Feature]) -> dict[str, shapely.Geometry]:
    """Return one shape for each name, which joins all the features with that name."""
    parts_by_name: dict[str, list[_Feature]] = {}
    for feature in features:
        parts_by_name.setdefault(feature.name, []).append(feature)
    return {name: _union(parts) for name, parts in parts_by_name.items()}


def _digest(features: list[_Feature], outline_parts: list[_Feature]) -> str:
    """Return a digest of each feature's name and shape, and of whether it is in the outline."""
    content = [
        (feature.name, feature in outline_parts, feature.shape.wkb_hex) for feature in features
    ]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:_DIGEST_DIGITS]


def _read_features(path: Path, name_property: str, field_section: FieldLayout) -> list[_Feature]:
    """Return the features of a GeoJSON file, in the deployment's coordinates."""
    collection = _read_feature_collection(path)
    features: list[_Feature] = []
    for number, item in enumerate(collection["features"], 1):
        features += _parse_feature(item, f"{path}: feature {number}", name_property)
    if not features:
        raise UserError(f"{path} has no features.")
    transform = _choose_transform(path, collection.get("crs"), features, field_section)
    return [_reproject(feature, transform) for feature in features]


def _read_feature_collection(path: Path) -> dict[str, Any]:
    """Return a GeoJSON file's top object, with its list of "features".

    If the file holds just one feature or geometry, that is the list's only item.
    """
    if not path.is_file():
        raise UserError(f"map.geography names {path}, which does not exist.")
    try:
        document = json.loads(read_text(path), strict=False)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not JSON: {error}. Export it as GeoJSON.") from None
    geojson_type = document.get("type") if isinstance(document, dict) else None
    if geojson_type in _GEOMETRY_TYPES:
        return document | {"features": [{"geometry": document}]}
    if geojson_type == "Feature":
        return document | {"features": [document]}
    if geojson_type != "FeatureCollection" or not isinstance(document.get("features"), list):
        raise UserError(f"{path} is JSON, but no GeoJSON FeatureCollection; export it as one.")
    return document


def _parse_feature(item: Any, label: str, name_property: str) -> list[_Feature]:
    """Return a _Feature for each shape of a GeoJSON feature.

    Only a GeometryCollection has several shapes. `label` names the feature in messages. The names
    of the feature's properties may be in any letter case.
    """
    if not isinstance(item, dict) or not isinstance(item.get("properties") or {}, dict):
        raise UserError(f"{label} is no GeoJSON feature.")
    properties = {key.casefold(): value for key, value in (item.get("properties") or {}).items()}
    name = _clean_name(properties.get(name_property.casefold()))
    if name:
        label += f" ({name[:_MAX_NAME_LENGTH_IN_MESSAGES]!r})"
    has_outline_property = properties.get("outline") in (True, "true", "yes")
    is_marked_as_outline = has_outline_property or name.casefold() == "outline"
    return [
        _Feature(label, name, shape, is_marked_as_outline) for shape in _parse_shapes(item, label)
    ]


def _clean_name(value: object) -> str:
    """Return any JSON value as one line of valid Unicode with single spaces, or "" for null."""
    if value is None:
        return ""
    text = str(value).encode(errors="replace").decode()  # JSON allows lone surrogates
    without_control_characters = re.sub(r"[\0-\x1f\x7f]", " ", text)
    return " ".join(without_control_characters.split())


def _parse_shapes(item: dict[str, Any], label: str) -> list[shapely.Geometry]:
    """Return a GeoJSON feature's shapes without heights. Raise UserError if one is not valid."""
    try:
        shape = shapely.force_2d(shapely.geometry.shape(item["geometry"]))
    except Exception:  # shapely raises whatever the mistake happens to cause
        raise UserError(
            f"{label}: its geometry is missing or malformed. A polygon needs rings of four or "
            "more [x, y] pairs of numbers."
        ) from None
    if shape.is_empty or not _has_finite_coordinates(shape):
        raise UserError(f"{label}: its coordinates are missing, or are not numbers.")
    parts = list(shapely.get_parts(shape)) if shape.geom_type == "GeometryCollection" else [shape]
    for part in parts:
        if _is_polygon(part) and not part.is_valid:
            reason = shapely.is_valid_reason(part)
            raise UserError(f"{label} is no valid polygon: {reason}. Mend it in your GIS.")
    return parts


def _choose_transform(
    path: Path, crs_member: Any, features: list[_Feature], field_section: FieldLayout
) -> _Transform:
    """Return the function that takes the file's coordinates to the deployment's.

    GeoJSON is in degrees, unless it names another system, as older files may. `crs_member` is the
    file's "crs" object, like {"properties": {"name": "EPSG:32633"}}, or None.
    """
    import pyproj

    if _is_in_planar_coordinates(crs_member, features, field_section):
        return lambda xy: xy
    target_crs = field_section.crs or LONLAT_CRS
    try:
        source_crs = crs_member["properties"]["name"] if crs_member else LONLAT_CRS
        transformer = pyproj.Transformer.from_crs(source_crs, target_crs, always_xy=True)
    except (KeyError, TypeError, pyproj.exceptions.ProjError):
        raise UserError(f'{path}: its "crs" is not known; export it in WGS 84.') from None
    # A grid that crosses the 180th meridian writes 179° W as 181, so the features must do so too.
    west, east = field_section.grid.x
    is_across_180 = field_section.coordinates == "lonlat" and east > 180
    min_longitude = np.mean((west, east)) - 180  # half way round the earth from the grid's centre

    def transform(xy: Array) -> Array:
        transformed = np.stack(transformer.transform(*xy.T), axis=1)
        if is_across_180:
            transformed[transformed[:, 0] < min_longitude, 0] += 360
        return transformed

    return transform


def _is_in_planar_coordinates(
    crs_member: Any, features: list[_Feature], field_section: FieldLayout
) -> bool:
    """Return whether the features are in the deployment's planar coordinates already.

    For a planar deployment, that is assumed in two cases:

    - The deployment has no `field.crs`, so there is no system to transform the features to.
    - The file names no system (`crs_member` is None), and its numbers are too large for degrees.
    """
    coordinates = shapely.get_coordinates([feature.shape for feature in features])
    max_x, max_y = np.abs(coordinates).max(axis=0)
    could_be_degrees = max_x <= MAX_LONGITUDE and max_y <= MAX_LATITUDE
    if field_section.coordinates == "lonlat":
        return False
    if field_section.crs is None:
        return True
    return not crs_member and not could_be_degrees


def _reproject(feature: _Feature, transform: _Transform) -> _Feature:
    """Return the feature in the deployment's coordinates."""
    shape = shapely.transform(feature.shape, transform)
    if not _has_finite_coordinates(shape):
        raise UserError(f"{feature.label} has no place in field.crs; are x and y swapped?")
    if not shape.is_valid:
        shape = shape.buffer(0)  # mends a polygon whose edges cross after the transform
    return feature._replace(shape=shape)


def _find_outline(polygons: list[_Feature], name_property: str) -> list[_Feature]:
    """Return the polygons that make up the map's outline, or [] if there is no outline.

    The user may mark a polygon as the outline, by the name "outline" or a true `outline` property.
    If none is marked, the unnamed polygons are the outline, as with one unnamed farm around the
    named fields "North" and "South". Several unnamed polygons get a warning.

    Raise UserError if an unnamed polygon cannot be the outline: either another polygon is marked,
    or a named polygon lies outside the unnamed ones. `name_property` is used only in messages.
    """
    marked = [polygon for polygon in polygons if polygon.is_marked_as_outline]
    unnamed = [
        polygon for polygon in polygons if not (polygon.name or polygon.is_marked_as_outline)
    ]
    if not unnamed:
        return marked
    # One inner point stands for each named polygon, whose edge may slightly cross the outline.
    named_points = [polygon.shape.representative_point() for polygon in polygons if polygon.name]
    are_named_inside = shapely.intersects(_union(unnamed), named_points).all()
    label = unnamed[0].label
    advice = f"has no {name_property!r}. If another property names the areas, set map.name_property"
    if marked or not are_named_inside:
        raise UserError(f'{label} {advice}. Or name it; "outline" makes it that.')
    if len(unnamed) > 1:
        message = f"{label}, like {len(unnamed) - 1} more taken as the outline, {advice}."
        warnings.warn(message, Notice, stacklevel=1)
    return unnamed


def _check_on_grid(features: list[_Feature], field_section: FieldLayout) -> None:
    """Raise UserError if none of the features touches the map's grid."""
    west, east = field_section.grid.x
    south, north = field_section.grid.y
    grid_box = shapely.box(west, south, east, north)
    if any(feature.shape.intersects(grid_box) for feature in features):
        return
    cause = "in other coordinates" if field_section.is_placed else "in degrees, without field.crs"
    raise UserError(
        f"{features[0].label} lies outside field.grid; are x and y swapped, or is it {cause}?"
    )
