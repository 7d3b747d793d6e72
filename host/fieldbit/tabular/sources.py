"""Opens the files in folders and archives as streams. Nothing is unpacked to disk.

A budget (UnpackBudget) limits the bytes that one file may unpack to, so that a tiny archive cannot
use up the memory.
"""

import gzip
import shlex
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any

from fieldbit_codegen.common.errors import UserError

# An archive may unpack to this many times its size, within the two bounds below. A real log
# unpacks to between 5 and 30 times its packed size.
_MAX_UNPACK_RATIO = 100
_MIN_BUDGET_BYTES = 200_000_000
_MAX_BUDGET_BYTES = 4_000_000_000
_MAX_ARCHIVE_DEPTH = 3
_BLOCK_BYTES = 1 << 20

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGICS = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty archive's
_KINDS_BY_MAGIC = {b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet"}  # the first is xls
_WORKBOOK_MEMBERS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}  # xlsx, xlsb and ods
_ZIP_ENCRYPTED_FLAG = 1
_HIDDEN_PREFIXES = (".", "~$", "__MACOSX")  # "~$" starts the name of Office's lock files
_DAMAGE_ERRORS = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError)


class MatchLevel(IntEnum):
    """How close an unusable file or table came to being a log.

    Each level names the last thing that was found: only a file, a table in it, or the wanted
    values in that table. The error with the highest level is the most useful one to show.
    """

    FILE = 0  # it holds no table
    TABLE = 1  # it is a table, but not of the wanted values
    VALUES = 2  # it has the values, but no times or no known sensor


class UnusableFile(UserError):
    """A file or table is not a log. Among the files of a folder or an archive, it is skipped.

    The message is `name`, `reason` and `advice` in a row, like "a.csv", "is empty" and "; it needs
    a header row.". `reason` quotes none of the file's content.
    """

    def __init__(
        self, name: str, reason: str, advice: str = "", match_level: MatchLevel = MatchLevel.FILE
    ) -> None:
        super().__init__(f"{name} {reason}{advice or '.'}")
        self.name = name
        self.reason = reason
        self.match_level = match_level


@dataclass(frozen=True)
class File:
    """A file to read, on disk or inside an archive."""

    path: PurePath  # it goes on into archives, as in logs.zip/june/S1.csv
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    size: int  # in bytes, unpacked
    is_named_by_user: bool  # False if it was found in a folder or a zip
    kind: str = "text"  # or "workbook", "parquet", or "features" for a GIS file
    shares_options: bool = False  # whether the same options go to other logs or sheets too

    def per_file_hint(self, options: str, sheet: str = "") -> str:
        """Return a line for an error message, on how to give `options` to this file alone.

        For example: "For it alone: --per-file 'a.csv --decimal ,'". Return "" if the command reads
        no other file or sheet with the same options, since the plain option is then enough.
        """
        if not self.shares_options:
            return ""
        name = f"{self.path}/{sheet}" if sheet else self.path
        return f"\nFor it alone: --per-file {shlex.quote(f'{name} {options}')}"


class UnpackBudget:
    """Limits the bytes that a file, with all the archives inside it, may unpack to."""

    def __init__(self, path: PurePath, packed_bytes: int) -> None:
        self._path = path
        in_proportion = _MAX_UNPACK_RATIO * packed_bytes
        self._limit_bytes = min(max(in_proportion, _MIN_BUDGET_BYTES), _MAX_BUDGET_BYTES)
        self._spent_bytes = 0

    def spend(self, size: int) -> None:
        """Count `size` more bytes, and raise UserError if that passes the limit."""
        self._spent_bytes += size
        if self._spent_bytes > self._limit_bytes:
            limit_mb = self._limit_bytes // 10**6
            raise UserError(
                f"{self._path} unpacks to more than the limit of {limit_mb:,} MB for a "
                "file of its size; if it is genuine, unpack it yourself, or save it as CSV."
            )


