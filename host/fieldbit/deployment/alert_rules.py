"""Reads the places and areas to watch from `alerts.toml`, and the addresses to notify.

An address may hold a password, so the addresses are kept with the secrets.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from pydantic import Field, field_validator

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.geography import Geography
from fieldbit.deployment.state import credentials
from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import parse_duration
from fieldbit_codegen.config.toml import read_toml, validate
from fieldbit_codegen.model.base import Array, Frozen, Number

FILE_NAME = "alerts.toml"
ADDRESSES_VARIABLE = "FIELDBIT_ALERTS"  # the environment variable that may hold the addresses
_POINTS_PER_AREA = 400  # about this many points stand for an area
_MAX_LATTICE_SIDE = 1000  # points; a thin, slanting area would otherwise need a huge lattice
_FAR_GRID_SIZES = 1.5  # from the grid's centre, in units of its width or height


class Place(Frozen):
    """A point to watch, in the deployment's coordinates."""

    x: Number
    y: Number


class Area(Frozen):
    """A polygon to watch. It is in state 1 when at least `share` of it is.

    Without an `outline`, it is the geography's area of the same name.
    """

    outline: tuple[tuple[Number, Number], ...] | None = None
    share: Number = Field(0.5, gt=0, le=1)

    @field_validator("outline")
    @classmethod
    def _check_is_polygon(cls, outline: tuple[tuple[float, float], ...]) -> object:
        if len(set(outline)) < 3 or not shapely.Polygon(outline).is_valid:
            raise ValueError("needs three or more corners, in their order around the area")
        return outline


class AlertRules(Frozen):
    """The content of `alerts.toml`.

    `confidence` is the probability that a state needs before an alert is raised or cleared.
    """

    format: Literal[1] = 1
    confidence: Number = Field(0.8, gt=0.5, lt=1)
    check_every: str = "30s"
    places: dict[str, Place] = Field(default_factory=dict)
    areas: dict[str, Area] = Field(default_factory=dict)

    @field_validator("check_every")
    @classmethod
    def _check_is_duration(cls, text: str) -> str:
        parse_duration(text)
        return text


def sample_points(name: str, watched: Place | Area, geography: Geography) -> Array:
    """Return the points at which a place or an area is evaluated, with shape (points, 2).

    A place is one point. An area is the polygon `watched.outline`, or else the geography's area
    called `name`. The area is cut to the map's outline, unless it lies wholly outside that outline.
    The points are then spread evenly over the area.
    """
    if isinstance(watched, Place):
        return np.array([(watched.x, watched.y)], float)
    shape = shapely.Polygon(watched.outline) if watched.outline else geography.areas[name]
    if geography.outline is not None:
        within_outline = shape & geography.outline
        if within_outline.area > 0:
            shape = within_outline
    return _spread_points_over(shape)


def _spread_points_over(shape: shapely.Geometry) -> Array:
    """Return about _POINTS_PER_AREA points of a regular lattice that lie inside the shape.

    The result is an array (points, 2). If the shape is so thin that the lattice misses it, the
    result is a single point inside the shape.
    """
    # The lattice covers the bounding box, so it needs more points if the shape fills little of it.
    lattice_points = _POINTS_PER_AREA * shape.envelope.area / shape.area
    side = int(min(lattice_points**0.5, _MAX_LATTICE_SIDE))  # the points along each axis
    cell_centres = np.arange(side) + 0.5
    west, south, east, north = shape.bounds
    x_axis = west + (east - west) * cell_centres / side
    y_axis = south + (north - south) * cell_centres / side
    x, y = np.meshgrid(x_axis, y_axis)
    is_inside = shapely.contains_xy(shape, x, y)
    if not is_inside.any():
        return shapely.get_coordinates(shape.representative_point())
    points = np.c_[x[is_inside], y[is_inside]]
    stride = 1 + len(points) // (2 * _POINTS_PER_AREA)  # keeps at most twice the wanted number
    return points[::stride]


def read_rules(deployment: Deployment) -> AlertRules:
    """Return the rules in `alerts.toml`, or the default rules if there is no such file.

    Raise UserError if an area has no shape, or if a place or an area is far from the grid.
    """
    path = deployment.folder / FILE_NAME
    if not path.exists():
        return AlertRules()
    rules = validate(AlertRules, read_toml(path), path)
    for name, area in rules.areas.items():
        if area.outline is None and name not in deployment.geography.areas:
            raise UserError(
                f"{path}: areas.{name}: map.geography has no area of that name; mend the name, or "
                "give an outline."
            )
    _check_near_grid(rules.places, deployment, f"{path}: places")
    _check_near_grid(rules.areas, deployment, f"{path}: areas")
    return rules


def _check_near_grid(
    watched_by_name: Mapping[str, Place | Area], deployment: Deployment, section_label: str
) -> None:
    """Raise UserError if a place, or the whole of an area, lies far from the map's grid.

    `section_label` starts the message, and is like "alerts.toml: places".
    """
    grid = deployment.config.layout.grid
    # `grid.x` and `grid.y` are each (minimum, maximum), so these two arrays are each (x, y).
    grid_centre = np.mean([grid.x, grid.y], axis=1)
    grid_size = np.ptp([grid.x, grid.y], axis=1)
    for name, watched in watched_by_name.items():
        points = sample_points(name, watched, deployment.geography)
        is_far = (np.abs(points - grid_centre) > _FAR_GRID_SIZES * grid_size).any(axis=1)
        if is_far.all():
            raise UserError(
                f"{section_label}.{name}: lies far from field.grid; are x and y swapped, or in "
                "another unit?"
            )


def addresses_path(folder: Path) -> Path:
    return folder / credentials.FOLDER / "alerts"


def read_addresses(folder: Path) -> list[str]:
    """Return the Apprise URLs to notify, each once.

    They come from FIELDBIT_ALERTS, or else from `secrets/alerts`, which has one on each line.
    An entry that begins with # is a comment.
    """
    entries = os.environ.get(ADDRESSES_VARIABLE, "").split()
    path = addresses_path(folder)
    if not entries and path.exists():
        entries = [line.strip() for line in read_text(path).splitlines()]
    addresses = [entry for entry in entries if entry and not entry.startswith("#")]
    return list(dict.fromkeys(addresses))
