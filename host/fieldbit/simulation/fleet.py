"""Runs a fleet of virtual boards, which post over HTTP, and counts what became of their bits.

`_Bits` has the bits at three stages, each as (windows, sensors) with NaN where there is no bit.
`faultless` is what boards without faults would decide, `queued` is what the boards put in their
outboxes, and `stored` is what the service holds.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.client.destination import Destination
from fieldbit.client.operator import OperatorClient
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import Device
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.flashing.lorawan.airtime_plan import AirtimePlan, link_settings
from fieldbit.flashing.settings import BoardOptions, board_settings, common_settings
from fieldbit.fusion.sblue import Fusion
from fieldbit.planning.simulated_fields import SimulatedFields, Truth
from fieldbit.simulation import boards
from fieldbit.simulation.boards import Faults
from fieldbit.simulation.network_server import busiest_day, forward_uplinks
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest

BoardResult = dict[str, Any]  # what a virtual board returns when its job is over
_MAX_THREADS = 8
_BOARDS_PER_BATCH = 64  # whose readings are in memory at once


@dataclass(frozen=True)
class FleetOptions:
    """How the virtual boards run.

    `ca` is the certificate for an https service. With an `airtime_plan`, the link is LoRaWAN.
    """

    faults: Faults = field(default_factory=Faults)
    runtime: str = "cpython"
    seed: int = 0
    ca: Path | None = None
    airtime_plan: AirtimePlan | None = None


@dataclass(frozen=True, eq=False)
class _BoardRun:
    """One sensor's run: the readings that it was given, (windows, samples), and its result."""

    sensor: int
    readings: Array
    result: BoardResult


@dataclass(frozen=True, eq=False)
class _Bits:
    """The bits at three stages. Each is (windows, sensors), with NaN where there is no bit."""

    faultless: Array  # what boards without faults would have decided
    queued: Array  # what the boards did decide
    stored: Array  # what the service holds


