"""The Laplace approximation of a warped Gaussian process: the paper's Proposition 3."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Hypothesis, Sampling
from fieldbit_codegen.model.warps import Warp

_STEP = 2e-3  # for derivatives of log W′
_EDGE = 30.0  # a latent value this far out has reached the edge of the warp's range


class LaplaceFails(Exception):
    def __init__(self, condition: int, why: str) -> None:
        super().__init__(f"condition {condition} of the Laplace approximation fails: {why}")


@dataclass(frozen=True, eq=False)
class Gaussian:
    """log p(z) ≈ log_scale − ½ (z − mode)ᵀ precision (z − mode), up to a constant of M alone."""

    mode: Array
    precision: Array
    log_scale: float


def approximate(hypothesis: Hypothesis, sampling: Sampling) -> Gaussian:
    """Works in u, where v = W(L u) and K = L Lᵀ, so a nearly singular K is never inverted."""
    warp = hypothesis.warp
    values, vectors = linalg.eigh(sampling.covariance(hypothesis.kernel))
    root = vectors * np.sqrt(values.clip(min=0))
    # Probing a warp's far tails makes scipy complain. The conditions below judge the result.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        u = _minimise(warp, root)
        f = root @ u
        curvature, wider = _derivatives(warp, f)[1], _derivatives(warp, f, 4 * _STEP)[1]
    if not (np.abs(curvature - wider) <= 0.05 * (1 + np.abs(wider))).all():
        raise LaplaceFails(3, "the density has a kink at its mode, so no second derivative")
    hessian = _hessian(root, curvature)
    if linalg.eigvalsh(hessian)[0] < 1e-6:
        raise LaplaceFails(4, "the density is flat at its mode, so A is not positive definite")

    scaled = np.exp(warp.log_slope(f))[:, None] * root
    variances, axes = linalg.eigh(scaled @ linalg.solve(hessian, scaled.T, assume_a="pos"))
    variances = variances.clip(min=1e-12 * variances[-1]) + sampling.noise_std**2
    log_scale = -0.5 * (u @ u + np.linalg.slogdet(hessian)[1] + np.log(variances).sum())
    return Gaussian(warp(f), (axes / variances) @ axes.T, float(log_scale))


def _derivatives(warp: Warp, f: Array, step: float = _STEP) -> tuple[Array, Array]:
    below, at, above = warp.log_slope(f + step * np.array([[-1.0], [0.0], [1.0]]))
    return (above - below) / (2 * step), (above - 2 * at + below) / step**2


def _hessian(root: Array, curvature: Array) -> Array:
    return np.eye(len(root)) + (root.T * curvature) @ root


def _minimise(warp: Warp, root: Array) -> Array:
    """Newton's method on ½ uᵀu + Σ log W′(L u), which is −Q."""

    def cost(u: Array) -> float:
        value = 0.5 * u @ u + warp.log_slope(root @ u).sum()
        return float(value) if np.isfinite(value) else np.inf

    # Start from the best overall level, so that a dip at the median is not taken for the peak.
    level = root.T @ np.ones(len(root))
    level /= (root @ level).max()
    u = min((level * shift for shift in np.linspace(-5, 5, 21)), key=cost)
    for _ in range(200):
        f = root @ u
        slope, curvature = _derivatives(warp, f)
        if np.abs(f).max() > _EDGE or not np.isfinite(curvature).all():
            raise LaplaceFails(2, "the density keeps rising towards the edge of the warp's range")
        gradient = u + root.T @ slope
        values, vectors = linalg.eigh(_hessian(root, curvature))
        step = vectors @ (vectors.T @ gradient / np.abs(values).clip(min=1e-3))
        step /= max(1.0, np.abs(root @ step).max() / 2)
        before = cost(u)
        while cost(u - step) > before and np.abs(step).max() > 1e-9:
            step /= 2
        u = u - step
        if np.abs(step).max() < 1e-7:
            if np.abs(root @ u).max() > 6 and values[0] <= 0:
                break
            return u
    raise LaplaceFails(1, "the density has no maximum")
