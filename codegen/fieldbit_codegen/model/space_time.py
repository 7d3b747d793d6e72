"""The covariance of truths and scores across sites and windows, before any are measured.

Everything here is in normal scores, less the trend that the field's mean gives. A variable is the
sum of its site effect, which is static, and of its anomaly at each timescale. The site effect is

- an unknown constant for each kind of variable, with a wide Gaussian prior;
- the static spatial part and the static nugget of the coregionalization model;
- a linear drift in the covariates, and for the truth one in the site summaries too.

A variable's *kind* is 0 for the truth, and 1, 2 and so on for the profiles' scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Protocol

import numpy as np
import scipy

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import (
    NUGGET,
    REGIONAL,
    SPATIAL,
    STATIC_NUGGET,
    STATIC_SPATIAL,
    Processes,
)
from fieldbit_codegen.model.covariates import design
from fieldbit_codegen.model.history import TRUTH
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.site_effects import CONSTANT_VARIANCE, SiteEffects, loadings_by_kind


class FittedField(Protocol):
    """What is needed here of a `FieldModel`, whose own module builds on this one."""

    @property
    def kernel(self) -> Kernel: ...
    @property
    def shared_std(self) -> float: ...
    @property
    def local_std(self) -> float: ...
    @property
    def site_effects(self) -> SiteEffects | None: ...
    @property
    def processes(self) -> Processes: ...
    def embed(self, points: Array) -> Array: ...
    def mean_at(self, points: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Variables:
    """Truths and scores at some points, at no particular time. Each array has a row for each.

    `summaries` and `covariates` are the values that the two drifts are linear in, already scaled by
    their coefficients' standard deviations. `doubt` is the variance that the truth's drifts leave
    open, where a site's summaries or covariates are not known or lie beyond the pilot's.
    """

    positions: Array
    kind: np.ndarray
    summaries: Array
    covariates: Array
    doubt: Array

    @classmethod
    def join(cls, parts: Sequence["Variables"]) -> "Variables":
        """Return the variables of all the parts, in order."""
        columns = ([getattr(part, column.name) for part in parts] for column in fields(cls))
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, rows: np.ndarray | slice) -> "Variables":
        return Variables(*(getattr(self, column.name)[rows] for column in fields(self)))


def decay(timescales: Array, lags: Array | float) -> Array:
    """Return each timescale's correlation after these lags, with the timescales as a first axis."""
    lags = np.abs(lags)
    return np.array([np.exp(-lags / scale) if scale else 1.0 * (lags == 0) for scale in timescales])


def error_covariance(errors: Array, is_same_site: np.ndarray, own_share: float) -> Array:
    """Return the covariance of the errors of some averages of visits.

    `errors`, (averages, windows), has each visit's error times its weight in its average. Visits in
    one window share all of their error's variance but `own_share`.
    """
    return (errors @ errors.T) * np.where(is_same_site, 1, 1 - own_share)


