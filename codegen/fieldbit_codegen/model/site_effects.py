"""What a pilot found out about its places, and what follows from that for any other place.

All is in normal scores. A site's mean truth and mean score are the sum of a level, a spatial part
and a local part. The truth also follows the site's traits: how its readings behave in the long run,
which tells of a site that never had the truth.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from pydantic import Field
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldbit_codegen.model.base import Array, Frozen, NonNegative, Positive
from fieldbit_codegen.model.coregionalization import SAME_SITE, STATIC_NUGGET, STATIC_SPATIAL
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.normal_scores import NormalScoreTransform

Pair = tuple[float, float]
_LEVEL_VARIANCE = 4.0  # which leaves each level to the data
_ENTRIES = 1 << 21  # of an observations-by-places matrix at a time


class ScoreModel(Frozen):
    """A profile's statistic. `slope` is how its score follows the field's own mean."""

    profile: str
    scale: NormalScoreTransform
    loadings: tuple[Pair, Pair, Pair, Pair, Pair]
    slope: float = 0.0


class PilotSite(Frozen):
    """Means over the pilot, less what the field's own mean gives, or None where there is none.

    `noise` holds the variance of `truth`, its covariance with `score`, and that one's variance.
    """

    position: tuple[float, ...]
    profile: str
    truth: float | None
    score: float | None
    noise: tuple[float, float, float]
    summaries: tuple[float, ...] = Field((), alias="traits")


class SiteEffects(Frozen):
    """The field's standard deviations are in units of which `spread` makes one normal score."""

    scale: NormalScoreTransform
    spread: Positive
    kernel: Kernel
    local_std: NonNegative
    summary_std: NonNegative = Field(alias="trait_std")
    scores: tuple[ScoreModel, ...]
    sites: tuple[PilotSite, ...]

    def score_of(self, profile: str) -> ScoreModel:
        return next(score for score in self.scores if score.profile == profile)


@dataclass(frozen=True, eq=False)
class SiteEffect:
    """A variable's lasting departure at some places: its estimate, and the loadings, (n, 2, 2),
    of what is still unknown of it on the two lasting parts.
    """

    mean: Array
    loadings: Array


@dataclass(frozen=True, eq=False)
class _Variables:
    """`kind` is 0 for the truth, and for a score one more than its number in the survey."""

    positions: Array
    kind: np.ndarray
    summaries: Array  # zero for a score, and where none are known

    @property
    def lacks_traits(self) -> np.ndarray:
        return (self.kind == 0) & ~self.summaries.any(axis=1)


class SiteMeans:
    """A survey's observations as arrays, and their covariance under any parameters."""

    def __init__(self, survey: SiteEffects) -> None:
        sites = survey.sites
        self.kinds = {score.profile: kind for kind, score in enumerate(survey.scores, 1)}
        self.positions = np.array([site.position for site in sites])
        self.summaries = np.zeros((len(sites), max(len(site.summaries) for site in sites)))
        for row, site in zip(self.summaries, sites, strict=True):
            row[: len(site.summaries)] = site.summaries

        means = np.array([(site.truth, site.score) for site in sites], dtype=float)
        at, is_score = np.nonzero(~np.isnan(means))
        kind = np.array([self.kinds.get(site.profile, 0) for site in sites])[at] * is_score
        traits = np.where(is_score[:, None], 0, self.summaries[at])
        self.observed = _Variables(self.positions[at], kind, traits)
        self.values = means[at, is_score]
        noise = np.array([site.noise for site in sites])[at[:, None], is_score[:, None] + is_score]
        self._noise = np.where(at[:, None] == at, noise, 0) + 1e-6 * np.eye(len(at))

    def root(self, survey: SiteEffects) -> Array:
        """The Cholesky factor of the observations' covariance."""
        covariance = _prior(survey, self.observed, self.observed) + self._noise
        return linalg.cholesky(covariance, lower=True, check_finite=False)


def _loadings(survey: SiteEffects, part: int) -> Array:
    """A row for each kind of variable."""
    truth = survey.kernel.std if part == STATIC_SPATIAL else survey.local_std
    return np.array([(truth, 0), *(score.loadings[part] for score in survey.scores)])


