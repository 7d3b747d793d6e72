"""Fits the signal's kernel lengths and the sensors' noise by maximum likelihood.

As in Section 7.2 of the paper, each state's readings are turned into normal scores, and those are
taken for the Gaussian process of its equation 3. Here the scores come from ranks, and the process
is observed with noise, by point sensors (equation 5) or integral sensors (equation 6).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.special import ndtr, ndtri

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.kernels import KERNELS
from fieldbit_codegen.model.signal import Sampling

_MAX_SEGMENT_SLOTS = 64  # a longer window is cut into segments, which count as independent
_MAX_LAG_LENGTHS = 25  # a longer lag, in kernel lengths, counts as this long
_SLOPE_SCORE = 0.8  # the slope of the scores is measured between minus and plus this score

# An integral sensor's readings are averages over a slot. So the covariance of two readings k slots
# apart is a mean of the signal's correlations at the lags k + offset, with triangular weights.
_LAG_OFFSETS = np.arange(-7, 8) / 8
_LAG_WEIGHTS = (1 - np.abs(_LAG_OFFSETS)) / 8

# The noise's standard deviation, in normal scores.
_MIN_NOISE, _MAX_NOISE = 0.003, 0.95
_MIN_INITIAL_NOISE = 0.03  # near _MIN_NOISE the likelihood is flat, and a search would stay there
_INITIAL_NOISES = 0.05, 0.3, 0.7
_INITIAL_LENGTH_COUNT = 9


@dataclass(frozen=True, eq=False)
class ScoreMoments:
    """The sufficient statistics of one profile's windows in one state, as normal scores.

    A long window is cut into **segments** of equal length, which count as independent.
    `second_moments[i, j]` is the mean over the segments of score i times score j. `n_segments`
    counts a segment with gaps as a fraction. `scores_per_unit` is the change in score for one unit
    of a reading.
    """

    sampling: Sampling
    second_moments: Array  # (slots, slots), of one segment of a window
    n_segments: float  # a segment with gaps counts as a part of one
    scores_per_unit: float  # the slope of score against reading, which turns noise_std into scores

    @classmethod
    def from_windows(cls, windows: Array, sampling: Sampling) -> "ScoreMoments":
        """Summarise (windows, slots) readings, which are NaN where missing."""
        segments = _cut_segments(_normal_scores(windows), sampling.samples)
        n_segments = (~np.isnan(segments)).sum() / segments.shape[1]
        # Measure the slope of score against reading between two readings: those with the scores
        # −_SLOPE_SCORE and +_SLOPE_SCORE (`ndtr` is the normal CDF). If the two readings are equal,
        # use the standard deviation as their distance.
        low, high = np.nanquantile(windows, ndtr([-_SLOPE_SCORE, _SLOPE_SCORE]))
        scores_per_unit = 2 * _SLOPE_SCORE / ((high - low) or np.nanstd(windows))
        return cls(sampling, _second_moments(segments), n_segments, scores_per_unit)

    @property
    def time_step(self) -> float:
        """Return the time from one reading to the next, in the unit of the kernel's length."""
        sampling = self.sampling
        # A point sensor's first and last readings are at the two ends of the duration.
        n_steps = sampling.samples - 1 if sampling.kind == "point" else sampling.samples
        return sampling.duration / n_steps

    def negative_log_likelihood(self, kernel_type: str, length: float, noise_std: float) -> float:
        """Return the negative log-likelihood, up to a constant.

        That is n_segments × (log det C + trace(C⁻¹ second_moments)) / 2, where C is the correlation
        matrix of a segment's scores. `noise_std` is in the readings' unit.
        """
        signal_covariance = self._signal_autocovariance(kernel_type, length)
        # The noise's variance in scores, kept above 0 and below 1.
        noise_share = np.clip((noise_std * self.scores_per_unit) ** 2, 1e-6, 0.98)
        # The scores have a variance of 1, which the signal and the noise divide between them.
        autocorrelation = (1 - noise_share) * signal_covariance / signal_covariance[0]
        autocorrelation[0] += noise_share
        cholesky = linalg.cho_factor(linalg.toeplitz(autocorrelation), check_finite=False)
        half_log_determinant = np.log(np.diag(cholesky[0])).sum()
        misfit = np.trace(linalg.cho_solve(cholesky, self.second_moments, check_finite=False))
        return self.n_segments * float(half_log_determinant + misfit / 2)

    def _signal_autocovariance(self, kernel_type: str, length: float) -> Array:
        """Return the autocovariance of noise-free readings, at each lag within a segment."""

        def correlation_at(lags: Array) -> Array:
            # Convert from slots to kernel lengths.
            scaled_lags = np.minimum(lags * self.time_step / length, _MAX_LAG_LENGTHS)
            return KERNELS[kernel_type].correlation(scaled_lags)

        lags = np.arange(len(self.second_moments), dtype=float)
        if self.sampling.kind == "point":
            return correlation_at(lags)
        # An integral sensor averages over a slot. So the covariance at a lag of k slots is a mean
        # of the correlations between k − 1 and k + 1, with triangular weights.
        return correlation_at(np.abs(lags[:, None] + _LAG_OFFSETS)) @ _LAG_WEIGHTS


def _normal_scores(values: Array) -> Array:
    """Return the standard normal quantile of each value's rank.

    Equal values get the score of their mean rank, and NaN stays NaN.
    """
    ordered = np.sort(values[~np.isnan(values)])
    count = len(ordered)
    count_below = np.searchsorted(ordered, values, "left")
    count_at_or_below = np.searchsorted(ordered, values, "right")
    twice_rank = count_below + count_at_or_below  # the rank lies midway between the two counts
    # `ndtri` is the normal quantile function. The clip keeps its argument above 0 and below 1.
    scores = ndtri(twice_rank.clip(1, 2 * count - 1) / (2 * count))
    return np.where(np.isnan(values), np.nan, scores)


