"""Site effects: the static part of the truth and of the boards' scores, found by cokriging.

Everything here is in normal scores. A model with a history is kriged by `posterior.py`. This module
kriges one from findings of format 1, which has only the pilot's site means: of the truth where it
was logged, and of the board's score at every site. The prior for each variable is the sum of

- an unknown constant, as in ordinary kriging, but with a wide Gaussian prior;
- a spatial part and a nugget, which are the two static parts of the coregionalization model;
- for the truth only, a linear drift in the site summaries, with random coefficients. The site
  summaries come from a site's readings, so they help at a site whose truth was never logged.

A variable's kind is a number that says what it is: 0 for the truth, and 1, 2 and so on for the
profiles' scores. Its loadings on a static part are two weights: one on the truth's process, and one
on the process of the board's error.

A `_Variables` holds a position, a kind and a row of site summaries for each of its variables. That
row is zero for a score, and also for a truth whose site summaries are not known.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from pydantic import Field

from fieldbit_codegen.model.base import Array, Frozen, NonNegative, Positive
from fieldbit_codegen.model.coregionalization import (
    SAME_SITE_LENGTHS,
    STATIC_NUGGET,
    STATIC_SPATIAL,
)
from fieldbit_codegen.model.history import TRUTH, History, Pair
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.normal_scores import NormalScoreTransform

CONSTANT_VARIANCE = 4.0  # wide enough that the data alone set each unknown constant
_JITTER = 1e-6
_MAX_MATRIX_ENTRIES = 1 << 21  # of the observations-by-points matrix that is held at one time


class ScoreModel(Frozen):
    """How one profile's statistic enters the coregionalization model.

    `transform` gives the statistic's normal score. `loadings` holds that score's two weights on
    each of the five parts of the model. `slope` is the coefficient of the score's regression on the
    normal score of the field's mean.
    """

    profile: str
    transform: NormalScoreTransform = Field(alias="scale")
    loadings: tuple[Pair, Pair, Pair, Pair, Pair]
    slope: float = 0.0


class PilotSite(Frozen):
    """One site's data for the kriging.

    `truth` and `score` are means over the pilot, minus the trend that the field's mean gives, or
    None where there were no data. `noise` holds their sampling errors: the variance of `truth`, the
    covariance of the two, and the variance of `score`. `summaries` are the site summaries.
    """

    position: tuple[float, ...]
    profile: str
    truth: float | None
    score: float | None
    noise: tuple[float, float, float]
    summaries: tuple[float, ...] = Field((), alias="traits")


class SiteEffects(Frozen):
    """The fitted model of site effects, with the pilot's sites that it is conditioned on.

    `transform` gives the truth's normal score. The field's Gaussian scale is that score times
    `spread`, and the standard deviations in `FieldModel` are on that scale.

    The truth's site effect has three parameters, all in normal scores: `kernel` for its spatial
    part, `local_std` for its nugget, and `summary_std`, the prior standard deviation of each
    coefficient of its drift in the site summaries.

    The pilot is in `history`. In findings of format 1 it is in `sites`, and has no times.
    """

    transform: NormalScoreTransform = Field(alias="scale")
    spread: Positive
    kernel: Kernel
    local_std: NonNegative
    summary_std: NonNegative = Field(alias="trait_std")
    scores: tuple[ScoreModel, ...]
    sites: tuple[PilotSite, ...] = ()
    history: History | None = Field(None, repr=False, exclude_if=lambda history: history is None)

    def kind_of(self, profile: str) -> int:
        """Return the kind of a profile's score. One that was not in the pilot takes the first."""
        profiles = [score.profile for score in self.scores]
        return 1 + (profiles.index(profile) if profile in profiles else 0)

    def score_model(self, profile: str) -> ScoreModel:
        """Return the model of this profile's score. The profile must have been in the pilot."""
        return next(score for score in self.scores if score.profile == profile)


@dataclass(frozen=True, eq=False)
class SiteEffect:
    """One variable's kriged site effect at n points.

    `mean` is the kriging estimate. `loadings` has shape (n, 2, 2), and expresses the kriging error
    as weights on the two static parts.
    """

    mean: Array
    loadings: Array


@dataclass(frozen=True, eq=False)
class _Variables:
    """Site effects at some positions, each of the truth or of one profile's score.

    `kind` is TRUTH, or one more than the score's index in `SiteEffects.scores`. A row of
    `summaries` is zero for a score, and where the site summaries are not known.
    """

    positions: Array
    kind: np.ndarray
    summaries: Array

    @property
    def lacks_summaries(self) -> np.ndarray:
        """Return which variables are truths whose site summaries are not known."""
        return (self.kind == TRUTH) & ~self.summaries.any(axis=1)


