"""Keeps a snapshot of the deployment up to date with its folder, so edits need no restart.

A "stamp" is a value that changes whenever one of the watched files does. A "record" (TablesRecord)
describes one build of one profile. If the detector's threshold depends on the site, each threshold
has a tables id of its own, and all these ids belong to the one record.
"""

import asyncio
import logging
import os
import time
from dataclasses import dataclass
from pathlib import Path

from fieldbit.deployment import alert_rules
from fieldbit.deployment.folder import Deployment, load
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state.ota_offers import Offers, offers_path, read_offers
from fieldbit.intake.host_decisions import HostDecider
from fieldbit.intake.store import register_deployment
from fieldbit.service.reload.catch_up import CatchUp
from fieldbit.service.reload.file_changes import Stamp, WatchedFiles, stamp_of
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store
from fieldbit.store.versions import ModelVersions, model_id
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.output import registry, samplings
from fieldbit_codegen.output.manifest import manifest_path, read_manifest
from fieldbit_codegen.output.registry import TablesRecord
from fieldbit_codegen.output.samplings import SamplingRecord

log = logging.getLogger("fieldbit")
_RETRY_SECONDS = 60  # between attempts to read a deployment that could not be loaded


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The deployment as the service last read it, with the look-ups that requests need."""

    deployment: Deployment
    model_id: str  # the id of the deployment's field model, or "" if it has none
    versions: ModelVersions  # every model, record and sampling that the store has
    host_decider: HostDecider  # for readings that come with no bit
    record_by_tables_id: dict[str, TablesRecord]  # every record that the store has
    field_threshold_by_tables_id: dict[str, float | None]  # as it was when the tables were built
    # By sensor: the tables id to assume for a decision that gives none. It is None if the profile
    # has had several tables, and missing if the profile has never been built on this schedule.
    default_tables_id_by_sensor: dict[str, str | None]
    newest_tables_id_by_profile: dict[str, str]  # from the latest build
    offers: Offers
    alerts: alert_rules.AlertRules

    def is_from_latest_build(self, tables_id: str, profile: str) -> bool:
        """Return whether a tables id belongs to the profile's latest build.

        If the profile has no build, return True for any id.
        """
        newest_id = self.newest_tables_id_by_profile.get(profile, "")
        record = self.record_by_tables_id.get(newest_id)
        # `step_of` returns None for an id that does not belong to the record.
        return record is None or record.step_of(tables_id) is not None

    def recording_sampling(self, tables_id: str) -> SamplingRecord | None:
        """Return the sampling of recording tables, or None for the id of any other tables."""
        sampling = self.versions.samplings.get(tables_id)
        return sampling if sampling and sampling.id == tables_id else None


def read_snapshot(folder: Path, store: Store) -> Snapshot:
    """Read the deployment, register its model, tables and sensors in the store, and return it.

    Raise UserError if the deployment has a mistake, or does not fit the stored decisions.
    """
    deployment = load(folder)
    config = deployment.config
    if not config.has_model and store.latest_window() is not None:
        raise UserError(
            f"{folder / FILE_NAME} has no model, but the store holds bits to map. Put the model "
            "back, or start a new store with --db."
        )
    manifest = read_manifest(folder) if config.has_model else None  # of the latest build, if any
    offers = read_offers(folder)
    rules = alert_rules.read_rules(deployment)

    register_deployment(store, deployment)
    versions = store.model_versions()  # has the records of all builds so far, by tables id
    builds = manifest.profiles if manifest else {}
    newest_ids = {profile: build.tables for profile, build in builds.items()}
    return Snapshot(
        deployment=deployment,
        model_id=model_id(config.field) if config.has_model else "",
        versions=versions,
        host_decider=HostDecider(store, deployment),
        record_by_tables_id=versions.tables,
        field_threshold_by_tables_id={
            tables_id: versions.built_for(record) for tables_id, record in versions.tables.items()
        },
        default_tables_id_by_sensor=_default_tables_ids(deployment, versions.tables, newest_ids),
        newest_tables_id_by_profile=newest_ids,
        offers=offers,
        alerts=rules,
    )


def _default_tables_ids(
    deployment: Deployment,
    record_by_tables_id: dict[str, TablesRecord],
    newest_id_by_profile: dict[str, str],
) -> dict[str, str | None]:
    """Return, by sensor, the tables id to assume for a decision that is posted without one.

    The id is None if the sensor's profile has had builds that differ, because the decision could
    then be from any of them. A sensor is left out if its profile has never been built on the
    present schedule.
    """
    sites = deployment.sites
    schedule_key = deployment.config.window.key
    defaults: dict[str, str | None] = {}
    for profile in deployment.config.profile_settings:
        records = [
            record
            for record in record_by_tables_id.values()
            if record.profile == profile and record.schedule == schedule_key
        ]
        indices = sites.positions_with_profile(profile)  # in sensors.csv
        sensors = [sites.ids[index] for index in indices]
        # Builds count as one variant if they have the same detector (`test`), the same p01 and p11,
        # and the same cuts for the sites. The field's threshold may differ between them.
        variants = {(record.test, record.p01, record.p11, record.sites) for record in records}
        if len(variants) == 1:
            newest_id = newest_id_by_profile.get(profile)
            newest = [record for record in records if record.tables == newest_id]
            record = newest[0] if newest else records[0]  # any will do, but prefer the newest
            tables_ids = record.ids_at(sites.xy[indices])  # one for each sensor's site
            defaults.update(zip(sensors, tables_ids, strict=True))
        elif len(variants) > 1:
            defaults.update(dict.fromkeys(sensors, None))
    return defaults


class DeploymentReloader:
    """Reads the deployment again when a request finds that its files have changed.

    `snapshot` is the last version of the deployment that could be loaded. If the version that is
    now in the folder cannot be loaded, `load_error` says why, and the load is tried again at
    `_retry_at`. Otherwise `load_error` is None. `_files` are the watched files: the `_fixed_paths`
    that every deployment has, and the files that deployment.toml names.
    """

    def __init__(self, folder: Path, store: Store) -> None:
        self._folder = folder
        self._store = store
        names = (FILE_NAME, SENSORS_FILE, registry.FOLDER, "findings", alert_rules.FILE_NAME)
        self._fixed_paths = [manifest_path(folder), offers_path(folder), folder / samplings.FOLDER]
        self._fixed_paths += [folder / name for name in names]
        self._stamp_at_last_load = stamp_of(self._fixed_paths)
        self.catch_up = CatchUp()
        self._switch_to(read_snapshot(folder, store))
        self._reload_lock = asyncio.Lock()
        self._retry_at = 0.0  # on the monotonic clock

    async def current(self) -> Snapshot:
        """Return the snapshot, after reloading it if it is out of date.

        Raise StoreUnavailable if a reload is due and the store fails.
        """
        if self._is_outdated(self._files.stamp()):
            async with self._reload_lock:
                stamp = self._files.stamp()
                if self._is_outdated(stamp):  # another request may have reloaded it meanwhile
                    await asyncio.to_thread(self._reload)
                    self._stamp_at_last_load = stamp
        return self.snapshot

    def _is_outdated(self, stamp: Stamp) -> bool:
        """Return whether the files have changed, or it is time to retry a load that failed."""
        if stamp != self._stamp_at_last_load:
            return True
        # The load may have failed for lack of a file that is not watched, so it is retried.
        return self.load_error is not None and time.monotonic() > self._retry_at

    def _reload(self) -> None:
        """Load the deployment from its folder. If it has a mistake, keep the old snapshot."""
        try:
            self._switch_to(read_snapshot(self._folder, self._store))
            log.info("Reloaded the deployment.")
        except StoreUnavailable:
            raise  # the deployment is not at fault, so let the next request try again
        except Exception as error:
            self._record_load_error(error)

    def _switch_to(self, snapshot: Snapshot) -> None:
        """Serve this snapshot from now on, and also watch the files that its deployment.toml names.

        If this adds a watched file, the stamp changes, and the next request reloads the deployment
        once more. Stored readings that have no bit are decided with the snapshot's model.
        """
        self._files = WatchedFiles([*self._fixed_paths, *snapshot.deployment.named_files])
        self.snapshot = snapshot
        self.load_error: str | None = None
        self.catch_up.start(snapshot.host_decider)

    def _record_load_error(self, error: Exception) -> None:
        """Set `load_error`, log it unless it is unchanged, and set the time of the next attempt."""
        # /v1/status may be public, so the text names neither the database nor the folder.
        cause = str(error).replace(self._store.database.name, "the store")
        cause = cause.replace(f"{self._folder}{os.sep}", "")
        load_error = f"An edit was refused, so the deployment is served as it was before. {cause}"
        if load_error != self.load_error:
            is_expected = isinstance(error, UserError | OSError)
            log.error("%s", load_error, exc_info=not is_expected)
        self.load_error = load_error
        self._retry_at = time.monotonic() + _RETRY_SECONDS
