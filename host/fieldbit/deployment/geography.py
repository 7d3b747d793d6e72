"""The user's own geography, from a GeoJSON file: an outline, named areas, and landmarks."""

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

from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.schema import FieldSection
from fieldbit_codegen.model.base import Array

_POLYGONS = ("Polygon", "MultiPolygon")
_GEOMETRIES = (*_POLYGONS, "Point", "MultiPoint", "LineString", "MultiLineString")


class Feature(NamedTuple):
    label: str  # how a message names it
    name: str
    shape: shapely.Geometry
    is_outline: bool


@dataclass(frozen=True)
class Geography:
    """In the deployment's coordinates. Landmarks are lines and points, which are only drawn."""

    digest: str = ""
    outline: shapely.Geometry | None = field(default=None, compare=False)
    areas: dict[str, shapely.Geometry] = field(default_factory=dict, compare=False)
    landmarks: tuple[tuple[str, shapely.Geometry], ...] = field(default=(), compare=False)


def read_geography(path: Path, name_property: str, section: FieldSection) -> Geography:
    document = _document(path)
    features = [
        feature
        for number, item in enumerate(document["features"], 1)
        for feature in _read_feature(f"{path}: feature {number}", item, name_property)
    ]
    if not features:
        raise UserError(f"{path} has no features.")
    to_own = _transformation(path, document, features, section)
    features = [_placed(feature, to_own) for feature in features]
    polygons = [one for one in features if one.shape.geom_type in _POLYGONS]
    outline = _outline(polygons, name_property)
    named: dict[str, list[shapely.Geometry]] = {}
    for one in polygons:
        if one not in outline:
            named.setdefault(one.name, []).append(one.shape)
    _check_on_grid(outline or features, section)
    roles = [(one.name, one in outline, one.shape.wkb_hex) for one in features]
    return Geography(
        hashlib.sha256(json.dumps(roles).encode()).hexdigest()[:16],
        shapely.union_all([one.shape for one in outline]) if outline else None,
        {name: shapely.union_all(parts) for name, parts in named.items()},
        tuple((one.name, one.shape) for one in features if one.shape.geom_type not in _POLYGONS),
    )


def _document(path: Path) -> dict[str, Any]:
    """As a FeatureCollection, which a lone feature or geometry is made into."""
    if not path.is_file():
        raise UserError(f"map.geography names {path}, which does not exist.")
    try:
        document = json.loads(read_text(path), strict=False)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not JSON: {error}. Export it as GeoJSON.") from None
    kind = document.get("type") if isinstance(document, dict) else None
    if kind in (*_GEOMETRIES, "GeometryCollection"):
        return document | {"features": [{"geometry": document}]}
    if kind == "Feature":
        return document | {"features": [document]}
    if kind != "FeatureCollection" or not isinstance(document.get("features"), list):
        raise UserError(f"{path} is JSON, but no GeoJSON FeatureCollection; export it as one.")
    return document


def _read_feature(label: str, item: Any, name_property: str) -> list[Feature]:
    if not isinstance(item, dict) or not isinstance(item.get("properties") or {}, dict):
        raise UserError(f"{label} is no GeoJSON feature.")
    properties = {key.casefold(): value for key, value in (item.get("properties") or {}).items()}
    given = properties.get(name_property.casefold())
    name = "" if given is None else str(given).encode(errors="replace").decode()
    name = " ".join(re.sub(r"[\0-\x1f\x7f]", " ", name).split())
    label += f" ({name[:60]!r})" if name else ""
    try:
        shape = shapely.force_2d(shapely.geometry.shape(item["geometry"]))
    except Exception:  # shapely raises whatever the mistake happens to cause
        raise UserError(
            f"{label}: its geometry is missing or malformed. A polygon needs rings of four or "
            "more [x, y] pairs of numbers."
        ) from None
    if shape.is_empty or not np.isfinite(shapely.get_coordinates(shape)).all():
        raise UserError(f"{label}: its coordinates are missing, or are not numbers.")
    parts = shapely.get_parts(shape) if shape.geom_type == "GeometryCollection" else [shape]
    for part in parts:
        if part.geom_type in _POLYGONS and not part.is_valid:
            reason = shapely.is_valid_reason(part)
            raise UserError(f"{label} is no valid polygon: {reason}. Mend it in your GIS.")
    is_outline = name.casefold() == "outline" or properties.get("outline") in (True, "true", "yes")
    return [Feature(label, name, part, is_outline) for part in parts]


def _transformation(
    path: Path, document: dict[str, Any], features: list[Feature], section: FieldSection
) -> Callable[[Array], Array]:
    """GeoJSON is in degrees, unless it names another system as older files do, or cannot be."""
    import pyproj

    lonlat = section.coordinates == "lonlat"
    x, y = np.abs(shapely.get_coordinates([one.shape for one in features])).max(axis=0)
    in_degrees = x <= 360 and y <= 90
    if not lonlat and (section.crs is None or not (in_degrees or document.get("crs"))):
        return lambda xy: xy
    try:
        source = document["crs"]["properties"]["name"] if document.get("crs") else "OGC:CRS84"
        transformer = pyproj.Transformer.from_crs(
            source, section.crs or "OGC:CRS84", always_xy=True
        )
    except (KeyError, TypeError, pyproj.exceptions.ProjError):
        raise UserError(f'{path}: its "crs" is not known; export it in WGS 84.') from None
    middle = np.mean(section.grid.x)

    def to_own(xy: Array) -> Array:
        own = np.stack(transformer.transform(*xy.T), axis=1)
        if lonlat and section.grid.x[1] > 180:
            own[own[:, 0] < middle - 180, 0] += 360
        return own

    return to_own


def _placed(feature: Feature, to_own: Callable[[Array], Array]) -> Feature:
    shape = shapely.transform(feature.shape, to_own)
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise UserError(f"{feature.label} has no place in field.crs; are x and y swapped?")
    return feature._replace(shape=shape if shape.is_valid else shape.buffer(0))


def _outline(polygons: list[Feature], name_property: str) -> list[Feature]:
    """Those marked as such; or else the unnamed ones, if they hold all the others."""
    marked = [one for one in polygons if one.is_outline]
    unnamed = [one for one in polygons if not one.name and not one.is_outline]
    if not unnamed:
        return marked
    whole = shapely.union_all([one.shape for one in unnamed])
    others = [one.shape.representative_point() for one in polygons if one.name]
    advice = f"has no {name_property!r}. If another property names the areas, set map.name_property"
    if marked or not shapely.intersects(whole, others).all():
        raise UserError(f'{unnamed[0].label} {advice}. Or name it; "outline" makes it that.')
    if len(unnamed) > 1:
        message = (
            f"{unnamed[0].label}, like {len(unnamed) - 1} more taken as the outline, {advice}."
        )
        warnings.warn(message, Notice, 1)
    return unnamed


def _check_on_grid(features: list[Feature], section: FieldSection) -> None:
    (west, east), (south, north) = section.grid.x, section.grid.y
    if not any(one.shape.intersects(shapely.box(west, south, east, north)) for one in features):
        advice = "in other coordinates" if section.is_placed else "in degrees, without field.crs"
        raise UserError(
            f"{features[0].label} lies outside field.grid; are x and y swapped, or is it {advice}?"
        )
