"""A window's map, or a period's, as a picture in the deployment's own words."""

from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from fieldbit.deployment.geography import Geography
from fieldbit.maps import drawing
from fieldbit.maps.cells import cells_of
from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.model.base import Array

_MOST_NAMED = 30
_HALO = [withStroke(linewidth=2.5, foreground="white")]


def window_picture(field_map: FieldMap) -> bytes:
    source, estimate, grid = field_map.source, field_map.estimate, field_map.grid
    shown, coordinates = source.config.map, source.model.coordinates
    figure, axes = drawing.map_panels(3, grid, coordinates)
    sensors = np.array([sensor[1:] for sensor in source.sensors()], dtype=float).reshape(-1, 3)
    references = np.array([(one.x, one.y) for one in source.references]).reshape(-1, 2)
    error, grey = np.sqrt(estimate.risk), " (grey is unknown)" if field_map.unknown_share else ""
    most = error[field_map.cells.inside].max(initial=0) if source.model.site_effects else None
    state, chance = np.where(estimate.unknown, np.nan, [estimate.state, estimate.probability])
    layers = (
        (state, f"State{grey}", drawing.STATE, 1.0),
        (chance, f"Probability of {shown.states[1]}", drawing.PROBABILITY, 1.0),
        (error, f"Uncertainty, ± {shown.unit}", drawing.RISK, most or source.model.variance**0.5),
    )
    names = list(source.geography.areas)
    shares = dict(zip(names, field_map.cells.shares(estimate)[1:, 2], strict=True))
    for panel, layer in zip(axes, layers, strict=True):
        drawing.draw_layer(panel, grid, coordinates, *layer, states=shown.states)
        _draw_geography(panel, source.geography, shares if panel is axes[0] else {})
        drawing.draw_sensors(panel, sensors[:, :2], sensors[:, 2], shown.states)
        drawing.draw_references(panel, references)
    filling = ", and still filling" if source.filling else ""
    drawing.add_heading(
        figure,
        f"{source.config.name}: window {source.window}, from {source.facts()['begins']}, "
        f"{estimate.reporting:,} of {len(sensors):,} sensors reporting{filling}.\n"
        f"{field_map.shares_text()}. {source.config.definition(source.model.threshold)}.",
    )
    return drawing.encode(figure)


def frequency_picture(frequency: Frequency) -> bytes:
    deployment, grid = frequency.deployment, frequency.grid
    config, values = deployment.config, frequency.layers()["frequency"]
    figure, [panel] = drawing.map_panels(1, grid, config.field.coordinates)
    figure.set_size_inches(1.6 * figure.get_size_inches())
    grey = " (grey is unknown)" if np.isnan(values[frequency.inside]).any() else ""
    title = f"Share of windows {config.map.being(1)}{grey}"
    drawing.draw_layer(panel, grid, config.field.coordinates, values, title, drawing.FREQUENCY)
    areas = cells_of(deployment.geography, grid).areas
    known = {name: np.ma.masked_invalid(values.ravel()[own]) for name, own in areas.items()}
    _draw_geography(
        panel, deployment.geography, {n: v.mean() for n, v in known.items() if v.count()}
    )
    first, before = frequency.period()
    definitions = "; ".join(config.definition(one) for one in sorted(frequency.thresholds))
    heading = f"{config.name}: {len(frequency.windows):,} windows"
    drawing.add_heading(figure, f"{heading}\nfrom {first} to {before}\n{definitions}.")
    return drawing.encode(figure)


def _draw_geography(axes: Axes, geography: Geography, shares: dict[str, Any]) -> None:
    if geography.outline is not None:
        edge = PathPatch(_path(geography.outline), fill=False, lw=1.2)
        axes.images[0].set_clip_path(axes.add_patch(edge))
    for shape in geography.areas.values():
        axes.add_patch(PathPatch(_path(shape), fill=False, lw=0.6, edgecolor="#333333"))
    for _, shape in geography.landmarks:
        for line in map(shapely.get_coordinates, shapely.get_parts(shape)):
            axes.plot(*line.T, "+" if len(line) == 1 else "-", color="#333333", lw=0.8)
    named = [*geography.areas.items(), *geography.landmarks]
    named = [(name, shape) for name, shape in named if name]
    for name, shape in named if len(named) <= _MOST_NAMED else ():
        share = shares.get(name, np.nan) if shape.area else np.nan
        text = name if np.isnan(share) else f"{name}\n{share:.0%}"
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "path_effects": _HALO}
        place = shape.representative_point().coords[0]
        axes.annotate(text, place, parse_math=False, in_layout=False, zorder=5, **style)


def _path(shape: shapely.Geometry) -> Path:
    rings: list[Array] = [
        shapely.get_coordinates(ring)
        for polygon in shapely.get_parts(shape)
        for ring in shapely.get_rings(shapely.geometry.polygon.orient(polygon))
    ]
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
