"""Stationary, isotropic covariance functions, for the field in space and the signal in time.

In each formula, r is the distance divided by the kernel's length. The forms are those of Rasmussen
and Williams, "Gaussian Processes for Machine Learning", which the paper uses.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import field_validator

from fieldbit_codegen.model.base import Array, Frozen, Positive


def squared_exponential(r: Array) -> Array:
    """Return exp(−r² / 2), which geostatistics calls the Gaussian model."""
    return np.exp(-0.5 * r * r)


def matern12(r: Array) -> Array:
    """Return exp(−r): the Matérn correlation with ν = 1/2, or exponential model."""
    return np.exp(-r)


def matern32(r: Array) -> Array:
    """Return (1 + √3 r) · exp(−√3 r): the Matérn correlation with ν = 3/2."""
    s = 3**0.5 * r
    return (1 + s) * np.exp(-s)


def matern52(r: Array) -> Array:
    """Return (1 + √5 r + 5r² / 3) · exp(−√5 r): the Matérn correlation with ν = 5/2."""
    s = 5**0.5 * r
    return (1 + s + s * s / 3) * np.exp(-s)


class KernelFamily(NamedTuple):
    """A type of kernel: its correlation as a function of r, and its Matérn smoothness ν.

    The smoothness sets the spectral density, which simulation of large fields needs.
    """

    correlation: Callable[[Array], Array]
    smoothness: float


KERNELS = {
    "squared_exponential": KernelFamily(squared_exponential, np.inf),
    "matern12": KernelFamily(matern12, 0.5),
    "matern32": KernelFamily(matern32, 1.5),
    "matern52": KernelFamily(matern52, 2.5),
}
# The least correlation that is returned. Subnormal numbers would slow the arithmetic a hundredfold.
_MIN_CORRELATION = 1e-30


class Kernel(Frozen):
    """A covariance function, C(d) = std² · ρ(d / length), where `type` names the correlation ρ.

    In geostatistics, std² is the partial sill and `length` is the range parameter.
    """

    type: str
    length: Positive
    std: Positive = 1.0

    @field_validator("type")
    @classmethod
    def _check_type(cls, name: str) -> str:
        """Raise ValueError unless `name` is in KERNELS."""
        if name not in KERNELS:
            raise ValueError(f"{name!r} is not a kernel; use one of {', '.join(KERNELS)}")
        return name

    def __call__(self, distance: ArrayLike) -> Array:
        """Return the covariance at each distance."""
        return self.std**2 * self.correlation(distance)

    def correlation(self, distance: ArrayLike) -> Array:
        """Return the correlation at each distance. The distance's sign is ignored."""
        r = np.abs(distance) / self.length
        # Limit r, so that the result never becomes a subnormal float, which is very slow to use.
        max_r = _range_in_lengths(self.type, _MIN_CORRELATION)
        return KERNELS[self.type].correlation(np.minimum(r, max_r))

    def practical_range(self, correlation: float) -> float:
        """Return the practical range: the distance at which the correlation falls to this value."""
        return self.length * _range_in_lengths(self.type, correlation)


@cache
def _range_in_lengths(kernel_type: str, correlation: float) -> float:
    """Return the least r, in steps of 0.05, at which the correlation is at most this value."""
    r = np.linspace(0, 100, 2001)
    is_low_enough = KERNELS[kernel_type].correlation(r) <= correlation
    return float(r[np.argmax(is_low_enough)])
