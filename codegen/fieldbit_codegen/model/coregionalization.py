"""A linear model of coregionalization (LMC), which ties the boards' scores to the truth.

Each variable is a mean plus a weighted sum of independent Gaussian processes of unit
variance. The weights are its loadings. The processes come in five parts, which geostatistics calls
nested structures:

    REGIONAL        the same at every point; new in each window
    SPATIAL         correlated by the field's kernel; new in each window
    NUGGET          independent between sites; new in each window
    STATIC_SPATIAL  correlated by the site effects' kernel; the same in every window
    STATIC_NUGGET   independent between sites; the same in every window

Each part has two processes. The truth loads only on the first. A board's score loads on both, so
the second is the board's error. Errors therefore have the same five parts as the truth, and any
set of variables has a valid covariance matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.kernels import Kernel

REGIONAL, SPATIAL, NUGGET, STATIC_SPATIAL, STATIC_NUGGET = range(5)
LOADINGS_SHAPE = (5, 2)  # parts by processes
SAME_SITE_LENGTHS = 1e-6  # points nearer than this many kernel lengths are one site


@dataclass(frozen=True, eq=False)
class Gaussians:
    """A set of n jointly Gaussian variables of the LMC, each at a point.

    `positions` are Euclidean coordinates, (n, 2) or (n, 3), from `FieldModel.embed`. `mean` has
    shape (n,). `loadings` has shape (n, 5, 2): variables by parts by processes.
    """

    positions: Array
    mean: Array
    loadings: Array

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: np.ndarray | slice) -> "Gaussians":
        return Gaussians(self.positions[index], self.mean[index], self.loadings[index])

    @classmethod
    def join(cls, groups: Sequence["Gaussians"]) -> "Gaussians":
        """Return the variables of all the groups as one set, in order."""
        return cls(
            np.concatenate([group.positions for group in groups]),
            np.concatenate([group.mean for group in groups]),
            np.concatenate([group.loadings for group in groups]),
        )

    @property
    def variance(self) -> Array:
        """Return each variable's variance."""
        return self.collocated_covariance(self)

    def collocated_covariance(self, other: "Gaussians") -> Array:
        """Return Cov[self[i], other[i]] for each i. Each such pair must be at one point."""
        return np.einsum("ijk,ijk->i", self.loadings, other.loadings)


@dataclass(frozen=True)
class Processes:
    """The LMC's independent processes, described by the kernels of SPATIAL and STATIC_SPATIAL.

    Only the kernels' correlation is used. Their `std` is already in the loadings.
    """

    spatial: Kernel
    static: Kernel

    @property
    def same_site_distance(self) -> float:
        """Return the distance within which two points are one site, and so share a nugget."""
        return SAME_SITE_LENGTHS * self.spatial.length

    def covariance(self, a: Gaussians, b: Gaussians) -> Array:
        """Return the matrix of Cov[a[i], b[j]].

        Each of the five parts adds: its correlation at the distance from a[i] to b[j], times the
        dot product of the two variables' loadings on that part.
        """
        distance = scipy.spatial.distance.cdist(a.positions, b.positions)

        def sill(part: int) -> Array:
            """Return the covariance that this part would give at distance 0."""
            return a.loadings[:, part] @ b.loadings[:, part].T

        covariance = self.spatial.correlation(distance) * sill(SPATIAL)
        # The regional part's correlation is 1 at any distance. A part with no loadings is skipped.
        if a.loadings[:, REGIONAL].any():
            covariance += sill(REGIONAL)
        if a.loadings[:, STATIC_SPATIAL].any():
            covariance += self.static.correlation(distance) * sill(STATIC_SPATIAL)
        # The nuggets add only to the pairs (i, j) that are at one site.
        flat_indices = np.flatnonzero(distance <= self.same_site_distance)
        i, j = np.divmod(flat_indices, max(len(b), 1))  # each pair's row and column
        for part in (NUGGET, STATIC_NUGGET):
            covariance[i, j] += (a.loadings[i, part] * b.loadings[j, part]).sum(axis=1)
        return covariance
