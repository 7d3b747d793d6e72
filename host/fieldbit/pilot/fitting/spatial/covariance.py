"""Finds the MAP estimate of the joint covariance of the truth and one profile's score.

A *variable* is one site's truth or score. A *term* is the site effect, which comes first, or the
anomaly at one timescale. Two averages' covariance is a sum over the terms: their variables'
covariance in that term, times their correlation in time.
"""

import numpy as np
from scipy import optimize
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.likelihood import median_spacing
from fieldbit.pilot.fitting.spatial.blocks import Block, Layers, choose_blocks
from fieldbit.pilot.fitting.spatial.components import DRIFT, PARTS, Parameters, prior_of, trust_of
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import NUGGET, SPATIAL
from fieldbit_codegen.model.kernels import KERNELS
from fieldbit_codegen.model.site_effects import CONSTANT_VARIANCE
from fieldbit_codegen.model.space_time import decay, error_covariance

# The kernels of the anomaly and of the site effect. A short pilot cannot choose a type, and on long
# ones the type made no difference to the maps.
ANOMALY_KERNEL, STATIC_KERNEL = "matern32", "matern12"
_JITTER = 1e-5
_LOG_STEP = 1e-6  # in a kernel's length, for its forward difference
_MAX_PRIOR_STDS = 6  # how far a parameter may go from its prior's mean
_MAX_ITERATIONS = 35
_MIN_LINK, _MAX_LINK = 0.1, 0.99


def fit_covariance(
    layers: Layers, timescales: Array, summaries: Array, covariates: Array, unseen_share: float
) -> Parameters:
    """Return the parameters with the highest posterior density, widened for other seasons.

    `summaries` has each site's site summaries, or zeros, and `covariates` its standardised
    covariates. Both have a row for each site. `unseen_share` is the share of a year that the pilot
    missed.
    """
    terms = 1 + len(timescales)
    blocks = [
        _BlockLikelihood(block, layers.positions, timescales, summaries, covariates)
        for block in choose_blocks(layers)
    ]
    spacing = median_spacing(layers.positions)
    link, trust = _link(layers), trust_of(len(layers.logged_sites))
    mean, root = prior_of(terms, covariates.shape[1], link, trust, spacing)

    def negative_log_posterior(standardised: Array) -> tuple[float, Array]:
        """Return the value and its gradient, for parameters whose prior is standard normal."""
        parameters = Parameters.of(mean + root @ standardised, terms)
        values, gradients = zip(*(block.loss(parameters) for block in blocks), strict=True)
        value = sum(values) + standardised @ standardised / 2
        return float(value), root.T @ np.sum(gradients, axis=0) + standardised

    result = optimize.minimize(
        negative_log_posterior,
        np.zeros(len(mean)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_MAX_PRIOR_STDS, _MAX_PRIOR_STDS)] * len(mean),
        options={"maxiter": _MAX_ITERATIONS, "maxcor": 20, "ftol": 1e-5},
    )
    fitted = Parameters.of(mean + root @ result.x, terms)
    measured_windows = int((~np.isnan(layers.values[0])).any(axis=0).sum())
    widened = fitted.with_unseen_seasons(unseen_share, link, trust)
    return widened.with_unseen_windows(measured_windows)


def _link(layers: Layers) -> float:
    """Return the correlation of score and truth within sites, kept inside safe bounds."""
    is_pair = ~np.isnan(layers.values.sum(axis=0))
    values = np.where(is_pair, layers.values, 0)
    means = values.sum(axis=2, keepdims=True) / is_pair.sum(axis=1, keepdims=True).clip(min=1)
    truths, scores = (values - means)[:, is_pair]
    scale = np.sqrt((truths @ truths) * (scores @ scores))
    return float(np.clip(truths @ scores / scale if scale else 0, _MIN_LINK, _MAX_LINK))


