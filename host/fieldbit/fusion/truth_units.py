"""Converts the risk to the truth's own units, for a field that is Gaussian only in normal scores.

The fusion works on the *Gaussian scale*. A value on that scale, divided by `SiteEffects.spread`, is
a normal score. `SiteEffects.transform` converts between a normal score and the truth.

A *channel* is one board or one reference, and has a hidden Gaussian variable. A board's bit is 1
with chance p11 if that variable is above the channel's cut, and otherwise with chance p01.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.moments import normal_density
from fieldbit.fusion.solving import precision_matrix
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.normal_scores import MAX_SCORE, NormalScoreTransform
from fieldbit_codegen.model.site_effects import SiteEffects

# The look-up table has a row for each estimate and a column for each standard deviation of its
# error. Both steps are in normal scores.
_SCORE_STEP = 0.025
_STD_STEP = 0.02
_STD_COLUMNS = 126
_MIN_ERROR_RATIO = 1e-6  # so that no risk is exactly zero

# A quadrature rule for the expectation over a standard normal variable.
_NODES = np.linspace(-4.5, 4.5, 25)
_NODE_WEIGHTS = normal_density(_NODES) / normal_density(_NODES).sum()

# The simulation behind `skew_factor`. Its probes are the points at which the error is measured.
_MAX_CHANNELS = 256
_MAX_REFERENCES = _MAX_CHANNELS // 4
_WINDOWS = 4096
_PROBE_POINTS = 16
_PROBE_MARGIN_DEGREES = 1e-3
_MIN_EIGENVALUE_SHARE = 1e-9  # of the largest eigenvalue
_MIN_VARIANCE_SHARE = 1e-12  # of the prior variance


def squared_error(site_effects: SiteEffects, estimate: Array, variance: Array) -> Array:
    """Return the expected squared error of each estimate, in the truth's units.

    `estimate` and its error's `variance` are on the Gaussian scale, and are broadcast together. The
    error is taken to be Gaussian on that scale.

    This runs in the online phase, so it only multiplies `variance` by a ratio from a look-up table.
    The table has a row for every _SCORE_STEP of the estimate, and a column for every _STD_STEP of
    the error's standard deviation. Both steps are in normal scores.
    """
    spread = site_effects.spread
    # Row 0 is for the score −MAX_SCORE. Adding 0.5 makes the truncation pick the nearest row.
    row_of_zero = MAX_SCORE / _SCORE_STEP + 0.5
    row = (estimate / (spread * _SCORE_STEP) + row_of_zero).astype(np.intp)
    column = (np.sqrt(variance) / (spread * _STD_STEP)).astype(np.intp)
    flat_index = row * _STD_COLUMNS + np.minimum(column, _STD_COLUMNS - 1)
    # An estimate beyond the rows gets the first or the last entry of the table.
    return variance * _error_ratio_table(site_effects.transform, spread).take(
        flat_index, mode="clip"
    )


@lru_cache(maxsize=4)
def _error_ratio_table(transform: NormalScoreTransform, spread: float) -> Array:
    """Return the ratios of the squared error in the truth's units to that on the Gaussian scale.

    The table has a row for each estimate, and a column for each standard deviation of the
    estimate's error. Both are in normal scores. The table is returned flattened.
    """
    scores = np.arange(-MAX_SCORE, MAX_SCORE + _SCORE_STEP / 2, _SCORE_STEP)[:, None]
    stds = _STD_STEP * (np.arange(_STD_COLUMNS) + 0.5)  # the middle of each column's range
    errors = _mean_squared_error(transform, scores, stds, estimate=transform.to_value(scores))
    return (errors / (spread * stds) ** 2).clip(min=_MIN_ERROR_RATIO).ravel()


def _mean_squared_error(
    transform: NormalScoreTransform, score_mean: Array, score_std: Array, estimate: Array
) -> Array:
    """Return E[(truth − estimate)²], where the truth's normal score has this mean and std.

    `estimate` is in the truth's units. The arrays are broadcast together. The expectation is
    computed by quadrature: a weighted sum over the values `_NODES` of a standard normal variable.
    """
    total: Array = np.zeros(np.broadcast_shapes(score_mean.shape, score_std.shape))
    for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        total += weight * (transform.to_value(score_mean + node * score_std) - estimate) ** 2
    return total


def skew_factor(channels: Channels) -> float:
    """Return the factor that makes `squared_error` right on average over all possible windows.

    `squared_error` takes the fusion's error to be Gaussian, which it is not quite. A bit cannot
    tell how far above the threshold the truth is. So when all bits are 1, the error has a long
    upper tail, and a skewed truth makes that tail longer still.

    The factor is the actual squared error, divided by the one that `squared_error` states. It has
    no closed form. So many windows are simulated, with a fixed seed, and both errors are measured
    at a few random points (the probes).
    """
    field = channels.field
    assert field.site_effects
    transform, spread = field.site_effects.transform, field.site_effects.spread
    rng = np.random.default_rng(0)
    channels = channels[_sample_channels(channels, rng)]
    probes = _draw_probes(channels, rng)

    # Draw the Gaussian variables behind the observations, from their principal components.
    # `components` is (windows, k). `standardised` and `observations` are (windows, channels).
    component_stds, axes = _principal_components(
        field.processes.covariance(channels.variables, channels.variables)
    )
    components = _latin_hypercube_normals(len(component_stds), rng)
    standardised = (components * component_stds) @ axes.T / channels.std
    observations = _draw_observations(channels, standardised, rng)

    # Fuse each window at the probes, and find the squared error that would be stated.
    # `weights` is (channels, probes). `estimate` and `stated` are (windows, probes).
    cross_covariance = channels.cross(probes)
    weights = precision_matrix(channels.covariance()) @ cross_covariance
    estimate = probes.mean + (observations - channels.mean) @ weights
    risk = _unexplained_variance(probes.variance, weights * cross_covariance)
    stated = squared_error(field.site_effects, estimate, risk)

    # Find the actual squared error. Given the components, the field at a probe is exactly Gaussian
    # with the `mean` and `std` below, so the expectation needs no more random draws.
    covariance_with_probes = field.processes.covariance(channels.variables, probes)
    probe_loadings = (axes / component_stds).T @ covariance_with_probes  # (k, probes)
    mean = probes.mean + components @ probe_loadings
    std = np.sqrt(_unexplained_variance(probes.variance, probe_loadings * probe_loadings))
    actual = _mean_squared_error(transform, mean / spread, std / spread, field.to_truth(estimate))
    return float(actual.mean() / stated.mean())


def _sample_channels(channels: Channels, rng: np.random.Generator) -> np.ndarray:
    """Return the indices of a random sample of channels that stands for a large fleet.

    The sample has at most _MAX_CHANNELS channels. At most _MAX_REFERENCES of them are references,
    and the rest are bits.
    """
    shuffled = rng.permutation(len(channels))
    is_reference = channels.is_reference[shuffled]
    references = shuffled[is_reference][:_MAX_REFERENCES]
    return np.r_[references, shuffled[~is_reference]][:_MAX_CHANNELS]


def _draw_probes(channels: Channels, rng: np.random.Generator) -> Gaussians:
    """Return the field at a few random points in the sites' bounding box, slightly widened."""
    field = channels.field
    is_planar = field.coordinates == "planar"
    margin = field.kernel.length / 100 if is_planar else _PROBE_MARGIN_DEGREES
    low = channels.sites.min(axis=0) - margin
    high = channels.sites.max(axis=0) + margin
    return field.truth_at(rng.uniform(low, high, (_PROBE_POINTS, 2)))


