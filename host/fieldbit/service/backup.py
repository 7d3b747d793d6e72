"""`fieldbit backup` and `restore`: a deployment's folder with its SQLite store, as one file."""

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
from fieldbit.service.reload.file_changes import stamp_of
from fieldbit.store.url import DEFAULT_FILE, database_url
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import replacing
from fieldbit_codegen.config.toml import FILE_NAME, read_source

MARKER = "fieldbit-backup.json"  # the first member
_PASSING = re.compile(r"\.(.+\.tmp|(.*\.)?lock)")
# What must fit together. A log beside these may grow meanwhile.
_OWN = (FILE_NAME, "sensors.csv", "findings", "tables", "build", "rollout", "secrets")
_DAMAGE = tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, ValidationError
_TRIES = 5


class Contents(BaseModel):
    format: Literal[1] = 1
    made: str
    files: int
    store: Literal["sqlite", "postgresql"] | None
    decisions: int = 0

    def __str__(self) -> str:
        return f"{self.files:,} files" + f" with {self.decisions:,} decisions" * (
            self.store == "sqlite"
        )


def back_up(folder: Path, db: str | None, target: Path) -> Contents:
    read_source(folder / FILE_NAME)  # that it is a deployment; a mistake in it is no hindrance
    url = database_url(folder, db)
    store = Path(url.database or "") if url.get_backend_name() == "sqlite" else None
    if db and store and not store.is_file():
        raise UserError(f"{store} does not exist; give --db as you give it to `fieldbit serve`.")
    if target.exists() and target.stat().st_size and not _is_backup(target):
        raise UserError(f"{target} exists, and is no backup; give --out another name.")
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".tmp", ".backup-", target.parent) as scratch:
        for _ in range(_TRIES):
            stamp = _stamp(folder)
            with suppress(FileNotFoundError):  # something was replaced meanwhile
                members, contents = _gather(folder, store, Path(scratch))
                if _stamp(folder) == stamp:
                    break
        else:
            raise UserError(f"{folder} keeps changing; try again once `fit` or `build` is done.")
        with replacing(target, 0o600) as file:
            archives.write(file, members, as_zip=target.suffix.lower() == ".zip")
    return contents


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Links are followed, but not in a circle."""
    above |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if _PASSING.fullmatch(path.name):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in above:
            yield from _files(path, above)


def _is_own(name: str) -> bool:
    return name.partition("/")[0] in _OWN


def _stamp(folder: Path) -> tuple[list[Path], list[object]]:
    own = [path for path in _files(folder) if _is_own(path.relative_to(folder).as_posix())]
    return own, stamp_of(own)


def _gather(folder: Path, store: Path | None, scratch: Path) -> tuple[dict[str, Path], Contents]:
    """By each name in the backup, a file that will not change while it is written."""
    members, decisions = {MARKER: scratch / MARKER}, 0
    has_store = store is not None and store.exists()
    if store and has_store:
        members[DEFAULT_FILE] = scratch / DEFAULT_FILE
        decisions = _copy_store(store, scratch / DEFAULT_FILE)
    for number, path in enumerate(_files(folder)):
        name = path.relative_to(folder).as_posix()
        main = Path(re.sub("-(wal|shm|journal)$", "", str(path)))
        if (store and main.resolve() == store.resolve()) or name == MARKER or _is_backup(path):
            continue
        if has_store and name.startswith(DEFAULT_FILE):  # another than the one in use
            name = f"unused-{name}"
        members[name] = Path(shutil.copy2(path, scratch / str(number)))
    contents = Contents(
        made=datetime.now(UTC).isoformat(timespec="seconds"),
        files=len(members) - 1,
        store="sqlite" if has_store else None if store else "postgresql",
        decisions=decisions,
    )
    members[MARKER].write_text(contents.model_dump_json(indent=2) + "\n")
    return members, contents


def _copy_store(store: Path, copy: Path) -> int:
    """As it is at one moment, without holding up a post. Returns how many decisions it has."""
    copy.unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(f"{store.as_uri()}?mode=rw", 30, uri=True)) as source:
            source.execute("VACUUM INTO ?", [str(copy)])
        with closing(sqlite3.connect(copy)) as copied:
            return copied.execute("SELECT count(*) FROM decisions").fetchone()[0]
    except sqlite3.Error as error:
        raise UserError(f"The store {store} cannot be copied: {error}.") from None


def _is_backup(path: Path) -> bool:
    with suppress(*_DAMAGE, OSError, RuntimeError, StopIteration):
        return next(archives.members(path)).name == MARKER
    return False


def restore_backup(source: Path, folder: Path) -> Contents:
    """All of it, or nothing."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UserError(f"{folder} is not empty; move it aside, or restore to a new folder.")
    if source.stat() and not _is_backup(source):
        raise UserError(f"{source} is damaged, or was not made by `fieldbit backup`.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(".tmp", ".restore-", folder) as scratch:
        try:
            for member in archives.members(source):
                _write(member, Path(scratch))
            contents = Contents.model_validate_json(Path(scratch, MARKER).read_bytes())
        except (*_DAMAGE, gzip.BadGzipFile):
            raise UserError(f"{source} is damaged, or from a later Fieldbit.") from None
        Path(scratch, MARKER).unlink()
        # deployment.toml comes last, so that nothing can serve a part of it.
        for path in sorted(Path(scratch).iterdir(), key=lambda path: path.name == FILE_NAME):
            path.rename(folder / path.name)
    return contents


def _write(member: archives.Member, root: Path) -> None:
    path = root / member.name
    if not path.resolve().is_relative_to(root.resolve()):
        raise tarfile.TarError
    private = PurePosixPath(member.name).parts[0] == "secrets"
    path.parent.mkdir(0o700 if private else 0o777, parents=True, exist_ok=True)
    with replacing(path, 0o600 if private else member.mode & 0o777 | 0o600) as file:
        shutil.copyfileobj(member.content, file)
