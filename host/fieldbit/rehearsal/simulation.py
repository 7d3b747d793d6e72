"""`fieldbit simulate`: a fleet that runs the firmware and posts over HTTP, and what came of it."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.client.destination import Destination
from fieldbit.client.operator import Client
from fieldbit.deployment import credentials
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.rates import sensor_rates
from fieldbit.flashing.settings import BoardOptions, board_settings
from fieldbit.fusion.sblue import SBlue
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit.rehearsal import boards
from fieldbit.rehearsal.boards import Faults
from fieldbit_codegen.build import Report, load_tables
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import simulate_states
from fieldbit_codegen.output.manifest import Manifest


@contextmanager
def scratch_service(folder: Path, port: int = 0, open_reads: bool = False) -> Iterator[str]:
    """A service whose store is thrown away, so that simulated bits never meet real ones."""
    from fieldbit.service.running import in_background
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
    ) -> None:
        self.deployment, self.faults, self.runtime = deployment, faults, runtime
        self.destination = Destination.parse(url, ca)
        self.client = Client(url, credentials.token(deployment.folder), ca)
        self._keys = credentials.read_keys(deployment.folder)
        # Apart, so that faults change nothing of the fields and readings.
        self._rng, self._fault_rng = np.random.default_rng(seed).spawn(2)
        self._fields = fields = SimulatedFields(deployment, self._rng)
        self._predictor = SBlue(
            fields.field, fields.sites.xy, *sensor_rates(fields.sites, manifest)
        ).at(fields.cells)
        count = len(fields.sites.ids)
        self._dead = self._fault_rng.permutation(count) < round(faults.dead * count)

    def holds_decisions(self) -> bool:
        return bool(self.client.get("/v1/windows?limit=1")["windows"])

    def run(self, windows: Sequence[int], report: Report) -> dict[str, Any]:
        """Live through the windows, and compare what the service holds with a faultless fleet."""
        config, sites, fields = self.deployment.config, self.deployment.sites, self._fields
        truth = fields.draw(len(windows))
        states = truth.at_sites >= config.field.threshold
        faultless, results = np.empty(states.shape), {}
        for name in config.profiles:
            detector = fieldbit_edge.load(load_tables(self.deployment.folder, name))
            for sensor, readings, result in self._live(name, windows, states):
                faultless[:, sensor] = np.array(
                    [detector.decide(row) for row in readings.tolist()], float
                )
                results[sensor] = result
                report("Running boards", len(results) / len(sites.ids))

        queued, stored = np.full((2, *states.shape), np.nan)
        row = {window: position for position, window in enumerate(windows)}
        for sensor, result in results.items():
            for window, bit in result["queued"]:
                if window in row:
                    queued[row[window], sensor] = bit
        for window in windows:
            for decision in self.client.get(f"/v1/windows/{window}/decisions")["decisions"]:
                if decision["sensor"] in sites.index:
                    stored[row[window], sites.index[decision["sensor"]]] = decision["bit"]
        decided, delivered = ~np.isnan(queued), queued == stored

        def map_error(bits: Array) -> float:
            maps = (self._predictor.estimate(one).state for one in bits)
            return float(
                np.mean([fields.score(*pair)[0] for pair in zip(maps, truth.on_grid, strict=True)])
            )

        return {
            "windows": list(windows),
            "sensors": len(sites.ids),
            "decided": int(decided.sum()),
            "undecided": int((~decided).sum()),
            "delivered": int(delivered.sum()),
            "conflicting": int((queued == 1 - stored).sum()),
            "undelivered": int((decided & np.isnan(stored)).sum()),
            "dropped": sum(result["dropped"] for result in results.values()),
            "reboots": sum(sum(result["cuts"].values()) for result in results.values()),
            "dead": int(self._dead.sum()),
            "failure": next((r["failure"] for r in results.values() if r["failure"]), None),
            "wrong_bits": float((queued == ~states).sum() / max(decided.sum(), 1)),
            "map_error": map_error(np.where(delivered, queued, np.nan)),
            "map_error_without_faults": map_error(faultless),
        }

    def _live(
        self, name: str, windows: Sequence[int], states: np.ndarray
    ) -> Iterator[tuple[int, Array, dict[str, Any]]]:
        """(sensor, its readings, its board's result) for each sensor of one profile."""
        deployment, config = self.deployment, self.deployment.config
        profile, sensors = config.profiles[name], deployment.sites.of_profile(name)
        live = boards.runner(deployment.folder, name, self.runtime)
        times = boards.read_times(config.window, windows, profile.samples)
        with ThreadPoolExecutor(min(8, 2 * (os.cpu_count() or 1))) as pool:
            for group in np.array_split(sensors, 1 + len(sensors) // 64):
                values = simulate_states(config.signal, profile, states[:, group].T, self._rng)
                readings, jobs = profile.to_readings(values), []
                for sensor, own in zip(group, readings, strict=True):
                    settings = board_settings(
                        deployment,
                        deployment.sites.ids[sensor],
                        self._keys,
                        self.destination,
                        BoardOptions(),
                    )
                    seen = own * np.nan if self._dead[sensor] else own
                    jobs.append(
                        boards.make_job(
                            config.window,
                            windows,
                            times,
                            seen,
                            settings,
                            self.faults,
                            self._fault_rng,
                        )
                    )
                yield from zip(group.tolist(), readings, pool.map(live, jobs), strict=True)
