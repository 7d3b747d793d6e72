"""Conditions a field on its history: cokriging in space and time, from averages over windows.

Each datum is an *average*: one site's truths or scores, weighted over some windows. A log gives one
average. A site's visits give two: the latest, and all the earlier ones together. So the cost
depends on the number of sites, and not on how long they have been measured.

To *whiten* is to multiply by L⁻¹, where L Lᵀ is the averages' covariance. A target's estimate is
then the dot product of the whitened averages with its whitened cross-covariance, and the variance
that they explain is that cross-covariance's squared length.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import TRUTH, Rounds, unpack_mask
from fieldbit_codegen.model.site_effects import SiteEffect, last_cholesky_row
from fieldbit_codegen.model.space_time import FittedField, Prior, Variables, decay, error_covariance

_JITTER = 1e-5
_ANOMALY_VARIANCE = 0.1  # a typical one, beside which a visit's error sets its weight in an average
# The instruments' latest values in rounds stay apart, up to this many in all. Each tells what the
# whole region was like when a visit was made.
_SEPARATE_REFERENCES = 48
_MAX_MATRIX_ENTRIES = 1 << 20  # of an averages-by-points matrix that is held at one time


@dataclass(frozen=True, eq=False)
class Averages:
    """Weighted averages over windows, each of one variable.

    `weights` is (averages, windows), with the windows' numbers in `windows`. `errors` has the same
    shape, and holds each weight times the error of the value that it weights.
    """

    points: Array
    kind: np.ndarray
    value: Array
    windows: np.ndarray
    weights: Array
    errors: Array

    @classmethod
    def of(cls, prior: Prior, rounds: Rounds) -> "Averages":
        """Return the averages of the prior's logs, followed by those of the rounds."""
        history = prior.history
        windows = np.union1d(np.array(history.windows, int), rounds.window)
        logs = history.log_means
        average_of_row, first_rows = _group_rounds(rounds)
        weights, errors = np.zeros((2, len(logs) + len(first_rows), len(windows)))
        log_columns = np.searchsorted(windows, history.windows)
        for row, log in zip(weights, logs, strict=False):
            is_included = unpack_mask(log.windows, len(log_columns))
            row[log_columns] = is_included / is_included.sum()

        row_weights = 1 / (rounds.error**2 + _ANOMALY_VARIANCE)
        row_weights /= np.bincount(average_of_row, row_weights)[average_of_row]
        cells = len(logs) + average_of_row, np.searchsorted(windows, rounds.window)
        np.add.at(weights, cells, row_weights)
        np.add.at(errors, cells, row_weights * rounds.error)
        round_values = np.bincount(average_of_row, row_weights * rounds.value)
        return cls(
            np.r_[history.points[[log.site for log in logs]], rounds.points[first_rows]],
            np.r_[[log.kind for log in logs], rounds.kind[first_rows]].astype(int),
            np.r_[[log.value for log in logs], round_values],
            windows,
            weights,
            errors,
        )

    def __getitem__(self, rows: np.ndarray) -> "Averages":
        return Averages(
            self.points[rows],
            self.kind[rows],
            self.value[rows],
            self.windows,
            self.weights[rows],
            self.errors[rows],
        )

    def time_correlations(self, timescales: Array) -> Array:
        """Return the averages' correlations in time, (timescales, averages, averages)."""
        between_windows = decay(timescales, self.windows[:, None] - self.windows)
        return self.weights @ between_windows @ self.weights.T


