"""The parameters of the truth's and a score's joint covariance, with their prior.

A *component* is one part of the anomaly at one timescale, or one part of the site effect. In each,
the score has a standard deviation, and the truth is a slope times the score plus a *residual* that
the boards cannot see. A short pilot shows the scores well, since every board records. It hardly
shows the slopes and residuals away from the instrument, and there the prior decides.

The prior's figures are typical of long pilots on real networks, in normal scores. It ties similar
components together, so that what is learned of one carries over to the others.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import NUGGET, REGIONAL, SPATIAL

PARTS = 3  # of the anomaly at each timescale, and of the site effect
DRIFT = REGIONAL  # the site effect has the covariates' drift where an anomaly has its regional part
# Each table has a row for the quick timescales, the slowest one, and the site effect. Its columns
# are the regional part or the drift, the spatial part, and the nugget.
_SCORE_STDS = np.array([[0.5, 0.2, 0.2], [0.7, 0.2, 0.2], [0.45, 0.45, 0.45]])
_RESIDUAL_STDS = np.array([[0.2, 0.25, 0.175], [0.4, 0.2, 0.14], [0.35, 0.35, 0.35]])
_SLOPES = np.array([[1, 0.5, 0.5], [0.8, 0.5, 0.5], [0.3, 0.3, 0.3]])  # as shares of the link
_SITES_FOR_HALF_TRUST = 3  # logged sites beyond the first
_TAUGHT_STATIC_SLOPE = 0.8
_OWN_ERROR_LOGIT = 0.0  # half of a visit's error is its own
_SUMMARY_STD = 0.3
_LENGTH_SPACINGS = 6, 2  # of the anomaly's kernel and the site effect's, in spacings between sites
# The prior's standard deviations: of logs, of a slope as a share of the link, and of a logit.
_LOG_STD, _LENGTH_LOG_STDS, _SCALE_LOG_STD = 0.35, (1.0, 0.7), 0.7
_SLOPE_STD, _MIN_SLOPE_SCALE = 0.3, 0.2
_SHARE_LOGIT_STD = 1.0
_JITTER = 1e-8
# In a season that the pilot did not see, this much of the truth's regional variation, and of its
# lasting local variation (in standard deviations), is taken to be rearranged in a way that the
# boards cannot see.
_REGIONAL_CHANGE, _LOCAL_CHANGE = 0.25, 0.65
# The regional variance that a single round misses, as a multiple of the variance between its sites.
_UNSEEN_VARIANCE = 2
_WINDOWS_FOR_SPREAD = 10  # truths in this many windows show how far the truth varies in time


@dataclass(frozen=True, eq=False)
class Parameters:
    """A covariance's parameters.

    The first three are (terms, parts), with the site effect as the first term and then each
    timescale. `lengths` are those of the anomaly's kernel and of the site effect's.
    """

    score_std: Array
    residual_std: Array
    slope: Array
    lengths: Array
    summary_std: float
    own_error_share: float
    covariate_scales: Array

    @classmethod
    def of(cls, vector: Array, terms: int) -> "Parameters":
        """Return the parameters in a vector, which has their logs, the slopes, and a logit."""
        by_component, rest = np.split(vector, [3 * terms * PARTS])
        log_score_std, log_residual_std, slope = by_component.reshape(3, terms, PARTS)
        return cls(
            np.exp(log_score_std),
            np.exp(log_residual_std),
            slope,
            lengths=np.exp(rest[:2]),
            summary_std=float(np.exp(rest[2])),
            own_error_share=float(1 / (1 + np.exp(-rest[3]))),
            covariate_scales=np.exp(rest[4:]),
        )

    @cached_property
    def truth_std(self) -> Array:
        """The truth's standard deviation in each component."""
        return np.hypot(self.slope * self.score_std, self.residual_std)

    @cached_property
    def sills(self) -> Array:
        """The covariance of the truth and the score in each component, (terms, parts, 2, 2)."""
        between = self.slope * self.score_std**2
        matrices = np.array([[self.truth_std**2, between], [between, self.score_std**2]])
        return np.moveaxis(matrices, (0, 1), (2, 3))

    @property
    def truth_loadings(self) -> Array:
        """The truth's loadings on each component's two processes, (terms, parts, 2)."""
        return np.stack([self.truth_std, np.zeros_like(self.truth_std)], axis=-1)

    @property
    def score_loadings(self) -> Array:
        """The score's loadings on the truth's process and on the error's, (terms, parts, 2)."""
        unscaled = np.stack([self.slope * self.score_std, self.residual_std], axis=-1)
        return unscaled * (self.score_std / self.truth_std)[..., None]

    def component_gradient(self, by_sill: Array) -> Array:
        """Turn a gradient with respect to `sills` into the first part of one for the vector."""
        by_truth, by_score = by_sill[..., 0, 0], by_sill[..., 1, 1]
        by_both = by_sill[..., 0, 1] + by_sill[..., 1, 0]
        score_variance, slope = self.score_std**2, self.slope
        return np.ravel(
            [
                2 * score_variance * (slope**2 * by_truth + slope * by_both + by_score),
                2 * self.residual_std**2 * by_truth,
                score_variance * (2 * slope * by_truth + by_both),
            ]
        )

    def with_unseen_seasons(self, unseen_share: float, link: float, trust: float) -> "Parameters":
        """Return these with more slow residual, for the share of a year that the pilot missed.

        A month's data can show that sites kept their differences in that month. They cannot show
        that snow or leaves will not change them. Less is added, the more of the truth the boards
        follow (`link`), and the more sites have shown how they change (`trust`).
        """
        variance = self.truth_std**2
        regional = variance[1:, REGIONAL].sum()
        local = variance[[0, -1]][:, [SPATIAL, NUGGET]].sum()  # the static and the slowest terms
        added = np.full(PARTS, _LOCAL_CHANGE**2 * (1 - trust) * local / 2)
        added[REGIONAL] = _REGIONAL_CHANGE**2 * regional
        residual_std = self.residual_std.copy()
        residual_std[-1] = np.sqrt(residual_std[-1] ** 2 + unseen_share * (1 - link**2) * added)
        return replace(self, residual_std=residual_std)

    def with_unseen_windows(self, measured_windows: int) -> "Parameters":
        """Return these with more quick regional residual, if few windows have a truth.

        The prior is in normal scores, whose unit is the spread of the measured truths. A few
        windows understate that spread, and a single round shows nothing of how windows differ.
        """
        missed_share = max(1 / measured_windows - 1 / _WINDOWS_FOR_SPREAD, 0)
        residual_std = self.residual_std.copy()
        added_std = np.sqrt(missed_share * _UNSEEN_VARIANCE)
        residual_std[1, REGIONAL] = np.hypot(residual_std[1, REGIONAL], added_std)
        return replace(self, residual_std=residual_std)


