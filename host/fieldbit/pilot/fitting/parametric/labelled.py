"""A pilot's windows of readings, each labelled with its true state."""

from dataclasses import dataclass, replace

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.inputs import Slots
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Sampling
from fieldbit_codegen.offline.tables import NotApplicable

_MAX_READINGS = 200_000  # of one profile; more would slow the fit without changing its result
_MIN_THINNED_WINDOWS = 100  # of each state, however many readings a window has
_MIN_CYCLE_TO_NOISE = 4  # a daily cycle's mean square, over its squared standard error


@dataclass(frozen=True, eq=False)
class LabelledWindows:
    """One profile's windows with their true states. Each array has a row for each sensor-window."""

    sampling: Sampling
    slots_per_day: int  # 0 if the slots do not repeat daily
    sensor: np.ndarray
    window: np.ndarray
    readings: Array  # (rows, slots), with NaN where a reading is missing
    state: np.ndarray  # 0 or 1

    def __getitem__(self, rows: np.ndarray) -> "LabelledWindows":
        return replace(
            self,
            sensor=self.sensor[rows],
            window=self.window[rows],
            readings=self.readings[rows],
            state=self.state[rows],
        )

    def without_windows(self, windows: np.ndarray) -> "LabelledWindows":
        """Return the rows whose window number is not one of `windows`."""
        return self[~np.isin(self.window, windows)]

    @property
    def rarer_state_count(self) -> int:
        """Return how many rows the rarer state has."""
        return int(np.bincount(self.state, minlength=2).min())

    def daily_cycle(self) -> Array:
        """Return how far each slot of the day lies, on average, above its window's mean reading.

        The result is (slots_per_day,). It is empty if the slots do not repeat daily, or if the
        cycle is too weak to tell from noise. Slots repeat daily only if a window is a whole number
        of days, and otherwise `slots_per_day` is 0.
        """
        if self.slots_per_day < 2:
            return np.empty(0)
        centred = self.readings - np.nanmean(self.readings, axis=1, keepdims=True)
        days = centred.reshape(-1, self.slots_per_day)  # a row for each day at each sensor
        counts = (~np.isnan(days)).sum(axis=0).clip(min=1)
        cycle = np.nansum(days, axis=0) / counts
        squared_standard_error = np.mean(np.nansum((days - cycle) ** 2, axis=0) / counts**2)
        if np.mean(cycle**2) > _MIN_CYCLE_TO_NOISE * squared_standard_error:
            return cycle
        return np.empty(0)


def label_windows(windows: Windows, slots: Slots, threshold: float) -> LabelledWindows:
    """Return the windows that have a truth, each labelled with its state (the paper's equation 2).

    A state with very many windows is thinned at random, with a fixed seed. Raise NotApplicable if
    no signal can be fitted to such readings.
    """
    if slots.sampling.times:  # set only if the readings are unevenly spaced
        raise NotApplicable("from logs with uneven times, only the learned test can be made")
    windows = windows[~np.isnan(windows.truth)]
    states = (windows.truth >= threshold).astype(int)
    max_rows_per_state = max(_MAX_READINGS // (2 * slots.sampling.samples), _MIN_THINNED_WINDOWS)
    chosen_rows = []
    for state in (0, 1):
        rows = np.flatnonzero(states == state)
        # For normal readings, these quantiles lie one standard deviation each side of the mean.
        central_range = np.ptp(np.nanquantile(windows.readings[rows], [0.16, 0.84]))
        if central_range == 0:
            raise NotApplicable("most readings of one state are the same number")
        chosen_rows.append(np.random.default_rng(0).permutation(rows)[:max_rows_per_state])
    labelled = LabelledWindows(
        slots.sampling, slots.per_day, windows.sensor, windows.window, windows.readings, states
    )
    return labelled[np.sort(np.concatenate(chosen_rows))]
