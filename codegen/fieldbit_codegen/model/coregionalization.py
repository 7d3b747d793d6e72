"""Gaussian variables at places, each a weighted sum of the same few hidden processes.

There are five parts, and each has two independent processes of unit variance. The truth is made of
the first of each. A board's score is made of both, and the second is then its error. So errors are
shared, spatial and local just as the truth is, and any two variables have a valid covariance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.kernels import Kernel

# The first three are drawn afresh each window. The last two belong to a place for good.
REGIONAL, SPATIAL, NUGGET, STATIC_SPATIAL, STATIC_NUGGET = range(5)
LOADINGS_SHAPE = (5, 2)
SAME_SITE = 1e-6  # in kernel lengths: places nearer than this are one site


@dataclass(frozen=True, eq=False)
class Gaussians:
    """`loadings`, (n, *SHAPE), are each variable's weights on the hidden processes."""

    positions: Array
    mean: Array
    loadings: Array

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Gaussians":
        return Gaussians(self.positions[chosen], self.mean[chosen], self.loadings[chosen])

    @classmethod
    def join(cls, groups: Sequence["Gaussians"]) -> "Gaussians":
        return cls(
            np.concatenate([group.positions for group in groups]),
            np.concatenate([group.mean for group in groups]),
            np.concatenate([group.loadings for group in groups]),
        )

    @property
    def variance(self) -> Array:
        return self.covariance_in_place(self)

    def covariance_in_place(self, other: "Gaussians") -> Array:
        """Of each variable with the other's of the same number, which is at the same place."""
        return np.einsum("ijk,ijk->i", self.loadings, other.loadings)


@dataclass(frozen=True)
class Processes:
    """How far the two spatial parts reach. The kernels' std plays no part."""

    spatial: Kernel
    static: Kernel

    @property
    def same_site(self) -> float:
        return SAME_SITE * self.spatial.length

    def covariance(self, a: Gaussians, b: Gaussians) -> Array:
        distance = cdist(a.positions, b.positions)

        def weights(part: int) -> Array:
            return a.loadings[:, part] @ b.loadings[:, part].T

        covariance = self.spatial.correlation(distance) * weights(SPATIAL)
        if a.loadings[:, REGIONAL].any():
            covariance += weights(REGIONAL)
        if a.loadings[:, STATIC_SPATIAL].any():
            covariance += self.static.correlation(distance) * weights(STATIC_SPATIAL)
        i, j = np.divmod(np.flatnonzero(distance <= self.same_site), len(b) or 1)
        for part in (NUGGET, STATIC_NUGGET):
            covariance[i, j] += (a.loadings[i, part] * b.loadings[j, part]).sum(axis=1)
        return covariance
