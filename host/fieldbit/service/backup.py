"""`fieldbit backup` and `restore`: a deployment's folder with its SQLite store, as one file.

A "member" is a file in the backup. The first member is CONTENTS_FILE, which describes the backup.
The "core files" are the ones that define the deployment, such as deployment.toml and the tables. A
backup must have all the core files as they were at one moment.
"""

import gzip
import re
import shutil
import sqlite3
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Literal

from pydantic import BaseModel, ValidationError

from fieldbit.service import archives
from fieldbit.service.reload.file_changes import Stamp, stamp_of
from fieldbit.store.url import DEFAULT_STORE_FILE, database_url
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import atomic_file
from fieldbit_codegen.config.toml import FILE_NAME, read_source

CONTENTS_FILE = "fieldbit-backup.json"  # the first member, which marks an archive as a backup
_TEMPORARY_NAME = re.compile(r"\.(.+\.tmp|(.*\.)?lock)")  # a file being written, or a lock
# The core files and their folders. Any other file, such as a log, may change during a backup.
_CORE_NAMES = (FILE_NAME, "sensors.csv", "findings", "tables", "build", "rollout", "secrets")
_DAMAGE_ERRORS = tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, ValidationError
_MAX_COPY_ATTEMPTS = 5
_LOCK_TIMEOUT_SECONDS = 30
_OWNER_READ_WRITE = 0o600

StoreKind = Literal["sqlite", "postgresql"] | None


class Contents(BaseModel):
    """What a backup holds. It is stored in the backup as CONTENTS_FILE."""

    format: Literal[1] = 1
    made: str  # an ISO 8601 time
    files: int
    store: StoreKind  # only an SQLite store is in the backup; None if there was no store
    decisions: int = 0
    readings: int = 0  # counts windows, for each sensor

    def __str__(self) -> str:
        if self.store != "sqlite":
            return f"{self.files:,} files"
        readings = f" and {self.readings:,} windows of readings" if self.readings else ""
        return f"{self.files:,} files with {self.decisions:,} decisions{readings}"