class _BlockLikelihood:
    """One block's Gaussian likelihood, with all that does not depend on the parameters.

    The block's averages are in order of their variables, and `_counts` says how many each variable
    has. `_is_in_layer`, (variables, 2), marks each variable as a truth or a score.
    """

    def __init__(
        self, block: Block, positions: Array, timescales: Array, summaries: Array, covariates: Array
    ) -> None:
        variables = np.c_[block.layer, block.site]
        distinct, self._counts = np.unique(variables, axis=0, return_counts=True)
        layer, site = distinct.T
        self._values = block.value
        self._of_variable = np.eye(len(site)).repeat(self._counts, axis=0)  # (averages, variables)
        self._is_in_layer = np.eye(2)[layer]
        self._distance = cdist(positions[site], positions[site])
        self._covariates = covariates[site]
        # Site effects are learned from the site means alone, so that they count only once. In any
        # other block, each variable has an unknown constant of its own.
        has_one_constant = layer[:, None] == layer if block.has_site_means else np.eye(len(layer))
        self._constants = CONSTANT_VARIANCE * has_one_constant
        self._has_site_effects = block.has_site_means
        # A truth with no site summaries has as much more nugget.
        is_same_site, known = self._distance == 0, summaries[site]
        drift = known @ known.T + is_same_site * ~known.any(axis=1)
        self._summary_drift = drift * np.outer(layer == 0, layer == 0) * block.has_site_means

        in_time = decay(timescales, block.windows[:, None] - block.windows)
        between_averages = block.weights @ in_time @ block.weights.T
        self._in_time = np.r_[np.ones_like(between_averages[:1]), between_averages]
        is_one_site = block.site[:, None] == block.site
        self._own_errors, self._shared_errors = (
            error_covariance(block.errors, is_one_site, own_share) for own_share in (1, 0)
        )

    def _correlations(self, parameters: Parameters, stretch: float = 1) -> Array:
        """Return each part's correlations, (2, parts, variables, variables).

        The first are the site effect's, and the second the anomaly's. The kernels' lengths are
        multiplied by `stretch`.
        """
        anomaly_length, static_length = stretch * parameters.lengths
        scaled = self._covariates * parameters.covariate_scales
        correlations = np.ones((2, PARTS, *self._distance.shape))
        correlations[0, DRIFT] = scaled @ scaled.T
        correlations[0, SPATIAL] = KERNELS[STATIC_KERNEL].correlation(
            self._distance / static_length
        )
        correlations[1, SPATIAL] = KERNELS[ANOMALY_KERNEL].correlation(
            self._distance / anomaly_length
        )
        correlations[:, NUGGET] = self._distance == 0
        correlations[0] *= self._has_site_effects
        return correlations

    def loss(self, parameters: Parameters) -> tuple[float, Array]:
        """Return the negative log-likelihood, and its gradient with respect to the vector."""
        static_or_anomaly = np.arange(len(self._in_time)).clip(max=1)  # for each term
        both_correlations = self._correlations(parameters)
        correlations = both_correlations[static_or_anomaly]
        # These two are (terms, parts, variables, variables).
        sills = self._is_in_layer @ parameters.sills @ self._is_in_layer.T
        terms = (sills * correlations).sum(axis=1)
        terms[0] += self._constants + parameters.summary_std**2 * self._summary_drift

        for_averages = terms.repeat(self._counts, axis=1).repeat(self._counts, axis=2)
        covariance = np.einsum("tij,tij->ij", for_averages, self._in_time)
        share = parameters.own_error_share
        covariance += share * self._own_errors + (1 - share) * self._shared_errors
        value, by_entry = _gaussian_loss(covariance, self._values)

        # The chain rule, from the covariance's entries back to each parameter.
        by_term = (self._of_variable.T @ (by_entry * self._in_time) @ self._of_variable)[:, None]
        by_sill = self._is_in_layer.T @ (by_term * correlations) @ self._is_in_layer
        by_correlation = by_term * sills
        stretched = self._correlations(parameters, stretch=np.exp(_LOG_STEP))
        static_change, anomaly_change = (stretched - both_correlations)[:, SPATIAL] / _LOG_STEP
        scaled = self._covariates * parameters.covariate_scales * self._has_site_effects
        return value, np.r_[
            parameters.component_gradient(by_sill),
            (by_correlation[1:, SPATIAL] * anomaly_change).sum(),
            (by_correlation[0, SPATIAL] * static_change).sum(),
            2 * parameters.summary_std**2 * (by_term[0] * self._summary_drift).sum(),
            share * (1 - share) * np.vdot(by_entry, self._own_errors - self._shared_errors),
            2 * (by_correlation[0, DRIFT] @ scaled * scaled).sum(axis=0),
        ]


def _gaussian_loss(covariance: Array, values: Array) -> tuple[float, Array]:
    """Return the values' negative log-likelihood, and its gradient in the covariance's entries."""
    diagonal = np.diag_indices(len(values))
    covariance[diagonal] += _JITTER
    # dpotrf is the Cholesky factorisation, and dpotri gives the inverse's lower triangle from it.
    cholesky, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("a block's covariance is not positive definite")
    half_log_determinant = np.log(cholesky[diagonal]).sum()
    lower = lapack.dpotri(cholesky, lower=True, overwrite_c=True)[0]
    precision = lower + lower.T
    precision[diagonal] /= 2
    weighted = precision @ values
    value = half_log_determinant + weighted @ values / 2
    return float(value), (precision - np.outer(weighted, weighted)) / 2
