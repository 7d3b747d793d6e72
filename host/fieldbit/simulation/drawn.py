"""Runs a fleet on readings that are drawn from the deployment's model, and scores its maps.

The *faultless* bits are what boards without faults would decide.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.sblue import Fusion
from fieldbit.planning.simulated_fields import SimulatedFields, Truth
from fieldbit.simulation.fleet import BoardRun, Delivery, Fleet, FleetOptions, Results
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest


class Simulation(Fleet):
    """A fleet that runs the latest build, on a truth and readings that the model gives.

    `_fields` draws the truth and scores maps against the truth. `_predictor` fuses bits into maps.
    """

    _may_skip_heartbeats = False  # a run is short

    def __init__(
        self, deployment: Deployment, manifest: Manifest, url: str, options: FleetOptions
    ) -> None:
        self._tables = SensorTables(deployment, manifest)
        super().__init__(deployment, url, options, self._tables.of_sensor)
        self._rng, _ = options.generators()
        self._fields = SimulatedFields(deployment, self._tables.channels(), self._rng)
        self._predictor = Fusion(self._fields.channels).at(self._fields.cells)

    def run(self, windows: Sequence[int], report: ReportProgress) -> dict[str, Any]:
        """Run the boards through the windows, and return the figures of `simulate --json`.

        The figures compare what the service then holds with what a faultless fleet would have sent.
        """
        truth = self._fields.draw(len(windows))
        faultless, results = self._run_boards(windows, truth, report)
        radio_use = self.forward_uplinks(results)
        delivery = self.delivery(windows, results)
        return {
            "windows": list(windows),
            "sensors": len(self.deployment.sites.ids),
            **delivery.counts(list(results)),
            **radio_use,
            **self.fault_counts(results),
            **self._error_rates(delivery, faultless, truth),
        }

    def _run_boards(
        self, windows: Sequence[int], truth: Truth, report: ReportProgress
    ) -> tuple[Array, Results]:
        """Run every board, and return the faultless bits and each board's result.

        The faultless bits, (windows, sensors), are what the detectors decide when they are given
        all the readings directly.
        """
        faultless = np.empty(truth.at_sites.shape)
        results = {}
        for profile in self.deployment.config.profiles:
            for run in self._run_drawn(profile, windows, truth):
                detector = fieldbit_edge.load(self._tables.of_sensor(run.sensor))
                bits = [detector.decide(readings) for readings in run.readings.tolist()]
                faultless[:, run.sensor] = np.array(bits, float)
                results[run.sensor] = run.result
                report("Running boards", len(results) / len(self.deployment.sites.ids))
        return faultless, results

    def _run_drawn(self, profile: str, windows: Sequence[int], truth: Truth) -> Iterator[BoardRun]:
        """Run one profile's boards, on readings that are drawn to match the truth."""
        sample_windows = SampleWindows(self.deployment.config, self._tables, profile)

        def draw_readings(sensors: np.ndarray) -> Array:
            # The truth gives each board a score in each window. The readings are drawn for state 1
            # where that score reaches the board's cut, and elsewhere for state 0.
            scores = truth.channel_variables[:, sensors].T  # (sensors, windows)
            cuts = self._fields.channels.cut[sensors, None]
            return sample_windows.for_scores(scores, cuts, self._rng)

        sensors = self.deployment.sites.positions_with_profile(profile)
        return self.run_profile(profile, sensors, windows, draw_readings)

    def _error_rates(self, bits: Delivery, faultless: Array, truth: Truth) -> dict[str, float]:
        """Return the share of wrong bits, and the map's error with and without the faults."""
        states = truth.at_sites >= self._fields.field.threshold
        is_decided = ~np.isnan(bits.queued)
        is_wrong = is_decided & (bits.queued != states)
        # Only bits that the service holds unchanged go into the map. NaN equals nothing.
        delivered = np.where(bits.queued == bits.stored, bits.queued, np.nan)
        return {
            "wrong_bits": float(is_wrong.sum() / max(is_decided.sum(), 1)),
            "map_error": self._map_error(delivered, truth),
            "map_error_without_faults": self._map_error(faultless, truth),
        }

    def _map_error(self, bits: Array, truth: Truth) -> float:
        """Return the mean share of cells in the wrong state, in the maps made from these bits.

        `bits` is (windows, sensors), and each window gives one map.
        """
        errors = []
        for window_bits, true_field in zip(bits, truth.on_grid, strict=True):
            states = self._predictor.estimate(window_bits).state
            wrong_share, *_ = self._fields.score(states, true_field)
            errors.append(wrong_share)
        return float(np.mean(errors))
