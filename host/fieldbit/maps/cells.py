"""Finds which cells of a grid are mapped, which lie in each area, and their share in state 1.

The *outline* is the polygon that bounds the map, and a cell is *mapped* if it is within the
outline. A cell is *unknown* if neither the observations nor the model tell its state. A cell's flat
index is row × nx + column.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import shapely

from fieldbit.deployment.geography import Geography
from fieldbit.fusion.sblue import Estimate
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

_MAX_DISPLAY_CELLS = 400 * 400
_MIN_CELLS_PER_AXIS = 2
SHARE_NAMES = (
    "share",  # of the cells that are in state 1
    "expected_share",  # the cells' mean probability of state 1
    "informed_share",  # of the cells that are in state 1 and are not unknown
    "unknown_share",  # of the cells that are unknown
)


class Cells(NamedTuple):
    """Says where a grid's cells lie in the deployment's geography.

    `inside` has the shape (ny, nx), and is true for the cells within the outline. `areas` holds,
    by name, the flat indices of each area's cells that are within the outline.
    """

    inside: np.ndarray
    areas: dict[str, np.ndarray]

    def shares(self, estimate: Estimate) -> Array:
        """Return a row of SHARE_NAMES for the whole map, and then a row for each area.

        The four shares are: the cells in state 1, the mean probability of state 1, the cells that
        are in state 1 and not unknown, and the unknown cells. The result is (1 + areas, 4). The row
        of an area with no mapped cell is NaN.
        """
        unknown = np.asarray(estimate.unknown)
        # One layer for each of SHARE_NAMES, in order. A share is the mean of its layer.
        layers = estimate.state, estimate.probability, estimate.state & ~unknown, unknown
        values = np.reshape(layers, (len(SHARE_NAMES), -1))
        regions = (np.flatnonzero(self.inside), *self.areas.values())
        unmapped = np.full(len(SHARE_NAMES), np.nan)
        rows = [values[:, cells].mean(axis=1) if len(cells) else unmapped for cells in regions]
        return np.array(rows)


@lru_cache(maxsize=4)
def cells_of(geography: Geography, grid: Grid) -> Cells:
    """Return the cells within the outline and within each area. With no outline, all are inside."""
    inside = np.ones(grid.nx * grid.ny, bool)
    if geography.outline is not None:
        inside[:] = False
        inside[_cells_within(geography.outline, grid)] = True
    areas = {}
    for name, shape in geography.areas.items():
        cells = _cells_within(shape, grid)
        areas[name] = cells[inside[cells]]  # only those within the outline
    return Cells(inside.reshape(grid.ny, grid.nx), areas)


def _cells_within(shape: shapely.Geometry, grid: Grid) -> np.ndarray:
    """Return the flat indices of the cells whose centres lie in a shape.

    If the shape is too small to hold any centre, return the one cell that the shape lies in, or no
    cell if the shape is off the grid.
    """
    xs, ys = grid.axes()
    west, south, east, north = shape.bounds
    # Test only the centres within the shape's bounding box.
    columns = np.flatnonzero((xs >= west) & (xs <= east))
    rows = np.flatnonzero((ys >= south) & (ys <= north))
    shapely.prepare(shape)
    hit_rows, hit_columns = np.nonzero(shapely.intersects_xy(shape, xs[columns], ys[rows, None]))
    if len(hit_rows):
        return rows[hit_rows] * grid.nx + columns[hit_columns]

    # Take any point in the shape, and find the nearest centre.
    point = shape.representative_point()
    column = round((point.x - xs[0]) / (xs[1] - xs[0]))
    row = round((point.y - ys[0]) / (ys[1] - ys[0]))
    is_on_grid = 0 <= column < grid.nx and 0 <= row < grid.ny
    return np.array([row * grid.nx + column] if is_on_grid else [], int)


def display_grid(grid: Grid) -> Grid:
    """Return the grid for the web page, with fewer cells if a screen cannot show them all."""
    scale = math.sqrt(_MAX_DISPLAY_CELLS / (grid.nx * grid.ny))
    if scale >= 1:
        return grid
    sizes = {
        "nx": max(int(grid.nx * scale), _MIN_CELLS_PER_AXIS),
        "ny": max(int(grid.ny * scale), _MIN_CELLS_PER_AXIS),
    }
    return grid.model_copy(update=sizes)
