"""Trains the learned detector: a ridge regression of the truth's normal score on summaries.

Each summary of a window is first turned into its normal score. The features are a linear spline in
each score, with three bends, and the product of each pair of scores. On real networks that did as
well as random forests, in a tenth of the bytes.

A bend is a score at which a spline may change its slope. In the tables, all summaries share one
axis, on which summary j has the interval from 2j to 2j + 1. A spike is a reading far from its
window's median. In the formulas, X holds the features, with a row for each window, and y the
truths.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy import linalg
from scipy.special import ndtri

from fieldbit_codegen.config.findings import DetectorWeights
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.centring import round_for_board
from fieldbit_codegen.offline.learned import (
    INTERVAL_STARTS,
    PAIR_EARLIER,
    PAIR_LATER,
    summarise,
    tables_of,
    to_shared_axis,
)
from fieldbit_edge.detectors.learned import SUMMARY_COUNT, SpikeFilter

FOLDS = 5  # each is a run of whole windows, since all sites share a window's weather
_KNOT_PROBABILITIES = np.array([0.002, 0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97, 0.998])
_BEND_SCORES = ndtri(_KNOT_PROBABILITIES[[2, 4, 6]])
_BASIS_SIZE = 1 + len(_BEND_SCORES)  # for each summary: its score, and |score − bend| for each bend
_SPLINE_FEATURES = _BASIS_SIZE * SUMMARY_COUNT
# How many features there are of each kind: scores, bends and products.
_FEATURE_COUNTS = SUMMARY_COUNT, SUMMARY_COUNT * len(_BEND_SCORES), len(PAIR_LATER)
_MIN_KNOT_GAP = 1e-4  # nearer knots are merged, since a board's floats cannot tell them apart
_ENSEMBLE_EXPONENT = 10  # a fit whose out-of-fold error is 10% larger gets under half the weight
_INTERCEPT_PENALTY = 1e-6
# A penalty that does not grow with the data, so that a short pilot keeps the regression simple. It
# is in windows: on the mean's score, any other summary's score, a bend, and a product.
_PRIOR_MEAN_PENALTY, _PRIOR_PENALTIES = 0.3, (10, 100, 800)


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """The detector's weights, and what they give for each training window.

    `statistics` come from the fit to all the windows. `out_of_fold` holds statistics as normal
    scores, and each comes from a fit that left out that window's cross-validation fold. Both are
    NaN where a board would abstain.
    """

    weights: DetectorWeights
    statistics: Array
    out_of_fold: Array


class RidgeTrainer:
    """Fits the learned detector to one set of windows, for any truths.

    The features depend only on the readings, so they are computed once and each `fit` is quick.

    `readings` has a row for each window. `cycle` is the number of slots after which the time of day
    repeats, or all of a window's slots if it does not. `is_decided` marks the windows on which a
    board would not abstain.

    `_features` has a row for each decided window. Its columns are, in order:

    - the 16 summaries' scores;
    - for each bend in turn, |score − bend| of all 16 summaries;
    - the product of each pair of scores;
    - a 1, for the intercept.

    `_knots` holds the knots of all the summaries, on the shared axis. `_basis` holds the spline's
    basis functions at those knots: a row for the score, and then a row for each bend. `_untrained`
    holds the detector's constants without the regression.
    """

    def __init__(self, readings: Array, profile: Profile, cycle: int) -> None:
        untrained = _fit_glitch_limits(readings, cycle)
        x = _fill_gaps(readings, untrained, profile)
        self.is_decided = ~np.isnan(x[:, 0])  # a window with too many gaps is all NaN
        summaries = summarise(x[self.is_decided], cycle, untrained.min_std)
        # `axes` holds the scales and shifts that put the summaries on the shared axis.
        axes, self._knots, self._knot_scores = _fit_summary_scores(summaries)
        self._untrained = untrained.model_copy(update={"axes": _as_float32(axes)})

        distances_to_bends = np.abs(self._knot_scores - _BEND_SCORES[:, None])
        self._basis = np.r_[[self._knot_scores], distances_to_bends]
        positions = to_shared_axis(summaries, axes)
        # Evaluate each basis function for every window and summary. The first is the score itself.
        basis_values = [np.interp(positions, self._knots, function) for function in self._basis]
        scores = basis_values[0]
        products = scores[:, PAIR_LATER] * scores[:, PAIR_EARLIER]
        intercept = np.ones(len(positions))
        self._features = np.c_[*basis_values, products, intercept]

    @property
    def summary_scores(self) -> Array:
        """Return the summaries' normal scores, with a row for each decided window."""
        return self._features[:, :SUMMARY_COUNT]

    def fit(
        self, truth: Array, fold: np.ndarray, weight: Array | None = None, with_prior: bool = False
    ) -> TrainingResult:
        """Fit a ridge regression with each of several penalties, and return a weighted average.

        `truth` and `fold` have an entry for each window. `truth` is the truth's normal score, or
        NaN. `fold` is the number of the window's cross-validation fold. `weight` says how much
        each window counts, by default 1. `with_prior` adds the penalty for a short pilot.
        """
        weight = (np.ones(len(truth)) if weight is None else weight)[self.is_decided]
        truth, fold = truth[self.is_decided], fold[self.is_decided]
        has_truth = ~np.isnan(truth)
        folds = np.unique(fold)
        # The moments [X y]ᵀ [X y] are all that a ridge fit needs, and they add up over windows.
        fold_moments = np.array(
            [self._moments(truth, weight, has_truth & (fold == k)) for k in folds]
        )
        total_moments = fold_moments.sum(axis=0)
        # `fold_fits` is (folds, penalties, features): the coefficients with each fold left out.
        # `penalty_shares` gives each penalty's weight in the average.
        fold_fits = np.array(
            [_ridge_fits(total_moments - moments, with_prior) for moments in fold_moments]
        )
        penalty_shares = _ensemble_weights(fold_fits, fold_moments)

        # Each fold gets its own normal-score transform, fitted to what that fold's regression gives
        # on all windows. Suppose that the fold is the only wet season. The regression without it
        # then gives it low statistics, and a shared transform would make it look dry.
        out_of_fold = np.empty(len(truth))
        for k, fits in zip(folds, fold_fits, strict=True):
            statistics = self._features @ (penalty_shares @ fits)
            transform = NormalScoreTransform.from_sample(statistics)
            out_of_fold[fold == k] = transform.to_score(statistics[fold == k])

        coefficients = penalty_shares @ _ridge_fits(total_moments, with_prior)
        return TrainingResult(
            self._to_detector_weights(coefficients),
            self._to_all_windows(self._features @ coefficients),
            self._to_all_windows(out_of_fold),
        )

    def _moments(self, truth: Array, weight: Array, rows: np.ndarray) -> Array:
        """Return the weighted [X y]ᵀ [X y] of these rows, with the features X and the truth y."""
        augmented = np.c_[self._features[rows], truth[rows]] * np.sqrt(weight[rows])[:, None]
        return augmented.T @ augmented

    def _to_all_windows(self, values: Array) -> Array:
        """Return the decided windows' values with NaN put in for the other windows."""
        expanded = np.full(len(self.is_decided), np.nan)
        expanded[self.is_decided] = values
        return expanded

    def _to_detector_weights(self, coefficients: Array) -> DetectorWeights:
        """Return the regression in the board's form, with one curve for each summary's spline.

        `coefficients` has an entry for each column of `_features`. A board does not use the basis
        functions. It stores only their weighted sum at each knot, which is the main effect.
        """
        spline_coefficients, pairs, intercept = np.split(coefficients, [_SPLINE_FEATURES, -1])
        summary_of_knot = (self._knots // 2).astype(int)  # summary j's interval starts at 2j
        by_summary = spline_coefficients.reshape(_BASIS_SIZE, SUMMARY_COUNT)
        knot_coefficients = by_summary[:, summary_of_knot]  # the same shape as `_basis`
        # Each summary's curve carries an equal share of the intercept.
        main_effects = (knot_coefficients * self._basis).sum(axis=0) + intercept / SUMMARY_COUNT
        curves = np.r_[self._knots, self._knot_scores, main_effects]
        return self._untrained.model_copy(
            update={"curves": _as_float32(curves), "pairs": _as_float32(pairs)}
        )


def _ridge_penalties() -> list[Array]:
    """Return the seven ridge penalties. Each has an entry for every feature but the intercept.

    The features are the summaries' scores, then one group of SUMMARY_COUNT for each bend, and then
    the products. Six penalties combine an overall `strength` with a `nonlinear` factor for the
    bends and the products. The seventh leaves only the spline of the window's mean.
    """
    counts = _FEATURE_COUNTS
    product_factor = 8  # a product is penalised this much more than a bend
    penalties = [
        np.repeat([strength, strength * nonlinear, product_factor * strength * nonlinear], counts)
        for strength in (0.01, 0.1, 1)
        for nonlinear in (1, 30)
    ]
    suppressed, nearly_free = 1e3, 1e-3
    mean_only = np.full(sum(counts), suppressed)
    # The mean is summary 0, so its features are the first of each group of SUMMARY_COUNT.
    mean_only[:_SPLINE_FEATURES:SUMMARY_COUNT] = nearly_free
    return [*penalties, mean_only]


def _ridge_fits(moments: Array, with_prior: bool) -> Array:
    """Return the ridge coefficients, (penalties, features), given `moments` = [X y]ᵀ [X y]."""
    gram, cross = moments[:-1, :-1], moments[:-1, -1]  # XᵀX and Xᵀy
    # The last feature is always 1, so its sum of squares is the number of windows.
    window_count = max(gram[-1, -1], 1)
    prior = np.r_[_PRIOR_MEAN_PENALTY, np.repeat(_PRIOR_PENALTIES, _FEATURE_COUNTS)[1:]]
    fits = []
    for penalty in _ridge_penalties():
        ridge = np.diag(np.r_[window_count * penalty + with_prior * prior, _INTERCEPT_PENALTY])
        factor = linalg.cho_factor(gram + ridge, check_finite=False)
        fits.append(linalg.cho_solve(factor, cross, check_finite=False))
    return np.array(fits)


def _ensemble_weights(fold_fits: Array, fold_moments: Array) -> Array:
    """Return each ridge penalty's weight in the average of the fits. The weights sum to 1.

    A lower out-of-fold error gets a larger weight. An average is safer than the single best fit,
    which with few windows is often best only by chance.

    `fold_fits`, (folds, penalties, features), holds the coefficients β that were fitted without
    each fold. `fold_moments` holds [X y]ᵀ [X y] for each fold's own windows.
    """
    # With r = [β, −1], the squared error |Xβ − y|² is rᵀ [X y]ᵀ [X y] r.
    r = np.concatenate([fold_fits, -np.ones((*fold_fits.shape[:2], 1))], axis=2)
    # Sum over the folds and the entries of r, which leaves one error for each penalty.
    errors = ((r @ fold_moments) * r).sum(axis=(0, 2)).clip(min=1e-12)
    weights = (errors.min() / errors) ** _ENSEMBLE_EXPONENT
    return weights / weights.sum()


def _fit_glitch_limits(readings: Array, cycle: int) -> DetectorWeights:
    """Return the detector's constants with no regression yet.

    `readings` is (windows, samples), with NaN for a missing reading. `centre` is a typical reading,
    and a centred reading outside `limits` is a glitch. A reading more than `max_deviation` from its
    window's median is a spike. A standard deviation below `min_std` is mere rounding.
    """
    readings = readings[~np.isnan(readings).all(axis=1)]
    centre = round_for_board(float(np.nanmedian(readings)))
    low, high = np.nanmin(readings) - centre, np.nanmax(readings) - centre
    span = high - low
    margin = 1.5 * span  # another season may lie well outside the pilot's range
    deviations = np.abs(readings - np.nanmedian(readings, axis=1, keepdims=True))
    usual_deviation, rare_deviation = np.nanquantile(deviations, [0.99, 0.9999])
    if usual_deviation:
        # A spike must lie far beyond the usual deviation, and be a large part of the whole range.
        max_deviation = max(4 * usual_deviation, span / 4)
    else:
        # Nearly all windows are flat, as a rain gauge's may be. Keep every reading of the pilot.
        max_deviation = max(2 * rare_deviation, span)
    return DetectorWeights(
        centre=centre,
        limits=(float(low - margin), float(high + margin)),
        max_deviation=float(np.float32(max_deviation)),
        min_std=float(np.float32(max(1e-3 * np.nanstd(readings), 1e-15))),
        cycle=cycle,
    )


def _fill_gaps(readings: Array, weights: DetectorWeights, profile: Profile) -> Array:
    """Return centred windows, with gaps and spikes filled by the board's code.

    A window on which a board would abstain is all NaN.
    """
    # The board's code reads its constants from a tables module. This stands in for one, with no id.
    tables_module = SimpleNamespace(ID="", **tables_of(weights, profile).constants())
    spike_filter = SpikeFilter(tables_module)
    x = readings - weights.centre
    # A window with a range this narrow holds no spike. A gap is NaN, and fails the comparison.
    is_clean = np.ptp(x, axis=1) <= weights.max_deviation
    for row in np.flatnonzero(~is_clean):
        x[row] = spike_filter.fill_gaps(readings[row].tolist()) or np.nan
    return x


def _fit_summary_scores(summaries: Array) -> tuple[Array, Array, Array]:
    """Fit each summary's normal-score transform to `summaries`, (windows, 16).

    Return three flat arrays:

    - [scale 0, shift 0, scale 1, ...], which put each summary in its own interval of one axis, so
      that a single table of knots serves all the summaries;
    - the knots on that axis, which are each summary's quantiles;
    - the normal score at each knot. It is 0 for a summary that does not vary.
    """
    quantiles = np.quantile(summaries, _KNOT_PROBABILITIES, axis=0)
    low, width = quantiles[0], np.ptp(quantiles, axis=0)
    # A board's floats cannot follow a summary whose width is tiny beside the summary's own size.
    precision_limit = 1e-3 * np.abs(quantiles).max(axis=0)
    # A summary that should be 0 still has rounding errors, in proportion to the readings' spread.
    largest_spread = quantiles[-1, 1]  # summary 1 is the spread of a window's readings
    is_varying = width > precision_limit + 1e-12 * largest_spread
    scales = np.divide(1, width, out=np.zeros(SUMMARY_COUNT), where=is_varying)
    positions = (quantiles - low) * scales  # from 0 to 1, within each summary's interval
    knots, scores = [], []
    for j, start in enumerate(INTERVAL_STARTS):
        if not is_varying[j]:
            knots.append(start + np.array([0.0, 1.0]))
            scores.append(np.zeros(2))
            continue
        # Quantiles that tie become one knot, with the mean of their scores.
        rounded = np.round(positions[:, j] / _MIN_KNOT_GAP) * _MIN_KNOT_GAP
        distinct, knot_index = np.unique(rounded, return_inverse=True)
        knots.append(start + distinct)
        score_sums = np.bincount(knot_index, weights=ndtri(_KNOT_PROBABILITIES))
        scores.append(score_sums / np.bincount(knot_index))
    scales_and_shifts = np.c_[scales, INTERVAL_STARTS - low * scales].ravel()
    return scales_and_shifts, np.concatenate(knots), np.concatenate(scores)


def _as_float32(values: Array) -> tuple[float, ...]:
    """Return the values rounded to a board's float32, as floats that print in few digits.

    For example, 0.1 stays 0.1. Without `str`, it would become 0.10000000149011612.
    """
    return tuple(float(str(value)) for value in values.astype(np.float32))