class Prior:
    """The covariances of a field that has a history.

    A *term* is the site effect, or the anomaly at one timescale. The site effect comes first.
    `_anomaly` has the anomaly's loadings, (kinds, timescales, parts, processes). The other loadings
    are (kinds, processes).
    """

    def __init__(self, field: FittedField) -> None:
        effects = field.site_effects
        assert effects and effects.history
        self.field, self.effects, self.history = field, effects, effects.history
        self.timescales = np.array(self.history.persistence.timescales)
        self._same_site_distance = field.processes.same_site_distance

        # The truth's loadings follow the standard deviations in [field], which may be edited.
        self._anomaly = np.array(self.history.persistence.loadings)
        stds = np.array([field.shared_std, field.kernel.std, field.local_std]) / effects.spread
        fitted_stds = np.linalg.norm(self._anomaly[TRUTH], axis=(0, 2))
        self._anomaly[TRUTH] *= (stds / fitted_stds)[:, None]
        self._static_spatial = loadings_by_kind(effects, STATIC_SPATIAL)
        self._static_nugget = loadings_by_kind(effects, STATIC_NUGGET)
        self._drift = np.array(self.history.drift.loadings or np.zeros_like(self._static_nugget))

        sites = self.history.sites
        self._site_tree = scipy.spatial.KDTree(field.embed(self.history.points))
        self._site_summaries = np.zeros((len(sites), max(len(site.summaries) for site in sites)))
        for row, site in zip(self._site_summaries, sites, strict=True):
            row[: len(site.summaries)] = site.summaries

    def variables(self, points: Array, kind: np.ndarray | int) -> Variables:
        """Return the variables of these kinds at (n, 2) points."""
        positions, kinds = self.field.embed(points), np.broadcast_to(kind, len(points))
        site = self.site_at(positions)
        summaries = np.where(site[:, None] >= 0, self._site_summaries[site], 0)
        lacks_summaries = ~summaries.any(axis=1)
        drift = self.history.drift
        covariates, excess = design(drift.covariates, points)
        covariate_doubt = ((excess * drift.scales) ** 2).sum(axis=1) * self._drift[TRUTH, 0] ** 2
        summary_std = self.effects.summary_std * (kinds == TRUTH)
        doubt = summary_std**2 * lacks_summaries + covariate_doubt * (kinds == TRUTH)
        return Variables(
            positions, kinds, summaries * summary_std[:, None], covariates * drift.scales, doubt
        )

    def site_at(self, positions: Array) -> np.ndarray:
        """Return the index of the pilot's site at each position, or -1 where there is none."""
        distance, nearest = self._site_tree.query(positions)
        return np.where(distance <= self._same_site_distance, nearest, -1)

    def is_same_site(self, a: Variables, b: Variables) -> np.ndarray:
        """Return the matrix of whether a[i] and b[j] are at one site."""
        return scipy.spatial.distance.cdist(a.positions, b.positions) <= self._same_site_distance

    def static_covariance(self, a: Variables, b: Variables) -> Array:
        """Return the matrix of the covariances of the site effects of a[i] and b[j]."""
        distance = scipy.spatial.distance.cdist(a.positions, b.positions)
        covariance = self.effects.kernel.correlation(distance) * _sill(self._static_spatial, a, b)
        covariance += CONSTANT_VARIANCE * (a.kind[:, None] == b.kind)
        covariance += a.summaries @ b.summaries.T
        if a.covariates.size:
            covariance += (a.covariates @ b.covariates.T) * _sill(self._drift, a, b)
        i, j = np.nonzero(distance <= self._same_site_distance)
        covariance[i, j] += self.static_nugget(a[i], b[j])
        return covariance

    def covariance_terms(self, a: Variables, b: Variables) -> Array:
        """Return each term's covariance of a[i] and b[j] within one window, (terms, n, m)."""
        distance = scipy.spatial.distance.cdist(a.positions, b.positions)
        correlation = self.field.kernel.correlation(distance)
        i, j = np.nonzero(distance <= self._same_site_distance)
        terms = np.empty((1 + len(self.timescales), *distance.shape))
        terms[0] = self.static_covariance(a, b)
        for term, loadings in zip(terms[1:], self._anomaly.swapaxes(0, 1), strict=True):
            np.multiply(correlation, _sill(loadings[:, SPATIAL], a, b), out=term)
            term += _sill(loadings[:, REGIONAL], a, b)
            term[i, j] += _collocated_sill(loadings[:, NUGGET], a[i], b[j])
        return terms

    def static_nugget(self, a: Variables, b: Variables) -> Array:
        """Return the part of the site effects' covariance that a[i] and b[i] have at one site."""
        return _collocated_sill(self._static_nugget, a, b) + np.sqrt(a.doubt * b.doubt)

    def collocated_static(self, a: Variables, b: Variables) -> Array:
        """Return the covariance of the site effects of a[i] and b[i], which are at one point."""
        return (
            CONSTANT_VARIANCE * (a.kind == b.kind)
            + _collocated_sill(self._static_spatial, a, b)
            + self.static_nugget(a, b)
            + (a.summaries * b.summaries).sum(axis=1)
            + (a.covariates * b.covariates).sum(axis=1) * _collocated_sill(self._drift, a, b)
        )

    def collocated(self, a: Variables, b: Variables) -> Array:
        """Return the whole covariance of a[i] and b[i], which are at one point in one window."""
        anomaly = self._anomaly.reshape(len(self._anomaly), -1)
        return self.collocated_static(a, b) + _collocated_sill(anomaly, a, b)

    def coefficient_covariance(self, a: Variables) -> tuple[Array, Array]:
        """Return the covariance, (n, k), of a[i] with the truth's coefficient on each covariate.

        The coefficients' variances, (k,), come second.
        """
        scales, truth = np.array(self.history.drift.scales), self._drift[TRUTH]
        covariance = (self._drift[a.kind] @ truth)[:, None] * a.covariates * scales
        return covariance, (truth @ truth) * scales**2

    def trend(self, points: Array, kind: np.ndarray | int) -> Array:
        """Return the trend that the field's mean gives to variables of these kinds at points."""
        slopes = np.array([1, *(score.slope for score in self.effects.scores)])
        return slopes[kind] * self.effects.transform.to_score(self.field.mean_at(points))


def _sill(loadings: Array, a: Variables, b: Variables) -> Array:
    """Return one part's covariance matrix at distance 0. `loadings` is (kinds, processes)."""
    return loadings[a.kind] @ loadings[b.kind].T


def _collocated_sill(loadings: Array, a: Variables, b: Variables) -> Array:
    """Return the diagonal of `_sill`, for variables that come in pairs."""
    return (loadings @ loadings.T)[a.kind, b.kind]
