"""The Laplace approximation of a point sensor's likelihood: the paper's Proposition 8.

A window's noiseless readings are v = W(f), where W is the warp. The unwarped values f are Gaussian
with covariance K. Q(v), the paper's equation (10), is the log density of v, minus a constant.
The approximation is a Gaussian around the mode of Q. Its precision matrix A is the Hessian of −Q at
that mode.

The paper maximizes Q over v. This module works in whitened coordinates u instead, where f = L u and
K = L Lᵀ. So a nearly singular K is never inverted. In the code, L is `root`, with shape (samples,
samples). `curvature` is the second derivative of log W′ at each f. A failure's `condition` is the
number of the proposition's condition that does not hold.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Hypothesis, Sampling
from fieldbit_codegen.model.warps import Warp

_DIFFERENCE_STEP = 2e-3  # for derivatives of log W′
_MAX_F = 30.0  # an unwarped value this far out has reached the edge of the warp's range
_MAX_NEWTON_STEPS = 200


class LaplaceFails(Exception):
    """One of the four numbered conditions of Proposition 8 does not hold."""

    def __init__(self, condition: int, why: str) -> None:
        super().__init__(f"condition {condition} of the Laplace approximation fails: {why}")


@dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """A Gaussian approximation to the density p of a window's noisy readings z.

    This is the paper's equation (13): log p(z) ≈ log_scale − ½ (z − mode)ᵀ precision (z − mode).

    `mode`, (samples,), is the paper's v̂. `precision`, (samples, samples), is (A⁻¹ + σ²I)⁻¹, where
    σ is the noise's standard deviation. `log_scale` is the log of the density's height at the mode
    (the paper's log Ĉ). It omits a constant that depends only on the number of readings, and so
    cancels between the two states.
    """

    mode: Array
    precision: Array
    log_scale: float


def approximate(hypothesis: Hypothesis, sampling: Sampling) -> LaplaceApproximation:
    """Return the Gaussian approximation to the density of one state's noisy readings.

    Raise LaplaceFails if the approximation does not exist.
    """
    warp = hypothesis.warp
    eigenvalues, eigenvectors = linalg.eigh(sampling.covariance(hypothesis.kernel))
    root = eigenvectors * np.sqrt(eigenvalues.clip(min=0))
    # Probing a warp's far tails makes scipy warn. The conditions below check the result.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        u = _find_mode(warp, root)
        f = root @ u
        _, curvature = _log_slope_derivatives(warp, f)
        _, coarse_curvature = _log_slope_derivatives(warp, f, 4 * _DIFFERENCE_STEP)
    # `coarse_curvature` was found with a larger step. The two agree unless the density has a kink.
    is_smooth = np.abs(curvature - coarse_curvature) <= 0.05 * (1 + np.abs(coarse_curvature))
    if not is_smooth.all():
        raise LaplaceFails(
            condition=3, why="the density has a kink at its mode, so no second derivative"
        )
    hessian = _hessian(root, curvature)
    smallest_eigenvalue = linalg.eigvalsh(hessian)[0]
    if smallest_eigenvalue < 1e-6:
        raise LaplaceFails(
            condition=4, why="the density is flat at its mode, so A is not positive definite"
        )

    jacobian = np.exp(warp.log_slope(f))[:, None] * root  # of v with respect to u
    covariance = jacobian @ linalg.solve(hessian, jacobian.T, assume_a="pos")  # the paper's A⁻¹
    # The sensor's noise adds σ²I to this covariance, where σ is `noise_std`. Along the principal
    # axes that is a sum of variances, and inverting the result is only a division.
    variances, axes = linalg.eigh(covariance)
    variances = variances.clip(min=1e-12 * variances[-1]) + sampling.noise_std**2
    _, log_det_hessian = np.linalg.slogdet(hessian)
    # The log of: exp(−½ uᵀu) / √(det(hessian) · det(A⁻¹ + σ²I)).
    log_scale = -0.5 * (u @ u + log_det_hessian + np.log(variances).sum())
    return LaplaceApproximation(
        mode=warp(f), precision=(axes / variances) @ axes.T, log_scale=float(log_scale)
    )


def _log_slope_derivatives(
    warp: Warp, f: Array, step: float = _DIFFERENCE_STEP
) -> tuple[Array, Array]:
    """Return the first and second derivatives of log W′ at f, by central differences."""
    below, middle, above = warp.log_slope(f + step * np.array([[-1.0], [0.0], [1.0]]))
    return (above - below) / (2 * step), (above - 2 * middle + below) / step**2


def _hessian(root: Array, curvature: Array) -> Array:
    """Return the Hessian of −Q in u: I + Lᵀ diag(curvature) L.

    `curvature`, (samples,), holds the second derivative of log W′ at each unwarped value f.
    """
    return np.eye(len(root)) + (root.T * curvature) @ root


def _find_mode(warp: Warp, root: Array) -> Array:
    """Return the u that minimizes −Q = ½ uᵀu + Σ log W′(L u), by a damped Newton's method.

    Raise LaplaceFails if there is no such point inside the warp's range.
    """

    def cost(u: Array) -> float:
        """Return −Q, or infinity where it is not defined."""
        value = 0.5 * u @ u + warp.log_slope(root @ u).sum()
        return float(value) if np.isfinite(value) else np.inf

    # Moving u along `upward` raises all entries of f together, by at most 1 for each unit. Start
    # from the best u on that line. A start at u = 0 could stay in a dip between two peaks.
    upward = root.T @ np.ones(len(root))
    upward /= (root @ upward).max()
    u = min((upward * shift for shift in np.linspace(-5, 5, 21)), key=cost)
    for _ in range(_MAX_NEWTON_STEPS):
        f = root @ u
        first_derivative, curvature = _log_slope_derivatives(warp, f)
        if np.abs(f).max() > _MAX_F or not np.isfinite(curvature).all():
            raise LaplaceFails(
                condition=2, why="the density keeps rising towards the edge of the warp's range"
            )
        gradient = u + root.T @ first_derivative
        # Newton's step is Hessian⁻¹ · gradient. The Hessian's eigenvalues are made positive, so
        # that the step goes downhill even where the cost is not convex.
        eigenvalues, eigenvectors = linalg.eigh(_hessian(root, curvature))
        step = eigenvectors @ (eigenvectors.T @ gradient / np.abs(eigenvalues).clip(min=1e-3))
        step /= max(1.0, np.abs(root @ step).max() / 2)  # no entry of f moves by more than 2
        # Halve the step until the cost does not rise.
        cost_before = cost(u)
        while cost(u - step) > cost_before and np.abs(step).max() > 1e-9:
            step /= 2
        u = u - step
        if np.abs(step).max() < 1e-7:
            # Far out in a tail, where the cost is not convex, tiny steps do not mean a minimum.
            is_stalled_in_tail = np.abs(root @ u).max() > 6 and eigenvalues[0] <= 0
            if is_stalled_in_tail:
                break
            return u
    raise LaplaceFails(condition=1, why="the density has no maximum")
