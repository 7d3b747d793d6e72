"""How the truth and the boards' scores change together from one window to the next."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.likelihood import (
    Sample,
    most_probable,
    neighbourhoods,
    spacing,
)
from fieldbit.pilot.fitting.panel import site_means
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.model.coregionalization import NUGGET, REGIONAL, SPATIAL
from fieldbit_codegen.model.kernels import KERNELS, Kernel

_PRIOR_WIDTH = 1.5
_LOG_STDS = np.array([-0.5, -1.0, -1.5])  # the priors' centres: shared, spatial and local
_FISHER_CORRELATION = 0.7


@dataclass(frozen=True, eq=False)
class AnomalyModel:
    """`loadings` is (1 + profiles, 3, 2): the truth's on each part, and then each score's.

    A site's mean over n windows is as good as one over n × `independence` unrelated ones.
    """

    kernel: Kernel
    loadings: Array
    effective_sample_ratio: float

    def own_covariance(self, kind: int) -> Array:
        """Of the truth and one score at a site, without what the whole region shares."""
        pair = self.loadings[[0, kind], SPATIAL:].reshape(2, -1)
        return pair @ pair.T


@dataclass(frozen=True, eq=False)
class _Group:
    """Neighbouring sites' variables. `kind` is 0 for a truth, and a profile's number from 1."""

    distance: Array
    kind: np.ndarray
    sample: Sample

    def covariance(self, kernel: Kernel, loadings: Array) -> Array:
        weights = np.einsum("apk,bpk->pab", loadings, loadings)[:, self.kind][:, :, self.kind]
        spatial = weights[SPATIAL] * kernel.correlation(self.distance)
        return weights[REGIONAL] + spatial + weights[NUGGET] * (self.distance == 0)


def fit_anomalies(
    positions: Array, kind: np.ndarray, fold: np.ndarray, truth: Array, scores: Array
) -> AnomalyModel:
    """By MAP. `truth` and `scores` are tables of normal scores, and `kind` numbers each site's
    profile from 1.
    """
    truth, scores = _anomalies(truth), _anomalies(scores)
    groups = []
    for sites in neighbourhoods(positions):
        table = np.r_[truth[sites], scores[sites]]
        present = ~np.isnan(table).all(axis=1)
        places = np.r_[positions[sites], positions[sites]][present]
        kinds = np.r_[0 * sites, kind[sites]][present]
        if present.any():
            groups.append(_Group(cdist(places, places), kinds, Sample(table[present].T)))
    kernel, loadings = _most_probable(groups, spacing(positions), int(kind.max()))
    loadings[:, REGIONAL] = _widened(loadings[:, REGIONAL], _seasonal_variance(truth, scores, fold))
    return AnomalyModel(kernel, loadings, _independence(truth, scores))


def unpack_loadings(u: Array, parts: int) -> Array:
    """From the truth's log stds, then each score's log stds and Fisher's z of correlations."""
    truth = np.c_[np.exp(u[:parts]), np.zeros(parts)]
    log_stds, fisher = u[parts:].reshape(-1, 2, parts).transpose(1, 0, 2)
    scores = np.exp(log_stds)[..., None] * np.stack([np.tanh(fisher), 1 / np.cosh(fisher)], axis=-1)
    return np.r_[[truth], scores]


def _most_probable(groups: list[_Group], apart: float, profiles: int) -> tuple[Kernel, Array]:
    score_prior = np.r_[_LOG_STDS, [_FISHER_CORRELATION] * 3]
    centre = np.r_[np.log(3 * apart), _LOG_STDS, np.tile(score_prior, profiles)]
    stds, correlations = [(-5.0, 1.0)] * 3, [(-4.0, 4.0)] * 3
    bounds = [(centre[0] - 3, centre[0] + 4), *stds, *(stds + correlations) * profiles]
    fits, start = {}, None
    for name in KERNELS:

        def covariances(u: Array, name: str = name) -> list[Array]:
            kernel, loadings = Kernel(type=name, length=np.exp(u[0])), unpack_loadings(u[1:], 3)
            return [group.covariance(kernel, loadings) for group in groups]

        samples = [group.sample for group in groups]
        fits[name] = most_probable(samples, covariances, (centre, _PRIOR_WIDTH), bounds, start)
        start = fits[name][0]
    name = min(fits, key=lambda name: fits[name][1])
    u = fits[name][0]
    return Kernel(type=name, length=significant(np.exp(u[0]))), unpack_loadings(u[1:], 3)


def _anomalies(table: Array) -> Array:
    """Less each site's own mean. A site with too few windows to have one keeps its departure."""
    counts, means = (~np.isnan(table)).sum(axis=1, keepdims=True), site_means(table)[:, None]
    unshrunk = (table - means) * np.sqrt(counts / (counts - 1).clip(min=1))
    return np.where(counts > 2, unshrunk, table - np.nanmean(table))


def _regional(anomalies: Array) -> Array:
    """Each window's mean over the sites that it has."""
    counts = (~np.isnan(anomalies)).sum(axis=0)
    return np.where(counts > 0, np.nansum(anomalies, axis=0) / counts.clip(min=1), np.nan)


def _seasonal_variance(truth: Array, scores: Array, fold: np.ndarray) -> float:
    """How far the whole region's truth may stray, in a season to come, from what its scores say.

    The folds show how far one season strays. Pilot and future are two, hence twice that.
    """
    y, x = _regional(truth), _regional(scores)
    both = ~np.isnan(x + y)
    y, x, fold = y[both], x[both], np.unique(fold[both], return_inverse=True)[1]
    if not fold.any():
        return 0
    unexplained = y - x * (x @ y) / max(float(x @ x), 1e-12)
    return 2 * float(np.var(np.bincount(fold, unexplained) / np.bincount(fold), ddof=1))


def _widened(shared: Array, variance: float) -> Array:
    """Loadings with this much more variance in the truth, of which the scores know nothing."""
    std = np.sqrt(shared[0, 0] ** 2 + variance)
    along = shared[1:, 0] * shared[0, 0] / std
    error = np.sqrt((shared[1:] ** 2).sum(axis=1) - along**2)
    return np.r_[[[std, 0]], np.c_[along, error]]


def _independence(truth: Array, scores: Array) -> float:
    own = np.r_[truth - _regional(truth), scores - _regional(scores)]
    products = own[:, 1:] * own[:, :-1]
    if np.isnan(products).all() or not np.nanmean(own**2):
        return 1
    persistence = np.clip(np.nanmean(products) / np.nanmean(own**2), 0, 1)
    return float((1 - persistence) / (1 + persistence))
