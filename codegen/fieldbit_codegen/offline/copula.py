"""The copula detector's offline phase, and its twin.

The detector is a likelihood ratio test between two Gaussian copula models. For each state, the
tables hold a piecewise-linear map from a reading to its normal score, and an autoregression on
those scores. Both are fitted to simulated windows. The two maps share their knots, so that a board
searches for a reading's segment only once.

An innovation is the error of the autoregression's prediction of a score, and a filter is the
weights that give it from that score and the earlier ones. The clip is the limit on one reading's
log-likelihood ratio. A glitch is a reading that neither state explains.
`fieldbit_edge.detectors.copula.Test` describes the layout of the tables.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import DrawExamples, NotApplicable, Tables

_AR_ORDER = 4  # the board's loop is unrolled for this order
_EXAMPLE_READINGS = 200_000  # of each state
_MIN_EXAMPLE_WINDOWS = 2000
_KNOT_SCORES = np.linspace(-3.5, 3.5, 31)
_GLITCH_STDS = 3.5  # a reading whose innovation is larger than this in both states is a glitch
# Limits on one reading's log-likelihood ratio. The first is the reference form's. The others are
# tried tightest first, since that is the most robust.
_CLIPS = (16.0, 2.0, 4.0)


class _StateModel(NamedTuple):
    """One state's normal-score map and autoregressions.

    `scores` and `log_slopes` hold the map's value and the log of its slope at each knot. `weights`
    has a row for each order of the autoregression, and `log_std` an entry for each order, as
    `_fit_autoregressions` returns them.
    """

    scores: Array
    log_slopes: Array
    weights: Array
    log_std: Array


def candidate_tables(
    signal: Signal, centring: Centring, draw_examples: DrawExamples
) -> Iterator[Tables]:
    """Yield tables for each of _CLIPS in turn, or only for the profile's clip if it sets one.

    The first tables are the reference form, which the later ones are compared with. Raise
    NotApplicable if the readings are not evenly spaced.
    """
    profile = centring.profile
    if profile.times:
        raise NotApplicable(
            'copula needs evenly spaced readings; use test = "auto", or remove times'
        )
    examples = draw_examples(max(_MIN_EXAMPLE_WINDOWS, _EXAMPLE_READINGS // profile.samples))
    knots = _choose_knots(examples)
    h0, h1 = (_fit_state(x, knots) for x in examples)
    curves = np.array([knots, h0.scores, h1.scores, h1.log_slopes - h0.log_slopes], np.float32)
    filters = np.c_[h0.weights, h1.weights, h0.log_std - h1.log_std].ravel()
    glitch_limit = _GLITCH_STDS**2 / 2  # on the square of a filter's output
    limits = float(knots[0]), float(knots[-1])
    # Gaps make the statistic less accurate. That hardly matters for a threshold near zero, but it
    # does for a threshold that alpha sets. So with alpha a tenth of the readings may be missing,
    # and without alpha a fifth.
    max_missing = profile.samples // (10 if profile.alpha else 5)
    clips = [profile.copula.clip] if profile.copula.clip else _CLIPS
    for clip in clips:
        constants = {"CURVES": curves, "FILTERS": np.r_[filters, clip, glitch_limit].astype("f4")}
        form = f"clipped at {clip:g}"
        yield Tables("copula", form, centring, limits, max_missing, constants, twin)


def _choose_knots(examples: list[Array]) -> Array:
    """Return quantiles of both states' readings together, and one more knot beyond each end.

    A board skips a reading that lies outside the knots.
    """
    inner = np.quantile(np.concatenate(examples), ndtr(_KNOT_SCORES))
    # The distance from normal score −1 to +1, which is about two standard deviations.
    central_width = max(np.ptp(np.quantile(x, ndtr([-1, 1]))) for x in examples)
    margin = 1.5 * central_width
    knots = np.r_[inner[0] - margin, inner, inner[-1] + margin].astype(np.float32)
    # A board's floats must still tell neighbouring knots apart.
    is_distinct = np.diff(knots) > 1e-5 * np.abs(knots[1:])
    return knots[np.r_[True, is_distinct]].astype(float)


def _fit_state(x: Array, knots: Array) -> _StateModel:
    """Fit one state's normal-score map and autoregressions to its example windows."""
    scores, log_slopes = _fit_score_map(x, knots)
    weights, log_std = _fit_autoregressions(np.interp(x, knots, scores))
    return _StateModel(scores, log_slopes, weights, log_std)