class SiteMeans:
    """The pilot's site means as arrays, whose covariance can be found for any parameters.

    `positions` and `summaries` have a row for each site. A site has up to two known means: of the
    truth, and of the score. `values` holds all the known means, `observed` says which variable each
    is a mean of, and `_noise` is the covariance of their sampling errors. `kinds` maps a profile to
    its score's kind.
    """

    def __init__(self, effects: SiteEffects) -> None:
        sites = effects.sites
        self.kinds = {score.profile: kind for kind, score in enumerate(effects.scores, 1)}
        self.positions = np.array([site.position for site in sites])
        # A site with no site summaries keeps a row of zeros.
        self.summaries = np.zeros((len(sites), max(len(site.summaries) for site in sites)))
        for row, site in zip(self.summaries, sites, strict=True):
            row[: len(site.summaries)] = site.summaries

        # Column 0 is the truth and column 1 the score. An unknown mean is None, which becomes NaN.
        # `site_index` and `column` then have an entry for each known mean.
        means = np.array([(site.truth, site.score) for site in sites], dtype=float)
        site_index, column = np.nonzero(~np.isnan(means))
        is_score = column == 1
        # A profile is missing from `kinds` only if its sites have no scores. So the default,
        # TRUTH, is only a placeholder, and is never selected below.
        score_kind_by_site = np.array([self.kinds.get(site.profile, TRUTH) for site in sites])
        self.observed = _Variables(
            positions=self.positions[site_index],
            kind=np.where(is_score, score_kind_by_site[site_index], TRUTH),
            summaries=np.where(is_score[:, None], 0, self.summaries[site_index]),
        )
        self.values = means[site_index, column]

        # A site's `noise` is (the truth's variance, the covariance, the score's variance). Adding
        # the columns of two means gives the right index: 0 + 0, 0 + 1 or 1 + 1. The sampling errors
        # of different sites are independent.
        site_noise = np.array([site.noise for site in sites])
        noise = site_noise[site_index[:, None], column[:, None] + column]
        is_same_site = site_index[:, None] == site_index
        self._noise = np.where(is_same_site, noise, 0) + _JITTER * np.eye(len(site_index))

    def cholesky_factor(self, effects: SiteEffects) -> Array:
        """Return the lower Cholesky factor of the covariance of `values`, for these parameters."""
        covariance = _prior_covariance(effects, self.observed, self.observed) + self._noise
        return scipy.linalg.cholesky(covariance, lower=True, check_finite=False)


def loadings_by_kind(effects: SiteEffects, part: int) -> Array:
    """Return the loadings on one static part, (kinds, 2), with a row for each kind of variable.

    `part` is STATIC_SPATIAL or STATIC_NUGGET. The truth's row is (its standard deviation, 0), since
    the truth has no share in the board's error.
    """
    truth_std = effects.kernel.std if part == STATIC_SPATIAL else effects.local_std
    return np.array([(truth_std, 0), *(score.loadings[part] for score in effects.scores)])


def _prior_covariance(effects: SiteEffects, a: _Variables, b: _Variables) -> Array:
    """Return the matrix of Cov[a[i], b[j]] before conditioning on the pilot."""
    distance = scipy.spatial.distance.cdist(a.positions, b.positions)
    # Both have a row of two loadings for each kind of variable.
    spatial_loadings = loadings_by_kind(effects, STATIC_SPATIAL)
    nugget_loadings = loadings_by_kind(effects, STATIC_NUGGET)
    # Sum the spatial part, the unknown constant of each kind, and the drift in the site summaries.
    spatial_sill = spatial_loadings[a.kind] @ spatial_loadings[b.kind].T
    covariance = effects.kernel.correlation(distance) * spatial_sill
    covariance += np.where(a.kind[:, None] == b.kind, CONSTANT_VARIANCE, 0)
    covariance += effects.summary_std**2 * (a.summaries @ b.summaries.T)

    # The nugget adds only to the pairs (i, j) that are at one site.
    i, j = np.nonzero(distance <= SAME_SITE_LENGTHS * effects.kernel.length)
    covariance[i, j] += (nugget_loadings[a.kind[i]] * nugget_loadings[b.kind[j]]).sum(axis=1)
    # A truth with unknown site summaries got no drift above. It gets extra nugget instead.
    is_drift_unknown = a.lacks_summaries[i] & b.lacks_summaries[j]
    covariance[i, j] += np.where(is_drift_unknown, effects.summary_std**2, 0)
    return covariance


