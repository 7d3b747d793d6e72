"""A pilot's windows with their true states, and the baseline by time of day."""

from dataclasses import dataclass, replace

import numpy as np

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Sampling


@dataclass(frozen=True, eq=False)
class Labelled:
    """One profile's windows, a row each. `per_day` is its slots a day, or 0 if that varies."""

    sampling: Sampling
    per_day: int
    sensor: np.ndarray
    window: np.ndarray
    readings: Array
    state: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Labelled":
        chosen = {
            name: getattr(self, name)[rows] for name in ("sensor", "window", "readings", "state")
        }
        return replace(self, **chosen)

    @property
    def rarer(self) -> int:
        """How many windows the rarer state has."""
        return int(np.bincount(self.state, minlength=2).min())

    def daily_cycle(self) -> Array:
        """Each slot's mean departure from the day's, or nothing if that is only noise."""
        if self.per_day < 2:
            return np.empty(0)
        readings = self.readings
        days = (readings - np.nanmean(readings, axis=1, keepdims=True)).reshape(-1, self.per_day)
        counts = (~np.isnan(days)).sum(axis=0).clip(min=1)
        cycle = np.nansum(days, axis=0) / counts
        noise = np.mean(np.nansum((days - cycle) ** 2, axis=0) / counts**2)
        return cycle if np.mean(cycle**2) > 4 * noise else np.empty(0)
