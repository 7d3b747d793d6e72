"""Divides space into tiles with about equally many sensors, for local S-BLUE.

Positions here are Euclidean, as `FieldModel.embed` gives them, with d coordinates each.

A tile's *core* is the sensors in its own box. Its *members* are the core and some neighbours
outside the box. Its *margin* is the distance beyond the box over which its estimate is blended with
those of other tiles.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.kernels import Kernel

_CORE_SENSORS = 64  # in one tile's box, at most
_MAX_MEMBERS = 320  # of one tile: its core and its neighbours
_MIN_CORRELATION = 0.02  # a sensor less correlated than this with a tile adds nothing to it
_MIN_CORE_WIDTH_LENGTHS = 1e-3  # in kernel lengths, for a core whose sensors share one site
_MARGIN_SHARE = 0.2  # of the core's width
_MAX_MARGIN_LENGTHS = 0.75  # in kernel lengths


@dataclass(frozen=True, eq=False)
class Tile:
    """A box in space, and the sensors from which the field in it is estimated.

    `low` and `high`, (d,), are the box's corners. They are infinite on the fleet's outer sides.
    `members` are indices of sensors: first the `core_size` that belong to the box, and then their
    neighbours outside it. Each sensor is in the core of exactly one tile.
    """

    low: Array
    high: Array
    margin: float
    members: np.ndarray
    core_size: int

    @property
    def core(self) -> np.ndarray:
        """The indices of the sensors that belong to the box."""
        return self.members[: self.core_size]

    def blend_weights(self, positions: Array) -> Array:
        """Return the tile's weight in the blend, (m,), at each of the positions, (m, d).

        The weight is 1 inside the box, and fades smoothly to 0 at `margin` beyond the box, so that
        the tiles leave no seams in a map.
        """
        # Along each axis, (m, d). It is negative between the two sides of the box.
        distance_outside = np.maximum(self.low - positions, positions - self.high)
        ramp = (1 - distance_outside / self.margin).clip(0, 1)
        smoothstep = ramp * ramp * (3 - 2 * ramp)
        return smoothstep.prod(axis=1)


@dataclass(frozen=True, eq=False)
class _Split:
    """An inner node of the tree of tiles: a plane that crosses `axis` at `coordinate`."""

    axis: int
    coordinate: float
    lower: "_Subtree"
    upper: "_Subtree"


@dataclass(frozen=True, eq=False)
class _Subtree:
    """A split or one tile's index, with the widest margin of any tile under it."""

    node: _Split | int
    max_margin: float


