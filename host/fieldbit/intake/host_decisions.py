"""Decides stored readings that have no bit, so that the pilot's windows get maps too."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import attrgetter

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.logs.stored import series_of_readings
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import cut_windows
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.readings import UNDECIDED, WindowReadings
from fieldbit.store.versions import ModelVersions, model_id
from fieldbit_codegen.build import current_manifest
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.samplings import SamplingRecord

_WINDOWS_PER_COMMIT = 1000


class HostDecider:
    """Runs the boards' own detector on stored readings, with the tables of the latest build.

    It does nothing while the deployment has no model, or its build is out of date. The deployment
    must have been registered in the store since that build.
    """

    def __init__(self, store: Store, deployment: Deployment) -> None:
        self._store = store
        self._deployment = deployment
        config = deployment.config
        manifest = current_manifest(deployment.folder, config) if config.has_model else None
        self._tables = SensorTables(deployment, manifest) if manifest else None

    def decide_all(self) -> int:
        """Decide every stored window that has readings and no bit. Return how many bits are new."""
        return sum(self.decide_in_steps())

    def decide_in_steps(self) -> Iterator[int]:
        """Do the work of `decide_all` a part at a time, and yield each part's count of new bits."""
        if self._tables is None:
            return
        undecided = self._store.readings.history(UNDECIDED)
        while rows := list(islice(undecided, _WINDOWS_PER_COMMIT)):
            yield self.decide(rows)

    def decide(self, rows: Iterable[WindowReadings]) -> int:
        """Decide these stored windows, store the bits of those that had none, and count them."""
        if self._tables is None:
            return 0
        versions = self._store.model_versions()
        decisions: list[Decision] = []
        for sensor, sensor_rows in groupby(sorted(rows), attrgetter("sensor")):
            if sensor in self._deployment.sites.index:
                decisions += self._decide_sensor(self._tables, versions, list(sensor_rows))
        return self._store.add_by_host(decisions) if decisions else 0

    def _decide_sensor(
        self, sensor_tables: SensorTables, versions: ModelVersions, rows: list[WindowReadings]
    ) -> Iterator[Decision]:
        """Yield a decision for each of one sensor's windows, unless its board would abstain."""
        config, sites = self._deployment.config, self._deployment.sites
        position = sites.index[rows[0].sensor]
        record = sensor_tables.records[sites.profiles[position]]
        if record.tables not in versions.tables:  # built after the deployment was registered
            return
        tables = sensor_tables.of_sensor(position)
        detector = fieldbit_edge.load(tables)
        sampling = SamplingRecord.of_profile(config, sites.profiles[position])
        for row in rows:
            readings = _in_slots_of(sampling, row, versions, config.window)
            bit = detector.decide(readings.tolist())
            if bit is not None:
                yield Decision(
                    window=row.window,
                    sensor=row.sensor,
                    bit=bit,
                    tables=tables.ID,
                    x=row.x,
                    y=row.y,
                    model=model_id(config.field),
                    received=row.received,
                    threshold=versions.built_for(record),
                    by_host=True,
                )


def _in_slots_of(
    sampling: SamplingRecord, row: WindowReadings, versions: ModelVersions, schedule: Schedule
) -> Array:
    """Return a window's readings as a board with this sampling would have taken them."""
    if row.sampling == sampling.id:
        return row.values
    series = series_of_readings([row], versions.samplings, schedule)
    shares = np.array(sampling.shares) if sampling.shares else None
    cut = cut_windows({0: series}, schedule, sampling.kind, sampling.samples, ReadSummary(), shares)
    readings = cut.readings[cut.window == row.window]
    return readings[0] if len(readings) else np.full(sampling.samples, np.nan)
