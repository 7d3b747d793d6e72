"""How often each cell was in state 1 over a period."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import cells_of
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.fuse import FieldMap, fuse_window
from fieldbit.store.decisions import Store
from fieldbit_codegen.model.field import Grid


def windows_of(store: Store, deployment: Deployment, first: int, before: int) -> list[int]:
    return list(
        store.revisions.between(first, min(before, deployment.config.window.window_at() + 1))
    )


def maps_of(
    store: Store, deployment: Deployment, windows: Iterable[int], grid: Grid
) -> Iterator[FieldMap]:
    """Of those that have anything to map."""
    for window in windows:
        with suppress(NoDecisions):
            yield fuse_window(store, deployment, window).on_grid(grid)


class Frequency:
    """A cell's frequency counts only the windows in which it was not unknown."""

    def __init__(self, deployment: Deployment, grid: Grid) -> None:
        self.deployment, self.grid = deployment, grid
        self.windows: list[int] = []
        self.thresholds: set[float] = set()
        self.known, self.in_state = np.zeros((2, grid.ny, grid.nx), np.int32)
        self._probability = np.zeros((grid.ny, grid.nx))

    def add(self, field_map: FieldMap) -> None:
        known = ~np.asarray(field_map.estimate.unknown)
        self.windows.append(field_map.source.window)
        self.thresholds.add(field_map.source.model.threshold)
        self.known += known
        self.in_state += known & field_map.estimate.state
        self._probability += field_map.estimate.probability

    @property
    def inside(self) -> np.ndarray:
        return cells_of(self.deployment.geography, self.grid).inside

    def layers(self) -> dict[str, np.ndarray]:
        """`frequency` is NaN for a cell that was unknown in most windows."""
        count = np.where(2 * self.known >= len(self.windows), self.known, np.nan)
        return {
            "frequency": self.in_state / count,
            "expected_frequency": self._probability / len(self.windows),
            "known_windows": self.known,
        }

    def period(self) -> tuple[str, str]:
        schedule = self.deployment.config.window
        first, before = self.windows[0], self.windows[-1] + 1
        return schedule.time_text(schedule.begins(first)), schedule.time_text(
            schedule.begins(before)
        )