def files_in(path: Path) -> Iterator[File]:
    """Yield the file at `path`, or each file in that folder or archive, in order of name.

    Read each file before taking the next from the iterator, because its archive may then close.
    """
    if not path.exists():
        raise UserError(f"{path} does not exist.")
    disk_paths = [path]
    if path.is_dir():
        disk_paths = [
            entry
            for entry in path.rglob("*")
            if entry.is_file() and not _is_hidden(entry.relative_to(path))
        ]
    for disk_path in sorted(disk_paths):
        size = disk_path.stat().st_size
        open_file = partial(_open_binary, disk_path)
        file = File(disk_path, open_file, size, is_named_by_user=disk_path == path)
        yield from _unpack(file, UnpackBudget(disk_path, size), depth=0)


def _open_binary(path: Path) -> IO[bytes]:
    return path.open("rb")


@contextmanager
def _open_gzip(file: File) -> Iterator[Any]:
    with file.open() as packed, gzip.open(packed) as stream:
        yield stream


def _is_hidden(path: PurePath) -> bool:
    """Return whether the file, or a folder above it, has a name like .git or __MACOSX."""
    return any(part.startswith(_HIDDEN_PREFIXES) for part in path.parts if part != "..")


def _unpack(file: File, budget: UnpackBudget, depth: int) -> Iterator[File]:
    """Yield the files inside `file` if it is an archive, or else the file itself.

    The file's first bytes (its magic number) tell its kind. `depth` counts the archives around it.
    """
    with file.open() as stream:
        magic = stream.read(4)
    if depth > _MAX_ARCHIVE_DEPTH:
        raise UserError(f"{file.path} lies too deep in archives; unpack them yourself.")
    if magic.startswith(_GZIP_MAGIC):
        path = file.path.with_suffix("") if file.path.suffix.lower() == ".gz" else file.path
        inner = replace(file, path=path, open=partial(_open_gzip, file))
        inner = _verify_and_measure(inner, file.path, budget)
        yield from _unpack(inner, budget, depth + 1)
    elif magic in _ZIP_MAGICS:
        yield from _unpack_zip(file, budget, depth)
    else:
        yield replace(file, kind=_KINDS_BY_MAGIC.get(magic, "text"))


def _verify_and_measure(file: File, archive_path: PurePath, budget: UnpackBudget | None) -> File:
    """Return a packed file with its true size, which is charged to the budget if there is one.

    The file is unpacked once and the result is discarded. So a file that is damaged or too large
    raises UserError before any row is read. `archive_path` is the archive to name in that error.
    """
    size = 0
    try:
        with file.open() as stream:
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                if budget:
                    budget.spend(len(block))
    except _DAMAGE_ERRORS as error:
        raise UserError(
            f"{archive_path} cannot be unpacked ({error}); copy or pack it again."
        ) from None
    return replace(file, size=size)


def _unpack_zip(file: File, budget: UnpackBudget, depth: int) -> Iterator[File]:
    """Yield the files in a zip. Raise UserError if it is damaged, or cannot be unpacked here.

    A workbook (xlsx, xlsb or ods) is a zip too. Its parts are checked for damage, and then it is
    yielded as one file. `depth` counts the archives around this zip.
    """
    with file.open() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except _DAMAGE_ERRORS:
            raise UserError(
                f"{file.path} is not a readable workbook or zip archive; copy or save it again."
            ) from None
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        budget.spend(sum(member.file_size for member in members))
        if any(member.flag_bits & _ZIP_ENCRYPTED_FLAG for member in members):
            raise UserError(f"{file.path} has a password; unpack it yourself.")
        usual_methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if any(member.compress_type not in usual_methods for member in members):
            raise UserError(f"{file.path} is packed in an unusual way; unpack it yourself.")

        is_workbook = not _WORKBOOK_MEMBERS.isdisjoint(archive.namelist())
        for member in members:
            member_path = PurePath(member.filename.lstrip("/"))
            open_member = partial(archive.open, member)
            unmeasured = File(file.path / member_path, open_member, size=0, is_named_by_user=False)
            # This fills in the true size. The budget was charged above, for all the members.
            inner = _verify_and_measure(unmeasured, file.path, budget=None)
            if not is_workbook and not member.is_dir() and not _is_hidden(member_path):
                yield from _unpack(inner, budget, depth + 1)
    if is_workbook:
        yield replace(file, kind="workbook")