def _group_rounds(rounds: Rounds) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of the average that each row goes into, and a row of each average.

    A *series* is the rows of one kind at one point, which are either all visits or all not.
    """
    keys = np.c_[rounds.points, rounds.kind, rounds.is_visit]
    series = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    newest_first = np.lexsort((-rounds.window, series))
    in_order = series[newest_first]
    age = np.empty(len(rounds), int)  # 0 for the latest row of a series
    age[newest_first] = np.arange(len(rounds)) - np.searchsorted(in_order, in_order)

    is_reference = (rounds.kind == TRUTH) & ~rounds.is_visit
    instrument_count = max(len(np.unique(series[is_reference])), 1)
    kept_apart = np.where(is_reference, max(_SEPARATE_REFERENCES // instrument_count, 1), 1)
    group = series * (_SEPARATE_REFERENCES + 1) + np.minimum(age, kept_apart)
    _, first_rows, average_of_row = np.unique(group, return_index=True, return_inverse=True)
    return average_of_row, first_rows


class Posterior:
    """A prior, conditioned on some averages. `whitened_values` are the averages, whitened."""

    def __init__(self, prior: Prior, averages: Averages) -> None:
        self.prior, self.averages = prior, averages
        self.observed = observed = prior.variables(averages.points, averages.kind)
        static, *anomalies = prior.covariance_terms(observed, observed)
        covariance = static + (anomalies * averages.time_correlations(prior.timescales)).sum(axis=0)
        covariance += error_covariance(
            averages.errors,
            prior.is_same_site(observed, observed),
            prior.history.persistence.own_error_share,
        )
        covariance.flat[:: len(covariance) + 1] += _JITTER
        self._cholesky = scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
        self.whitened_values = self.whiten(averages.value)

    @property
    def last_window(self) -> int:
        """The latest window that any average includes, or -1."""
        return int(self.averages.windows.max(initial=-1))

    def whiten(self, matrix: Array) -> Array:
        """Return L⁻¹ times a matrix that has a row for each average."""
        if not matrix.size:
            return matrix
        return scipy.linalg.solve_triangular(self._cholesky, matrix, lower=True, check_finite=False)

    def cross_terms(self, targets: Variables, window: int | None) -> Array:
        """Return each term's covariance of the averages with the targets in this window.

        If `window` is None, the targets are means over all the averages' windows. The result is
        (terms, averages, targets), and is not whitened.
        """
        terms = self.prior.covariance_terms(self.observed, targets)
        if window is None:
            lasting = self._lasting_on_average
        else:
            lasting = decay(self.prior.timescales, self.averages.windows - window)
        terms[1:] *= (lasting @ self.averages.weights.T)[..., None]
        return terms

    @cached_property
    def _lasting_on_average(self) -> Array:
        """Each window's mean correlation with all the windows, (timescales, windows)."""
        windows = self.averages.windows
        return decay(self.prior.timescales, windows[:, None] - windows).mean(axis=2)

    def point_chunks(self, points: Array) -> list[Array]:
        """Split the points, so that a matrix of averages by points stays small."""
        return np.array_split(points, 1 + len(points) * len(self.observed) // _MAX_MATRIX_ENTRIES)


class PilotPosterior:
    """What a field's own history says of any window to come, and of its target window.

    A point's estimate is that of its mean over the pilot, slow changes included. Those often come
    back with the season, and on real networks that beat letting them fade. Its error is that of the
    static site effect.

    The mean over the sites that had the truth is the *anchor*. The pilot saw only a stretch of the
    region's slow changes, so the anchor's site effect has an error that all points share. That
    error is counted as regional, where a reference can cancel it. A point's own error is that of
    its difference from the anchor.
    """

    def __init__(self, field: FittedField) -> None:
        self.prior = prior = Prior(field)
        history = prior.history
        self._posterior = Posterior(prior, Averages.of(prior, history.seen_rounds()))
        logged = [log.site for log in history.log_means if log.kind == TRUTH]
        anchor_sites = logged or sorted({row.site for row in history.rounds})
        self._anchor_points = history.points[anchor_sites]

    @cached_property
    def _anchors(self) -> tuple[list[Variables], Array, Array]:
        """For each kind: the anchor's variables, and its whitened cross-covariance.

        The anchors' prior covariance, (kinds, kinds), comes last.
        """
        kinds = range(1 + len(self.prior.effects.scores))
        anchors = [self.prior.variables(self._anchor_points, kind) for kind in kinds]
        cross = np.array([self._static_cross(anchor).mean(axis=1) for anchor in anchors])
        covariance = [[self.prior.static_covariance(a, b).mean() for b in anchors] for a in anchors]
        return anchors, cross, np.array(covariance)

    def _static_cross(self, targets: Variables) -> Array:
        """Return the whitened covariance of the averages with the targets' site effects."""
        posterior = self._posterior
        return posterior.whiten(self.prior.static_covariance(posterior.observed, targets))

    def shared_error(self, kind: int) -> Array:
        """Return the (2, 2) covariance of the anchor's errors, in the truth and in this kind."""
        _, cross, prior_covariance = self._anchors
        return (prior_covariance - cross @ cross.T)[np.ix_([TRUTH, kind], [TRUTH, kind])]

    def site_effect(self, points: Array, kind: int) -> SiteEffect:
        """Return the kriged site effect of one kind at (n, 2) points, with its own error."""
        kriged = [self._krige(chunk, kind) for chunk in self._posterior.point_chunks(points)]
        return SiteEffect(
            np.concatenate([effect.mean for effect in kriged]),
            np.concatenate([effect.loadings for effect in kriged]),
        )

    def _krige(self, points: Array, kind: int) -> SiteEffect:
        """Return the site effect at a few points. A score's error depends on the truth's."""
        prior = self.prior
        anchors, anchor_cross, anchor_covariance = self._anchors
        kinds = sorted({TRUTH, kind})
        targets = [prior.variables(points, each) for each in kinds]
        cross = np.array([self._static_cross(target) for target in targets])
        posterior = self._posterior
        over_pilot = posterior.cross_terms(targets[-1], window=None).sum(axis=0)
        estimate = posterior.whitened_values @ posterior.whiten(over_pilot)

        def by_pair(covariance: list[list[Array]]) -> Array:
            """Return covariances between the targets with the points as the first axis."""
            return np.moveaxis(np.array(covariance), -1, 0)

        with_anchor = by_pair(
            [[prior.static_covariance(a, anchors[k]).mean(axis=1) for k in kinds] for a in targets]
        )
        # The prior covariance of each target less its anchor, and then what is left of it.
        error = by_pair([[prior.collocated_static(a, b) for b in targets] for a in targets])
        error += anchor_covariance[np.ix_(kinds, kinds)] - with_anchor - with_anchor.swapaxes(1, 2)
        cross -= anchor_cross[kinds, :, None]
        error -= np.einsum("aon,bon->nab", cross, cross)

        # At a pilot's site the spatial part is nearly known, so the whole error counts as nugget.
        nugget = by_pair([[prior.static_nugget(a, b) for b in targets] for a in targets])
        is_pilot_site = prior.site_at(targets[0].positions) >= 0
        nugget[is_pilot_site] = error[is_pilot_site]
        loadings = np.stack([last_cholesky_row(error - nugget), last_cholesky_row(nugget)], axis=1)
        return SiteEffect(estimate, loadings)

    def in_target_window(self, points: Array, kind: int) -> tuple[Array, Array]:
        """Return the mean, (n, 2), and covariance, (n, 2, 2), of the truth and a score at points.

        They are those in the history's target window, and include the trend.
        """
        prior, posterior = self.prior, self._posterior
        means, covariances = [], []
        for chunk in posterior.point_chunks(points):
            targets = [prior.variables(chunk, each) for each in (TRUTH, kind)]
            terms = [posterior.cross_terms(target, prior.history.target) for target in targets]
            cross = np.array([posterior.whiten(each.sum(axis=0)) for each in terms])
            trend = np.array([prior.trend(chunk, each) for each in (TRUTH, kind)])
            means.append((trend + posterior.whitened_values @ cross).T)
            before = np.array([[prior.collocated(a, b) for b in targets] for a in targets])
            covariances.append(np.moveaxis(before, -1, 0) - np.einsum("aon,bon->nab", cross, cross))
        return np.concatenate(means), np.concatenate(covariances)

    def covariate_effects(self) -> tuple[Array, Array]:
        """Return the truth's coefficient on each standardised covariate, and its standard error."""
        covariance, variance = self.prior.coefficient_covariance(self._posterior.observed)
        cross = self._posterior.whiten(covariance)
        return self._posterior.whitened_values @ cross, np.sqrt(variance - (cross**2).sum(axis=0))


@lru_cache(maxsize=8)
def pilot_posterior_of(field: FittedField) -> PilotPosterior:
    """Return a field's posterior from its own history. It is cached, to factorize only once."""
    return PilotPosterior(field)
