"""Which tables each sensor runs, and what a bit from any tables says of the field.

A record (TablesRecord) describes one build of one profile's tables, and `record.tables` is its
tables id. If `record.sites` is set, each site has its own threshold, which is a whole number of
"steps" from the average threshold. A board's tables id is then the record's id plus its steps.
"""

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

# The tables' LEVELS are floats of this type, and the detector's threshold is the first.
_LEVEL_TYPE = np.dtype("<f4")


def channels_of(
    field: FieldModel,
    records: Mapping[str, TablesRecord],
    tables_ids: Sequence[str],
    sites: Array,
    field_thresholds: Sequence[float] | None = None,
) -> Channels:
    """Return a channel for each board, given the id of the tables that the board runs.

    `sites` has shape (boards, 2). `records` has the record of every build, by its tables id.
    `field_thresholds` has the field's threshold that each board's tables were built for. By
    default that is the current `field.threshold`.
    """
    count = len(tables_ids)
    if field_thresholds is None:
        field_thresholds = [field.threshold] * count
    built_for = np.array(field_thresholds)

    # Find each board's record and steps. Each distinct tables id is looked up only once.
    boards_by_id: dict[str, list[int]] = {}
    for board, tables_id in enumerate(tables_ids):
        boards_by_id.setdefault(tables_id, []).append(board)
    record_ids = np.empty(count, object)
    steps = np.zeros(count, int)
    for tables_id, boards in boards_by_id.items():
        record = find_record(records, tables_id)
        assert record, "tables are checked before their bits are stored"
        record_ids[boards] = record.tables
        steps[boards] = record.step_of(tables_id)

    # Make a group of channels for each record. `members` has the boards' indices for each group.
    # Both lists start with an empty entry, so that they can be joined even if there are no boards.
    groups = [Channels.empty(field)]
    members = [np.empty(0, int)]
    for record_id in dict.fromkeys(record_ids):
        rows = np.flatnonzero(record_ids == record_id)
        record = records[record_id]
        groups.append(_channels_of_record(field, record, steps[rows], sites[rows], built_for[rows]))
        members.append(rows)
    original_order = np.argsort(np.concatenate(members))
    return Channels.join(groups)[original_order]


def _channels_of_record(
    field: FieldModel, record: TablesRecord, steps: np.ndarray, sites: Array, built_for: Array
) -> Channels:
    """Return the channels of boards whose tables all come from one build of one profile.

    `sites` has shape (boards, 2). For each board, `steps` gives its site's threshold, and
    `built_for` the field's threshold that its tables were built for. With a threshold for each
    site, a bit says that a score passed its cut. Otherwise a bit is a noisy copy of the state.
    """
    if record.sites:
        cuts = record.sites.cuts(steps)
        return Channels.of_scores(field, sites, record.sites.field, record.profile, cuts)
    p01, p11 = np.full(len(sites), record.p01), np.full(len(sites), record.p11)
    return Channels.of_states(field, sites, p01, p11, built_for)


class SensorTables:
    """The tables that the latest build gives each of a deployment's sensors.

    `records` and `of_profile` have each profile's record and constants, by the profile's name.
    A sensor is given by its row in `sensors.csv`, from 0. In a profile's constants, `ID` is the
    tables id, and `LEVELS` is packed 32-bit floats, of which the first is the detector's threshold.
    """

    def __init__(self, deployment: Deployment, manifest: Manifest) -> None:
        self._deployment = deployment
        self.records = {
            profile: read_record(deployment.folder, built.tables)
            for profile, built in manifest.profiles.items()
        }
        self.of_profile = {
            profile: load_tables(deployment.folder, profile) for profile in manifest.profiles
        }

    @cached_property
    def ids(self) -> list[str]:
        """Each sensor's tables id."""
        sites = self._deployment.sites
        ids = np.empty(len(sites.ids), object)
        for profile, record in self.records.items():
            sensors = sites.positions_with_profile(profile)
            ids[sensors] = record.ids_at(sites.xy[sensors])
        return ids.tolist()

    @cached_property
    def thresholds(self) -> Array:
        """Each sensor's threshold on its statistic: its site's, or else its profile's."""
        thresholds = np.empty(len(self.ids))
        for profile, record in self.records.items():
            sensors = self._deployment.sites.positions_with_profile(profile)
            if record.sites:
                steps = np.array([record.step_of(self.ids[sensor]) for sensor in sensors])
                thresholds[sensors] = record.sites.thresholds(steps)
            else:
                thresholds[sensors] = np.frombuffer(self.of_profile[profile].LEVELS, _LEVEL_TYPE)[0]
        return thresholds

    def of_sensor(self, sensor: int) -> SimpleNamespace:
        """Return the tables for a sensor's board: its profile's, with its own threshold and id."""
        tables = self.of_profile[self._deployment.sites.profiles[sensor]]
        threshold = self.thresholds[[sensor]].astype(_LEVEL_TYPE).tobytes()
        levels = threshold + tables.LEVELS[len(threshold) :]
        return SimpleNamespace(**vars(tables) | {"ID": self.ids[sensor], "LEVELS": levels})

    def channels(self) -> Channels:
        """Return a channel for each sensor."""
        records = {record.tables: record for record in self.records.values()}
        deployment = self._deployment
        return channels_of(deployment.config.field, records, self.ids, deployment.sites.xy)

    def channels_at(self, profile: str, points: Array) -> Channels:
        """Return the channels that new boards of a profile would have at (n, 2) points."""
        record, field = self.records[profile], self._deployment.config.field
        return channels_of(field, {record.tables: record}, record.ids_at(points), points)
