"""The plots in a fit's report that need no model of the signal."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.panel import Panel
from fieldbit_codegen.config.schema import Config

_MAX_DOTS = 3000
_MAX_BINS, _MIN_BITS_A_BIN = 20, 15
_MAX_CELLS_PER_SIDE = 150
_TITLE_INCHES = 0.4


def plot_average_map(config: Config, panel: Panel) -> Figure:
    """Map the probability of state 1 before any bit arrives, with the pilot's sites on top.

    A site that had the truth is coloured by its measured share of windows in state 1. Its shape
    says whether it had an instrument or only visits.
    """
    field = config.field
    nx = min(field.grid.nx, _MAX_CELLS_PER_SIDE)
    ny = min(field.grid.ny, _MAX_CELLS_PER_SIDE)
    grid = field.grid.model_copy(update={"nx": nx, "ny": ny})
    prior = field.truth_at(grid.points())  # on the scale where the field is Gaussian
    # The chance that the Gaussian field reaches its threshold. `ndtr` is the standard normal CDF.
    probability = ndtr((prior.mean - field.gaussian_threshold) / np.sqrt(prior.variance))
    figure, [axes] = drawing.map_panels(columns=1, grid=grid, coordinates=field.coordinates)
    title = "How often state 1 is expected"
    drawing.draw_layer(
        axes, grid, field.coordinates, probability, title, drawing.PROBABILITY_COLOURS
    )

    measured_counts = (~np.isnan(panel.truth)).sum(axis=1)
    state1_shares = (panel.truth >= field.threshold).sum(axis=1) / measured_counts.clip(min=1)
    colours = drawing.PROBABILITY_COLOURS(state1_shares)
    is_logged = panel.is_logged.any(axis=1)
    for sites, label, marker, size in (
        (panel.has_truth & ~is_logged, "visits", "o", 45),
        (is_logged, "instrument", "D", 80),
    ):
        if sites.any():
            x, y = panel.xy[sites].T
            axes.scatter(x, y, size, colours[sites], marker=marker, edgecolors="black", label=label)
    if not panel.has_truth.all():
        axes.scatter(*panel.xy[~panel.has_truth].T, s=20, c="black", marker="x", label="board only")
    legend = figure.legend(loc="lower center", ncols=3, frameon=False)
    for handle in legend.legend_handles:
        handle.set(facecolor="white", edgecolor="black")  # type: ignore[union-attr]
    _fix_margins(figure, left=1.0, right=0.8, bottom=0.9)
    return figure


def _fix_margins(figure: Figure, left: float, right: float, bottom: float) -> None:
    """Give a figure margins, in inches. An automatic layout would take longer than the drawing."""
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(
        left / width, bottom / height, 1 - right / width, 1 - _TITLE_INCHES / height, wspace=0.22
    )


def plot_scores(fit: Fit, profile: str) -> Figure:
    """Plot a profile's out-of-fold scores, and its share of wrong bits, against the truth."""
    figure, [(score_axes, error_axes)] = drawing.panels(rows=1, columns=2)
    _draw_scores(score_axes, fit, profile)
    _draw_wrong_bits(error_axes, fit, profile)
    for axes in (score_axes, error_axes):
        axes.axvline(fit.winner.field.threshold, color=drawing.ORANGE)
        axes.set_xlabel(fit.pilot.columns.truth or "the truth", parse_math=False)
    _fix_margins(figure, left=0.8, right=0.2, bottom=0.6)
    return figure


def _draw_scores(axes: Axes, fit: Fit, profile: str) -> None:
    """Draw a dot at each window's truth and out-of-fold score, thinned if there are too many."""
    assert fit.winner.scores
    panel = fit.pilot.panel
    in_profile = panel.profiles == profile
    dots = np.c_[panel.truth[in_profile].ravel(), fit.winner.scores.out_of_fold[in_profile].ravel()]
    dots = dots[~np.isnan(dots).any(axis=1)]
    stride = 1 + len(dots) // _MAX_DOTS
    axes.plot(*dots[::stride].T, ".", color=drawing.BLUE, alpha=0.3)
    axes.set(title="How the reading follows the truth", ylabel="the board's normal score")


def _draw_wrong_bits(axes: Axes, fit: Fit, profile: str) -> None:
    """Draw the share of wrong bits in bins of the truth, each with equally many bits."""
    panel = fit.pilot.panel
    predictions = fit.winner.predictions
    # A margin is a board's score minus its cut. The board sends 1 if the margin is positive, and
    # abstains if it is NaN.
    decided = predictions[(predictions["profile"] == profile) & predictions["margin"].notna()]
    # A prediction's `site` is a row of the panel, but its `window` is a window's number.
    truths = panel.truth[decided["site"], np.searchsorted(panel.windows, decided["window"])]
    is_wrong = ((decided["margin"] > 0) != decided["state"]).to_numpy()
    bin_count = np.clip(len(truths) // _MIN_BITS_A_BIN, 1, _MAX_BINS)
    bins = np.array_split(np.argsort(truths), bin_count) if len(truths) else []
    median_truths = [np.median(truths[rows]) for rows in bins]
    wrong_shares = [is_wrong[rows].mean() for rows in bins]
    axes.plot(median_truths, wrong_shares, "o-", color=drawing.BLUE)
    axes.set(title="Where bits are wrong", ylabel="share of wrong bits", ylim=(0, 1))