class Simulation:
    """A virtual board for each of a deployment's sensors, posting to the service at `url`.

    In the methods, `sensor` is a sensor's position in sensors.csv. `results` holds the dictionary
    that each virtual board returned, by that position. The boards use LoRaWAN if `options` has an
    `airtime_plan`, and otherwise Wi-Fi.

    `_fields` draws the truth and scores maps against the truth. `_predictor` fuses bits into maps.
    `_is_dead` marks the sensors that give no readings.
    """

    def __init__(
        self, deployment: Deployment, manifest: Manifest, url: str, options: FleetOptions
    ) -> None:
        self.deployment = deployment
        self.url = url
        self.options = options
        self._destination = Destination.parse(url, options.ca)
        self.client = OperatorClient(url, credentials.operator_token(deployment.folder), options.ca)
        self._keys = credentials.read_or_create_keys(deployment.folder)
        self._rollout_serial = read_offers(deployment.folder).serial
        # Faults have their own generator, so a seed gives the same readings with or without faults.
        self._rng, self._fault_rng = np.random.default_rng(options.seed).spawn(2)
        self._tables = SensorTables(deployment, manifest)
        self._fields = SimulatedFields(deployment, self._tables.channels(), self._rng)
        self._predictor = Fusion(self._fields.channels).at(self._fields.cells)
        count = len(deployment.sites.ids)
        dead_count = round(options.faults.dead * count)
        # This mask is true for `dead_count` sensors, chosen at random.
        self._is_dead = self._fault_rng.permutation(count) < dead_count

    def holds_decisions(self) -> bool:
        """Return whether the service has stored any decision."""
        return bool(self.client.get("/v1/windows?limit=1")["windows"])

    def run(self, windows: Sequence[int], report: ReportProgress) -> dict[str, Any]:
        """Run the boards through the windows, and return the figures of `simulate --json`.

        The figures compare what the service then holds with what a faultless fleet would have sent.
        """
        truth = self._fields.draw(len(windows))
        faultless, results = self._run_boards(windows, truth, report)
        # A Wi-Fi board has posted its bits itself. A LoRaWAN board's frames are posted now.
        radio_use = self._forward_uplinks(results) if self.options.airtime_plan else {}
        bits = _Bits(faultless, self._queued_bits(windows, results), self._stored_bits(windows))
        return {
            "windows": list(windows),
            "sensors": len(self.deployment.sites.ids),
            **_delivery_counts(bits),
            **radio_use,
            **self._fault_counts(list(results.values())),
            **self._error_rates(bits, truth),
        }

    def _run_boards(
        self, windows: Sequence[int], truth: Truth, report: ReportProgress
    ) -> tuple[Array, dict[int, BoardResult]]:
        """Run every board, and return the faultless bits and each board's result.

        The faultless bits, (windows, sensors), are what the detectors decide when they are given
        all the readings directly.
        """
        faultless = np.empty(truth.at_sites.shape)
        results = {}
        for profile in self.deployment.config.profiles:
            for run in self._run_profile(profile, windows, truth):
                detector = fieldbit_edge.load(self._tables.of_sensor(run.sensor))
                bits = [detector.decide(readings) for readings in run.readings.tolist()]
                faultless[:, run.sensor] = np.array(bits, float)
                results[run.sensor] = run.result
                report("Running boards", len(results) / len(self.deployment.sites.ids))
        return faultless, results

    def _run_profile(self, name: str, windows: Sequence[int], truth: Truth) -> Iterator[_BoardRun]:
        """Run the boards of the profile `name`, on readings that are drawn to match the truth.

        Yield each board's readings and result. The boards run in batches, so that only one batch's
        readings are in memory at a time.
        """
        config = self.deployment.config
        sensors = self.deployment.sites.positions_with_profile(name)
        profile = config.profiles[name]
        sample_windows = SampleWindows(config, self._tables, name)
        run_board = boards.make_runner(self.options.runtime)
        times = boards.slot_times_ms(config.window, windows, profile.samples, profile.slot_shares())
        with ThreadPoolExecutor(min(_MAX_THREADS, 2 * (os.cpu_count() or 1))) as pool:
            for batch in np.array_split(sensors, 1 + len(sensors) // _BOARDS_PER_BATCH):
                # The truth gives each board a score in each window. The readings are drawn for
                # state 1 where that score reaches the board's cut, and elsewhere for state 0.
                scores = truth.channel_variables[:, batch].T  # (sensors, windows)
                cuts = self._fields.channels.cut[batch, None]
                # `drawn` is (sensors, windows, samples).
                drawn = sample_windows.for_scores(scores, cuts, self._rng)
                batch_sensors = batch.tolist()
                readings = dict(zip(batch_sensors, drawn, strict=True))
                jobs = [self._job(sensor, readings[sensor], windows, times) for sensor in readings]
                batch_tables = map(self._tables.of_sensor, batch_sensors)
                results = pool.map(run_board, jobs, batch_tables)
                for sensor, result in zip(batch_sensors, results, strict=True):
                    yield _BoardRun(sensor, readings[sensor], result)

    def _job(
        self, sensor: int, readings: Array, windows: Sequence[int], times: np.ndarray
    ) -> boards.Job:
        """Return the job of one virtual board: its settings, its readings and its faults.

        `readings` is (windows, samples), and `times` has the time of each reading, in Unix ms.
        """
        deployment, options = self.deployment, self.options
        sensor_id = deployment.sites.ids[sensor]
        if options.airtime_plan:  # LoRaWAN
            settings = common_settings(deployment, sensor_id, BoardOptions())
            settings |= link_settings(options.airtime_plan, Device(), battery=False)
        else:
            settings = board_settings(
                deployment,
                sensor_id,
                self._keys,
                self._destination,
                BoardOptions(),
                self._rollout_serial,
            )
        if self._is_dead[sensor]:
            readings = np.full_like(readings, np.nan)
        schedule = deployment.config.window
        job = boards.make_job(
            schedule, windows, times, readings, settings, options.faults, self._fault_rng
        )
        # "windows" has the first and the last window that count.
        return job | {"windows": [windows[0], windows[-1]]}

    def _forward_uplinks(self, results: dict[int, BoardResult]) -> dict[str, float]:
        """Post the LoRaWAN frames that gateways heard to the service, as a network server would.

        If the service refuses a frame, the reason becomes the "failure" in that board's result.
        Return the most airtime, in seconds, and the most downlinks that any board used in a day.
        """
        sensor_ids = [self.deployment.sites.ids[sensor] for sensor in results]
        # A result's "air" is (the frames that were heard, all transmissions, the downlinks' times).
        heard_frames = [result["air"][0] for result in results.values()]
        with ThreadPoolExecutor(_MAX_THREADS) as pool:
            refusals = list(
                pool.map(partial(forward_uplinks, self.client), sensor_ids, heard_frames)
            )
        airtime = downlinks = 0.0
        for result, refusal in zip(results.values(), refusals, strict=True):
            result["failure"] = refusal or result["failure"]
            _, transmissions, downlink_times = result["air"]
            times = [start_ms for start_ms, _, _ in transmissions]
            seconds = [duration_ms / 1000 for _, duration_ms, _ in transmissions]
            # `busiest_day` gives the largest sum of its second argument within any 24 hours.
            airtime = max(airtime, busiest_day(times, seconds))
            downlinks = max(downlinks, busiest_day(downlink_times, [1] * len(downlink_times)))
        return {"airtime": round(airtime, 3), "downlinks": int(downlinks)}

    def _queued_bits(self, windows: Sequence[int], results: dict[int, BoardResult]) -> Array:
        """Return the bits that the boards put in their outboxes, as (windows, sensors)."""
        bits = np.full((len(windows), len(self.deployment.sites.ids)), np.nan)
        row_of = {window: row for row, window in enumerate(windows)}
        for sensor, result in results.items():
            for window, bit in result["queued"]:
                if window in row_of:  # the board may have run through other windows too
                    bits[row_of[window], sensor] = bit
        return bits

    def _stored_bits(self, windows: Sequence[int]) -> Array:
        """Ask the service for the bits that it holds, and return them as (windows, sensors)."""
        sites = self.deployment.sites
        bits = np.full((len(windows), len(sites.ids)), np.nan)
        for row, window in enumerate(windows):
            for decision in self.client.get(f"/v1/windows/{window}/decisions")["decisions"]:
                if decision["sensor"] in sites.index:
                    bits[row, sites.index[decision["sensor"]]] = decision["bit"]
        return bits

    def _fault_counts(self, results: list[BoardResult]) -> dict[str, Any]:
        """Count the faults that struck the fleet, and give the first error of any board's link."""
        return {
            # The decisions that were dropped from full outboxes.
            "dropped": sum(result["dropped"] for result in results),
            # A result's "cuts" counts the board's power cuts, by what the firmware was doing.
            "reboots": sum(sum(result["cuts"].values()) for result in results),
            "dead": int(self._is_dead.sum()),
            "failure": next((result["failure"] for result in results if result["failure"]), None),
        }

    def _error_rates(self, bits: _Bits, truth: Truth) -> dict[str, float]:
        """Return the share of wrong bits, and the map's error with and without the faults."""
        states = truth.at_sites >= self._fields.field.threshold
        is_decided = ~np.isnan(bits.queued)
        is_wrong = is_decided & (bits.queued != states)
        # Only bits that the service holds unchanged go into the map. NaN equals nothing.
        delivered = np.where(bits.queued == bits.stored, bits.queued, np.nan)
        return {
            "wrong_bits": float(is_wrong.sum() / max(is_decided.sum(), 1)),
            "map_error": self._map_error(delivered, truth),
            "map_error_without_faults": self._map_error(bits.faultless, truth),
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


def _delivery_counts(bits: _Bits) -> dict[str, int]:
    """Count the pairs of a sensor and a window, by what became of the decision.

    A decision is "conflicting" if the service holds the opposite bit, and "undelivered" if the
    service holds no bit. NaN equals nothing, so the comparisons skip missing bits.
    """
    is_decided = ~np.isnan(bits.queued)
    return {
        "decided": int(is_decided.sum()),
        "undecided": int((~is_decided).sum()),
        "delivered": int((bits.queued == bits.stored).sum()),
        "conflicting": int((bits.queued == 1 - bits.stored).sum()),
        "undelivered": int((is_decided & np.isnan(bits.stored)).sum()),
    }
