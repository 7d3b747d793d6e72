"""`fieldbit simulate`: a fleet that runs the firmware and posts over HTTP, and what came of it."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.client.destination import Destination
from fieldbit.client.operator import Client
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
from fieldbit.simulation.network_server import busiest_day, forward
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest


@contextmanager
def scratch_service(folder: Path, port: int = 0, open_reads: bool = False) -> Iterator[str]:
    """A service whose store is thrown away, so that simulated bits never meet real ones."""
    from fieldbit.service.server import in_background
    from fieldbit.service.settings import Settings

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        # A virtual day passes in a moment, so limits in real time do not apply.
        settings = Settings(
            folder=folder, db=f"{scratch}/scratch.db", open_reads=open_reads, rate_limit=0
        )
        with in_background(settings, port) as url:
            yield url


def latest_finished(schedule: Schedule, count: int) -> list[int]:
    """The latest windows that are over and have active time, oldest first."""
    windows: list[int] = []
    for window in range(schedule.window_at() - 1, -1, -1):
        if len(schedule.slot_starts(window, 1)):
            windows.append(window)
        if len(windows) == count:
            break
    if not windows:
        raise UserError("No window has finished yet; move window.start in deployment.toml back.")
    return windows[::-1]


@dataclass(frozen=True, eq=False)
class _Life:
    """What one board was given, a row for each window, and what it told when its job was over."""

    sensor: int
    readings: Array
    told: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Bits:
    """Each is (windows, sensors), with NaN where there is no bit."""

    faultless: Array  # what boards without faults would have decided
    queued: Array  # what the boards did decide
    stored: Array  # what the service holds


class Simulation:
    def __init__(
        self,
        deployment: Deployment,
        manifest: Manifest,
        url: str,
        faults: Faults,
        runtime: str = "cpython",
        seed: int = 0,
        ca: Path | None = None,
        plan: AirtimePlan | None = None,
    ) -> None:
        """With a `plan`, the boards send over LoRaWAN."""
        self._plan = plan
        self.deployment, self.faults, self.runtime = deployment, faults, runtime
        self.destination = Destination.parse(url, ca)
        self.client = Client(url, credentials.token(deployment.folder), ca)
        self._keys = credentials.read_keys(deployment.folder)
        self._serial = read_offers(deployment.folder).serial
        # Apart, so that faults change nothing of the fields and readings.
        self._rng, self._fault_rng = np.random.default_rng(seed).spawn(2)
        self._tables = SensorTables(deployment, manifest)
        self._fields = fields = SimulatedFields(deployment, self._tables.channels(), self._rng)
        self._predictor = Fusion(fields.channels).at(fields.cells)
        count = len(fields.sites.ids)
        self._dead = self._fault_rng.permutation(count) < round(faults.dead * count)

    def holds_decisions(self) -> bool:
        return bool(self.client.get("/v1/windows?limit=1")["windows"])

    def map_file(self, window: int | str, kind: str) -> bytes:
        """The service's map of a window, or of the "latest"."""
        return self.client.request("GET", f"/v1/windows/{window}/field.{kind}").content

    def run(self, windows: Sequence[int], report: ReportProgress) -> dict[str, Any]:
        """Live through the windows, and compare what the service holds with a faultless fleet."""
        truth = self._fields.draw(len(windows))
        states = truth.at_sites >= self._fields.field.threshold
        faultless, told = self._run_boards(windows, truth, report)
        on_air = self._forward(told) if self._plan else {}
        bits = _Bits(faultless, self._queued(windows, told), self._stored(windows))
        return {
            "windows": list(windows),
            "sensors": len(self.deployment.sites.ids),
            **_delivery(bits),
            **on_air,
            **self._troubles(list(told.values())),
            **self._errors(bits, states, truth),
        }

    def _forward(self, told: dict[int, dict[str, Any]]) -> dict[str, float]:
        """Posts what the gateways heard. Returns the most that any board spent in a day."""
        airtime = downlinks = 0.0
        names = [self.deployment.sites.ids[sensor] for sensor in told]
        with ThreadPoolExecutor(8) as pool:
            heard = [own["air"][0] for own in told.values()]
            refusals = list(pool.map(partial(forward, self.client), names, heard))
        for own, refusal in zip(told.values(), refusals, strict=True):
            _, on_air, answers = own["air"]
            own["failure"] = refusal or own["failure"]
            times, lengths = [one[0] for one in on_air], [one[1] / 1000 for one in on_air]
            airtime = max(airtime, busiest_day(times, lengths))
            downlinks = max(downlinks, busiest_day(answers, [1] * len(answers)))
        return {"airtime": round(airtime, 3), "downlinks": int(downlinks)}

    def _run_boards(
        self, windows: Sequence[int], truth: Truth, report: ReportProgress
    ) -> tuple[Array, dict[int, dict[str, Any]]]:
        """The faultless bits, and what each sensor's board told."""
        faultless, told = np.empty(truth.at_sites.shape), {}
        for name in self.deployment.config.profiles:
            for life in self._live(name, windows, truth):
                detector = fieldbit_edge.load(self._tables.of_sensor(life.sensor))
                decided = [detector.decide(row) for row in life.readings.tolist()]
                faultless[:, life.sensor] = np.array(decided, float)
                told[life.sensor] = life.told
                report("Running boards", len(told) / len(self.deployment.sites.ids))
        return faultless, told

    def _live(self, name: str, windows: Sequence[int], truth: Truth) -> Iterator[_Life]:
        """For each sensor of one profile."""
        config, sensors = self.deployment.config, self.deployment.sites.of_profile(name)
        profile, source = config.profiles[name], SampleWindows(config, self._tables, name)
        live = boards.runner(self.runtime)
        times = boards.read_times(config.window, windows, profile.samples, profile.slot_shares())
        with ThreadPoolExecutor(min(8, 2 * (os.cpu_count() or 1))) as pool:
            for group in np.array_split(sensors, 1 + len(sensors) // 64):
                cuts = self._fields.channels.cut[group, None]
                taken = source.for_scores(truth.behind_bits[:, group].T, cuts, self._rng)
                readings = dict(zip(group.tolist(), taken, strict=True))
                jobs = [self._job(sensor, own, windows, times) for sensor, own in readings.items()]
                lives = pool.map(live, jobs, map(self._tables.of_sensor, readings))
                for sensor, told in zip(readings, lives, strict=True):
                    yield _Life(sensor, readings[sensor], told)

    def _job(
        self, sensor: int, readings: Array, windows: Sequence[int], times: np.ndarray
    ) -> boards.Job:
        name, schedule = self.deployment.sites.ids[sensor], self.deployment.config.window
        settings = board_settings(
            self.deployment, name, self._keys, self.destination, BoardOptions(), self._serial
        )
        if self._plan:
            own = link_settings(self._plan, Device(), battery=False)
            settings = common_settings(self.deployment, name, BoardOptions()) | own
        if self._dead[sensor]:
            readings = np.full_like(readings, np.nan)
        job = boards.make_job(
            schedule, windows, times, readings, settings, self.faults, self._fault_rng
        )
        return job | {"windows": [windows[0], windows[-1]]}

    def _queued(self, windows: Sequence[int], told: dict[int, dict[str, Any]]) -> Array:
        bits = np.full((len(windows), len(self.deployment.sites.ids)), np.nan)
        row = {window: position for position, window in enumerate(windows)}
        for sensor, own in told.items():
            for window, bit in own["queued"]:
                if window in row:
                    bits[row[window], sensor] = bit
        return bits

    def _stored(self, windows: Sequence[int]) -> Array:
        sites = self.deployment.sites
        bits = np.full((len(windows), len(sites.ids)), np.nan)
        for row, window in enumerate(windows):
            for decision in self.client.get(f"/v1/windows/{window}/decisions")["decisions"]:
                if decision["sensor"] in sites.index:
                    bits[row, sites.index[decision["sensor"]]] = decision["bit"]
        return bits

    def _troubles(self, told: list[dict[str, Any]]) -> dict[str, Any]:
        return {
            "dropped": sum(own["dropped"] for own in told),
            "reboots": sum(sum(own["cuts"].values()) for own in told),
            "dead": int(self._dead.sum()),
            "failure": next((own["failure"] for own in told if own["failure"]), None),
        }

    def _errors(self, bits: _Bits, states: np.ndarray, truth: Truth) -> dict[str, float]:
        decided, wrong = ~np.isnan(bits.queued), bits.queued == ~states
        delivered = np.where(bits.queued == bits.stored, bits.queued, np.nan)
        return {
            "wrong_bits": float(wrong.sum() / max(decided.sum(), 1)),
            "map_error": self._map_error(delivered, truth),
            "map_error_without_faults": self._map_error(bits.faultless, truth),
        }

    def _map_error(self, bits: Array, truth: Truth) -> float:
        """The share of cells in the wrong state, over all windows."""
        errors = []
        for row, latent in zip(bits, truth.on_grid, strict=True):
            mse, *_ = self._fields.score(self._predictor.estimate(row).state, latent)
            errors.append(mse)
        return float(np.mean(errors))


def _delivery(bits: _Bits) -> dict[str, int]:
    decided = ~np.isnan(bits.queued)
    return {
        "decided": int(decided.sum()),
        "undecided": int((~decided).sum()),
        "delivered": int((bits.queued == bits.stored).sum()),
        "conflicting": int((bits.queued == 1 - bits.stored).sum()),
        "undelivered": int((decided & np.isnan(bits.stored)).sum()),
    }
