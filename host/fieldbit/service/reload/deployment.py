"""The deployment as it now stands in its folder. Edits take effect without a restart."""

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
from fieldbit.service.reload.file_changes import Watched, stamp_of
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store
from fieldbit.store.versions import model_id
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.toml import FILE_NAME
from fieldbit_codegen.output import registry
from fieldbit_codegen.output.manifest import manifest_path, read_manifest
from fieldbit_codegen.output.registry import TablesRecord

log = logging.getLogger("fieldbit")
_RETRY_SECONDS = 60


@dataclass(frozen=True, eq=False)
class Snapshot:
    deployment: Deployment
    model: str
    tables: dict[str, TablesRecord]
    built_for: dict[str, float | None]  # the field's threshold, for each of those
    # For each sensor whose profile has been built on this schedule; None if it has had several.
    only_tables: dict[str, str | None]
    newest_tables: dict[str, str]  # for each profile
    offers: Offers
    alerts: alert_rules.AlertRules

    def is_newest(self, tables: str, profile: str) -> bool:
        """Whether an id is of the profile's latest build, whichever site's threshold it has."""
        record = self.tables.get(self.newest_tables.get(profile, ""))
        return record is None or record.step_of(tables) is not None


def read_snapshot(folder: Path, store: Store) -> Snapshot:
    deployment = load(folder)
    config, manifest, offers = deployment.config, read_manifest(folder), read_offers(folder)
    rules = alert_rules.read_rules(deployment)
    store.database.check_text("".join(deployment.sites.ids) + config.name)
    store.adopt(config, registry.read_registry(folder).values())
    store.metadata.enrol(deployment.sites.ids)
    store.metadata.note("name", config.name)
    meanings = store.model_versions()
    newest = {name: built.tables for name, built in (manifest.profiles if manifest else {}).items()}
    return Snapshot(
        deployment,
        model_id(config.field),
        meanings.tables,
        {name: meanings.built_for(record) for name, record in meanings.tables.items()},
        _only_tables(deployment, meanings.tables, newest),
        newest,
        offers,
        rules,
    )


def _only_tables(
    deployment: Deployment, tables: dict[str, TablesRecord], newest: dict[str, str]
) -> dict[str, str | None]:
    sites, key = deployment.sites, deployment.config.window.key
    ids: dict[str, str | None] = {}
    for profile in deployment.config.profiles:
        had = [one for one in tables.values() if (one.profile, one.schedule) == (profile, key)]
        sensors = sites.of_profile(profile)
        names = [sites.ids[sensor] for sensor in sensors]
        # Tables that differ only in the threshold that they stand for count as one.
        if len({(one.test, one.p01, one.p11, one.sites) for one in had}) == 1:
            record = next((one for one in had if one.tables == newest.get(profile)), had[0])
            ids.update(zip(names, record.ids_at(sites.xy[sensors]), strict=True))
        elif had:
            ids.update(dict.fromkeys(names))
    return ids


class DeploymentReloader:
    """`snapshot` is the last that could be read, and `refusal` why the folder's now cannot."""

    def __init__(self, folder: Path, store: Store) -> None:
        self._folder, self._store = folder, store
        watched = (FILE_NAME, SENSORS_FILE, registry.FOLDER, "findings", alert_rules.FILE_NAME)
        self._paths = [manifest_path(folder), offers_path(folder), *map(folder.joinpath, watched)]
        self._stamp = stamp_of(self._paths)
        self._adopt(read_snapshot(folder, store))
        self._reloading, self._retry = asyncio.Lock(), 0.0

    def _adopt(self, snapshot: Snapshot) -> None:
        """A file that is newly watched changes the stamp, and so is read once more."""
        self._files = Watched([*self._paths, *snapshot.deployment.named_files])
        self.snapshot = snapshot
        self.refusal: str | None = None

    def _is_outdated(self, stamp: list[object]) -> bool:
        # What was refused may have lacked a file that is not watched.
        return stamp != self._stamp or bool(self.refusal and time.monotonic() > self._retry)

    async def current(self) -> Snapshot:
        if self._is_outdated(self._files.stamp()):
            async with self._reloading:
                stamp = self._files.stamp()
                if self._is_outdated(stamp):
                    await asyncio.to_thread(self._reload)
                    self._stamp = stamp
        return self.snapshot

    def _reload(self) -> None:
        try:
            self._adopt(read_snapshot(self._folder, self._store))
            log.info("Reloaded the deployment.")
        except StoreUnavailable:
            raise
        except Exception as error:
            cause = str(error).replace(self._store.database.name, "the store")
            cause = cause.replace(f"{self._folder}{os.sep}", "")
            refusal = f"An edit was refused, so the deployment is served as it was before. {cause}"
            if refusal != self.refusal:
                expected = isinstance(error, UserError | OSError)
                log.error("%s", refusal, exc_info=not expected)
            self.refusal, self._retry = refusal, time.monotonic() + _RETRY_SECONDS
