"""The linear algebra of S-BLUE for one set of sensors, any of which may be silent in a window.

The fusion's modules share this notation, for n sensors and m points. A reference counts as a
sensor here.

    Σ   (n, n)   the covariance of the observations
    P   (n, n)   the precision matrix, Σ⁻¹
    C   (n, m)   the cross-covariance of the observations with the field at the points
    W   (n, m)   the kriging weights, P C
    r   (n,)     the residuals: each observation minus its mean

The estimate is the field's mean plus Wᵀ r (the paper's Theorem 13). Its risk is the field's
variance minus the explained variance, which is the diagonal of Cᵀ W (Corollary 15).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from scipy.linalg import lapack

from fieldbit_codegen.model.base import Array

T = TypeVar("T")

# The online phase at fixed points. It takes the residuals (zero where a sensor is silent) and the
# mask of silent sensors, both (n,). It returns the estimate's departure from the field's mean and
# the explained variance, both (m,).
OnlinePhase = Callable[[Array, np.ndarray], tuple[Array, Array]]

BYTES_PER_FLOAT = 8
_MAX_CHUNK_ENTRIES = 1 << 20  # the size of one chunk of a sensors-by-points matrix
_CACHE_BYTES = 400 << 20


def point_chunks(point_count: int, entries_per_point: int) -> Iterator[slice]:
    """Yield slices of the points, each short enough that its matrix has a bounded size.

    The matrix has `entries_per_point` entries for each point, usually one for each sensor.
    """
    step = max(1, _MAX_CHUNK_ENTRIES // entries_per_point)
    return (slice(start, start + step) for start in range(0, point_count, step))


def inverse_cholesky_factor(matrix: Array) -> Array:
    """Return L⁻¹, where L is the lower Cholesky factor: matrix = L Lᵀ.

    Raise LinAlgError if the matrix is not positive definite.
    """
    # dpotrf is the Cholesky factorisation, and dtrtri inverts a triangular matrix.
    cholesky, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the bits' covariance is not positive definite")
    return lapack.dtrtri(cholesky, lower=True, overwrite_c=True)[0]


def precision_matrix(covariance: Array) -> Array:
    """Return the inverse of a covariance matrix, as L⁻ᵀ L⁻¹ from its Cholesky factor L."""
    inverse_cholesky = inverse_cholesky_factor(covariance)
    return inverse_cholesky.T @ inverse_cholesky


@dataclass(frozen=True, eq=False)
class Kriging:
    """The result of the offline phase at m points, for a window in which all n sensors report."""

    weights: Array  # W, (n, m)
    explained_variance: Array  # the diagonal of Cᵀ W, (m,)

    @classmethod
    def solve(cls, precision: Array, cross_covariance: Array) -> "Kriging":
        """Return the kriging weights and the explained variance.

        `precision` is P, (n, n), and `cross_covariance` is C, (n, m).
        """
        weights = precision @ cross_covariance
        return cls(weights, np.einsum("ij,ij->j", weights, cross_covariance))


class ReducedSystem:
    """Solves Σ x = b for the reporting sensors alone, using the precision matrix of all sensors.

    b is one or more right-hand sides, such as the residuals r. Let R be the reporting sensors and S
    the silent ones. The inverse of Σ[R, R] is the Schur complement P[R, R] − P[R, S] P[S, S]⁻¹ P[S,
    R]. So only the block P[S, S] is factorised in each window, and the cost grows with the number
    of silent sensors.

    `_silent` holds the indices S. `_inverse_cholesky` is L⁻¹, where L Lᵀ = P[S, S], and exists only
    if a sensor is silent. `_right_sides` is b, with the rows b[S] predicted from b[R]. With those
    rows filled in, P and W give the same results as if the silent sensors had been removed.
    """

    def __init__(self, precision: Array, silent: Array, right_sides: Array) -> None:
        """Prepare the system for one window.

        `precision` is P, (n, n), and `silent` is a mask, (n,). `right_sides` is b, (n,) or (n, k),
        and is zero for the silent sensors.
        """
        self._precision = precision
        self._right_sides = right_sides
        self._silent = np.flatnonzero(silent)
        if len(self._silent):
            silent_rows = precision[self._silent]
            self._inverse_cholesky = inverse_cholesky_factor(silent_rows[:, self._silent])
            # Fill in b[S] = −P[S, S]⁻¹ P[S, R] b[R], its best linear prediction from b[R]. Since
            # b[S] is zero so far, `silent_rows @ right_sides` is P[S, R] b[R].
            whitened = self._inverse_cholesky @ (silent_rows @ right_sides)
            self._right_sides = right_sides.copy()
            self._right_sides[self._silent] = -self._inverse_cholesky.T @ whitened

    def solve(self) -> Array:
        """Return x, with the shape of b. It is Σ[R, R]⁻¹ b[R], and zero for the silent sensors."""
        return self._precision @ self._right_sides

    def predict(self, kriging: Kriging) -> tuple[Array, Array]:
        """Return the kriging prediction from b, (m,) or (k, m), and the explained variance, (m,).

        The silent sensors lower the explained variance by the diagonal of W[S]ᵀ P[S, S]⁻¹ W[S].
        """
        explained_variance = kriging.explained_variance
        if len(self._silent):
            whitened = self._inverse_cholesky @ kriging.weights[self._silent]
            explained_variance = explained_variance - np.einsum("ij,ij->j", whitened, whitened)
        return self._right_sides.T @ kriging.weights, explained_variance


class Cache:
    """Stores results until its memory budget is spent. It never removes a stored result."""

    def __init__(self, budget_bytes: int = _CACHE_BYTES) -> None:
        self._free_bytes = budget_bytes
        self._results: dict[object, object] = {}

    def get(self, key: object, size_bytes: int, compute: Callable[[], T]) -> T:
        """Return the result stored under `key`, or compute it and store it if it fits.

        A result that does not fit is computed again on every call.
        """
        if key in self._results:
            return cast(T, self._results[key])
        result = compute()
        if size_bytes <= self._free_bytes:
            self._free_bytes -= size_bytes
            self._results[key] = result
        return result
