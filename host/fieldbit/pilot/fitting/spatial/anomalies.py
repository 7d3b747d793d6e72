"""Fits the covariance of the anomalies: the part of a truth or score that is new in each window.

The model is a linear model of coregionalization with three parts: a regional effect, a spatial
part and a nugget. Each part has two independent processes. The truth loads only on the first. A
score loads on both, so the second is the boards' error.

A **variable** is the truth or the score at one site. Its `kind` is an index into the loadings:
`TRUTH` (0) for the truth, 1 for the first profile's score, 2 for the second's, and so on.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.likelihood import (
    GaussianSample,
    NormalPrior,
    map_estimate,
    median_spacing,
    neighbourhoods,
)
from fieldbit.pilot.fitting.panel import site_means
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.coregionalization import NUGGET, REGIONAL, SPATIAL
from fieldbit_codegen.model.kernels import KERNELS, Kernel

TRUTH = 0
ANOMALY_PARTS = 3

_PRIOR_STD = 1.5
_PRIOR_LENGTH_SPACINGS = 3  # the prior's median length, in distances between neighbouring sites
_PRIOR_LOG_STDS = np.array([-0.5, -1.0, -1.5])  # regional effect, spatial part, nugget
_PRIOR_FISHER_Z = 0.7  # of the correlation between a score and the truth, in each part
_MIN_WINDOWS_FOR_SITE_MEAN = 3


@dataclass(frozen=True, eq=False)
class AnomalyModel:
    """The fitted covariance of the anomalies, in normal scores.

    `kernel` gives the spatial part's correlation. `loadings` is (kinds, 3 parts, 2 processes).
    Successive windows are correlated, so a site's mean over n windows has an effective sample size
    of only n × `effective_sample_ratio`.
    """

    kernel: Kernel
    loadings: Array
    effective_sample_ratio: float

    def site_covariance(self, kind: int) -> Array:
        """Return the (2, 2) covariance of the truth and one kind of score at the same site.

        It leaves out the regional effect.
        """
        # The parts are in the order REGIONAL, SPATIAL, NUGGET, so the slice keeps the last two. The
        # result is (2, 4): a row for the truth and one for the score, by 2 parts × 2 processes.
        loadings = self.loadings[[TRUTH, kind], SPATIAL:].reshape(2, -1)
        return loadings @ loadings.T


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """The truths and scores of some nearby sites, which are modelled jointly.

    `distances` is (variables, variables), and `kinds` has each variable's kind.
    """

    distances: Array
    kinds: np.ndarray
    sample: GaussianSample

    def covariance(self, kernel: Kernel, loadings: Array) -> Array:
        """Return the variables' covariance matrix under this kernel and these loadings.

        `loadings` is (kinds, parts, processes). A **sill** is the covariance that one part gives to
        two variables at a distance of zero.
        """
        coregionalization = np.einsum("apk,bpk->pab", loadings, loadings)  # (parts, kinds, kinds)
        sills = coregionalization[:, self.kinds][:, :, self.kinds]  # (parts, variables, variables)
        spatial = sills[SPATIAL] * kernel.correlation(self.distances)
        nugget = np.where(self.distances == 0, sills[NUGGET], 0)
        return sills[REGIONAL] + spatial + nugget


def fit_anomalies(
    positions: Array, score_kinds: np.ndarray, folds: np.ndarray, truths: Array, scores: Array
) -> AnomalyModel:
    """Return the MAP estimate of the anomalies' model.

    `truths` and `scores` are (sites, windows) normal scores, with NaN where unknown. `positions`
    has a row for each site, `score_kinds` holds the kind of each site's score, and `folds` holds
    each window's fold.
    """
    truths = _to_anomalies(truths)
    scores = _to_anomalies(scores)
    groups = _to_neighbourhoods(positions, score_kinds, truths, scores)
    n_profiles = int(score_kinds.max())
    kernel, loadings = _fit_covariance(groups, median_spacing(positions), n_profiles)
    # In another season, the same scores may go with a different truth. Allow for that drift with
    # more variance in the truth's regional effect.
    drift_variance = _regional_drift_variance(truths, scores, folds)
    loadings[:, REGIONAL] = _add_truth_variance(loadings[:, REGIONAL], drift_variance)
    return AnomalyModel(kernel, loadings, _effective_sample_ratio(truths, scores))


def unpack_loadings(parameters: Array, n_parts: int) -> Array:
    """Return the (kinds, n_parts, 2 processes) loadings that a parameter vector stands for.

    The vector is made of blocks, each with one number for each part. The first block has the
    truth's log standard deviations. Then each profile has two blocks: its score's log standard
    deviations, and the score's correlations with the truth. A correlation ρ is given as Fisher's z
    = artanh ρ, so that every vector gives a valid covariance.
    """
    truth_loadings = np.c_[np.exp(parameters[:n_parts]), np.zeros(n_parts)]
    # `log_stds` and `fisher_z` are each (profiles, n_parts).
    log_stds, fisher_z = parameters[n_parts:].reshape(-1, 2, n_parts).transpose(1, 0, 2)
    # For the correlation ρ = tanh z, these are ρ and √(1 − ρ²).
    unit_loadings = np.stack([np.tanh(fisher_z), 1 / np.cosh(fisher_z)], axis=-1)
    score_loadings = np.exp(log_stds)[..., None] * unit_loadings
    return np.r_[[truth_loadings], score_loadings]


def _to_anomalies(values: Array) -> Array:
    """Return (sites, windows) values minus each site's mean.

    Removing the mean of n windows lowers the variance, so the results are scaled by √(n / (n − 1)).
    If a site has too few windows for its own mean, the mean of all sites is removed instead.
    """
    counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
    correction = np.sqrt(counts / (counts - 1).clip(min=1))
    anomalies = (values - site_means(values)[:, None]) * correction
    return np.where(counts >= _MIN_WINDOWS_FOR_SITE_MEAN, anomalies, values - np.nanmean(values))


def _to_neighbourhoods(
    positions: Array, score_kinds: np.ndarray, truths: Array, scores: Array
) -> list[_Neighbourhood]:
    """Group the truths and scores by neighbourhood, without the variables that have no values.

    `truths` and `scores` are (sites, windows) anomalies. `positions` and `score_kinds` have an
    entry for each site.
    """
    groups = []
    for sites in neighbourhoods(positions):
        # Each site gives two variables. All the truths come first, and then all the scores.
        values = np.r_[truths[sites], scores[sites]]  # (variables, windows)
        has_values = ~np.isnan(values).all(axis=1)
        if not has_values.any():
            continue
        points = np.r_[positions[sites], positions[sites]][has_values]
        kinds = np.r_[np.full_like(sites, TRUTH), score_kinds[sites]][has_values]
        sample = GaussianSample(values[has_values].T)
        groups.append(_Neighbourhood(cdist(points, points), kinds, sample))
    return groups


def _fit_covariance(
    groups: list[_Neighbourhood], site_spacing: float, n_profiles: int
) -> tuple[Kernel, Array]:
    """Return the MAP kernel and loadings, trying each type of kernel.

    The parameter vector holds the kernel's log length, and then blocks with one number for each
    part. The first block has the truth's log standard deviations. Each profile then has a block of
    its score's log standard deviations, and a block of correlations with the truth, as Fisher's z.
    """
    log_length = np.log(_PRIOR_LENGTH_SPACINGS * site_spacing)
    score_prior_mean = np.r_[_PRIOR_LOG_STDS, [_PRIOR_FISHER_Z] * ANOMALY_PARTS]
    prior_mean = np.r_[log_length, _PRIOR_LOG_STDS, np.tile(score_prior_mean, n_profiles)]
    prior = NormalPrior(prior_mean, _PRIOR_STD)

    log_std_bounds = [(-5.0, 1.0)] * ANOMALY_PARTS
    fisher_z_bounds = [(-4.0, 4.0)] * ANOMALY_PARTS
    score_bounds = (log_std_bounds + fisher_z_bounds) * n_profiles
    bounds = [(log_length - 3, log_length + 4), *log_std_bounds, *score_bounds]

    def covariances_at(kernel_type: str, parameters: Array) -> list[Array]:
        kernel = Kernel(type=kernel_type, length=np.exp(parameters[0]))
        loadings = unpack_loadings(parameters[1:], ANOMALY_PARTS)
        return [group.covariance(kernel, loadings) for group in groups]

    samples = [group.sample for group in groups]
    estimates = {}
    start = None
    for kernel_type in KERNELS:
        estimate = map_estimate(samples, partial(covariances_at, kernel_type), prior, bounds, start)
        estimates[kernel_type] = estimate
        start = estimate.parameters  # the next type's search begins here

    best_type = min(estimates, key=lambda name: estimates[name].negative_log_posterior)
    parameters = estimates[best_type].parameters
    kernel = Kernel(type=best_type, length=round_significant(np.exp(parameters[0])))
    return kernel, unpack_loadings(parameters[1:], ANOMALY_PARTS)


def _regional_means(anomalies: Array) -> Array:
    """Return each window's mean over the sites that have a value, or NaN if none has.

    `anomalies` is (sites, windows).
    """
    counts = (~np.isnan(anomalies)).sum(axis=0)
    return np.where(counts > 0, np.nansum(anomalies, axis=0) / counts.clip(min=1), np.nan)


def _regional_drift_variance(truths: Array, scores: Array, folds: np.ndarray) -> float:
    """Return the variance of a slow drift between the regional truth and the regional score.

    In another season, the same scores may go with a different truth. To measure that drift, regress
    the truth's regional mean on the scores' regional mean, and average the residuals in each fold.
    The variance of those averages is the drift of one stretch of time. The pilot and the future are
    two such stretches, so the result is twice that variance.

    `truths` and `scores` are (sites, windows) anomalies, and `folds` has each window's fold. With
    only one fold, the result is 0.
    """
    regional_truth = _regional_means(truths)
    regional_score = _regional_means(scores)
    both_known = ~np.isnan(regional_score + regional_truth)
    x, y = regional_score[both_known], regional_truth[both_known]
    _, fold_numbers = np.unique(folds[both_known], return_inverse=True)
    if not fold_numbers.any():  # the numbers count from 0, so there is at most one fold
        return 0
    # A least-squares line through the origin, with the slope (x·y) / (x·x).
    residuals = y - x * (x @ y) / max(float(x @ x), 1e-12)
    fold_means = np.bincount(fold_numbers, residuals) / np.bincount(fold_numbers)
    return 2 * float(np.var(fold_means, ddof=1))


def _add_truth_variance(loadings: Array, extra_variance: float) -> Array:
    """Return one part's (kinds, 2 processes) loadings, with more variance in the truth.

    The extra variance is independent of the scores. Each score keeps its variance, and its
    covariance with the truth.
    """
    old_truth_std = loadings[TRUTH, 0]
    new_truth_std = np.sqrt(old_truth_std**2 + extra_variance)
    score_loadings = loadings[1:]  # a row for each profile
    # Process 0 is the truth's. A score's loading on it shrinks, to keep the covariance with the
    # truth. The loading on process 1, the boards' error, then grows to keep the score's variance.
    on_truth = score_loadings[:, 0] * old_truth_std / new_truth_std
    on_error = np.sqrt((score_loadings**2).sum(axis=1) - on_truth**2)
    return np.r_[[[new_truth_std, 0]], np.c_[on_truth, on_error]]


def _effective_sample_ratio(truths: Array, scores: Array) -> float:
    """Return the effective sample size of a site's mean, as a share of its number of windows.

    This is (1 − r) / (1 + r), as for a first-order autoregression. Here r is the lag-1
    autocorrelation of the anomalies minus their regional mean. Where r is unknown, the result is 1.
    `truths` and `scores` are (sites, windows) anomalies.
    """
    local_anomalies = np.r_[truths - _regional_means(truths), scores - _regional_means(scores)]
    lag_products = local_anomalies[:, 1:] * local_anomalies[:, :-1]
    if np.isnan(lag_products).all():
        return 1
    variance = np.nanmean(local_anomalies**2)
    if not variance:
        return 1
    autocorrelation = np.clip(np.nanmean(lag_products) / variance, 0, 1)
    return float((1 - autocorrelation) / (1 + autocorrelation))
