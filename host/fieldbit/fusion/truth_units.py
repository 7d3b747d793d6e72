"""The risk in the truth's own units, for a field that is Gaussian only in its normal scores."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.moments import normal_density
from fieldbit.fusion.solving import invert
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.normal_scores import MAX_SCORE, NormalScoreTransform
from fieldbit_codegen.model.site_effects import SiteEffects

_SCORE_STEP, _STD_STEP, _STDS = 0.025, 0.02, 126
_NODES = np.linspace(-4.5, 4.5, 25)
_WEIGHTS = normal_density(_NODES) / normal_density(_NODES).sum()
_MOST_ROWS, _DRAWS, _PROBES = 256, 4096, 16


def squared_error(survey: SiteEffects, estimate: Array, variance: Array) -> Array:
    """Of the truth at each estimate, if the estimate's own error is Gaussian with this variance."""
    row = (estimate / (survey.spread * _SCORE_STEP) + (MAX_SCORE / _SCORE_STEP + 0.5)).astype(
        np.intp
    )
    column = (np.sqrt(variance) / (survey.spread * _STD_STEP)).astype(np.intp)
    table = _stretch(survey.scale, survey.spread)
    return variance * table.take(row * _STDS + np.minimum(column, _STDS - 1), mode="clip")


@lru_cache(maxsize=4)
def _stretch(scale: NormalScoreTransform, spread: float) -> Array:
    """The truth's squared error over the Gaussian's, by estimate and std. Never quite zero."""
    scores = np.arange(-MAX_SCORE, MAX_SCORE + _SCORE_STEP / 2, _SCORE_STEP)[:, None]
    stds = _STD_STEP * (np.arange(_STDS) + 0.5)
    errors = _mean_square(scale, scores, stds, scale.to_value(scores))
    return (errors / (spread * stds) ** 2).clip(min=1e-6).ravel()


def _mean_square(scale: NormalScoreTransform, centre: Array, std: Array, said: Array) -> Array:
    """E[(truth − said)²], where the truth's normal score has this centre and std."""
    total: Array = np.zeros(np.broadcast_shapes(centre.shape, std.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        total += weight * (scale.to_value(centre + node * std) - said) ** 2
    return total


def skew_factor(channels: Channels) -> float:
    """By how much `squared_error` falls short, on average over the signals that might come.

    Bits saturate: when all say 1, the error has a long tail upwards, where a skewed truth grows
    fastest. The ratio has no closed form, so it is simulated, with a fixed seed.
    """
    field, rng = channels.field, np.random.default_rng(0)
    assert field.site_effects
    scale, spread = field.site_effects.scale, field.site_effects.spread
    channels = channels[_sample_of(channels, rng)]
    low, high = channels.sites.min(axis=0), channels.sites.max(axis=0)
    margin = field.kernel.length / 100 if field.coordinates == "planar" else 1e-3
    probes = field.truth_at(rng.uniform(low - margin, high + margin, (_PROBES, 2)))

    strengths, axes = np.linalg.eigh(
        field.processes.covariance(channels.variables, channels.variables)
    )
    kept = strengths > 1e-9 * strengths[-1]
    roots, axes = np.sqrt(strengths[kept]), axes[:, kept]
    white = _evenly_normal(len(roots), rng)
    hidden = (white * roots) @ axes.T / channels.std
    chance = np.where(hidden > channels.level, channels.p11, channels.p01)
    signals = np.where(channels.is_reference, hidden, rng.random(hidden.shape) < chance)

    cross = channels.cross(probes)
    weights = invert(channels.covariance()) @ cross
    estimate = probes.mean + (signals - channels.mean) @ weights
    stated = squared_error(field.site_effects, estimate, _left(probes.variance, weights * cross))

    # Given the hidden variables the truth is exactly Gaussian, so it need not be drawn.
    told = (axes / roots).T @ field.processes.covariance(channels.variables, probes)
    centre, std = probes.mean + white @ told, np.sqrt(_left(probes.variance, told * told))
    actual = _mean_square(scale, centre / spread, std / spread, field.to_truth(estimate))
    return float(actual.mean() / stated.mean())


def _left(variance: Array, explained_by_row: Array) -> Array:
    return np.maximum(variance - explained_by_row.sum(axis=0), 1e-12 * variance)


def _sample_of(channels: Channels, rng: np.random.Generator) -> np.ndarray:
    """Rows that stand for a large fleet: bits, and up to a quarter of references."""
    order = rng.permutation(len(channels))
    references = order[channels.is_reference[order]][: _MOST_ROWS // 4]
    return np.r_[references, order[~channels.is_reference[order]]][:_MOST_ROWS]


def _evenly_normal(count: int, rng: np.random.Generator) -> Array:
    """Draws in which each of `count` variables takes each quantile once."""
    quantiles = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    return rng.permuted(np.tile(quantiles[:, None], count), axis=0)
