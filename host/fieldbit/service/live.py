"""The deployment as it now stands in its folder. Edits take effect without a restart."""

import asyncio
import logging
import os
from dataclasses import dataclass
from pathlib import Path

from fieldbit.deployment import credentials
from fieldbit.deployment.folder import Deployment, load
from fieldbit.deployment.offers import Offers, offers_path, read_offers
from fieldbit.deployment.sites import SENSORS_FILE
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store, model_id
from fieldbit_codegen.config.reading import FILE_NAME
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.output import registry
from fieldbit_codegen.output.manifest import manifest_path, read_manifest
from fieldbit_codegen.output.registry import TablesRecord

log = logging.getLogger("fieldbit")


@dataclass(frozen=True, eq=False)
class Snapshot:
    deployment: Deployment
    model: str
    tables: dict[str, TablesRecord]
    only_tables: dict[str, str]  # for each sensor whose profile has had just one on this schedule
    newest_tables: dict[str, str]  # for each profile
    offers: Offers

    def is_newest(self, tables: str, profile: str) -> bool:
        """Whether an id is of the profile's latest build, whichever site's threshold it has."""
        record = self.tables.get(self.newest_tables.get(profile, ""))
        return record is None or record.step_of(tables) is not None


def read_snapshot(folder: Path, store: Store) -> Snapshot:
    deployment = load(folder)
    config = deployment.config
    store.adopt(config, registry.read_registry(folder).values())
    tables = store.meanings().tables
    manifest = read_manifest(folder)
    return Snapshot(
        deployment,
        model_id(config.field),
        tables,
        _only_tables(deployment, tables),
        {name: built.tables for name, built in (manifest.profiles if manifest else {}).items()},
        read_offers(folder),
    )


def _only_tables(deployment: Deployment, tables: dict[str, TablesRecord]) -> dict[str, str]:
    sites, key = deployment.sites, deployment.config.window.key
    ids: dict[str, str] = {}
    for profile in deployment.config.profiles:
        had = [one for one in tables.values() if (one.profile, one.schedule) == (profile, key)]
        if len(had) == 1:
            sensors = sites.of_profile(profile)
            own = had[0].ids_at(sites.xy[sensors])
            ids.update(zip((sites.ids[sensor] for sensor in sensors), own, strict=True))
    return ids


class Live:
    def __init__(self, folder: Path, store: Store) -> None:
        self._folder, self._store = folder, store
        self.keys = credentials.read_keys(folder)
        watched = (FILE_NAME, SENSORS_FILE, registry.FOLDER)
        paths = [
            manifest_path(folder),
            offers_path(folder),
            credentials.keys_path(folder),
            *map(folder.joinpath, watched),
        ]
        self._paths = list(map(str, paths))
        self._mean_file: list[str] = []
        self._stamp = self._read_stamp()
        self._adopt(read_snapshot(folder, store))
        self._reloading = asyncio.Lock()

    def _adopt(self, snapshot: Snapshot) -> None:
        """A mean file that is newly watched changes the stamp, and so is read once more."""
        self._snapshot, mean_file = snapshot, snapshot.deployment.mean_file
        self._mean_file = [str(mean_file)] if mean_file else []

    def _read_stamp(self) -> list[object]:
        stamp: list[object] = []
        for path in self._paths + self._mean_file:
            try:
                status = os.stat(path)
                stamp.append((status.st_mtime_ns, status.st_size, status.st_ino))
            except OSError:
                stamp.append(None)
        return stamp

    async def current(self) -> Snapshot:
        if self._read_stamp() != self._stamp:
            async with self._reloading:
                stamp = self._read_stamp()
                if stamp != self._stamp:
                    await asyncio.to_thread(self._reload)
                    self._stamp = stamp
        return self._snapshot

    def _reload(self) -> None:
        try:
            # First, so that a mistake elsewhere cannot keep a lost key valid.
            if credentials.keys_path(self._folder).exists():
                self.keys = credentials.read_keys(self._folder)
            self._adopt(read_snapshot(self._folder, self._store))
            log.info("Reloaded the deployment.")
        except StoreUnavailable:
            raise
        except (UserError, OSError) as error:
            log.error("Still serving the deployment as it was before this edit. %s", error)
