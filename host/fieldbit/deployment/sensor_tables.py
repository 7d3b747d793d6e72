"""Which tables each sensor runs, and what a bit from any tables says of the field.

A record (TablesRecord) describes one build of one profile's tables, and `record.tables` is its
tables id. If `record.sites` is None, all the profile's boards have one threshold, and that id.

Otherwise each site has its own threshold, a whole number of steps from the profile's. Each step has
its own tables id: a site 2 steps above the record "000000a0" has the id "000000a2". So a board's
tables id gives both its record (`find_record`) and its steps (`record.step_of`).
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
    `field_thresholds` has, for each board, the value of `field.threshold` at the time when the
    board's tables were built. The default is the current value.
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

    # Make a group of channels for each record, and note the indices of the group's boards.
    # Both lists start with an empty entry, so that they can be joined even if there are no boards.
    groups = [Channels.empty(field)]
    boards_of_groups = [np.empty(0, int)]
    for record_id in dict.fromkeys(record_ids):
        members = np.flatnonzero(record_ids == record_id)
        record = records[record_id]
        groups.append(
            _channels_of_record(field, record, steps[members], sites[members], built_for[members])
        )
        boards_of_groups.append(members)
    original_order = np.argsort(np.concatenate(boards_of_groups))
    return Channels.join(groups)[original_order]


def _channels_of_record(
    field: FieldModel,
    record: TablesRecord,
    steps: np.ndarray,
    sites: Array,
    field_thresholds: Array,
) -> Channels:
    """Return the channels of boards whose tables all come from one build of one profile.

    `sites` has shape (boards, 2). `steps` has each board's steps. `field_thresholds` has, for each
    board, the value of `field.threshold` at the time when the board's tables were built.
    """
    if record.sites:  # a bit says whether the board's score passed the site's cut
        cuts = record.sites.cuts(steps)
        return Channels.of_scores(field, sites, record.sites.field, record.profile, cuts)
    # All the sites share one threshold, and a bit is a noisy copy of the state.
    p01, p11 = np.full(len(sites), record.p01), np.full(len(sites), record.p11)
    return Channels.of_states(field, sites, p01, p11, field_thresholds)


class SensorTables:
    """The tables that the latest build gives each of a deployment's sensors.

    `records` and `of_profile` have each profile's record and constants, by the profile's name.
    A sensor is given by its row in `sensors.csv`, from 0, and `ids` has each sensor's tables id.
    In a profile's constants, `ID` is the tables id, and `LEVELS` is packed 32-bit floats, of which
    the first is the detector's threshold.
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
        """The threshold of each sensor's detector, in the order of `sensors.csv`."""
        thresholds = np.empty(len(self.ids))
        for profile, record in self.records.items():
            sensors = self._deployment.sites.positions_with_profile(profile)
            if record.sites:  # each site has its own threshold
                steps = np.array([record.step_of(self.ids[sensor]) for sensor in sensors])
                thresholds[sensors] = record.sites.thresholds(steps)
            else:
                levels = np.frombuffer(self.of_profile[profile].LEVELS, _LEVEL_TYPE)
                thresholds[sensors] = levels[0]
        return thresholds

    def of_sensor(self, sensor: int) -> SimpleNamespace:
        """Return a copy of the profile's tables, with this sensor's threshold and tables id."""
        tables = self.of_profile[self._deployment.sites.profiles[sensor]]
        threshold_bytes = self.thresholds[[sensor]].astype(_LEVEL_TYPE).tobytes()
        levels = threshold_bytes + tables.LEVELS[len(threshold_bytes) :]  # replaces the first float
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
