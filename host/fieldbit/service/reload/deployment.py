"""Keeps a snapshot of the deployment up to date with its folder, so edits need no restart.

A "stamp" is a value that changes whenever one of the watched files does. A TablesRecord describes
one build of one profile. A build whose threshold depends on the site has several tables ids, which
share one record.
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
from fieldbit.service.reload.file_changes import Stamp, WatchedFiles, stamp_of
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store
from fieldbit.store.versions import model_id
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.output import registry
from fieldbit_codegen.output.manifest import manifest_path, read_manifest
from fieldbit_codegen.output.registry import TablesRecord

log = logging.getLogger("fieldbit")
_RETRY_SECONDS = 60  # between attempts to read a deployment that could not be loaded


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The deployment as the service last read it, with the look-ups that requests need."""

    deployment: Deployment
    model_id: str  # the id of the deployment's field model
    tables: dict[str, TablesRecord]  # every record that the store has, by tables id
    built_for: dict[str, float | None]  # by tables id: the field's threshold at their build
    # By sensor: the tables id to assume for a decision that gives none. It is None if the profile
    # has had several tables, and missing if the profile has never been built on this schedule.
    default_tables: dict[str, str | None]
    newest_tables: dict[str, str]  # the tables id of the latest build, by profile
    offers: Offers
    alerts: alert_rules.AlertRules

    def is_newest(self, tables: str, profile: str) -> bool:
        """Return whether the tables id `tables` is one of the ids of the profile's latest build.

        If the profile has no build, any id counts as the newest.
        """
        record = self.tables.get(self.newest_tables.get(profile, ""))
        # `step_of` returns None for an id that does not belong to the record.
        return record is None or record.step_of(tables) is not None


def read_snapshot(folder: Path, store: Store) -> Snapshot:
    """Read the deployment, register its model, tables and sensors in the store, and return it.

    Raise UserError if it has a mistake, or does not fit the stored decisions.
    """
    deployment = load(folder)
    config = deployment.config
    manifest = read_manifest(folder)
    offers = read_offers(folder)
    rules = alert_rules.read_rules(deployment)

    store.database.check_encodable("".join(deployment.sites.ids) + config.name)
    store.register_versions(config, registry.read_registry(folder).values())
    store.metadata.register_sensors(deployment.sites.ids)
    store.metadata.put("name", config.name)

    versions = store.model_versions()
    builds = manifest.profiles if manifest else {}
    newest_tables = {profile: build.tables for profile, build in builds.items()}
    return Snapshot(
        deployment=deployment,
        model_id=model_id(config.field),
        tables=versions.tables,
        built_for={key: versions.built_for(record) for key, record in versions.tables.items()},
        default_tables=_default_tables(deployment, versions.tables, newest_tables),
        newest_tables=newest_tables,
        offers=offers,
        alerts=rules,
    )


def _default_tables(
    deployment: Deployment, tables: dict[str, TablesRecord], newest_tables: dict[str, str]
) -> dict[str, str | None]:
    """Return, by sensor, the tables id to assume for a decision that gives none.

    The id is None if the sensor's profile has had several different tables, so that no id can be
    assumed. A sensor is left out if its profile has never been built on the present schedule.
    `tables` has the records by tables id, and `newest_tables` the latest build's id by profile.
    """
    sites = deployment.sites
    schedule_key = deployment.config.window.key
    defaults: dict[str, str | None] = {}
    for profile in deployment.config.profiles:
        records = [
            record
            for record in tables.values()
            if record.profile == profile and record.schedule == schedule_key
        ]
        indices = sites.positions_with_profile(profile)
        sensors = [sites.ids[index] for index in indices]
        # Builds count as one variant if they have the same detector, error rates and adjustments
        # for sites, even if they were made for different thresholds of the field.
        variants = {(record.test, record.p01, record.p11, record.sites) for record in records}
        if len(variants) == 1:
            newest = [record for record in records if record.tables == newest_tables.get(profile)]
            record = newest[0] if newest else records[0]  # any will do, but prefer the newest
            defaults.update(zip(sensors, record.ids_at(sites.xy[indices]), strict=True))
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
        self._fixed_paths = [manifest_path(folder), offers_path(folder)]
        self._fixed_paths += [folder / name for name in names]
        self._stamp_at_last_load = stamp_of(self._fixed_paths)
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
        """Switch to the deployment in the folder. If it has a mistake, keep the old one."""
        try:
            self._switch_to(read_snapshot(self._folder, self._store))
            log.info("Reloaded the deployment.")
        except StoreUnavailable:
            raise  # this is no mistake in the deployment, so the next request tries again
        except Exception as error:
            self._record_load_error(error)

    def _switch_to(self, snapshot: Snapshot) -> None:
        """Serve this snapshot from now on, and also watch the files that it names.

        A file that is newly watched changes the stamp, so the deployment is then read once more.
        """
        self._files = WatchedFiles([*self._fixed_paths, *snapshot.deployment.named_files])
        self.snapshot = snapshot
        self.load_error: str | None = None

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
