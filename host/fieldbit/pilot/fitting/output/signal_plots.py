"""The plots in a fit's report that compare the logged windows with the fitted signal's.

In each function, `simulated` holds (windows, slots) readings: one array for a single state, or a
list with an array for each state. The readings are as a detector sees them, which is (reading −
baseline) × gain. An `outcome` holds a detector's cross-validation, with the logged windows that it
used (`labelled`) and the detector's settings (`profile`).
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.parametric.selection import DetectorOutcome
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.summaries import summarise

_STATE_COLOURS = drawing.BLUE, drawing.ORANGE
_HISTOGRAM_BINS = 40
_QQ_POINTS = 200
_MAX_LAG_SLOTS = 24


def _logged_by_state(outcome: DetectorOutcome) -> list[Array]:
    """Return each state's logged windows, as the detector sees them."""
    readings = outcome.profile.to_signal(outcome.labelled.readings)
    return [readings[outcome.labelled.state == state] for state in (0, 1)]


def plot_marginals(outcome: DetectorOutcome, simulated: list[Array]) -> Figure:
    """Plot a histogram and a Q-Q plot for each state, of the logged and the simulated readings."""
    figure, axes = drawing.panels(rows=2, columns=2, height=3.4)
    for state, logged in enumerate(_logged_by_state(outcome)):
        histogram_axes, qq_axes = axes[:, state]
        _draw_histogram(histogram_axes, state, logged, simulated[state])
        _draw_qq_plot(qq_axes, state, logged, simulated[state])
    return figure


def _draw_histogram(axes: Axes, state: int, logged: Array, simulated: Array) -> None:
    """Draw one state's logged readings as bars, and the simulated ones' density as a line."""
    low, high = np.nanquantile(logged, [0.003, 0.997])
    edges = np.linspace(low, high, _HISTOGRAM_BINS + 1)
    readings = logged[~np.isnan(logged)]
    colour = _STATE_COLOURS[state]
    axes.hist(readings, edges.tolist(), density=True, color=colour, alpha=0.55, label="logs")
    density, _ = np.histogram(simulated, edges, density=True)
    centres = (edges[1:] + edges[:-1]) / 2
    axes.plot(centres, density, color="black", label="fitted warp, with noise")
    axes.set(
        title=f"State {state}: histogram", xlabel="reading, as the test sees it", ylabel="density"
    )
    axes.legend()


def _draw_qq_plot(axes: Axes, state: int, logged: Array, simulated: Array) -> None:
    """Draw the quantiles of one state's logged readings against those of the simulated ones."""
    probabilities = (np.arange(_QQ_POINTS) + 0.5) / _QQ_POINTS
    expected = np.quantile(simulated, probabilities)
    observed = np.nanquantile(logged, probabilities)
    axes.plot(expected, expected, color="black", lw=1)
    axes.plot(expected, observed, ".", color=_STATE_COLOURS[state])
    axes.set(
        title=f"State {state}: Q-Q plot", xlabel="the model's quantile", ylabel="the logs' quantile"
    )


def plot_separation(
    outcome: DetectorOutcome, simulated: list[Array], simulated_statistics: list[Array]
) -> Figure:
    """Plot what separates the states: their autocorrelations, and the detector's ROC curves.

    `simulated_statistics` holds the detector's statistics of each state's simulated windows.
    """
    figure, [(autocorrelation_axes, roc_axes)] = drawing.panels(rows=1, columns=2)
    _draw_autocorrelations(autocorrelation_axes, outcome, simulated)
    _draw_roc_curves(roc_axes, outcome, simulated_statistics)
    return figure


def _draw_autocorrelations(axes: Axes, outcome: DetectorOutcome, simulated: list[Array]) -> None:
    """Draw each state's mean autocorrelation by lag. A gap is filled with its window's mean."""
    max_lag = min(outcome.profile.samples // 2, _MAX_LAG_SLOTS)
    lags = list(range(1, max_lag + 1))
    for state, logged in enumerate(_logged_by_state(outcome)):
        filled = np.where(np.isnan(logged), np.nanmean(logged, axis=1, keepdims=True), logged)
        for windows, style, source in ((filled, "o", "logs"), (simulated[state], "-", "model")):
            # Given whole numbers, `summarise` returns each window's autocorrelations at those lags.
            autocorrelations = summarise(windows, lags).mean(axis=0)
            label = f"state {state}, {source}"
            axes.plot(lags, autocorrelations, style, color=_STATE_COLOURS[state], label=label)
    axes.set(title="Autocorrelation within a window", xlabel="lag, in slots")
    axes.legend()


def _draw_roc_curves(
    axes: Axes, outcome: DetectorOutcome, simulated_statistics: list[Array]
) -> None:
    """Draw the out-of-fold ROC curve and the simulated one, and mark the chosen threshold."""
    for (in_state_0, in_state_1), style, source in (
        (outcome.statistics_by_state, "-", "unseen real windows"),
        (simulated_statistics, "--", "simulated"),
    ):
        _, p01, p11 = rates.roc(in_state_0, in_state_1)
        label = f"{source}: AUC {rates.auc(in_state_0, in_state_1):.3f}"
        axes.plot(p01, p11, style, color=drawing.BLUE, label=label)
    axes.plot(*outcome.error_rates, "o", color=drawing.ORANGE, label="the chosen threshold")
    axes.plot([0, 1], [0, 1], ":", color="grey")  # the curve of random guessing
    axes.set(title="ROC curve", xlabel="false-positive rate", ylabel="true-positive rate")
    axes.legend(loc="lower right")


def plot_bars(title: str, values: dict[str, float]) -> Figure:
    """Plot a horizontal bar for each named value, in two alternating colours."""
    height_inches = 0.9 + 0.4 * len(values)
    figure = Figure(figsize=(10, height_inches), layout="constrained")
    axes = figure.subplots()
    drawn_bars = axes.barh(list(values), list(values.values()), color=_STATE_COLOURS)
    axes.bar_label(drawn_bars, fmt="%.3f", padding=3)
    right_limit = max(0.05, 1.15 * max(values.values()))  # with room for the longest bar's label
    axes.set(title=title, xlim=(0, right_limit))
    axes.invert_yaxis()
    return figure
