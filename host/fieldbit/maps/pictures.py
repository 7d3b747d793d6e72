"""Draws a window's map, or a period's, as a PNG that is labelled in the deployment's own words.

The deployment's *geography* has an outline that bounds the map, named areas, and landmarks, which
are drawn only to help the reader. A cell is *unknown* if neither the observations nor the model
tell its state.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from fieldbit.deployment.geography import Geography
from fieldbit.maps import drawing
from fieldbit.maps.cells import SHARE_NAMES, cells_of
from fieldbit.maps.frequency import Frequency
from fieldbit.maps.fuse import FieldMap
from fieldbit.maps.uncertainty import uncertainty_layer
from fieldbit_codegen.model.base import Array

_MAX_LABELS = 30  # with more named areas and landmarks than this, none is labelled
_LABEL_STYLE: dict[str, Any] = {
    "ha": "center",
    "va": "center",
    "size": 8,
    "path_effects": [withStroke(linewidth=2.5, foreground="white")],
}
_LINE_COLOUR = "#333333"
_GREY_NOTE = " (grey is unknown)"
_SINGLE_PANEL_SCALE = 1.6


class _Layer(NamedTuple):
    """Holds what one panel shows. Its colour map spans the values from 0 to `top`."""

    values: np.ndarray
    title: str
    colours: Any
    top: float = 1.0


def window_picture(field_map: FieldMap) -> bytes:
    """Return a PNG of a window's state, probability and uncertainty, side by side."""
    source = field_map.source
    states = source.config.map.states
    coordinates = source.model.coordinates
    # A silent sensor's bit is None, which becomes NaN.
    sensor_rows = [(x, y, bit) for _, x, y, bit in source.sensors()]
    sensors = np.array(sensor_rows, dtype=float).reshape(-1, 3)
    sites, bits = sensors[:, :2], sensors[:, 2]
    reference_rows = [(reference.x, reference.y) for reference in source.references]
    reference_sites = np.array(reference_rows).reshape(-1, 2)

    # Find each area's "informed share": its share of cells that are in state 1 and not unknown.
    # `shares` has a column for each kind of share, and its row 0 is for the whole map.
    area_rows = field_map.cells.shares(field_map.estimate)[1:]
    informed_shares = area_rows[:, SHARE_NAMES.index("informed_share")]
    area_shares = dict(zip(source.geography.areas, informed_shares, strict=True))

    figure, axes = drawing.map_panels(columns=3, grid=field_map.grid, coordinates=coordinates)
    for panel, layer in zip(axes, _window_layers(field_map), strict=True):
        values, title, colours, top = layer
        drawing.draw_layer(panel, field_map.grid, coordinates, values, title, colours, top, states)
        _draw_geography(panel, source.geography)
        # Only the first panel, which shows the state, is labelled with the areas' shares.
        _label_geography(panel, source.geography, area_shares if panel is axes[0] else {})
        drawing.draw_sensors(panel, sites, bits, states)
        drawing.draw_references(panel, reference_sites)
    filling_note = ", and still filling" if source.filling else ""  # more bits are expected
    drawing.add_heading(
        figure,
        f"{source.config.name}: window {source.window}, from {source.facts()['begins']}, "
        f"{field_map.estimate.reporting:,} of {len(sites):,} sensors reporting{filling_note}.\n"
        f"{field_map.shares_text()}. {source.config.definition(source.model.threshold)}.",
    )
    return drawing.encode(figure)


def _window_layers(field_map: FieldMap) -> list[_Layer]:
    """Return the layers of state, probability and uncertainty. The first two hide unknown cells."""
    estimate = field_map.estimate
    wording = field_map.source.config.map
    state = np.where(estimate.unknown, np.nan, estimate.state)
    probability = np.where(estimate.unknown, np.nan, estimate.probability)
    errors, top_error = uncertainty_layer(field_map)
    note = _GREY_NOTE if field_map.unknown_share else ""
    return [
        _Layer(state, f"State{note}", drawing.STATE_COLOURS),
        _Layer(probability, f"Probability of {wording.states[1]}", drawing.PROBABILITY_COLOURS),
        _Layer(errors, f"Uncertainty, ± {wording.unit}", drawing.RISK_COLOURS, top_error),
    ]


