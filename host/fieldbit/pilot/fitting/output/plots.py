"""The pictures in a fit's report that do not depend on a model of the signal."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtr

from fieldbit.maps import drawing
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.skill import METHODS
from fieldbit_codegen.config.schema import Config

_MOST_DOTS, _BINS, _MOST_CELLS = 3000, 20, 150


def worth(judged: dict[str, Any]) -> Figure:
    figure, [(errors, honesty)] = drawing.panels(1, 2)
    places = np.arange(len(judged["ways"]))
    for offset, key, name, colour in (
        (-0.2, "wrong", "actual", drawing.BLUE),
        (0.2, "stated", "as stated", drawing.ORANGE),
    ):
        shares = [way[key] for way in judged["ways"].values()]
        errors.barh(places + offset, shares, 0.4, color=colour, label=name)
    errors.set_yticks(places, [METHODS[way] for way in judged["ways"]])
    errors.set(title="Share of wrong states")
    errors.invert_yaxis()
    errors.legend()
    stated, right = np.array([(band["stated"], band["right"]) for band in judged["confidence"]]).T
    honesty.plot([0.5, 1], [0.5, 1], ":", color="grey")
    honesty.plot(stated, right, "o-", color=drawing.BLUE)
    honesty.set(title="The boards' map", xlabel="stated confidence", ylabel="share that was right")
    return figure


def average_map(config: Config, panel: Panel) -> Figure:
    field = config.field
    sides = {"nx": min(field.grid.nx, _MOST_CELLS), "ny": min(field.grid.ny, _MOST_CELLS)}
    grid = field.grid.model_copy(update=sides)
    truth = field.truth_at(grid.points())
    chance = ndtr((truth.mean - field.gaussian_threshold) / np.sqrt(truth.variance))
    figure, [axes] = drawing.map_panels(1, grid, field.coordinates)
    title = "How often state 1 is expected"
    drawing.draw_layer(axes, grid, field.coordinates, chance, title, drawing.PROBABILITY)
    truths = panel.truth[panel.has_truth]
    shares = (truths >= field.threshold).sum(axis=1) / (~np.isnan(truths)).sum(axis=1)
    colours = drawing.PROBABILITY(shares)
    axes.scatter(*panel.xy[panel.has_truth].T, 70, colours, edgecolors="black", label="as logged")
    axes.scatter(*panel.xy[~panel.has_truth].T, 12, "black", label="a board, with no truth")
    drawing.add_heading(figure, "")
    return figure


def scores(fit: Fit, profile: str) -> Figure:
    assert fit.winner.scored
    panel, threshold = fit.pilot.panel, fit.winner.field.threshold
    figure, [(cloud, errors)] = drawing.panels(1, 2)
    own = panel.profiles == profile
    pairs = np.c_[panel.truth[own].ravel(), fit.winner.scored.unseen[own].ravel()]
    pairs = pairs[~np.isnan(pairs).any(axis=1)]
    cloud.plot(*pairs[:: 1 + len(pairs) // _MOST_DOTS].T, ".", color=drawing.BLUE, alpha=0.3)
    cloud.set(title="Unseen windows", ylabel="the board's normal score")

    calls = fit.winner.calls
    calls = calls[(calls["profile"] == profile) & calls["margin"].notna()]
    truth = panel.truth[calls["site"], np.searchsorted(panel.windows, calls["window"])]
    wrong = ((calls["margin"] > 0) != calls["state"]).to_numpy()
    bins = np.array_split(np.argsort(truth), min(_BINS, len(truth)))
    middles, shares = [np.median(truth[b]) for b in bins], [wrong[b].mean() for b in bins]
    errors.plot(middles, shares, "o-", color=drawing.BLUE)
    errors.set(title="Where bits are wrong", ylabel="share of wrong bits", ylim=(0, 1))
    for axes in (cloud, errors):
        axes.axvline(threshold, color=drawing.ORANGE)
        axes.set_xlabel(fit.pilot.query.truth, parse_math=False)
    return figure