class Tiling:
    """Tiles that cover all of space, as the leaves of a k-d tree over the sensors.

    `_root` is the top of that tree. A subtree's `node` is a `_Split` into a `lower` and an `upper`
    subtree, or at a leaf an index into `tiles`. A subtree's `max_margin` is the widest margin of
    any tile in it. `_sensor_tree` is a separate index, for finding nearby sensors.
    """

    def __init__(self, positions: Array, kernel: Kernel) -> None:
        """Build the tiles for sensors at `positions`, (n, d).

        `kernel` sets how far from a tile's box its members may be.
        """
        self._positions = positions
        self._kernel = kernel
        self._sensor_tree = KDTree(positions)
        self.tiles: list[Tile] = []
        infinity = np.full(positions.shape[1], np.inf)
        tile_count = ceil(len(positions) / _CORE_SENSORS)
        self._root = self._divide(np.arange(len(positions)), tile_count, -infinity, infinity)

    def cover(self, positions: Array) -> Iterator[tuple[int, np.ndarray, Array]]:
        """Find the tiles that have a weight at any of the positions, (m, d).

        For each tile, yield its index, the indices of the positions where it has a weight, and its
        blend weights at those positions.
        """
        pending = [(self._root.node, np.arange(len(positions)))]
        while pending:
            node, points = pending.pop()
            if not len(points):
                continue
            if isinstance(node, int):  # a leaf, which is a tile's index
                weights = self.tiles[node].blend_weights(positions[points])
                covered = weights > 0
                yield node, points[covered], weights[covered]
                continue
            # A split is a plane across one axis. Tiles have some weight up to their margin beyond
            # the plane, so a point near the plane goes to both sides.
            above_plane = positions[points, node.axis] - node.coordinate  # negative if below
            pending.append((node.lower.node, points[above_plane < node.lower.max_margin]))
            pending.append((node.upper.node, points[-above_plane < node.upper.max_margin]))

    def _divide(self, sensors: np.ndarray, tile_count: int, low: Array, high: Array) -> _Subtree:
        """Divide a box into `tile_count` tiles with equally many sensors, and add them to `tiles`.

        `low` and `high`, (d,), are the box's corners, and `sensors` are the indices of the sensors
        in it. Each dividing plane crosses the axis along which the sensors spread most.
        """
        if tile_count == 1:
            tile = self._make_tile(sensors, low, high)
            self.tiles.append(tile)
            return _Subtree(node=len(self.tiles) - 1, max_margin=tile.margin)

        axis = int(np.ptp(self._positions[sensors], axis=0).argmax())
        sensors = sensors[np.argsort(self._positions[sensors, axis], kind="stable")]
        lower_tiles = tile_count // 2
        upper_tiles = tile_count - lower_tiles
        # Each side gets sensors in proportion to its tiles. The plane lies midway between the last
        # lower sensor and the first upper one.
        first_upper = len(sensors) * lower_tiles // tile_count
        beside_plane = sensors[first_upper - 1 : first_upper + 1]
        coordinate = float(self._positions[beside_plane, axis].mean())

        # The two new boxes keep the old corners, except along `axis`, where they meet at the plane.
        on_axis = np.arange(len(low)) == axis
        lower_high = np.where(on_axis, coordinate, high)
        upper_low = np.where(on_axis, coordinate, low)
        lower = self._divide(sensors[:first_upper], lower_tiles, low, lower_high)
        upper = self._divide(sensors[first_upper:], upper_tiles, upper_low, high)
        split = _Split(axis, coordinate, lower, upper)
        return _Subtree(split, max(lower.max_margin, upper.max_margin))

    def _make_tile(self, core: np.ndarray, low: Array, high: Array) -> Tile:
        """Return the tile for the box from `low` to `high`, which holds the sensors in `core`."""
        length = self._kernel.length
        extent = np.ptp(self._positions[core], axis=0).max()
        core_width = max(extent, _MIN_CORE_WIDTH_LENGTHS * length)
        margin = min(_MARGIN_SHARE * core_width, _MAX_MARGIN_LENGTHS * length)
        # `reach` is how far from the box a useful neighbour can be. The kernel's practical range is
        # the distance at which its correlation becomes negligible. Half the margin is added,
        # because the tile still has much weight in the blend that far outside its box.
        reach = self._kernel.practical_range(_MIN_CORRELATION) + margin / 2
        # The search for neighbours starts in a band of width `first_halo` around the box.
        neighbours = self._neighbours(core, low, high, first_halo=core_width / 2, reach=reach)
        return Tile(low, high, margin, members=np.r_[core, neighbours], core_size=len(core))

    def _neighbours(
        self, core: np.ndarray, low: Array, high: Array, first_halo: float, reach: float
    ) -> np.ndarray:
        """Return the indices of the sensors outside the core that are within `reach` of a box.

        They come nearest first, and only as many as the tile has room for. The search covers a band
        (the halo) around the box. The halo's width starts at `first_halo`, and doubles until the
        halo holds enough sensors or is as wide as `reach`.
        """
        max_neighbours = _MAX_MEMBERS - len(core)
        # An outer tile's box is infinite, so limit it to the bounding box of all sensors.
        finite_low = np.maximum(low, self._sensor_tree.mins)
        finite_high = np.minimum(high, self._sensor_tree.maxes)
        centre = (finite_low + finite_high) / 2
        half_width = (finite_high - finite_low).max() / 2

        halo = min(first_halo, reach)
        while True:
            # With p=inf, the ball is a cube. It contains the box and its halo.
            in_cube = self._sensor_tree.query_ball_point(centre, half_width + halo, p=np.inf)
            candidates = np.setdiff1d(in_cube, core).astype(int)
            positions = self._positions[candidates]
            distance_to_box = np.linalg.norm(positions - positions.clip(low, high), axis=1)
            if halo >= reach or (distance_to_box <= halo).sum() >= max_neighbours:
                break
            halo = min(2 * halo, reach)

        nearest = np.argsort(distance_to_box, kind="stable")[:max_neighbours]
        return candidates[nearest[distance_to_box[nearest] <= reach]]
