"""S-BLUE for large fleets, a neighbourhood at a time."""

from functools import cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.solving import Cache, Gain, Online, Solution, invert, pieces
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians


class Local:
    """Each tile listens to its neighbourhood, and overlapping tiles are blended.

    What the whole region shares, in the truth and in the boards' errors, is taken out as a few
    factors and estimated from the whole fleet, as the trend is in universal kriging. What remains
    has a short range, so it is safely local.
    """

    name = "local"

    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self._precisions = Cache()
        self._last_factors: tuple[bytes, Array, Array] | None = None

    @cached_property
    def tiling(self) -> Tiling:
        return self.channels.tiling()

    @cached_property
    def _shared(self) -> tuple[Array, Array]:
        return self.channels.shared_factors()

    def _precision(self, tile: int) -> Array:
        members = self.tiling.tiles[tile].members
        loadings = self._shared[0][members]
        return self._precisions.get(
            tile,
            8 * len(members) ** 2,
            lambda: invert(self.channels[members].covariance() - loadings @ loadings.T),
        )

    def _factors(self, columns: Array, silent: np.ndarray) -> tuple[Array, Array]:
        """The shared factors' estimate and its covariance. `columns` is [residual, loadings]."""
        count = columns.shape[1] - 1
        key = columns[:, 0].tobytes() + silent.tobytes()
        last = self._last_factors
        if last is None or last[0] != key:
            products = np.zeros((count, count + 1))
            for index, tile in enumerate(self.tiling.tiles if count else ()):
                members = tile.members
                solved = Solution(
                    self._precision(index), silent[members], columns[members]
                ).solved()
                products += solved[: tile.own, 1:].T @ columns[members[: tile.own]]
            covariance = np.linalg.inv(np.eye(count) + products[:, 1:])
            last = self._last_factors = key, covariance @ products[:, 0], covariance
        return last[1], last[2]

    def at(self, targets: Gaussians) -> Online:
        gains, positions = Cache(), targets.positions

        def gain(index: int, precision: Array, chosen: np.ndarray, start: int) -> Gain:
            members = self.tiling.tiles[index].members
            loadings, effect = self._shared

            def make() -> Gain:
                cross = self.channels[members].cross(targets[chosen])
                return Gain.of(precision, cross - (loadings[members] @ effect)[:, None])

            return gains.get((index, start), 8 * len(members) * len(chosen), make)

        # Tiles are too small to share out: threads make them four times slower.
        @ThreadpoolController().wrap(limits=1, user_api="blas")
        def online(residual: Array, silent: np.ndarray) -> tuple[Array, Array]:
            loadings, effect = self._shared
            columns = np.c_[residual, loadings * ~silent[:, None]]
            factors, uncertainty = self._factors(columns, silent)
            departure, explained, total = np.zeros((3, len(positions)))
            for index, covered, weights in self.tiling.cover(positions):
                members, precision = self.tiling.tiles[index].members, self._precision(index)
                solution = Solution(precision, silent[members], columns[members])
                for piece in pieces(len(covered), 8 * len(members)):
                    chosen, weight = covered[piece], weights[piece]
                    values, gained = solution.at(gain(index, precision, chosen, piece.start))
                    left = effect[:, None] - values[1:]  # what the neighbourhood does not pass on
                    gained = gained + effect @ effect - (left * (uncertainty @ left)).sum(axis=0)
                    departure[chosen] += weight * (values[0] + factors @ left)
                    explained[chosen] += weight * gained
                    total[chosen] += weight
            return departure / total, explained / total

        return online