def _cut_segments(windows: Array, n_slots: int) -> Array:
    """Cut (windows, n_slots) values into rows of equal length, which overlap if they must.

    For example, 100 slots with at most 64 in a segment give the slots 0 to 63 and 36 to 99.
    """
    segment_slots = min(_MAX_SEGMENT_SLOTS, n_slots)
    per_window = math.ceil(n_slots / segment_slots)
    starts = np.linspace(0, n_slots - segment_slots, per_window).astype(int)
    return np.concatenate([windows[:, start : start + segment_slots] for start in starts])


def _second_moments(segments: Array) -> Array:
    """Return the (slots, slots) mean products of (segments, slots) scores that may have gaps.

    The products are computed from mean squared differences, as in a variogram:

        E[xy] = (E[x²] + E[y²] − E[(x − y)²]) / 2

    Gaps disturb the mean squared differences far less than they disturb the products.
    """
    present = (~np.isnan(segments)).astype(float)
    filled = np.nan_to_num(segments)
    # Entry (i, j) is taken over the segments that have both slot i and slot j.
    square_sums = (filled**2).T @ present
    pair_counts = (present.T @ present).clip(min=1)
    variances = np.diag(square_sums) / np.diag(pair_counts)
    squared_differences = (square_sums + square_sums.T - 2 * filled.T @ filled) / pair_counts
    moments = (variances[:, None] + variances - squared_differences) / 2
    if present.all():
        return moments
    # Gaps can still make the matrix indefinite. Taking the mean at each lag mends that.
    return linalg.toeplitz([np.diag(moments, lag).mean() for lag in range(len(moments))])


class Autocovariance(NamedTuple):
    """The parameters that say how a window's readings vary together."""

    log_lengths: Array  # (2,): of the kernels of state 0 and state 1
    noise_stds: Array  # (profiles,), in the readings' unit


class AutocovarianceFit(NamedTuple):
    """A maximum-likelihood estimate, and how well it fits."""

    estimate: Autocovariance
    negative_log_likelihood: float  # up to a constant


def fit_autocovariance(
    moments: Sequence[Sequence[ScoreMoments]],
    kernel_types: Sequence[str],
    same_length: bool,
    start: Autocovariance | None = None,
) -> AutocovarianceFit:
    """Return the maximum-likelihood length of each state's kernel, and each profile's noise.

    `moments` is indexed by profile and then by state, and `kernel_types` by state. With
    `same_length`, both states get one length. The search begins at `start`, or at the best point
    of a coarse grid if there is none.

    The optimiser's parameter vector holds the two log lengths, and then the log of each profile's
    noise in normal scores.
    """
    n_profiles = len(moments)
    # A `pair` is one profile's moments in the two states. For each profile, this factor converts a
    # noise from normal scores to the readings' unit.
    units_per_score = np.array([1 / max(m.scores_per_unit for m in pair) for pair in moments])
    n_readings = sum(m.n_segments * len(m.second_moments) for pair in moments for m in pair)

    def unpack(parameters: Array) -> Autocovariance:
        # With `same_length`, both states use parameter 0, and parameter 1 has no effect.
        log_lengths = parameters[[0, 0] if same_length else [0, 1]]
        return Autocovariance(log_lengths, np.exp(parameters[2:]) * units_per_score)

    def objective(parameters: Array) -> float:
        """Return the negative log-likelihood per reading."""
        log_lengths, noise_stds = unpack(parameters)
        lengths = [np.exp(log_length) for log_length in log_lengths]
        total = sum(
            pair[state].negative_log_likelihood(kernel_types[state], lengths[state], noise_std)
            for pair, noise_std in zip(moments, noise_stds, strict=True)
            for state in (0, 1)
        )
        return total / n_readings

    # A length may be from a tenth of the time between readings to 20 windows, in the first profile.
    first = moments[0][0]
    log_length_bounds = np.log([first.time_step / 10, 20 * first.sampling.duration])
    log_noise_bounds = np.log([_MIN_NOISE, _MAX_NOISE])
    if start is None:
        initial = min(_initial_grid(log_length_bounds, n_profiles), key=objective)
    else:
        # Do not start at a very small noise, where the likelihood is flat and the search would
        # stay.
        noises = (start.noise_stds / units_per_score).clip(_MIN_INITIAL_NOISE, _MAX_NOISE)
        initial = np.r_[start.log_lengths, np.log(noises)]
    result = optimize.minimize(
        objective,
        initial,
        method="L-BFGS-B",
        bounds=[log_length_bounds] * 2 + [log_noise_bounds] * n_profiles,
        options={"eps": 1e-5, "ftol": 1e-9},
    )
    return AutocovarianceFit(unpack(result.x), result.fun * n_readings)


def _initial_grid(log_length_bounds: Array, n_profiles: int) -> list[Array]:
    """Return parameter vectors to start from.

    Each vector holds a log length for each state and a log noise for each profile. Within a vector,
    the two lengths are equal, and so are all the noises.
    """
    shortest, longest = log_length_bounds
    return [
        np.r_[log_length, log_length, [log_noise] * n_profiles]
        for log_length in np.linspace(shortest, longest, _INITIAL_LENGTH_COUNT)
        for log_noise in np.log(_INITIAL_NOISES)
    ]