def frequency_picture(frequency: Frequency) -> bytes:
    """Return a PNG of how often each cell was in state 1 over a period."""
    config = frequency.deployment.config
    geography = frequency.deployment.geography
    grid = frequency.grid
    values = frequency.layers()["frequency"]
    # Each area's mean frequency. A cell that was mostly unknown is NaN, and is left out.
    area_means = {}
    for name, cells in cells_of(geography, grid).areas.items():
        known_values = np.ma.masked_invalid(values.ravel()[cells])
        if known_values.count():
            area_means[name] = known_values.mean()

    figure, [panel] = drawing.map_panels(columns=1, grid=grid, coordinates=config.field.coordinates)
    figure.set_size_inches(_SINGLE_PANEL_SCALE * figure.get_size_inches())
    note = _GREY_NOTE if np.isnan(values[frequency.inside]).any() else ""
    title = f"Share of windows {config.map.state_phrase(1)}{note}"
    drawing.draw_layer(
        panel, grid, config.field.coordinates, values, title, drawing.FREQUENCY_COLOURS
    )
    _draw_geography(panel, geography)
    _label_geography(panel, geography, area_means)
    begins, ends = frequency.period()
    # One sentence for each threshold that the period had, such as "Damp is Humidity ≥ 85 %".
    definitions = "; ".join(map(config.definition, sorted(frequency.thresholds)))
    heading = f"{config.name}: {len(frequency.windows):,} windows"
    drawing.add_heading(figure, f"{heading}\nfrom {begins} to {ends}\n{definitions}.")
    return drawing.encode(figure)


def _draw_geography(axes: Axes, geography: Geography) -> None:
    """Draw the outline, the areas and the landmarks, and clip the panel's layer to the outline."""
    if geography.outline is not None:
        border = PathPatch(_polygon_path(geography.outline), fill=False, lw=1.2)
        layer_image = axes.images[0]
        layer_image.set_clip_path(axes.add_patch(border))
    for shape in geography.areas.values():
        axes.add_patch(PathPatch(_polygon_path(shape), fill=False, lw=0.6, edgecolor=_LINE_COLOUR))
    for _, shape in geography.landmarks:
        for points in map(shapely.get_coordinates, shapely.get_parts(shape)):
            style = "+" if len(points) == 1 else "-"  # a cross for a point, or else a line
            axes.plot(*points.T, style, color=_LINE_COLOUR, lw=0.8)


def _label_geography(axes: Axes, geography: Geography, area_shares: dict[str, float]) -> None:
    """Write the names of the areas and landmarks on the map.

    `area_shares` is keyed by an area's name. An area's share, if it has one, is written as a
    percentage below the name. If there are too many names, none is written.
    """
    features = [*geography.areas.items(), *geography.landmarks]
    named_features = [(name, shape) for name, shape in features if name]
    if len(named_features) > _MAX_LABELS:
        return
    for name, shape in named_features:
        is_area = shape.area > 0  # a landmark may have the same name as an area
        share = area_shares.get(name, np.nan) if is_area else np.nan
        text = name if np.isnan(share) else f"{name}\n{share:.0%}"
        position = shape.representative_point().coords[0]
        axes.annotate(text, position, parse_math=False, in_layout=False, zorder=5, **_LABEL_STYLE)


def _polygon_path(shape: shapely.Geometry) -> Path:
    """Return one or more polygons as a Matplotlib path, oriented so that their holes stay open."""
    rings: list[Array] = [
        shapely.get_coordinates(ring)
        for polygon in shapely.get_parts(shape)
        for ring in shapely.get_rings(shapely.geometry.polygon.orient(polygon))
    ]
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
