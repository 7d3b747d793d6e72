"""Local S-BLUE, which fuses a large fleet one neighbourhood at a time.

The regional effect correlates sensors at any distance, so a neighbourhood alone would miss most of
what the fleet says about it. So the regional effect, both in the truth and in the boards' errors,
is modelled apart, as k uncorrelated factors t of unit variance.

There are n sensors and m points. Σ is the observations' covariance, C is their covariance with the
field, and r is the residuals: each observation minus its mean. Then:

    Σ = D + U Uᵀ    U, (n, k), holds the observations' loadings on the factors
    C = E + U γ     γ, (k,), holds the field's loadings, which are the same at every point

The factors are estimated from the whole fleet, as the trend is in universal kriging. What remains,
D and E, has a short range, so it is safe to krige it from nearby sensors only. With the kriging
weights w = D⁻¹ E of one point, the Woodbury identity gives:

    V = (I + Uᵀ D⁻¹ U)⁻¹    the error covariance of the factors' estimate
    t̂ = V Uᵀ D⁻¹ r          the factors' estimate
    a = γ − Uᵀ w            the part of the field's loadings that the weights do not reproduce

    departure from the mean = wᵀ r + aᵀ t̂
    explained variance      = wᵀ E + γᵀ γ − aᵀ V a
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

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
from fieldbit.fusion.tiles import Tiling
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians

_CHUNK_SHRINK_FACTOR = 8  # how many times smaller a tile's chunks are than the exact form's


class _Loadings(NamedTuple):
    """How the observations and the field depend on the regional factors."""

    sensors: Array  # U, (n, k)
    field: Array  # γ, (k,)


class _Factors(NamedTuple):
    """The regional factors in one window."""

    estimate: Array  # t̂, (k,)
    error_covariance: Array  # V, (k, k)


class _CachedFactors(NamedTuple):
    """A window's observations, as bytes, and the factors that were estimated from them."""

    window_key: bytes
    factors: _Factors


