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
    """

    def __init__(self, config: Config, tables: SensorTables, profile: str) -> None:
        self._config = config
        self._profile = config.profiles[profile]
        self._site_thresholds = tables.records[profile].sites
        if self._site_thresholds and config.findings:
            examples = config.findings.profiles[profile].examples
            windows = np.array([example.readings for example in examples])
            detector = fieldbit_edge.load(tables.of_profile[profile])
            statistics = np.array([detector.statistic(window) for window in windows.tolist()])
            # The windows are kept in the order of their statistics. NaNs sort last, and are cut.
            usable_count = np.count_nonzero(~np.isnan(statistics))
            order = np.argsort(statistics)[:usable_count]
            self._pilot_windows = windows[order]
            self._pilot_statistics = statistics[order]

    def in_states(self, states: np.ndarray, rng: np.random.Generator) -> Array:
        """Return a random window for each of the states, which are 0 or 1.

        Of the pilot's windows, the tenth with the lowest statistics stand for state 0, and the
        tenth with the highest for state 1.
        """
        if not self._site_thresholds:
            values = simulate_states(self._config.signal_model, self._profile, states, rng)
            return self._profile.to_readings(values)
        tenth = 1 + len(self._pilot_windows) // 10
        from_lowest = rng.integers(tenth, size=states.shape)
        from_highest = -1 - from_lowest
        return self._pilot_windows[np.where(states, from_highest, from_lowest)]

    def for_scores(self, scores: Array, cuts: Array, rng: np.random.Generator) -> Array:
        """Return a window for each score, which is the value of the variable behind a board's bit.

        A simulated window is in state 1 where the score reaches its cut. A pilot's window is the
        one that comes nearest to the score while it stays on the same side of the cut.
        """
        site_thresholds = self._site_thresholds
        if not site_thresholds:
            return self.in_states(scores >= cuts, rng)
        site_effects = site_thresholds.field.site_effects
        assert site_effects
        to_statistic = site_effects.score_model(site_thresholds.profile).scale.to_value
        nearest = np.searchsorted(self._pilot_statistics, to_statistic(scores))
        first_above_cut = np.searchsorted(self._pilot_statistics, to_statistic(cuts), "right")
        nearest_above_cut = nearest.clip(min=first_above_cut)
        nearest_below_cut = nearest.clip(max=first_above_cut - 1)
        chosen = np.where(scores > cuts, nearest_above_cut, nearest_below_cut)
        return self._pilot_windows[chosen.clip(0, len(self._pilot_windows) - 1)]
