"""Which tables each sensor runs, and what a bit from any tables says of the field."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.fusion.channels import Channels
from fieldbit_codegen.build import load_tables
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.output.manifest import Manifest
from fieldbit_codegen.output.registry import TablesRecord, find_record, read_record


def channels_of(
    field: FieldModel,
    records: Mapping[str, TablesRecord],
    tables: Sequence[str],
    sites: Array,
    thresholds: Sequence[float] | None = None,
) -> Channels:
    """For boards at `sites`, each with the tables of that id. `records` are by their own ids.

    `thresholds` are those that the tables were built for, if not all the field's.
    """
    levels = np.full(len(sites), field.threshold) if thresholds is None else np.array(thresholds)
    rows_by_id: dict[str, list[int]] = {}
    for row, name in enumerate(tables):
        rows_by_id.setdefault(name, []).append(row)
    owner, steps = np.empty(len(tables), object), np.zeros(len(tables), int)
    for name, own in rows_by_id.items():
        record = find_record(records, name)
        assert record, "tables are checked before their bits are stored"
        owner[own], steps[own] = record.tables, record.step_of(name)

    # The empty group keeps this from being no group at all.
    groups, order = [Channels.of_references(field, sites[:0])], [np.empty(0, int)]
    for name in dict.fromkeys(owner):
        rows = np.flatnonzero(owner == name)
        groups.append(_channels(field, records[name], steps[rows], sites[rows], levels[rows]))
        order.append(rows)
    return Channels.join(groups)[np.argsort(np.concatenate(order))]


def _channels(
    field: FieldModel, record: TablesRecord, steps: np.ndarray, xy: Array, levels: Array
) -> Channels:
    if record.sites:
        fitted, cuts = record.sites.field, record.sites.cuts(steps)
        return Channels.of_scores(field, xy, fitted, record.profile, cuts)
    p01, p11 = np.full(len(xy), record.p01), np.full(len(xy), record.p11)
    return Channels.of_states(field, xy, p01, p11, levels)


class SensorTables:
    """The tables that the latest build gives each of a deployment's sensors."""

    def __init__(self, deployment: Deployment, manifest: Manifest) -> None:
        self._deployment, profiles = deployment, manifest.profiles
        self.records = {n: read_record(deployment.folder, b.tables) for n, b in profiles.items()}
        self.of_profile = {name: load_tables(deployment.folder, name) for name in profiles}

    @cached_property
    def ids(self) -> list[str]:
        sites = self._deployment.sites
        ids = np.empty(len(sites.ids), object)
        for name, record in self.records.items():
            sensors = sites.of_profile(name)
            ids[sensors] = record.ids_at(sites.xy[sensors])
        return ids.tolist()

    @cached_property
    def thresholds(self) -> Array:
        thresholds = np.empty(len(self.ids))
        for name, record in self.records.items():
            sensors = self._deployment.sites.of_profile(name)
            thresholds[sensors] = np.frombuffer(self.of_profile[name].LEVELS, "<f4")[0]
            if record.sites:
                steps = np.array([record.step_of(self.ids[sensor]) for sensor in sensors])
                thresholds[sensors] = record.sites.thresholds(steps)
        return thresholds

    def of_sensor(self, sensor: int) -> SimpleNamespace:
        """Its profile's tables, with its site's threshold if it has one."""
        tables = self.of_profile[self._deployment.sites.profiles[sensor]]
        levels = self.thresholds[[sensor]].astype("<f4").tobytes() + tables.LEVELS[4:]
        return SimpleNamespace(**vars(tables) | {"ID": self.ids[sensor], "LEVELS": levels})

    def channels(self) -> Channels:
        records = {record.tables: record for record in self.records.values()}
        deployment = self._deployment
        return channels_of(deployment.config.field, records, self.ids, deployment.sites.xy)

    def channels_at(self, profile: str, points: Array) -> Channels:
        """Of boards that might be added."""
        record, field = self.records[profile], self._deployment.config.field
        return channels_of(field, {record.tables: record}, record.ids_at(points), points)
