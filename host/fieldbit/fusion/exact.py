"""S-BLUE with all sensors at once."""

from functools import cached_property

import numpy as np

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.solving import Cache, Gain, Online, Solution, invert, pieces
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians


class Exact:
    """Every sensor has a say at every point."""

    name = "exact"

    def __init__(self, channels: Channels) -> None:
        self.channels = channels

    @cached_property
    def precision(self) -> Array:
        return invert(self.channels.covariance())

    def at(self, targets: Gaussians) -> Online:
        gains, count = Cache(), len(self.channels)

        def gain(piece: slice) -> Gain:
            return gains.get(
                piece.start,
                8 * count * len(targets[piece]),
                lambda: Gain.of(self.precision, self.channels.cross(targets[piece])),
            )

        def online(residual: Array, silent: np.ndarray) -> tuple[Array, Array]:
            solution = Solution(self.precision, silent, residual)
            departure, explained = np.empty(len(targets)), np.empty(len(targets))
            for piece in pieces(len(targets), count):
                departure[piece], explained[piece] = solution.at(gain(piece))
            return departure, explained

        return online
