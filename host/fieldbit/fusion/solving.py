"""The linear algebra of one set of sensors, any of which may be silent in a window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
from scipy.linalg import lapack

from fieldbit_codegen.model.base import Array

T = TypeVar("T")
# Takes the bits' residuals (zero where silent) and the mask of silent sensors, and gives the
# departures from the mean and the variance explained.
Online = Callable[[Array, np.ndarray], tuple[Array, Array]]
_ENTRIES = 1 << 20  # of a sensors-by-points matrix at a time


def pieces(points: int, sensors: int) -> Iterator[slice]:
    step = max(1, _ENTRIES // sensors)
    return (slice(start, start + step) for start in range(0, points, step))


def inverse_root(matrix: Array) -> Array:
    """L⁻¹, where matrix = L Lᵀ."""
    root, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the bits' covariance is not positive definite")
    return lapack.dtrtri(root, lower=True, overwrite_c=True)[0]


def invert(covariance: Array) -> Array:
    root = inverse_root(covariance)
    return root.T @ root


@dataclass(frozen=True, eq=False)
class Gain:
    """The offline phase at some points: weights (sensors by points), and the variance explained."""

    weights: Array
    explained: Array

    @classmethod
    def of(cls, precision: Array, cross: Array) -> "Gain":
        weights = precision @ cross
        return cls(weights, np.einsum("ij,ij->j", weights, cross))


class Solution:
    """Solves with the silent sensors removed, by correcting the solution that has them all.

    The cost grows with the number that are silent, and nothing is factorised again but their own
    corner of the precision matrix.
    """

    def __init__(self, precision: Array, silent: Array, columns: Array) -> None:
        """`columns` has a row for each sensor, zero where it is silent."""
        self._precision, self._columns = precision, columns
        self._silent = np.flatnonzero(silent)
        if len(self._silent):
            rows = precision[self._silent]
            self._root = inverse_root(rows[:, self._silent])
            # Values for the silent sensors that leave the others' weights as if they were gone.
            self._columns = columns.copy()
            self._columns[self._silent] = -self._root.T @ (self._root @ (rows @ columns))

    def solved(self) -> Array:
        """Σ⁻¹ columns over the reporting sensors, and zero for the silent ones."""
        return self._precision @ self._columns

    def at(self, gain: Gain) -> tuple[Array, Array]:
        """Each column's prediction (columns by points), and the variance explained."""
        explained = gain.explained
        if len(self._silent):
            lost = self._root @ gain.weights[self._silent]
            explained = explained - np.einsum("ij,ij->j", lost, lost)
        return self._columns.T @ gain.weights, explained


class Cache:
    """Keeps results until its budget is spent. Later ones are made again whenever needed."""

    def __init__(self, budget: int = 400 << 20) -> None:
        self._left = budget
        self._kept: dict[object, object] = {}

    def get(self, key: object, size: int, make: Callable[[], T]) -> T:
        if key in self._kept:
            return cast(T, self._kept[key])
        value = make()
        if size <= self._left:
            self._left -= size
            self._kept[key] = value
        return value