class SiteEffectsPosterior:
    """Cokriges the site effects at any points from the pilot's site means.

    `_cholesky` is L, the lower Cholesky factor of the site means' covariance. To whiten is to
    multiply by L⁻¹. The kriging estimate is then the dot product of the whitened means with a
    target's whitened cross-covariance.
    """

    def __init__(self, effects: SiteEffects) -> None:
        self._effects = effects
        self._sites = SiteMeans(effects)
        self._cholesky = self._sites.cholesky_factor(effects)
        self._whitened_means = scipy.linalg.solve_triangular(
            self._cholesky, self._sites.values, lower=True
        )
        self._site_tree = scipy.spatial.KDTree(self._sites.positions)

    def at(self, positions: Array, profile: str | None = None) -> SiteEffect:
        """Return the site effect of a profile's score, or of the truth if `profile` is None."""
        # Kriging makes a matrix of site means by positions. Chunks keep that matrix small.
        chunk_size = max(1, _MAX_MATRIX_ENTRIES // len(self._cholesky))
        chunks = np.array_split(positions, 1 + len(positions) // chunk_size)
        kriged = [self._krige(chunk, profile) for chunk in chunks]
        return SiteEffect(
            np.concatenate([effect.mean for effect in kriged]),
            np.concatenate([effect.loadings for effect in kriged]),
        )

    def _krige(self, positions: Array, profile: str | None) -> SiteEffect:
        """Return the kriged site effect of a profile's score, or of the truth if `profile` is None.

        The result holds the estimate at each position, and the kriging error as loadings. The
        errors of a score and of the truth are correlated. So for a score there are two targets, the
        truth and then the score. For the truth there is one.
        """
        count = len(positions)
        distance, nearest = self._site_tree.query(positions)
        is_pilot_site = distance <= SAME_SITE_LENGTHS * self._effects.kernel.length
        # The site summaries are known only at the pilot's sites.
        summaries = np.where(is_pilot_site[:, None], self._sites.summaries[nearest], 0)
        truth = _Variables(positions, np.full(count, TRUTH), summaries)
        kinds, targets = [TRUTH], [truth]
        if profile is not None:
            kind = self._sites.kinds[profile]
            kinds.append(kind)
            targets.append(_Variables(positions, np.full(count, kind), np.zeros_like(summaries)))

        # `cross` is (targets, site means, positions). The last target is the one to return.
        cross = np.array([self._whitened_cross_covariance(target) for target in targets])
        estimate = self._whitened_means @ cross[-1]

        # These four are covariances between the targets, with shape (positions, targets, targets).
        prior, nugget = self._prior_at_points(truth, kinds)
        explained = np.einsum("aon,bon->nab", cross, cross)  # sums over the site means, o
        error = prior - explained
        # Split the error into a spatial part and a nugget. Away from the pilot's sites, the nugget
        # is the prior's. At a pilot's site the spatial part is nearly known, so the whole error
        # counts as nugget.
        nugget[is_pilot_site] = error[is_pilot_site]
        # The last row of a covariance's Cholesky factor holds the last target's loadings.
        spatial_loadings = last_cholesky_row(error - nugget)
        nugget_loadings = last_cholesky_row(nugget)
        loadings = np.stack([spatial_loadings, nugget_loadings], axis=1)
        return SiteEffect(estimate, loadings)

    def _prior_at_points(self, truth: _Variables, kinds: list[int]) -> tuple[Array, Array]:
        """Return the prior covariance between the `kinds` at each point, and its nugget part.

        `kinds` is [TRUTH], or [TRUTH, a score's kind]. Both results have shape (points, kinds,
        kinds). `truth` gives the points and their site summaries.
        """
        effects = self._effects
        spatial_loadings = loadings_by_kind(effects, STATIC_SPATIAL)[kinds]
        nugget_loadings = loadings_by_kind(effects, STATIC_NUGGET)[kinds]
        nugget = np.tile(nugget_loadings @ nugget_loadings.T, (len(truth.positions), 1, 1))
        # The truth's drift counts as nugget, at index [0, 0]. The drift's variance is summary_std²
        # · Σ summaries², and the sum is taken as 1 where the summaries are not known.
        squared_summaries = np.where(truth.lacks_summaries, 1, (truth.summaries**2).sum(axis=1))
        nugget[:, 0, 0] += effects.summary_std**2 * squared_summaries
        constant = CONSTANT_VARIANCE * np.eye(len(kinds))
        return nugget + spatial_loadings @ spatial_loadings.T + constant, nugget

    def _whitened_cross_covariance(self, targets: _Variables) -> Array:
        """Return L⁻¹ · Cov[site means, targets], where L is the site means' Cholesky factor."""
        cross = _prior_covariance(self._effects, self._sites.observed, targets)
        return scipy.linalg.solve_triangular(self._cholesky, cross, lower=True, check_finite=False)


def last_cholesky_row(covariances: Array) -> Array:
    """Return the last row of each 1 × 1 or 2 × 2 matrix's Cholesky factor, with shape (n, 2).

    `covariances` is (n, 1, 1) for the truth alone, or (n, 2, 2) for the truth and a score. The row
    holds the last variable's loadings on the truth's process and on the board's error.
    """
    truth_std = np.sqrt(covariances[:, 0, 0].clip(min=1e-12))
    if covariances.shape[1] == 1:
        return np.c_[truth_std, np.zeros(len(truth_std))]
    on_truth = covariances[:, 1, 0] / truth_std
    on_error = np.sqrt((covariances[:, 1, 1] - on_truth**2).clip(min=0))
    return np.c_[on_truth, on_error]


@lru_cache(maxsize=8)
def posterior_of(effects: SiteEffects) -> SiteEffectsPosterior:
    """Return the posterior of these site effects. It is cached, to factorize the system once."""
    return SiteEffectsPosterior(effects)
