"""`alerts.toml`: the places and areas to watch. Whom to tell is a secret, and is kept as one."""

import os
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
VARIABLE = "FIELDBIT_ALERTS"
_SAMPLES = 400  # points that stand for an area


class Place(Frozen):
    x: Number
    y: Number


class Area(Frozen):
    """It is in state 1 when `share` of it is."""

    outline: tuple[tuple[Number, Number], ...] | None = None  # or else the geography has it
    share: Number = Field(0.5, gt=0, le=1)

    @field_validator("outline")
    @classmethod
    def _encloses(cls, outline: tuple[tuple[float, float], ...]) -> object:
        if len(set(outline)) < 3 or not shapely.Polygon(outline).is_valid:
            raise ValueError("needs three or more corners, in their order around the area")
        return outline


def points_of(name: str, watched: Place | Area, geography: Geography) -> Array:
    """The place, or points spread evenly over the area, as far as it is within the outline."""
    if isinstance(watched, Place):
        return np.array([(watched.x, watched.y)], float)
    shape = shapely.Polygon(watched.outline) if watched.outline else geography.areas[name]
    if geography.outline is not None and (within := shape & geography.outline).area:
        shape = within
    side = int(min((_SAMPLES * shape.envelope.area / shape.area) ** 0.5, 1000))
    low, high = np.reshape(shape.bounds, (2, 2))
    x, y = np.meshgrid(*(low + (high - low) * (np.arange(side)[:, None] + 0.5) / side).T)
    inside = shapely.contains_xy(shape, x, y)
    if not inside.any():
        return shapely.get_coordinates(shape.representative_point())
    return np.c_[x[inside], y[inside]][:: 1 + inside.sum() // (2 * _SAMPLES)]


class AlertRules(Frozen):
    format: Literal[1] = 1
    confidence: Number = Field(0.8, gt=0.5, lt=1)
    check_every: str = "30s"
    places: dict[str, Place] = Field(default_factory=dict)
    areas: dict[str, Area] = Field(default_factory=dict)

    @field_validator("check_every")
    @classmethod
    def _a_duration(cls, text: str) -> str:
        parse_duration(text)
        return text


def read_rules(deployment: Deployment) -> AlertRules:
    path, grid = deployment.folder / FILE_NAME, deployment.config.field.grid
    if not path.exists():
        return AlertRules()
    rules = validate(AlertRules, read_toml(path), path)
    for name, area in rules.areas.items():
        if area.outline is None and name not in deployment.geography.areas:
            raise UserError(
                f"{path}: areas.{name}: map.geography has no area of that name; mend the name, or "
                "give an outline."
            )
    centre, size = np.mean([grid.x, grid.y], axis=1), np.ptp([grid.x, grid.y], axis=1)
    for section, watched in (("places", rules.places), ("areas", rules.areas)):
        for name, one in watched.items():
            points = points_of(name, one, deployment.geography)
            if (np.abs(points - centre) > 1.5 * size).any(axis=1).all():
                raise UserError(
                    f"{path}: {section}.{name}: lies far from field.grid; are x and y swapped, or "
                    "in another unit?"
                )
    return rules


def addresses_path(folder: Path) -> Path:
    return folder / credentials.FOLDER / "alerts"


def read_addresses(folder: Path) -> list[str]:
    """Apprise's URLs: those in FIELDBIT_ALERTS, or else one on each line of secrets/alerts."""
    found, path = os.environ.get(VARIABLE, "").split(), addresses_path(folder)
    if not found and path.exists():
        found = [line.strip() for line in read_text(path).splitlines()]
    return list(dict.fromkeys(line for line in found if line and not line.startswith("#")))
