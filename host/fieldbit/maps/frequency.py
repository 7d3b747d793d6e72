"""Counts how often each cell was in state 1 over a period.

Here a *period* is a range of windows. A cell is *unknown* in a window if neither the observations
nor the model tell its state.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import cells_of
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.fuse import FieldMap, fuse_window
from fieldbit.store.decisions import Store
from fieldbit_codegen.model.field import Grid


def stored_windows(store: Store, deployment: Deployment, first: int, before: int) -> list[int]:
    """Return the stored windows from `first` up to `before` that have begun, oldest first."""
    next_window = deployment.config.window.window_at() + 1
    # Every window that has ever had data has a revision. The revisions are keyed by window.
    return list(store.revisions.between(first, min(before, next_window)))


def map_windows(
    store: Store, deployment: Deployment, windows: Iterable[int], grid: Grid
) -> Iterator[FieldMap]:
    """Fuse each window and yield its map. Skip the windows that have nothing to map."""
    for window in windows:
        with suppress(NoDecisions):
            yield fuse_window(store, deployment, window).on_grid(grid)


class Frequency:
    """Adds up the maps of a period, to tell how often each cell was in state 1.

    `windows` lists the windows added so far, and `thresholds` the field's thresholds in them.
    For each cell, `known_counts` counts the windows in which it was not unknown, and
    `state_1_counts` counts those of them in which it was in state 1. Both have the shape (ny, nx).

    `_probability_sums`, (ny, nx), adds up each cell's probability of state 1 over all the windows.
    """

    def __init__(self, deployment: Deployment, grid: Grid) -> None:
        self.deployment = deployment
        self.grid = grid
        self.windows: list[int] = []
        self.thresholds: set[float] = set()
        self.known_counts = np.zeros((grid.ny, grid.nx), np.int32)
        self.state_1_counts = np.zeros((grid.ny, grid.nx), np.int32)
        self._probability_sums = np.zeros((grid.ny, grid.nx))

    def add(self, field_map: FieldMap) -> None:
        """Count one window's map. Add the windows oldest first."""
        is_known = ~np.asarray(field_map.estimate.unknown)
        self.windows.append(field_map.source.window)
        self.thresholds.add(field_map.source.model.threshold)
        self.known_counts += is_known
        self.state_1_counts += is_known & field_map.estimate.state
        self._probability_sums += field_map.estimate.probability

    @property
    def inside(self) -> np.ndarray:
        """Return a mask, of shape (ny, nx), of the cells within the outline."""
        return cells_of(self.deployment.geography, self.grid).inside

    def layers(self) -> dict[str, np.ndarray]:
        """Return the period's layers by name, each of shape (ny, nx).

        A cell's `frequency` is the share of its known windows in which it was in state 1. It is NaN
        if the cell was unknown in more than half of the windows. `expected_frequency` is the cell's
        mean probability of state 1 over all windows. `known_windows` counts its known windows.
        """
        is_mostly_known = 2 * self.known_counts >= len(self.windows)
        denominator = np.where(is_mostly_known, self.known_counts, np.nan)
        return {
            "frequency": self.state_1_counts / denominator,
            "expected_frequency": self._probability_sums / len(self.windows),
            "known_windows": self.known_counts,
        }

    def period(self) -> tuple[str, str]:
        """Return the times at which the first window begins and the last one ends, as text."""
        schedule = self.deployment.config.window
        begins = schedule.window_start(self.windows[0])
        ends = schedule.window_start(self.windows[-1] + 1)
        return schedule.time_text(begins), schedule.time_text(ends)
