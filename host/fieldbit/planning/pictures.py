"""The pictures of `evaluate`, `place` and `sweep`."""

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
from fieldbit.planning.sweeps import Point


def draw_example(evaluation: Evaluation, title: str) -> Figure:
    fields, run = evaluation.fields, evaluation.example
    figure, axes = drawing.map_panels(3, fields.grid, fields.field.coordinates)
    layers = (
        (run.on_grid >= fields.field.threshold, "True state", drawing.STATE),
        (run.fused.state, "S-BLUE's state", drawing.STATE),
        (run.fused.probability, "S-BLUE's probability of state 1", drawing.PROBABILITY),
    )
    for panel, layer in zip(axes, layers, strict=True):
        drawing.draw_layer(panel, fields.grid, fields.field.coordinates, *layer)
        drawing.draw_sensors(panel, fields.sites.xy, run.bits)
    drawing.add_heading(figure, f"{title}: one simulated field and its reconstruction")
    return figure


def draw_plan(deployment: Deployment, plan: Plan) -> Figure:
    field, old, new = deployment.config.field, deployment.sites.xy, plan.sites.xy
    figure, (left, right) = drawing.map_panels(2, plan.grid, field.coordinates)
    size = np.clip(3500 / len(old), 1, 30)
    for panel, title, risk in ((left, "Before", plan.before), (right, "After", plan.after)):
        heading = f"{title}: mean risk {risk.mean():.4g}"
        drawing.draw_layer(
            panel,
            plan.grid,
            field.coordinates,
            risk,
            heading,
            drawing.RISK,
            max(field.variance, plan.before.max()),
        )
        panel.scatter(*old.T, size, "white", edgecolors="black", lw=0.5, label="sensor")
        panel.scatter(
            *new.T, 90, drawing.ORANGE, marker="*", edgecolors="white", lw=0.5, label="suggested"
        )
    drawing.add_heading(figure, f"{deployment.config.name}: {len(new)} more sensors")
    return figure


class _Chart(NamedTuple):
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


def draw_sweep(points: list[Point], title: str) -> Figure:
    figure, axes = drawing.panels(2, 3)
    for panel, chart in zip(axes.flat, _CHARTS, strict=True):
        own = [p for p in points if p.study == chart.study and p.metric in chart.metrics]
        _draw_chart(panel, chart, own)
    figure.suptitle(title, parse_math=False)
    return figure


def _draw_chart(panel: Axes, chart: _Chart, points: list[Point]) -> None:
    curves: dict[str, list[tuple[float, float | None]]] = {}
    for point in points:
        curves.setdefault(_label(point), []).append((point.x, point.value))
    for index, (label, curve) in enumerate(curves.items()):
        marker = "" if chart.study == "roc" else "osD^vP"[index % 6]
        x, y = np.array(curve, dtype=float).T
        panel.plot(x, y, marker=marker, color=drawing.LINES[index % 6], label=label)
    ticks = sorted({point.x for point in points})
    if chart.study != "roc" and ticks and ticks[0] > 0:
        panel.set_xscale("log")
        panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        panel.xaxis.set_minor_locator(NullLocator())
    panel.set(title=chart.title, xlabel=chart.xlabel, ylabel=chart.ylabel)
    panel.grid(alpha=0.3)
    if curves:
        panel.legend()


def _label(point: Point) -> str:
    if point.profile:
        return f"{point.profile}: {point.test}"
    return point.metric.removeprefix("map_").upper()
