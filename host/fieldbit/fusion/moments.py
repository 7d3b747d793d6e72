"""Moments of the indicators of Gaussian variables, from which the bits' covariance is made.

φ and Φ are the standard normal density and distribution function (`ndtr`), and Φ₂ is the bivariate
distribution function with correlation ρ (`rho`). The *levels* h and k are the values that two
standard normal variables are compared with. T is Owen's T function.
"""

import numpy as np
from scipy.special import ndtr, owens_t

from fieldbit_codegen.model.base import Array

_MAX_SERIES_CORRELATION = 1e-5  # up to here, two terms of the series are exact to rounding
_MIN_CORRELATION = -1 + 1e-12  # which keeps 1 + rho above zero
_TINY = 1e-100  # replaces zero in a divisor
_MAX_QUADRATURE_CORRELATION = 0.9  # up to here, the quadrature errs by less than 1e-5
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(5)


def normal_density(h: Array) -> Array:
    """Return φ(h), the density of the standard normal distribution."""
    return np.exp(-0.5 * h * h) / np.sqrt(2 * np.pi)


def indicator_covariance(h: Array, k: Array, rho: Array) -> Array:
    """Return the covariance of the indicators of X ≥ h and Y ≥ k. The arguments are broadcast.

    X and Y are standard normal with correlation `rho`, so the result is Φ₂(h, k; ρ) − Φ(h) Φ(k).
    Φ₂ is the bivariate normal probability that the paper's Theorem 13 needs (see its Remark 14).
    """
    h, k, rho = np.broadcast_arrays(h, k, rho)
    # For a tiny rho, the tetrachoric series φ(h) φ(k) (ρ + h k ρ² / 2 + ...) is far quicker.
    covariance = np.exp(-0.5 * (h * h + k * k)) / (2 * np.pi) * rho * (1 + 0.5 * h * k * rho)

    # Where rho is not tiny, replace the series with an exact formula.
    correlated = np.abs(rho) > _MAX_SERIES_CORRELATION
    h, k = h[correlated], k[correlated]
    rho = rho[correlated].clip(_MIN_CORRELATION, 1)
    if np.array_equal(h, k):
        covariance[correlated] = _covariance_at_equal_levels(h, rho)
    else:
        covariance[correlated] = _covariance_at_any_levels(h, k, rho)
    return covariance


def quick_indicator_covariance(h: Array, k: Array, rho: Array) -> Array:
    """Return `indicator_covariance` to within 1e-5, several times quicker. The arguments are (n,).

    It integrates Sheppard's formula by Gauss-Legendre quadrature. With s = sin θ, the covariance is
    the integral over θ from 0 to arcsin ρ of exp((h k s − (h² + k²) / 2) / (1 − s²)) / 2π.
    """
    angle = np.arcsin(rho.clip(-_MAX_QUADRATURE_CORRELATION, _MAX_QUADRATURE_CORRELATION))
    product, mean_square = h * k, (h * h + k * k) / 2
    # Single precision is ample for these, and much quicker.
    sines = np.sin(np.outer((_NODES + 1) / 2, angle).astype(np.float32))
    exponents = (product.astype(np.float32) * sines - mean_square.astype(np.float32)) / (
        1 - sines * sines
    )
    covariance = _NODE_WEIGHTS @ np.exp(exponents) * angle / (4 * np.pi)
    is_strong = np.abs(rho) > _MAX_QUADRATURE_CORRELATION
    covariance[is_strong] = indicator_covariance(h[is_strong], k[is_strong], rho[is_strong])
    return covariance


def _covariance_at_equal_levels(h: Array, rho: Array) -> Array:
    """Return the indicators' covariance for k = h, which needs Owen's T function only once.

    It is Φ(h) Φ(−h) − 2 T(h, √((1 − ρ) / (1 + ρ))).
    """
    return ndtr(h) * ndtr(-h) - 2 * owens_t(h, np.sqrt((1 - rho) / (1 + rho)))


def _covariance_at_any_levels(h: Array, k: Array, rho: Array) -> Array:
    """Return the indicators' covariance, by Owen's formula for Φ₂ in terms of his T function.

    Φ₂(h, k; ρ) = (Φ(h) + Φ(k) − δ) / 2 − T(h, (k − ρh) / (h s)) − T(k, (h − ρk) / (k s)), where
    s = √(1 − ρ²), and δ is 1 if h and k have opposite signs and otherwise 0.
    """
    # The formula divides by h, k and s, so replace any zero with a tiny number.
    h = np.where(np.abs(h) < _TINY, _TINY, h)
    k = np.where(np.abs(k) < _TINY, _TINY, k)
    conditional_std = np.sqrt((1 - rho) * (1 + rho)).clip(min=_TINY)  # s
    opposite_signs = h * k < 0  # δ
    owens_t_of_h = owens_t(h, (k - rho * h) / (h * conditional_std))
    owens_t_of_k = owens_t(k, (h - rho * k) / (k * conditional_std))
    both_below = (ndtr(h) + ndtr(k) - opposite_signs) / 2 - (owens_t_of_h + owens_t_of_k)
    return both_below - ndtr(h) * ndtr(k)
