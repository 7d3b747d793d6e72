"""Runs a fleet of virtual boards, which post over HTTP, and counts what became of their work.

A `sensor` is a position in sensors.csv. An array of bits is (windows, sensors), with NaN where
there is no bit.
"""

import csv
import io
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from fieldbit.client.destination import Destination
from fieldbit.client.operator import OperatorClient
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import Device
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.flashing.lorawan.airtime_plan import AirtimePlan, link_settings
from fieldbit.flashing.settings import BoardOptions, board_settings, common_settings
from fieldbit.simulation import boards
from fieldbit.simulation.boards import Faults
from fieldbit.simulation.network_server import busiest_day, forward_uplinks
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.samplings import SamplingRecord

BoardResult = dict[str, Any]  # what a virtual board returns when its job is over
Results = dict[int, BoardResult]  # by sensor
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

    @property
    def has_faults(self) -> bool:
        """Whether any fault was asked for."""
        return self.faults != Faults()

    def generators(self) -> tuple[np.random.Generator, np.random.Generator]:
        """Return a random generator for the data, and another for the faults.

        They are separate, so that a seed gives the same data with or without faults.
        """
        for_data, for_faults = np.random.default_rng(self.seed).spawn(2)
        return for_data, for_faults


@dataclass(frozen=True, eq=False)
class BoardRun:
    """One sensor's run: the readings that it was given, (windows, samples), and its result."""

    sensor: int
    readings: Array
    result: BoardResult


@dataclass(frozen=True, eq=False)
class Delivery:
    """The bits that the boards put in their outboxes, and those that the service holds."""

    queued: Array
    stored: Array

    def counts(self, sensors: Sequence[int]) -> dict[str, int]:
        """Count the windows of these sensors, by what became of the decision.

        A decision is "conflicting" if the service holds the opposite bit, and "undelivered" if the
        service holds no bit. NaN equals nothing, so the comparisons skip missing bits.
        """
        queued, stored = self.queued[:, sensors], self.stored[:, sensors]
        is_decided = ~np.isnan(queued)
        return {
            "decided": int(is_decided.sum()),
            "undecided": int((~is_decided).sum()),
            "delivered": int((queued == stored).sum()),
            "conflicting": int((queued == 1 - stored).sum()),
            "undelivered": int((is_decided & np.isnan(stored)).sum()),
        }