def _principal_components(covariance: Array) -> tuple[Array, Array]:
    """Return the principal components' standard deviations, (k,), and their axes, (n, k).

    `covariance` is (n, n). Components with almost no variance are left out, so k may be below n.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    varies = eigenvalues > _MIN_EIGENVALUE_SHARE * eigenvalues[-1]
    return np.sqrt(eigenvalues[varies]), eigenvectors[:, varies]


def _latin_hypercube_normals(count: int, rng: np.random.Generator) -> Array:
    """Draw standard normals, (windows, count), by Latin hypercube sampling.

    Every column holds the same evenly spaced quantiles, in a random order of its own.
    """
    quantiles = ndtri((np.arange(_WINDOWS) + 0.5) / _WINDOWS)
    return rng.permuted(np.tile(quantiles[:, None], count), axis=0)


def _draw_observations(channels: Channels, standardised: Array, rng: np.random.Generator) -> Array:
    """Return each channel's bit or standardised reference, (windows, n).

    `standardised`, (windows, n), holds the channels' hidden variables, in standard deviations from
    their means. `channels.level` is each channel's cut in the same units.
    """
    chance_of_1 = np.where(standardised > channels.level, channels.p11, channels.p01)
    bits = rng.random(standardised.shape) < chance_of_1
    return np.where(channels.is_reference, standardised, bits)


def _unexplained_variance(variance: Array, explained_terms: Array) -> Array:
    """Return the variance that is left at each of m points, kept above zero.

    `variance`, (m,), is the prior variance. `explained_terms`, (n, m), has the part of that
    variance that each of n predictors explains.
    """
    return np.maximum(variance - explained_terms.sum(axis=0), _MIN_VARIANCE_SHARE * variance)
