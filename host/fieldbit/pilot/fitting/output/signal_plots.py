"""The pictures in a fit's report. Each sets the real windows beside the model's own."""

import numpy as np
from matplotlib.figure import Figure

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.parametric.selection import Outcome
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.summaries import summarise

_COLOURS = drawing.BLUE, drawing.ORANGE


def _real(outcome: Outcome) -> list[Array]:
    readings = outcome.profile.to_signal(outcome.pilot.readings)
    return [readings[outcome.pilot.state == state] for state in (0, 1)]


def marginals(outcome: Outcome, simulated: list[Array]) -> Figure:
    """`simulated` holds each state's windows, as the test sees them."""
    figure, axes = drawing.panels(2, 2, height=3.4)
    levels = (np.arange(200) + 0.5) / 200
    for state, (real, model) in enumerate(zip(_real(outcome), simulated, strict=True)):
        histogram, quantiles = axes[:, state]
        low, high = np.nanquantile(real, [0.003, 0.997])
        edges = np.linspace(low, high, 41)
        histogram.hist(
            real[~np.isnan(real)],
            edges,
            density=True,
            color=_COLOURS[state],
            alpha=0.55,
            label="logs",
        )
        density = np.histogram(model, edges, density=True)[0]
        histogram.plot(
            (edges[1:] + edges[:-1]) / 2, density, color="black", label="fitted warp, with noise"
        )
        histogram.set(
            title=f"State {state}: histogram",
            xlabel="reading, as the test sees it",
            ylabel="density",
        )
        histogram.legend()
        expected = np.quantile(model, levels)
        quantiles.plot(expected, expected, color="black", lw=1)
        quantiles.plot(expected, np.nanquantile(real, levels), ".", color=_COLOURS[state])
        quantiles.set(
            title=f"State {state}: Q-Q plot",
            xlabel="the model's quantile",
            ylabel="the logs' quantile",
        )
    return figure


def separation(outcome: Outcome, simulated: list[Array], statistics: list[Array]) -> Figure:
    """Autocorrelations and ROC curves. `statistics` are those of the simulated windows."""
    figure, [(correlations, curves)] = drawing.panels(1, 2)
    lags = list(range(1, min(outcome.profile.samples // 2, 24) + 1))
    for state, (real, model) in enumerate(zip(_real(outcome), simulated, strict=True)):
        filled = np.where(np.isnan(real), np.nanmean(real, axis=1, keepdims=True), real)
        for windows, style, label in ((filled, "o", "logs"), (model, "-", "model")):
            mean = summarise(windows, lags).mean(axis=0)
            correlations.plot(
                lags, mean, style, color=_COLOURS[state], label=f"state {state}, {label}"
            )
    correlations.set(title="Autocorrelation within a window", xlabel="lag, in slots")
    correlations.legend()
    for pair, style, label in (
        (outcome.by_state, "-", "unseen real windows"),
        (statistics, "--", "simulated"),
    ):
        curves.plot(
            *rates.roc(*pair)[1:],
            style,
            color=drawing.BLUE,
            label=f"{label}: AUC {rates.auc(*pair):.3f}",
        )
    curves.plot(*outcome.error_rates, "o", color=drawing.ORANGE, label="the chosen threshold")
    curves.plot([0, 1], [0, 1], ":", color="grey")
    curves.set(title="ROC curve", xlabel="false-positive rate", ylabel="true-positive rate")
    curves.legend(loc="lower right")
    return figure


def bars(title: str, values: dict[str, float]) -> Figure:
    figure = Figure(figsize=(10, 0.9 + 0.4 * len(values)), layout="constrained")
    axes = figure.subplots()
    drawn = axes.barh(list(values), list(values.values()), color=_COLOURS)
    axes.bar_label(drawn, fmt="%.3f", padding=3)
    axes.set(title=title, xlim=(0, max(0.05, 1.15 * max(values.values()))))
    axes.invert_yaxis()
    return figure