class Fleet:
    """A virtual board for each of a deployment's sensors, posting to the service at `url`.

    `flashed_tables(sensor)` returns the tables that a board was flashed with. By default they are
    those for recording. The boards use LoRaWAN if `options` has an `airtime_plan`, and otherwise
    Wi-Fi. `_is_dead` marks the sensors that give no readings.

    Each run starts with empty flash, unless `carry_on` has been given an earlier run's results.
    """

    _may_skip_heartbeats = True

    def __init__(
        self,
        deployment: Deployment,
        url: str,
        options: FleetOptions,
        flashed_tables: Callable[[int], SimpleNamespace] | None = None,
    ) -> None:
        self.deployment = deployment
        self.url = url
        self.options = options
        self._destination = Destination.parse(url, options.ca)
        self.client = OperatorClient(url, credentials.operator_token(deployment.folder), options.ca)
        self._keys = credentials.read_or_create_keys(deployment.folder)
        self._rollout_serial = read_offers(deployment.folder).serial
        self._flashed_tables = flashed_tables or partial(_recording_tables, deployment)
        self._flash_by_sensor: dict[int, dict[str, str]] = {}
        _, self._fault_rng = options.generators()
        count = len(deployment.sites.ids)
        dead_count = round(options.faults.dead * count)
        # This mask is true for `dead_count` sensors, chosen at random.
        self._is_dead = self._fault_rng.permutation(count) < dead_count

    def spare(self, sensor: int) -> None:
        """Make sure that a sensor is not dead. If it was to be, another is dead in its place."""
        living = np.flatnonzero(~self._is_dead)
        if self._is_dead[sensor] and len(living):
            self._is_dead[self._fault_rng.choice(living)] = True
        self._is_dead[sensor] = False

    # Running the boards.

    def run_profile(
        self,
        profile: str,
        sensors: np.ndarray,
        windows: Sequence[int],
        readings_of: Callable[[np.ndarray], Array],
    ) -> Iterator[BoardRun]:
        """Run these boards of one profile through the windows, and yield each board's run.

        `readings_of(sensors)` returns the readings of some of them, (sensors, windows, samples).
        The boards run in batches, so that only one batch's readings are in memory at a time.
        """
        config = self.deployment.config
        sampling = config.sampling(profile)
        run_board = boards.make_runner(self.options.runtime)
        times = boards.slot_times_ms(
            config.window, windows, sampling.samples, sampling.slot_shares()
        )
        with ThreadPoolExecutor(min(_MAX_THREADS, 2 * (os.cpu_count() or 1))) as pool:
            for batch in np.array_split(sensors, 1 + len(sensors) // _BOARDS_PER_BATCH):
                readings = dict(zip(batch.tolist(), readings_of(batch), strict=True))
                jobs = [self._job(sensor, readings[sensor], windows, times) for sensor in readings]
                results = pool.map(run_board, jobs, map(self._flashed_tables, readings))
                for sensor, result in zip(readings, results, strict=True):
                    yield BoardRun(sensor, readings[sensor], result)

    def carry_on(self, results: Results) -> None:
        """Let each board start its next run with the files that it had when this one ended."""
        self._flash_by_sensor = {sensor: result["flash"] for sensor, result in results.items()}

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
        job["windows"] = [windows[0], windows[-1]]
        job["flash"] = self._flash_by_sensor.get(sensor, {})
        job["slot_means"] = True
        # With daily windows, most contacts are heartbeats. They matter only if something is wrong.
        job["skips_heartbeats"] = self._may_skip_heartbeats and not options.has_faults
        return job

    def forward_uplinks(self, results: Results) -> dict[str, float]:
        """Post the LoRaWAN frames that gateways heard to the service, as a network server would.

        If the service refuses a frame, the reason becomes the "failure" in that board's result.
        Return the most airtime, in seconds, and the most downlinks that any board used in a day.
        Wi-Fi boards have posted their bits themselves, so for them return {}.
        """
        if not self.options.airtime_plan:
            return {}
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

    # What became of the boards' work.

    def holds_decisions(self) -> bool:
        """Return whether the service has stored any decision."""
        return bool(self.client.get("/v1/windows?limit=1")["windows"])

    def holds_readings(self) -> bool:
        """Return whether the service has stored any readings."""
        return any(map(self.count_stored_readings, range(len(self.deployment.sites.ids))))

    def count_stored_readings(self, sensor: int, windows: Sequence[int] = ()) -> int:
        """Ask the service how many of a sensor's readings it holds, in these windows or in all."""
        query = {"sensor": self.deployment.sites.ids[sensor]}
        if windows:
            query |= {"from": str(windows[0]), "to": str(windows[-1] + 1)}
        text = self.client.request("GET", "/v1/readings.csv", params=query).text
        return sum(bool(row["value"]) for row in csv.DictReader(io.StringIO(text)))

    def delivery(self, windows: Sequence[int], results: Results) -> Delivery:
        """Return the bits that the boards decided in these windows, and those that are stored."""
        return Delivery(self._queued_bits(windows, results), self._stored_bits(windows))

    def _queued_bits(self, windows: Sequence[int], results: Results) -> Array:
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

    def fault_counts(self, results_by_sensor: Results) -> dict[str, Any]:
        """Count the faults that struck the fleet, and give the first error of any board's link."""
        results = results_by_sensor.values()
        return {
            # The decisions that were dropped from full outboxes.
            "dropped": sum(result["dropped"] for result in results),
            # A result's "cuts" counts the board's power cuts, by what the firmware was doing.
            "reboots": sum(sum(result["cuts"].values()) for result in results),
            "dead": int(self._is_dead[list(results_by_sensor)].sum()),
            "failure": next((result["failure"] for result in results if result["failure"]), None),
        }


def _recording_tables(deployment: Deployment, sensor: int) -> SimpleNamespace:
    """Return the tables that `flash` gives a sensor's board while there is no model."""
    profile = deployment.sites.profiles[sensor]
    return SamplingRecord.of_profile(deployment.config, profile).recording_tables()