def trust_of(logged_sites: int) -> float:
    """Return how far a pilot shows how sites differ: 0 with one logged site, and at most 1."""
    others = max(logged_sites - 1, 0)
    return others / (others + _SITES_FOR_HALF_TRUST)


def prior_of(
    terms: int, covariates: int, link: float, trust: float, spacing: float
) -> tuple[Array, Array]:
    """Return the mean of the parameters' vector, and the Cholesky factor of its covariance.

    `link` is the correlation of score and truth from window to window, and `spacing` the usual
    distance between neighbouring sites. A detector that learned at many sites (`trust`) has also
    learned how sites differ, so the truth is expected to follow it from site to site too.
    """
    table_row = np.r_[2, np.zeros(terms - 2, int), 1]  # the site effect, quick terms, the slowest
    unseen = (1 + np.sqrt(1 - link**2)) / 2  # a better score leaves a smaller residual
    slopes = link * (trust + (1 - trust) * _SLOPES[table_row])
    slope_scales = np.full(slopes.shape, link + _MIN_SLOPE_SCALE)
    # Such a detector may rank the sites well even if it hardly follows the truth in time.
    slopes[0] += trust * (_TAUGHT_STATIC_SLOPE - link)
    slope_scales[0] += trust
    slope_scales *= 1 + trust  # and many sites can settle the slopes themselves
    mean = np.r_[
        np.log(_SCORE_STDS[table_row]).ravel(),
        np.log(unseen * _RESIDUAL_STDS[table_row]).ravel(),
        slopes.ravel(),
        np.log(spacing * np.array(_LENGTH_SPACINGS)),
        np.log(unseen * _SUMMARY_STD),
        _OWN_ERROR_LOGIT,
        np.full(covariates, -np.log(max(covariates, 1)) / 2),  # together they are one component
    ]

    # The components fall into three families: static, regional and local.
    term, part = np.divmod(np.arange(terms * PARTS), PARTS)
    is_regional = (term > 0) & (part == REGIONAL)
    same_family = _are_equal(np.where(term == 0, 0, 1 + is_regional))
    alone = np.eye(len(term))
    log_covariance = _LOG_STD**2 * (same_family + same_family * _are_equal(term) + alone)
    # The static parts have one slope. A few site means cannot tell three apart, and for a reading
    # that is nearly the truth, a chance difference between them would pass for information.
    own_slopes = np.diag(np.where(term == 0, _JITTER, 1))
    slope_correlations = same_family + (_are_equal(is_regional) + own_slopes) / 2
    others = np.r_[
        _LENGTH_LOG_STDS, _SCALE_LOG_STD, _SHARE_LOGIT_STD, [_SCALE_LOG_STD] * covariates
    ]
    covariance = linalg.block_diag(
        log_covariance,
        _LOG_STD**2 + log_covariance / 4,  # the residuals mostly rise and fall together
        _SLOPE_STD**2 * np.outer(slope_scales, slope_scales) * slope_correlations,
        np.diag(others**2),
    )
    return mean, np.linalg.cholesky(covariance)


def _are_equal(labels: np.ndarray) -> Array:
    """Return the matrix that is 1 where two labels are equal, and otherwise 0."""
    return 1.0 * (labels[:, None] == labels)
