"""Exact S-BLUE, as in the paper's Algorithm 3.

There are n sensors and m points. A reference counts as a sensor here. A *residual* is an
observation minus its mean. The *explained variance* is the field's variance minus the risk.
"""

from functools import cached_property

import numpy as np

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.solving import (
    BYTES_PER_FLOAT,
    Cache,
    Kriging,
    OnlinePhase,
    ReducedSystem,
    point_chunks,
    precision_matrix,
)
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians


class Exact:
    """The form of S-BLUE that uses every sensor at every point.

    For n sensors, the offline phase costs O(n³), and the online phase O(n) for each point.
    """

    name = "exact"

    def __init__(self, channels: Channels) -> None:
        self.channels = channels

    @cached_property
    def precision(self) -> Array:
        """The precision matrix of all the observations, (n, n)."""
        return precision_matrix(self.channels.covariance())

    def at(self, targets: Gaussians) -> OnlinePhase:
        """Return the online phase for `targets`, the field at the points to be estimated.

        The offline phase is the kriging weights of all the sensors. The returned function computes
        them when it is first called, for a chunk of points at a time. It keeps as many chunks as
        fit in the memory budget.
        """
        kriging_cache = Cache()
        sensor_count = len(self.channels)

        def kriging_at(chunk: slice) -> Kriging:
            return kriging_cache.get(
                key=chunk.start,
                size_bytes=BYTES_PER_FLOAT * sensor_count * len(targets[chunk]),
                compute=lambda: Kriging.solve(self.precision, self.channels.cross(targets[chunk])),
            )

        def online_phase(residuals: Array, silent: np.ndarray) -> tuple[Array, Array]:
            """Return the estimate minus the field's mean, and the explained variance, both (m,).

            `residuals`, (n,), is zero for the sensors in the mask `silent`, (n,).
            """
            # This corrects the kriging of all n sensors for the ones that are silent.
            system = ReducedSystem(self.precision, silent, residuals)
            departure = np.empty(len(targets))
            explained_variance = np.empty(len(targets))
            for chunk in point_chunks(len(targets), sensor_count):
                departure[chunk], explained_variance[chunk] = system.predict(kriging_at(chunk))
            return departure, explained_variance

        return online_phase
