"""Draws windows of readings like those that a deployment's boards would take."""

import numpy as np

import fieldbit_edge
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import simulate_states


class SampleWindows:
    """A source of realistic windows of readings for one profile.

    If the profile has a threshold for each site, the windows are real ones that `fit` kept from
    the pilot. Otherwise they are simulated from the signal model. Each method returns an array
    with the shape of its first argument, and a last axis for the window's readings.

    `_site_thresholds` is None if all sites share one threshold. Otherwise `_pilot_windows`, with
    shape (windows, slots), is sorted by rising statistic, and `_pilot_statistics` has those
    statistics.
    """

    def __init__(self, config: Config, tables: SensorTables, profile: str) -> None:
        self._config = config
        self._profile = config.profiles[profile]
        self._site_thresholds = tables.records[profile].sites
        if self._site_thresholds and config.findings:  # the findings keep the pilot's windows
            examples = config.findings.profiles[profile].examples
            windows = np.array([example.readings for example in examples])
            detector = fieldbit_edge.load(tables.of_profile[profile])
            statistics = np.array([detector.statistic(window) for window in windows.tolist()])
            # Sort the windows by their statistics. NaNs sort last, and those windows are dropped.
            usable_count = np.count_nonzero(~np.isnan(statistics))
            order = np.argsort(statistics)[:usable_count]
            self._pilot_windows = windows[order]
            self._pilot_statistics = statistics[order]

    def in_states(self, states: np.ndarray, rng: np.random.Generator) -> Array:
        """Return a random window for each of the states, which are 0 or 1.

        If the pilot's windows are used, state 0 draws from the 10% with the lowest statistics, and
        state 1 draws from the 10% with the highest.
        """
        if not self._site_thresholds:
            values = simulate_states(self._config.signal_model, self._profile, states, rng)
            return self._profile.to_readings(values)
        pool_size = 1 + len(self._pilot_windows) // 10
        from_lowest = rng.integers(pool_size, size=states.shape)
        from_highest = -1 - from_lowest  # the same indices, counted from the end
        return self._pilot_windows[np.where(states, from_highest, from_lowest)]

    def for_scores(self, scores: Array, cuts: Array, rng: np.random.Generator) -> Array:
        """Return a window of readings for each score. `cuts` has the threshold for each score.

        A board that is given the window should decide 1 if the score passes the cut, and else 0.

        - Simulated windows are drawn in state 1 or in state 0, to match that bit.
        - Of the pilot's windows, only those that give that bit are considered. The score is
          converted to a statistic, and the window whose statistic is next to it is chosen.
        """
        site_thresholds = self._site_thresholds
        if not site_thresholds:
            return self.in_states(scores >= cuts, rng)
        site_effects = site_thresholds.field.site_effects
        assert site_effects
        # This undoes the normal score: it maps a score back to the detector's statistic.
        to_statistic = site_effects.score_model(site_thresholds.profile).transform.to_value
        # All of the following are indices into the sorted pilot windows.
        nearest = np.searchsorted(self._pilot_statistics, to_statistic(scores))
        first_above_cut = np.searchsorted(self._pilot_statistics, to_statistic(cuts), side="right")
        nearest_above_cut = nearest.clip(min=first_above_cut)
        nearest_below_cut = nearest.clip(max=first_above_cut - 1)
        chosen = np.where(scores > cuts, nearest_above_cut, nearest_below_cut)
        return self._pilot_windows[chosen.clip(0, len(self._pilot_windows) - 1)]
