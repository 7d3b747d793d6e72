"""Which cells of a grid are mapped, which lie in each area, and their share in state 1."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from fieldbit.deployment.geography import Geography
from fieldbit.fusion.sblue import Estimate
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

_MOST_SHOWN = 400 * 400
# `informed_share` leaves out of `share` the cells that are unknown.
SHARES = ("share", "expected_share", "informed_share", "unknown_share")


class Cells(NamedTuple):
    """`inside` is (ny, nx). Each area has its cells' flat indices."""

    inside: np.ndarray
    areas: dict[str, np.ndarray]

    def shares(self, estimate: Estimate) -> Array:
        """A row of SHARES for the whole, and then for each area. NaN for one that is not mapped."""
        unknown = np.asarray(estimate.unknown)
        layers = estimate.state, estimate.probability, estimate.state & ~unknown, unknown
        values = np.reshape(layers, (len(SHARES), -1))
        parts = (np.flatnonzero(self.inside), *self.areas.values())
        none = np.full(len(SHARES), np.nan)
        return np.array([values[:, part].mean(axis=1) if len(part) else none for part in parts])


@lru_cache(maxsize=4)
def cells_of(geography: Geography, grid: Grid) -> Cells:
    inside = np.ones(grid.nx * grid.ny, bool)
    if geography.outline is not None:
        inside[:] = False
        inside[_within(geography.outline, grid)] = True
    areas = {name: _within(shape, grid) for name, shape in geography.areas.items()}
    return Cells(
        inside.reshape(grid.ny, grid.nx), {n: own[inside[own]] for n, own in areas.items()}
    )


def _within(shape: shapely.Geometry, grid: Grid) -> np.ndarray:
    """The cells whose centres it holds. A shape too small for that has the cell that it lies in."""
    xs, ys = grid.axes()
    west, south, east, north = shape.bounds
    columns = np.flatnonzero((xs >= west) & (xs <= east))
    rows = np.flatnonzero((ys >= south) & (ys <= north))
    shapely.prepare(shape)
    j, i = np.nonzero(shapely.intersects_xy(shape, xs[columns], ys[rows, None]))
    if len(i):
        return rows[j] * grid.nx + columns[i]
    point = shape.representative_point()
    column, row = (round((at - a[0]) / (a[1] - a[0])) for at, a in ((point.x, xs), (point.y, ys)))
    on_grid = 0 <= column < grid.nx and 0 <= row < grid.ny
    return np.array([row * grid.nx + column] if on_grid else [], int)


def shown_grid(grid: Grid) -> Grid:
    """For the page and the series, which need no more cells than a screen can tell apart."""
    scale = math.sqrt(_MOST_SHOWN / (grid.nx * grid.ny))
    if scale >= 1:
        return grid
    sizes = {"nx": max(int(grid.nx * scale), 2), "ny": max(int(grid.ny * scale), 2)}
    return grid.model_copy(update=sizes)
