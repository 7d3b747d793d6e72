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
# Limits on one reading's log-likelihood ratio. The first counts as the full form. The others are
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
    """Yield the detector's tables with each clip that is worth trying.

    The first has the loosest clip, and the later ones are compared with it. If the profile sets a
    clip, only that one is used. `draw_examples(n)` returns n simulated windows of each state. Raise
    NotApplicable if the readings are not evenly spaced.
    """
    profile = centring.profile
    if profile.times:
        raise NotApplicable(
            'copula needs evenly spaced readings; use test = "auto", or remove times'
        )
    examples = draw_examples(max(_MIN_EXAMPLE_WINDOWS, _EXAMPLE_READINGS // profile.samples))
    knots = _choose_knots(examples)
    state0, state1 = (_fit_state(x, knots) for x in examples)
    # Each row of `curves` has an entry for each knot.
    log_slope_ratios = state1.log_slopes - state0.log_slopes
    curves = np.array([knots, state0.scores, state1.scores, log_slope_ratios], np.float32)
    # Before it is flattened, `filters` has a row for each order of the autoregression.
    log_std_ratios = state0.log_std - state1.log_std
    filters = np.c_[state0.weights, state1.weights, log_std_ratios].ravel()
    # A board compares this with innovation² / 2σ², where σ is the innovation's standard deviation.
    glitch_limit = _GLITCH_STDS**2 / 2
    limits = float(knots[0]), float(knots[-1])  # the range of centred readings that a board uses
    # Gaps make the statistic less accurate. That hardly matters for a threshold near zero. It does
    # matter for a threshold that is set to give the false-positive rate `alpha`, so fewer readings
    # may then be missing.
    max_missing = profile.samples // (10 if profile.alpha else 5)
    clips = [profile.copula.clip] if profile.copula.clip else _CLIPS
    for clip in clips:
        constants = {"CURVES": curves, "FILTERS": np.r_[filters, clip, glitch_limit].astype("f4")}
        form = f"clipped at {clip:g}"
        yield Tables("copula", form, centring, limits, max_missing, constants, twin)


def _choose_knots(examples: list[Array]) -> Array:
    """Return the knots: quantiles of both states' readings, and one more knot beyond each end.

    `examples` holds each state's simulated windows. A board skips a reading outside the knots.
    """
    inner = np.quantile(np.concatenate(examples), ndtr(_KNOT_SCORES))  # ndtr is the normal CDF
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
    # First make the map on this state's own quantiles, which lie at the normal scores _KNOT_SCORES.
    # Quantiles that tie are kept once. The map is then evaluated at `knots`.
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

    # A segment's slope is placed at the segment's middle, and interpolated from there to the knots.
    midpoints = (quantiles[1:] + quantiles[:-1]) / 2
    log_slopes = np.interp(
        knots, midpoints, np.log(slopes), left=np.log(slope_below), right=np.log(slope_above)
    )
    return knot_scores, log_slopes


def _fit_autoregressions(scores: Array) -> tuple[Array, Array]:
    """Fit an autoregression of each order from 0 to _AR_ORDER, by least squares.

    `scores` holds normal scores, (windows, samples). Return two arrays. `weights` has a row for
    each order and a column for each lag. `log_std` has log σ for each order, where σ is the
    standard deviation of the innovation e.

    The weights are scaled so that a row's dot product with the scores, newest first, is e / (√2 σ).
    Its square is then e² / 2σ², the exponent of the Gaussian density.
    """
    weights = np.zeros((_AR_ORDER + 1, _AR_ORDER + 1))
    log_std = np.zeros(_AR_ORDER + 1)
    samples = scores.shape[1]
    for order in range(_AR_ORDER + 1):
        lags = min(order, samples - 1)
        # Row k holds the scores k slots before those of row 0, from all windows.
        lagged = np.stack([scores[:, lags - k : samples - k].ravel() for k in range(lags + 1)])
        moments = lagged @ lagged.T / lagged.shape[1] + 1e-8 * np.eye(lags + 1)
        # By the normal equations, the first column of the inverse of `moments` is (1, −φ₁, −φ₂, …)
        # / σ², where φ are the autoregression's coefficients. So its first entry is 1 / σ².
        first_column = linalg.solve(moments, np.eye(lags + 1)[0], assume_a="pos")
        weights[order, : lags + 1] = first_column / np.sqrt(2 * first_column[0])
        log_std[order] = -0.5 * np.log(first_column[0])
    return weights, log_std


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return each window's sum of clipped log-likelihood ratios.

    `x` holds centred readings, (windows, samples). A window with a glitch gets NaN, and the caller
    then runs the board's code on that window.
    """
    # CURVES has four rows with an entry for each knot. FILTERS has a row for each order (state 0's
    # weights, state 1's weights, and log(σ₀ / σ₁)), and then two more numbers.
    knots, knot_scores0, knot_scores1, log_slope_ratios = constants["CURVES"]
    clip, glitch_limit = constants["FILTERS"][-2:]
    samples = x.shape[1]
    # The first readings have a shorter past, and so use filters of a lower order.
    order_by_slot = np.minimum(np.arange(samples), _AR_ORDER)
    filters_by_order = constants["FILTERS"][:-2].reshape(_AR_ORDER + 1, -1)
    filters_by_slot = filters_by_order[order_by_slot]
    exponents = []  # for each state, innovation² / 2σ² of every reading
    for state, knot_scores in enumerate((knot_scores0, knot_scores1)):
        scores = np.interp(x, knots, knot_scores).astype(x.dtype)
        scaled_innovations = np.zeros_like(scores)
        for lag in range(min(_AR_ORDER + 1, samples)):
            column = state * (_AR_ORDER + 1) + lag
            weights = filters_by_slot[lag:, column]
            scaled_innovations[:, lag:] += weights * scores[:, : samples - lag]
        exponents.append(scaled_innovations**2)
    log_std_ratios = filters_by_slot[:, -1]
    # In each state, a reading's density is slope · exp(−exponent) / σ, times a constant.
    log_ratios = (
        exponents[0] - exponents[1] + log_std_ratios + np.interp(x, knots, log_slope_ratios)
    )
    has_glitch = (np.minimum(*exponents) > glitch_limit).any(axis=1)
    return np.where(has_glitch, np.nan, log_ratios.clip(-clip, clip).sum(axis=1))
