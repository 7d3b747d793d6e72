"""Stationary covariance functions, for the field in space and the signals in time."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import field_validator

from fieldbit_codegen.model.base import Array, Frozen, Positive


def squared_exponential(r: Array) -> Array:
    return np.exp(-0.5 * r * r)


def matern12(r: Array) -> Array:
    return np.exp(-r)


def matern32(r: Array) -> Array:
    s = 3**0.5 * r
    return (1 + s) * np.exp(-s)


def matern52(r: Array) -> Array:
    s = 5**0.5 * r
    return (1 + s + s * s / 3) * np.exp(-s)


class Shape(NamedTuple):
    correlation: Callable[[Array], Array]  # of the distance, in units of the kernel's length
    smoothness: float  # Matérn's ν, which gives the spectrum


KERNELS = {
    "squared_exponential": Shape(squared_exponential, np.inf),
    "matern12": Shape(matern12, 0.5),
    "matern32": Shape(matern32, 1.5),
    "matern52": Shape(matern52, 2.5),
}
# Correlations stop falling here: subnormal numbers would slow the arithmetic a hundredfold.
_NEGLIGIBLE = 1e-30


class Kernel(Frozen):
    """The covariance std² · shape(distance / length)."""

    type: str
    length: Positive
    std: Positive = 1.0

    @field_validator("type")
    @classmethod
    def _known(cls, name: str) -> str:
        if name not in KERNELS:
            raise ValueError(f"{name!r} is not a kernel; use one of {', '.join(KERNELS)}")
        return name

    def __call__(self, distance: ArrayLike) -> Array:
        return self.std**2 * self.correlation(distance)

    def correlation(self, distance: ArrayLike) -> Array:
        r = np.abs(distance) / self.length
        return KERNELS[self.type].correlation(np.minimum(r, _reach(self.type, _NEGLIGIBLE)))

    def reach(self, correlation: float) -> float:
        """The distance at which the correlation has fallen to the given one."""
        return self.length * _reach(self.type, correlation)


@cache
def _reach(name: str, correlation: float) -> float:
    r = np.linspace(0, 100, 2001)
    return float(r[np.argmax(KERNELS[name].correlation(r) <= correlation)])
