"""Windows of readings such as a deployment's boards would take: from its model, or its pilot."""

import numpy as np

import fieldbit_edge
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import simulate_states


class SampleWindows:
    """For one profile. Each method adds a last axis of samples to the shape that it is given."""

    def __init__(self, config: Config, tables: SensorTables, profile: str) -> None:
        self._config, self._profile = config, config.profiles[profile]
        self._sites = tables.records[profile].sites
        if self._sites and config.findings:
            examples = np.array([e.readings for e in config.findings.profiles[profile].examples])
            detector = fieldbit_edge.load(tables.of_profile[profile])
            statistics = np.array([detector.statistic(row) for row in examples.tolist()])
            order = np.argsort(statistics)[: np.count_nonzero(~np.isnan(statistics))]
            self._examples, self._statistics = examples[order], statistics[order]

    def in_states(self, states: np.ndarray, rng: np.random.Generator) -> Array:
        """From the pilot, state 0 is a window of its lowest tenth, and state 1 of its highest."""
        if self._sites:
            ranks = rng.integers(1 + len(self._examples) // 10, size=states.shape)
            return self._examples[np.where(states, -1 - ranks, ranks)]
        values = simulate_states(self._config.signal_model, self._profile, states, rng)
        return self._profile.to_readings(values)

    def for_scores(self, scores: Array, cuts: Array, rng: np.random.Generator) -> Array:
        """For these values of the channels' variables. From the pilot, they are the windows that
        come nearest to each score, on the same side of its cut.
        """
        if not self._sites:
            return self.in_states(scores >= cuts, rng)
        assert self._sites.field.site_effects
        scale = self._sites.field.site_effects.score_of(self._sites.profile).scale
        nearest = np.searchsorted(self._statistics, scale.to_value(scores))
        first_above = np.searchsorted(self._statistics, scale.to_value(cuts), "right")
        chosen = np.where(
            scores > cuts, nearest.clip(min=first_above), nearest.clip(max=first_above - 1)
        )
        return self._examples[chosen.clip(0, len(self._examples) - 1)]
