"""Moments of the indicators of Gaussian variables."""

import numpy as np
from scipy.special import ndtr, owens_t

from fieldbit_codegen.model.base import Array


def normal_density(h: Array) -> Array:
    return np.exp(-0.5 * h * h) / np.sqrt(2 * np.pi)


def indicator_covariance(h: Array, k: Array, rho: Array) -> Array:
    """Cov[X ≥ h, Y ≥ k] for standard normals with correlation rho, by Owen's T function."""
    h, k, rho = np.broadcast_arrays(h, k, rho)
    # Where rho is tiny, two terms of the series in rho are exact to rounding, and far quicker.
    result = np.exp(-0.5 * (h * h + k * k)) / (2 * np.pi) * rho * (1 + 0.5 * h * k * rho)
    strong = np.abs(rho) > 1e-5
    h, k, rho = h[strong], k[strong], rho[strong].clip(-1 + 1e-12, 1)
    if np.array_equal(h, k):
        result[strong] = ndtr(h) * ndtr(-h) - 2 * owens_t(h, np.sqrt((1 - rho) / (1 + rho)))
        return result
    h, k = np.where(h == 0, 1e-100, h), np.where(k == 0, 1e-100, k)
    root = np.sqrt((1 - rho) * (1 + rho)).clip(min=1e-100)
    both = (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
    both -= owens_t(h, (k - rho * h) / (h * root)) + owens_t(k, (h - rho * k) / (k * root))
    result[strong] = both - ndtr(h) * ndtr(k)
    return result
