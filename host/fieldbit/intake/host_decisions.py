"""Decides stored readings that have no bit, so that the pilot's windows get maps too."""

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from operator import attrgetter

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
        """Decide these stored windows, unless they have a bit. Return how many bits are new."""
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
        profile = config.profiles[sites.profiles[position]]
        record = sensor_tables.records[sites.profiles[position]]
        if record.tables not in versions.tables:  # built after the deployment was registered
            return
        tables = sensor_tables.of_sensor(position)
        detector = fieldbit_edge.load(tables)
        # The readings may have been taken in other slots than the detector has, so cut them again.
        series = series_of_readings(rows, versions.samplings, config.window)
        windows = cut_windows(
            {position: series},
            config.window,
            profile.kind,
            profile.samples,
            ReadSummary(),
            profile.slot_shares(),
        )
        row_by_window = {row.window: row for row in rows}
        for window, readings in zip(windows.window.tolist(), windows.readings, strict=True):
            bit = detector.decide(readings.tolist())
            if bit is not None and window in row_by_window:
                row = row_by_window[window]
                yield Decision(
                    window=window,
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
