"""All that the page shows which does not change from window to window."""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps import writing_systems
from fieldbit.maps.cells import shown_grid
from fieldbit.service.web.projection import frame_of
from fieldbit_codegen.config.schema import digest


@lru_cache(maxsize=2)
def setting_of(deployment: Deployment) -> tuple[str, bytes]:
    """Its version, and its JSON."""
    config, geography, sites = deployment.config, deployment.geography, deployment.sites
    field, offset = config.field, config.window.start.utcoffset()
    detail = np.ptp(field.grid.x) / 20_000

    def lines(shape: shapely.Geometry) -> list[Any]:
        parts = shapely.get_parts(shape.simplify(detail))
        parts = shapely.get_rings(parts) if shape.area else parts
        return [shapely.get_coordinates(part).tolist() for part in parts]

    def described(name: str, shape: shapely.Geometry) -> dict[str, Any]:
        return {"name": name, "lines": lines(shape), "at": shape.representative_point().coords[0]}

    setting = {
        "name": config.name,
        "quantity": config.columns.truth,
        **config.map.model_dump(include={"states", "unit", "tiles", "attribution"}),
        "being": [config.map.being(state) for state in (0, 1)],
        "start": config.window.start_seconds,
        "period": config.window.period_seconds,
        "offset": offset.total_seconds() if offset else 0,
        "grid": shown_grid(field.grid),
        "frame": frame_of(field.coordinates, field.crs, field.grid),
        "sites": {"id": sites.ids, "x": sites.xy[:, 0].tolist(), "y": sites.xy[:, 1].tolist()},
        "outline": None if geography.outline is None else lines(geography.outline),
        "areas": [described(*area) for area in geography.areas.items()],
        "landmarks": [described(*landmark) for landmark in geography.landmarks],
    }
    text = to_json(setting).decode()
    return digest(text), to_json(json.loads(text) | {"fonts": writing_systems.samples(text)})