def _fit_score_map(x: Array, knots: Array) -> tuple[Array, Array]:
    """Return the normal score of a reading at each knot, and the log of the map's slope there.

    The map is fitted to `x`, which holds one state's example windows.
    """
    quantiles, first_index = np.unique(np.quantile(x, ndtr(_KNOT_SCORES)), return_index=True)
    scores = _KNOT_SCORES[first_index]
    slopes = np.diff(scores) / np.diff(quantiles)

    # Beyond the examples, continue the slope of the last few segments. The slope of a single
    # segment would be noisy.
    segments = min(3, len(slopes))
    slope_below = (scores[segments] - scores[0]) / (quantiles[segments] - quantiles[0])
    slope_above = (scores[-1] - scores[-1 - segments]) / (quantiles[-1] - quantiles[-1 - segments])
    knot_scores = np.interp(knots, quantiles, scores)
    knot_scores += slope_below * (knots - quantiles[0]).clip(max=0)
    knot_scores += slope_above * (knots - quantiles[-1]).clip(min=0)

    midpoints = (quantiles[1:] + quantiles[:-1]) / 2
    log_slopes = np.interp(
        knots, midpoints, np.log(slopes), left=np.log(slope_below), right=np.log(slope_above)
    )
    return knot_scores, log_slopes


def _fit_autoregressions(scores: Array) -> tuple[Array, Array]:
    """Fit an autoregression of each order from 0 to _AR_ORDER, by least squares.

    `scores` holds normal scores, (windows, samples). Return the filters' weights, with a row for
    each order and a column for each lag, and the log of each order's innovation standard deviation
    σ.

    A row's dot product with the scores, newest first, is the innovation e divided by √2 σ. The
    square of that product is e² / 2σ², the exponent of the Gaussian density.
    """
    weights = np.zeros((_AR_ORDER + 1, _AR_ORDER + 1))
    log_std = np.zeros(_AR_ORDER + 1)
    samples = scores.shape[1]
    for order in range(_AR_ORDER + 1):
        lags = min(order, samples - 1)
        # Row k holds the scores k slots before those of row 0, from all windows.
        lagged = np.stack([scores[:, lags - k : samples - k].ravel() for k in range(lags + 1)])
        moments = lagged @ lagged.T / lagged.shape[1] + 1e-8 * np.eye(lags + 1)
        # The first column of the inverse of `moments` is the innovation filter divided by σ². The
        # filter's first weight is 1, so the column's first entry is 1 / σ².
        first_column = linalg.solve(moments, np.eye(lags + 1)[0], assume_a="pos")
        weights[order, : lags + 1] = first_column / np.sqrt(2 * first_column[0])
        log_std[order] = -0.5 * np.log(first_column[0])
    return weights, log_std


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return each window's sum of clipped log-likelihood ratios.

    A window with a glitch gets NaN, which tells `Tables.statistics` to run the board's code on it.
    """
    # CURVES has four rows with an entry for each knot. FILTERS has a row for each order (state 0's
    # weights, state 1's weights, and log(σ₀ / σ₁)), and then two more numbers.
    knots, scores0, scores1, log_slope_ratios = constants["CURVES"]
    clip, glitch_limit = constants["FILTERS"][-2:]
    samples = x.shape[1]
    # The first readings have a shorter past, and so use filters of a lower order.
    order_by_slot = np.minimum(np.arange(samples), _AR_ORDER)
    filters = constants["FILTERS"][:-2].reshape(_AR_ORDER + 1, -1)[order_by_slot]
    exponents = []
    for state, knot_scores in enumerate((scores0, scores1)):
        scores = np.interp(x, knots, knot_scores).astype(x.dtype)
        innovations = np.zeros_like(scores)
        for lag in range(min(_AR_ORDER + 1, samples)):
            weights = filters[lag:, state * (_AR_ORDER + 1) + lag]
            innovations[:, lag:] += weights * scores[:, : samples - lag]
        exponents.append(innovations**2)
    log_std_ratios = filters[:, -1]
    # In each state, a reading's density is slope · exp(−exponent) / σ, times a constant.
    log_ratios = (
        exponents[0] - exponents[1] + log_std_ratios + np.interp(x, knots, log_slope_ratios)
    )
    has_glitch = (np.minimum(*exponents) > glitch_limit).any(axis=1)
    return np.where(has_glitch, np.nan, log_ratios.clip(-clip, clip).sum(axis=1))
