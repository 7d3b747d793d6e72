"""The copula test's offline phase.

From example windows of each state it keeps a piecewise-linear map to normal scores and an
autoregression on those scores. Both maps share their knots, so a board searches once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import NotApplicable, Tables

ORDER = 4  # the board's loop is unrolled for this
READINGS = 200_000  # of each state, in at least 2,000 example windows
SCORES = np.linspace(-3.5, 3.5, 31)
SURPRISE = 3.5  # standard deviations, under both states, at which a jump is a glitch
# Limits on one reading's evidence. The first is the reference; the tightest is the most robust.
CLIPS = (16.0, 2.0, 4.0)


class _State(NamedTuple):
    """One state's score map, at the knots, and its filters, by order."""

    scores: Array
    log_slopes: Array
    weights: Array
    log_std: Array


def candidate_tables(
    signal: Signal, frame: Centring, examples: Callable[[int], list[Array]]
) -> Iterator[Tables]:
    if frame.profile.times:
        raise NotApplicable(
            'copula needs evenly spaced readings; use test = "auto", or remove times'
        )
    windows = examples(max(2000, READINGS // frame.profile.samples))
    knots = _knots(windows)
    h0, h1 = (_learn_state(x, knots) for x in windows)
    curves = np.array([knots, h0.scores, h1.scores, h1.log_slopes - h0.log_slopes], np.float32)
    filters = np.c_[h0.weights, h1.weights, h0.log_std - h1.log_std].ravel()
    limits = float(knots[0]), float(knots[-1])
    # Gaps dilute the statistic. That hardly moves a threshold near zero, but does one set by alpha.
    max_missing = frame.profile.samples // (10 if frame.profile.alpha else 5)
    chosen = frame.profile.copula.clip
    for clip in [chosen] if chosen else CLIPS:
        own = {"CURVES": curves, "FILTERS": np.r_[filters, clip, SURPRISE**2 / 2].astype("f4")}
        form = f"clipped at {clip:g}"
        yield Tables("copula", form, frame, limits, max_missing, own, twin)


def _knots(windows: list[Array]) -> Array:
    """Pooled quantiles, with ends a little further out. A reading beyond the ends is skipped."""
    inner = np.quantile(np.concatenate(windows), ndtr(SCORES))
    body = max(np.ptp(np.quantile(x, ndtr([-1, 1]))) for x in windows)
    knots = np.r_[inner[0] - 1.5 * body, inner, inner[-1] + 1.5 * body].astype(np.float32)
    # Coarse floats must still tell neighbours apart.
    distinct = np.diff(knots) > 1e-5 * np.abs(knots[1:])
    return knots[np.r_[True, distinct]].astype(float)


def _learn_state(x: Array, knots: Array) -> _State:
    scores, log_slopes = _score_map(x, knots)
    weights, log_std = _filters(np.interp(x, knots, scores))
    return _State(scores, log_slopes, weights, log_std)


def _score_map(x: Array, knots: Array) -> tuple[Array, Array]:
    """The normal score of a reading at each knot, and the log of that map's slope."""
    quantiles, first = np.unique(np.quantile(x, ndtr(SCORES)), return_index=True)
    scores = SCORES[first]
    slopes = np.diff(scores) / np.diff(quantiles)
    # Beyond the examples, continue the slope of the last few segments: one alone is noisy.
    reach = min(3, len(slopes))
    below = (scores[reach] - scores[0]) / (quantiles[reach] - quantiles[0])
    above = (scores[-1] - scores[-1 - reach]) / (quantiles[-1] - quantiles[-1 - reach])
    at_knots = np.interp(knots, quantiles, scores)
    at_knots += below * (knots - quantiles[0]).clip(max=0)
    at_knots += above * (knots - quantiles[-1]).clip(min=0)
    middles = (quantiles[1:] + quantiles[:-1]) / 2
    return at_knots, np.interp(knots, middles, np.log(slopes), np.log(below), np.log(above))


def _filters(scores: Array) -> tuple[Array, Array]:
    """For each order: weights that give an innovation over √2 σ, newest score first; and log σ."""
    weights, log_std = np.zeros((ORDER + 1, ORDER + 1)), np.zeros(ORDER + 1)
    samples = scores.shape[1]
    for order in range(ORDER + 1):
        lags = min(order, samples - 1)
        past = np.stack([scores[:, lags - k : samples - k].ravel() for k in range(lags + 1)])
        moments = past @ past.T / past.shape[1] + 1e-8 * np.eye(lags + 1)
        column = linalg.solve(moments, np.eye(lags + 1)[0], assume_a="pos")
        weights[order, : lags + 1] = column / np.sqrt(2 * column[0])
        log_std[order] = -0.5 * np.log(column[0])
    return weights, log_std


def twin(own: dict[str, Any], x: Array) -> Array:
    knots, *curves = own["CURVES"]
    samples = x.shape[1]
    filters = own["FILTERS"][:-2].reshape(ORDER + 1, -1)[np.minimum(np.arange(samples), ORDER)]
    clip, surprise = own["FILTERS"][-2:]
    squares = []
    for state in (0, 1):
        scores = np.interp(x, knots, curves[state]).astype(x.dtype)
        innovation = np.zeros_like(scores)
        for lag in range(min(ORDER + 1, samples)):
            weights = filters[lag:, state * (ORDER + 1) + lag]
            innovation[:, lag:] += weights * scores[:, : samples - lag]
        squares.append(innovation**2)
    terms = squares[0] - squares[1] + filters[:, -1] + np.interp(x, knots, curves[2])
    glitch = (np.minimum(*squares) > surprise).any(axis=1)
    return np.where(glitch, np.nan, terms.clip(-clip, clip).sum(axis=1))