def _prior(survey: SiteEffects, a: _Variables, b: _Variables) -> Array:
    distance = cdist(a.positions, b.positions)
    spatial, local = _loadings(survey, STATIC_SPATIAL), _loadings(survey, STATIC_NUGGET)
    covariance = survey.kernel.correlation(distance) * (spatial[a.kind] @ spatial[b.kind].T)
    covariance += _LEVEL_VARIANCE * (a.kind[:, None] == b.kind)
    covariance += survey.summary_std**2 * (a.summaries @ b.summaries.T)
    i, j = np.nonzero(distance <= SAME_SITE * survey.kernel.length)
    covariance[i, j] += (local[a.kind[i]] * local[b.kind[j]]).sum(axis=1)
    covariance[i, j] += survey.summary_std**2 * (a.lacks_traits[i] & b.lacks_traits[j])
    return covariance


class SiteEffectsPosterior:
    """The lasting departures anywhere, given the survey's sites."""

    def __init__(self, survey: SiteEffects) -> None:
        self._survey, self._sites = survey, SiteMeans(survey)
        self._root = self._sites.root(survey)
        self._whitened = linalg.solve_triangular(self._root, self._sites.values, lower=True)
        self._tree = KDTree(self._sites.positions)

    def at(self, positions: Array, profile: str | None = None) -> SiteEffect:
        """Of the truth, or of a profile's score."""
        step = max(1, _ENTRIES // len(self._root))
        pieces = np.array_split(positions, 1 + len(positions) // step)
        found = [self._at(piece, profile) for piece in pieces]
        return SiteEffect(
            np.concatenate([piece.mean for piece in found]),
            np.concatenate([piece.loadings for piece in found]),
        )

    def _at(self, positions: Array, profile: str | None) -> SiteEffect:
        survey, count = self._survey, len(positions)
        distance, nearest = self._tree.query(positions)
        surveyed = distance <= SAME_SITE * survey.kernel.length
        traits = self._sites.summaries[nearest] * surveyed[:, None]
        truth = _Variables(positions, np.zeros(count, int), traits)
        kinds = [0] if profile is None else [0, self._sites.kinds[profile]]
        variables = [truth]
        if profile is not None:
            variables.append(_Variables(positions, np.full(count, kinds[1]), 0 * traits))
        told = np.array([self._told(own) for own in variables])

        # Each place's covariance of (truth, score), before and after the survey.
        spatial, local = (_loadings(survey, p)[kinds] for p in (STATIC_SPATIAL, STATIC_NUGGET))
        own = np.tile(local @ local.T, (count, 1, 1))
        own[:, 0, 0] += survey.summary_std**2 * ((traits**2).sum(axis=1) + truth.lacks_traits)
        left = own + spatial @ spatial.T + _LEVEL_VARIANCE * np.eye(len(kinds))
        left -= np.einsum("aon,bon->nab", told, told)
        # Elsewhere the survey says nothing of the local part. At its sites, little else is left.
        own[surveyed] = left[surveyed]
        loadings = np.stack([_last_row_of_root(left - own), _last_row_of_root(own)], axis=1)
        return SiteEffect(self._whitened @ told[-1], loadings)

    def _told(self, variables: _Variables) -> Array:
        """Covariances with the whitened observations, which are the rows."""
        cross = _prior(self._survey, self._sites.observed, variables)
        return linalg.solve_triangular(self._root, cross, lower=True, check_finite=False)


def _last_row_of_root(covariances: Array) -> Array:
    """Of each 1 × 1 or 2 × 2 matrix's Cholesky factor, as a pair."""
    first = np.sqrt(covariances[:, 0, 0].clip(min=1e-12))
    along = covariances[:, -1, 0] / first
    if covariances.shape[1] == 1:
        return np.c_[first, np.zeros(len(first))]
    return np.c_[along, np.sqrt((covariances[:, 1, 1] - along**2).clip(min=0))]


posterior_of = lru_cache(maxsize=8)(SiteEffectsPosterior)
