"""Chooses new sites greedily: one at a time, each to lower the mean Bayes risk the most."""

import numpy as np
from scipy.linalg import blas

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.solving import inverse_cholesky_factor
from fieldbit_codegen.model.base import Array

_MIN_VARIANCE = 1e-9  # avoids dividing by zero for a candidate whose bit is already known


def choose_sites(fleet: Channels, candidates: Channels, cells: Array, count: int) -> list[int]:
    """Return the indices of `count` different candidates, the most useful first.

    `fleet` is the existing sensors, and `cells`, (m, 2), are the points whose risk counts. Adding a
    sensor lowers the risk at a cell by Cov[bit, field]² / Var[bit] (the paper's Corollary 15).

    That covariance and variance are conditional on the *known bits*: those of the fleet, and of the
    candidates chosen so far. `cross_covariance` and `variance` hold them for every candidate. Each
    choice updates both arrays by one step of a Cholesky factorisation.
    """
    targets = fleet.field.truth_at(cells)
    cross_covariance = candidates.cross(targets)  # Cov[bit, field], (candidates, m)
    # `whitened` is L⁻¹ Cov[known bits, candidates' bits], (known bits, candidates), where L is the
    # Cholesky factor of the known bits' covariance.
    whitened = np.empty((0, len(candidates)))
    if len(fleet):
        inverse_cholesky = inverse_cholesky_factor(fleet.covariance())
        whitened = inverse_cholesky @ fleet.covariance_with(candidates)
        cross_covariance -= whitened.T @ (inverse_cholesky @ fleet.cross(targets))
    variance = candidates.variance - (whitened * whitened).sum(axis=0)

    chosen: list[int] = []
    for _ in range(count):
        sum_of_squares = np.einsum("ij,ij->i", cross_covariance, cross_covariance)  # over cells
        risk_reduction = sum_of_squares / variance.clip(min=_MIN_VARIANCE)
        risk_reduction[chosen] = -1  # so that no candidate is chosen twice
        best = int(risk_reduction.argmax())
        chosen.append(best)

        # Condition all the candidates on the bit of the one just chosen. `new_row`, (candidates,),
        # is the row that this bit adds to `whitened`.
        best_std = np.sqrt(max(variance[best], _MIN_VARIANCE))
        covariance_with_best = candidates[np.array([best])].covariance_with(candidates)[0]
        new_row = (covariance_with_best - whitened[:, best] @ whitened) / best_std
        cross_covariance = _subtract_outer_product(
            cross_covariance, new_row, cross_covariance[best] / best_std
        )
        variance -= new_row * new_row
        whitened = np.vstack([whitened, new_row])
    return chosen


def _subtract_outer_product(matrix: Array, column: Array, row: Array) -> Array:
    """Return matrix − outer(column, row). The matrix is overwritten, to avoid a large copy."""
    # dger(alpha, x, y, a) gives a + alpha × outer(x, y). It can overwrite only a matrix in Fortran
    # order, so it is given the transpose.
    return blas.dger(-1, row, column, a=matrix.T, overwrite_a=True).T
