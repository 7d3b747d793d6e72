"""Builds the page's config: everything that it shows which is the same in every window."""

import json
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps import writing_systems
from fieldbit.maps.cells import display_grid
from fieldbit.service.web.projection import describe_projection
from fieldbit_codegen.config.schema import digest

_DETAILS_ACROSS_MAP = 20_000  # details smaller than the map's width over this are dropped


class PageConfig(NamedTuple):
    """Holds the page's config as JSON, and a version that changes whenever the JSON does."""

    version: str
    content: bytes


@lru_cache(maxsize=2)
def build_page_config(deployment: Deployment) -> PageConfig:
    """Return the deployment's words, schedule, grid, projection, sites and geography."""
    config = deployment.config
    layout = config.layout
    sites = deployment.sites
    utc_offset = config.window.start.utcoffset()
    page_config = {
        "name": config.name,
        "has_model": config.has_model,
        "quantity": config.columns.truth,
        **config.map.model_dump(include={"states", "unit", "tiles", "attribution"}),
        # For each state, the words that can follow "is", such as "wet".
        "being": [config.map.state_phrase(state) for state in (0, 1)],
        "start": config.window.start_seconds,
        "period": config.window.period_seconds,
        "offset": utc_offset.total_seconds() if utc_offset else 0,
        "grid": display_grid(layout.grid),
        "projection": describe_projection(layout.coordinates, layout.crs, layout.grid),
        "sites": {"id": sites.ids, "x": sites.xy[:, 0].tolist(), "y": sites.xy[:, 1].tolist()},
        **_describe_geography(deployment),
    }
    text = to_json(page_config).decode()
    # Sample characters from each writing system in the config, such as Greek. The page draws them
    # to learn which fonts the viewer's device lacks.
    font_samples = writing_systems.sample_characters(text)
    content = to_json(json.loads(text) | {"fonts": font_samples})
    return PageConfig(version=digest(text), content=content)


def _describe_geography(deployment: Deployment) -> dict[str, Any]:
    """Return the outline, the areas and the landmarks as simplified lines of points.

    An area or a landmark also has its name, and the point `at` which to write it.
    """
    geography = deployment.geography
    map_width = np.ptp(deployment.config.layout.grid.x)
    tolerance = map_width / _DETAILS_ACROSS_MAP  # smaller details are dropped

    def lines_of(shape: shapely.Geometry) -> list[Any]:
        """Return a polygon's rings, or any other shape's parts, each as a list of [x, y]."""
        parts = shapely.get_parts(shape.simplify(tolerance))
        lines = shapely.get_rings(parts) if shape.area else parts
        return [shapely.get_coordinates(line).tolist() for line in lines]

    def describe(name: str, shape: shapely.Geometry) -> dict[str, Any]:
        label_point = shape.representative_point().coords[0]
        return {"name": name, "lines": lines_of(shape), "at": label_point}

    return {
        "outline": None if geography.outline is None else lines_of(geography.outline),
        "areas": [describe(name, shape) for name, shape in geography.areas.items()],
        "landmarks": [describe(name, shape) for name, shape in geography.landmarks],
    }
