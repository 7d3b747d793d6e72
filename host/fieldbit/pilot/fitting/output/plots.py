"""The plots in a fit's report that need no model of the signal.

A method's **stated** share of wrong states is the share that its own probabilities expect. A
prediction's **confidence** is the chance that it gives to the likelier state.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.skill import METHODS, ConfidenceBand, Errors, Skill
from fieldbit_codegen.config.schema import Config

_MAX_DOTS = 3000
_MAX_BINS = 20
_MAX_CELLS_PER_SIDE = 150
_BAR_HEIGHT = 0.4


def plot_skill(skill: Skill) -> Figure:
    """Plot the maps' skill: each method's error rate, and a reliability diagram for the boards."""
    figure, [(error_axes, reliability_axes)] = drawing.panels(rows=1, columns=2)
    _draw_error_rates(error_axes, skill.methods)
    _draw_reliability(reliability_axes, skill.reliability)
    return figure


def _draw_error_rates(axes: Axes, errors_by_method: dict[str, Errors]) -> None:
    """Draw two bars for each method: its share of wrong states, and the share that it stated."""
    rows = np.arange(len(errors_by_method))
    actual = [errors.wrong for errors in errors_by_method.values()]
    stated = [errors.stated for errors in errors_by_method.values()]
    axes.barh(rows - _BAR_HEIGHT / 2, actual, _BAR_HEIGHT, color=drawing.BLUE, label="actual")
    axes.barh(rows + _BAR_HEIGHT / 2, stated, _BAR_HEIGHT, color=drawing.ORANGE, label="as stated")
    axes.set_yticks(rows, [METHODS[method] for method in errors_by_method])
    axes.set(title="Share of wrong states")
    axes.invert_yaxis()
    axes.legend()


def _draw_reliability(axes: Axes, bands: list[ConfidenceBand]) -> None:
    """Draw the share of right predictions against the stated confidence, for each band of it."""
    stated = [band.stated for band in bands]
    right = [band.right for band in bands]
    axes.plot([0.5, 1], [0.5, 1], ":", color="grey")  # where a perfectly reliable map would lie
    axes.plot(stated, right, "o-", color=drawing.BLUE)
    axes.set(title="The boards' map", xlabel="stated confidence", ylabel="share that was right")


def plot_average_map(config: Config, panel: Panel) -> Figure:
    """Map the probability of state 1 before any bit arrives, with the pilot's sites on top.

    A site that had the truth is coloured by its logged share of windows in state 1.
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

    truths = panel.truth[panel.has_truth]
    state1_shares = (truths >= field.threshold).sum(axis=1) / (~np.isnan(truths)).sum(axis=1)
    colours = drawing.PROBABILITY_COLOURS(state1_shares)
    axes.scatter(
        *panel.xy[panel.has_truth].T, s=70, c=colours, edgecolors="black", label="as logged"
    )
    axes.scatter(*panel.xy[~panel.has_truth].T, s=12, c="black", label="a board, with no truth")
    drawing.add_heading(figure, title="")  # only for the legend
    return figure


def plot_scores(fit: Fit, profile: str) -> Figure:
    """Plot a profile's out-of-fold scores, and its share of wrong bits, against the truth."""
    figure, [(score_axes, error_axes)] = drawing.panels(rows=1, columns=2)
    _draw_scores(score_axes, fit, profile)
    _draw_wrong_bits(error_axes, fit, profile)
    for axes in (score_axes, error_axes):
        axes.axvline(fit.winner.field.threshold, color=drawing.ORANGE)
        axes.set_xlabel(fit.pilot.columns.truth or "the truth", parse_math=False)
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
    axes.set(title="Unseen windows", ylabel="the board's normal score")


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
    bins = np.array_split(np.argsort(truths), min(_MAX_BINS, len(truths)))
    median_truths = [np.median(truths[rows]) for rows in bins]
    wrong_shares = [is_wrong[rows].mean() for rows in bins]
    axes.plot(median_truths, wrong_shares, "o-", color=drawing.BLUE)
    axes.set(title="Where bits are wrong", ylabel="share of wrong bits", ylim=(0, 1))