def back_up(folder: Path, db: str | None, target: Path) -> Contents:
    """Write the deployment and its SQLite store to `target`, and return what the backup holds.

    The service may be running. `db` is the value of `--db`. The backup is a zip file if its name
    ends in .zip, and otherwise a gzipped tar file. An existing `target` is replaced only if it is
    empty or an earlier backup.
    """
    # Raises UserError if there is no deployment.toml. A mistake in a setting does not matter here.
    read_source(folder / FILE_NAME)
    url = database_url(folder, db)
    sqlite_path = Path(url.database or "") if url.get_backend_name() == "sqlite" else None
    if db and sqlite_path and not sqlite_path.is_file():
        raise UserError(
            f"{sqlite_path} does not exist; give --db as you give it to `fieldbit serve`."
        )
    if target.exists() and target.stat().st_size and not _is_backup(target):
        raise UserError(f"{target} exists, and is no backup; give --out another name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    # A backup skips names like ".*.tmp", so the scratch folder is never itself backed up.
    with tempfile.TemporaryDirectory(
        suffix=".tmp", prefix=".backup-", dir=target.parent
    ) as scratch:
        members, contents = _copy_consistently(folder, sqlite_path, Path(scratch))
        with atomic_file(target, _OWNER_READ_WRITE) as file:
            archives.write_archive(file, members, as_zip=target.suffix.lower() == ".zip")
    return contents


def _copy_consistently(
    folder: Path, sqlite_path: Path | None, scratch: Path
) -> tuple[dict[str, Path], Contents]:
    """Copy the backup's files to `scratch`, and do it again if a core file changed meanwhile.

    Return the copies' paths by member name, and the description of the backup. `sqlite_path` is
    None for a store in PostgreSQL.
    """
    for _ in range(_MAX_COPY_ATTEMPTS):
        fingerprint_before = _fingerprint_core_files(folder)
        with suppress(FileNotFoundError):  # a file was removed during the copy, so try again
            members, contents = _copy_to_scratch(folder, sqlite_path, scratch)
            if _fingerprint_core_files(folder) == fingerprint_before:
                return members, contents
    raise UserError(f"{folder} keeps changing; try again once `fit` or `build` is done.")


def _fingerprint_core_files(folder: Path) -> tuple[list[Path], Stamp]:
    """Return a value that changes when a core file is edited, added or removed."""
    paths = [path for path in _walk(folder) if path.relative_to(folder).parts[0] in _CORE_NAMES]
    return paths, stamp_of(paths)


def _walk(folder: Path, ancestors: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield every file under the folder, except temporary files.

    Symbolic links are followed. `ancestors` are the folders that the walk is already inside: a link
    to one of them is skipped, since it would make a loop.
    """
    ancestors |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if _TEMPORARY_NAME.fullmatch(path.name):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in ancestors:
            yield from _walk(path, ancestors)


def _copy_to_scratch(
    folder: Path, sqlite_path: Path | None, scratch: Path
) -> tuple[dict[str, Path], Contents]:
    """Copy the backup's files to `scratch`, where they cannot change while they are packed.

    Return the copies' paths by member name, and the description of the backup. `sqlite_path` is
    None for a store in PostgreSQL, which is not copied. An SQLite store always gets the member name
    "decisions.db", whatever its own name is.
    """
    members = {CONTENTS_FILE: scratch / CONTENTS_FILE}
    store: StoreKind = None
    decision_count = readings_count = 0
    if sqlite_path is None:
        store = "postgresql"
    elif sqlite_path.exists():
        store = "sqlite"
        members[DEFAULT_STORE_FILE] = scratch / DEFAULT_STORE_FILE
        decision_count, readings_count = _copy_store(sqlite_path, members[DEFAULT_STORE_FILE])

    for number, path in enumerate(_walk(folder)):
        name = path.relative_to(folder).as_posix()
        # The store was copied above, and CONTENTS_FILE is written below. Old backups are left out.
        if _belongs_to_store(path, sqlite_path) or name == CONTENTS_FILE or _is_backup(path):
            continue
        if store == "sqlite" and name.startswith(DEFAULT_STORE_FILE):
            # The folder has a decisions.db, but --db names another file as the store. Rename the
            # unused file, because the real store has taken its member name.
            name = f"unused-{name}"
        members[name] = Path(shutil.copy2(path, scratch / str(number)))

    contents = Contents(
        made=datetime.now(UTC).isoformat(timespec="seconds"),
        files=len(members) - 1,  # without CONTENTS_FILE
        store=store,
        decisions=decision_count,
        readings=readings_count,
    )
    members[CONTENTS_FILE].write_text(contents.model_dump_json(indent=2) + "\n")
    return members, contents


def _belongs_to_store(path: Path, sqlite_path: Path | None) -> bool:
    """Return whether a file is the SQLite database, or one that SQLite keeps beside it."""
    if sqlite_path is None:
        return False
    without_suffix = Path(re.sub("-(wal|shm|journal)$", "", str(path)))
    return without_suffix.resolve() == sqlite_path.resolve()


def _copy_store(sqlite_path: Path, copy_path: Path) -> tuple[int, int]:
    """Copy the store as it is at one moment, and count its decisions and its windows of readings.

    A running service can go on storing posts during the copy.
    """
    copy_path.unlink(missing_ok=True)
    uri = f"{sqlite_path.as_uri()}?mode=rw"  # unlike the default mode, it never creates the file
    try:
        with closing(sqlite3.connect(uri, timeout=_LOCK_TIMEOUT_SECONDS, uri=True)) as source:
            source.execute("VACUUM INTO ?", [str(copy_path)])
        with closing(sqlite3.connect(copy_path)) as copy:
            [decisions] = copy.execute("SELECT count(*) FROM decisions").fetchone()
            # A backup does not migrate the store, and an older one has no table of readings.
            if not copy.execute("PRAGMA table_info(readings)").fetchall():
                return decisions, 0
            [readings] = copy.execute("SELECT count(slots) FROM readings").fetchone()
            return decisions, readings
    except sqlite3.Error as error:
        raise UserError(f"The store {sqlite_path} cannot be copied: {error}.") from None


def _is_backup(path: Path) -> bool:
    """Return whether a file is an archive whose first member is CONTENTS_FILE."""
    # An encrypted zip file raises RuntimeError, and an empty archive raises StopIteration.
    with suppress(*_DAMAGE_ERRORS, OSError, RuntimeError, StopIteration):
        return next(archives.read_members(path)).name == CONTENTS_FILE
    return False


def restore_backup(source: Path, folder: Path) -> Contents:
    """Unpack a backup into a new or empty folder, and return what it held.

    If any part of the backup is damaged, raise UserError and restore nothing.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty; move it aside, or restore to a new folder.")
    source.stat()  # so that a missing file is reported as missing, and not as damaged
    if not _is_backup(source):
        raise UserError(f"{source} is damaged, or was not made by `fieldbit backup`.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(suffix=".tmp", prefix=".restore-", dir=folder) as scratch_name:
        scratch = Path(scratch_name)
        try:
            for member in archives.read_members(source):
                _extract(member, scratch)
            contents = Contents.model_validate_json((scratch / CONTENTS_FILE).read_bytes())
        except (*_DAMAGE_ERRORS, gzip.BadGzipFile):
            raise UserError(f"{source} is damaged, or from a later Fieldbit.") from None
        (scratch / CONTENTS_FILE).unlink()
        # Move deployment.toml (FILE_NAME) last, so that a half-restored folder cannot be served.
        for path in sorted(scratch.iterdir(), key=lambda path: path.name == FILE_NAME):
            path.rename(folder / path.name)
    return contents


def _extract(member: archives.Member, root: Path) -> None:
    """Write one member under the folder `root`. Raise TarError if its name leads out of `root`.

    The owner can always read and write the file. Only the owner can read a file in secrets/.
    """
    path = root / member.name
    if not path.resolve().is_relative_to(root.resolve()):
        raise tarfile.TarError
    is_secret = PurePosixPath(member.name).parts[0] == "secrets"
    folder_mode = 0o700 if is_secret else 0o777
    file_mode = _OWNER_READ_WRITE if is_secret else (member.mode & 0o777) | _OWNER_READ_WRITE
    path.parent.mkdir(folder_mode, parents=True, exist_ok=True)
    with atomic_file(path, file_mode) as file:
        shutil.copyfileobj(member.content, file)