class Local:
    """The form of S-BLUE in which each tile uses only the sensors in and around it.

    A tile is a box in space. Its `core` is the sensors in the box, and its `members` are the core
    followed by some neighbours. Both are arrays of sensors' indices. Where tiles overlap, their
    results are blended.

    `_loadings.sensors` is U, and `_loadings.field` is γ. `_precision_cache` keeps each tile's D⁻¹,
    by the tile's index. A `ReducedSystem` solves a tile's equations without its silent sensors.
    """

    name = "local"

    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self._precision_cache = Cache()
        self._latest_factors: _CachedFactors | None = None

    @cached_property
    def tiling(self) -> Tiling:
        return self.channels.tiling()

    @cached_property
    def _loadings(self) -> _Loadings:
        return _Loadings(*self.channels.shared_factors())

    def at(self, targets: Gaussians) -> OnlinePhase:
        """Return the online phase for `targets`, the field at the points to be estimated.

        The offline phase is each tile's kriging weights. The returned function computes them when
        it is first called, for a chunk of one tile's points at a time. It keeps as many chunks as
        fit in the memory budget.
        """
        kriging_cache = Cache()

        def kriging_at(tile: int, precision: Array, points: np.ndarray, start: int) -> Kriging:
            """Return a tile's kriging at one chunk of its points.

            `points` are indices into `targets`. `start` is the chunk's position among the tile's
            points, and identifies the chunk in the cache.
            """
            members = self.tiling.tiles[tile].members
            return kriging_cache.get(
                key=(tile, start),
                size_bytes=BYTES_PER_FLOAT * len(members) * len(points),
                compute=lambda: self._short_range_kriging(members, precision, targets[points]),
            )

        # A tile's matrices are too small for BLAS threads, which make this four times slower.
        @ThreadpoolController().wrap(limits=1, user_api="blas")
        def online_phase(residuals: Array, silent: np.ndarray) -> tuple[Array, Array]:
            """Return the estimate minus the field's mean, and the explained variance, both (m,).

            `residuals`, (n,), is zero for the sensors in the mask `silent`, (n,).
            """
            reporting_loadings = np.where(silent[:, None], 0.0, self._loadings.sensors)
            right_sides = np.c_[residuals, reporting_loadings]  # [r, U], (n, 1 + k)
            factors = self._cached_factors(right_sides, silent)

            # Each point's result is a weighted mean over the tiles that cover the point.
            departure_sum, explained_sum, weight_sum = np.zeros((3, len(targets)))
            for tile, tile_points, blend_weights in self.tiling.cover(targets.positions):
                members = self.tiling.tiles[tile].members
                precision = self._tile_precision(tile)
                system = ReducedSystem(precision, silent[members], right_sides[members])
                for chunk in point_chunks(len(tile_points), _CHUNK_SHRINK_FACTOR * len(members)):
                    points, weight = tile_points[chunk], blend_weights[chunk]
                    kriging = kriging_at(tile, precision, points, chunk.start)
                    departure, explained = self._predict(system, kriging, factors)
                    departure_sum[points] += weight * departure
                    explained_sum[points] += weight * explained
                    weight_sum[points] += weight
            return departure_sum / weight_sum, explained_sum / weight_sum

        return online_phase

    def _tile_precision(self, tile: int) -> Array:
        """Return D⁻¹ for the members of the tile with this index."""
        members = self.tiling.tiles[tile].members
        loadings = self._loadings.sensors[members]

        def compute() -> Array:
            return precision_matrix(self.channels[members].covariance() - loadings @ loadings.T)

        size_bytes = BYTES_PER_FLOAT * len(members) ** 2
        return self._precision_cache.get(tile, size_bytes, compute)

    def _short_range_kriging(
        self, members: np.ndarray, precision: Array, targets: Gaussians
    ) -> Kriging:
        """Return the kriging weights D⁻¹ E of a tile's members at the targets.

        `members` are the indices of the tile's sensors, and `precision` is their D⁻¹.
        """
        cross_covariance = self.channels[members].cross(targets)
        regional_part = self._loadings.sensors[members] @ self._loadings.field
        return Kriging.solve(precision, cross_covariance - regional_part[:, None])

    def _cached_factors(self, right_sides: Array, silent: np.ndarray) -> _Factors:
        """Return a window's regional factors, reusing the last result if the window is the same.

        `right_sides` is [r, U], (n, 1 + k), and `silent` is the mask of silent sensors, (n,).
        """
        residuals = right_sides[:, 0]
        window_key = residuals.tobytes() + silent.tobytes()
        latest = self._latest_factors
        if latest is None or latest.window_key != window_key:
            latest = _CachedFactors(window_key, self._estimate_factors(right_sides, silent))
            self._latest_factors = latest
        return latest.factors

    def _estimate_factors(self, right_sides: Array, silent: np.ndarray) -> _Factors:
        """Estimate the regional factors from the whole fleet.

        `right_sides` is [r, U], (n, 1 + k), with rows of zeros for the silent sensors. D is too
        large to invert, so D⁻¹ U is approximated tile by tile. Each sensor is in the core of
        exactly one tile, and that tile gives the sensor's row of D⁻¹ U.
        """
        factor_count = right_sides.shape[1] - 1
        products = np.zeros((factor_count, 1 + factor_count))  # Uᵀ D⁻¹ [r, U]
        if factor_count:
            for index, tile in enumerate(self.tiling.tiles):
                precision = self._tile_precision(index)
                system = ReducedSystem(precision, silent[tile.members], right_sides[tile.members])
                # `solve` gives D⁻¹ [r, U] for the members. Keep the core's rows and U's columns.
                solved_loadings = system.solve()[: tile.core_size, 1:]
                products += solved_loadings.T @ right_sides[tile.core]
        # V = (I + Uᵀ D⁻¹ U)⁻¹, and t̂ = V Uᵀ D⁻¹ r.
        error_covariance = np.linalg.inv(np.eye(factor_count) + products[:, 1:])
        return _Factors(
            estimate=error_covariance @ products[:, 0], error_covariance=error_covariance
        )

    def _predict(
        self, system: ReducedSystem, kriging: Kriging, factors: _Factors
    ) -> tuple[Array, Array]:
        """Return one tile's departure from the mean and its explained variance, both (m,).

        `system` has the right-hand sides [r, U], and `kriging` has the tile's weights w. The result
        is wᵀ r + aᵀ t̂, and wᵀ E + γᵀ γ − aᵀ V a.
        """
        field_loadings = self._loadings.field
        kriged, short_range_explained = system.predict(kriging)  # wᵀ [r, U], and wᵀ E
        kriged_residuals, kriged_loadings = kriged[0], kriged[1:]  # wᵀ r, (m,); Uᵀ w, (k, m)
        missing_loadings = field_loadings[:, None] - kriged_loadings  # a, (k, m)
        departure = kriged_residuals + factors.estimate @ missing_loadings
        regional_variance = field_loadings @ field_loadings  # γᵀ γ
        # aᵀ V a at each point: the risk that comes from not knowing the factors exactly.
        factor_risk = (missing_loadings * (factors.error_covariance @ missing_loadings)).sum(axis=0)
        return departure, short_range_explained + regional_variance - factor_risk
