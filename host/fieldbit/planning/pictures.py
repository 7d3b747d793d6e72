"""Draws the pictures of `evaluate`, `place` and `sweep`.

A "panel" here is one plot of a figure. A CurvePoint is one point on a curve of the sweep: `study`
is the setting that was varied (or "roc"), `x` is that setting's value, and `metric` names what
`value` measures, such as "auc".
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from fieldbit.deployment.folder import Deployment
from fieldbit.maps import drawing
from fieldbit.planning.evaluation import Evaluation
from fieldbit.planning.placement import Plan
from fieldbit.planning.simulated_fields import SCORES
from fieldbit.planning.sweeps import CurvePoint

# Marker areas, in square points.
_TOTAL_SENSOR_AREA = 3500
_MIN_SENSOR_AREA = 1
_MAX_SENSOR_AREA = 30
_SUGGESTION_AREA = 90

_CURVE_MARKERS = "osD^vP"


def draw_example(evaluation: Evaluation, title: str) -> Figure:
    """Draw the first run's true state beside S-BLUE's state and probability, with the bits."""
    fields, run = evaluation.fields, evaluation.example  # a run is one simulated window
    figure, panels = drawing.map_panels(
        columns=3, grid=fields.grid, coordinates=fields.field.coordinates
    )
    layers = (
        (run.truth_on_grid >= fields.field.threshold, "True state", drawing.STATE_COLOURS),
        (run.estimate.state, "S-BLUE's state", drawing.STATE_COLOURS),
        (run.estimate.probability, "S-BLUE's probability of state 1", drawing.PROBABILITY_COLOURS),
    )
    for panel, (values, heading, colours) in zip(panels, layers, strict=True):
        drawing.draw_layer(panel, fields.grid, fields.field.coordinates, values, heading, colours)
        drawing.draw_sensors(panel, fields.sites.xy, run.bits)
    drawing.add_heading(figure, f"{title}: one simulated field and its reconstruction")
    return figure


def draw_plan(deployment: Deployment, plan: Plan) -> Figure:
    """Draw the risk before and after adding the plan's sensors, on one colour scale."""
    field = deployment.config.field
    figure, (left, right) = drawing.map_panels(
        columns=2, grid=plan.grid, coordinates=field.coordinates
    )
    max_risk = max(field.variance, plan.risk_before.max())
    for panel, stage, risk in (
        (left, "Before", plan.risk_before),
        (right, "After", plan.risk_after),
    ):
        heading = f"{stage}: mean risk {risk.mean():.4g}"
        drawing.draw_layer(
            panel, plan.grid, field.coordinates, risk, heading, drawing.RISK_COLOURS, max_risk
        )
        _draw_sites(panel, deployment.sites.xy, plan.sites.xy)
    drawing.add_heading(figure, f"{deployment.config.name}: {len(plan.sites.xy)} more sensors")
    return figure


def _draw_sites(panel: Axes, existing: np.ndarray, suggested: np.ndarray) -> None:
    """Mark the existing sites with dots and the suggested ones with stars. Both are (n, 2)."""
    # The dots share a total area, so a large fleet has small dots.
    dot_area = np.clip(_TOTAL_SENSOR_AREA / len(existing), _MIN_SENSOR_AREA, _MAX_SENSOR_AREA)
    x, y = existing.T
    panel.scatter(x, y, s=dot_area, c="white", edgecolors="black", lw=0.5, label="sensor")
    x, y = suggested.T
    panel.scatter(
        x,
        y,
        s=_SUGGESTION_AREA,
        c=drawing.ORANGE,
        marker="*",
        edgecolors="white",
        lw=0.5,
        label="suggested",
    )


class _Chart(NamedTuple):
    """One panel of the sweep's picture.

    It shows each CurvePoint that has this `study` (the setting that was varied, or "roc") and one
    of these `metrics`.
    """

    study: str
    metrics: tuple[str, ...]
    title: str
    xlabel: str
    ylabel: str


_MAP_SCORES = tuple(f"map_{score}" for score in SCORES)
_CHARTS = (
    _Chart("roc", ("tpr",), "ROC curves", "false-positive rate", "true-positive rate"),
    _Chart("samples", ("auc",), "How many samples?", "samples a window", "AUC"),
    _Chart("noise_std", ("auc",), "How good a sensor?", "noise_std", "AUC"),
    _Chart(
        "samples",
        ("wrong_bits",),
        "Wrong bits against samples",
        "samples a window",
        "share of bits",
    ),
    _Chart("noise_std", _MAP_SCORES, "The map against noise", "noise_std", "score"),
    _Chart("alpha", _MAP_SCORES, "The map against alpha", "alpha", "score"),
)


def draw_sweep(points: list[CurvePoint], title: str) -> Figure:
    """Draw a sweep's curves in six charts."""
    figure, panels = drawing.panels(rows=2, columns=3)
    for panel, chart in zip(panels.flat, _CHARTS, strict=True):
        chart_points = [
            point
            for point in points
            if point.study == chart.study and point.metric in chart.metrics
        ]
        _draw_chart(panel, chart, chart_points)
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_chart(panel: Axes, chart: _Chart, points: list[CurvePoint]) -> None:
    """Draw one chart's points, as a curve for each detector or for each of the map's scores.

    Except for ROC curves, the x axis is logarithmic if all its values are positive.
    """
    is_roc = chart.study == "roc"
    curves: dict[str, list[tuple[float, float | None]]] = {}  # the (x, y) pairs, by legend label
    for point in points:
        curves.setdefault(_curve_label(point), []).append((point.x, point.value))
    styles = zip(cycle(_CURVE_MARKERS), cycle(drawing.LINE_COLOURS))
    for label, curve in curves.items():
        marker, colour = next(styles)
        x, y = np.array(curve, dtype=float).T
        panel.plot(x, y, marker="" if is_roc else marker, color=colour, label=label)

    ticks = sorted({point.x for point in points})
    if not is_roc and ticks and ticks[0] > 0:
        panel.set_xscale("log")
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.xaxis.set_minor_locator(NullLocator())
    panel.set(title=chart.title, xlabel=chart.xlabel, ylabel=chart.ylabel)
    panel.grid(alpha=0.3)
    if curves:
        panel.legend()


def _curve_label(point: CurvePoint) -> str:
    """Return the legend's text for a point's curve.

    For a detector, that is "PROFILE: DETECTOR". For a map's metric, such as "map_f1", it is "F1".
    """
    is_of_detector = bool(point.profile)
    if is_of_detector:
        return f"{point.profile}: {point.test}"
    return point.metric.removeprefix("map_").upper()
