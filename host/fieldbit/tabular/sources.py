"""The files in folders and archives, as streams. Nothing is unpacked to disk."""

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

# An archive may unpack to RATIO times its size, within these bounds. Logs pack 5 to 30 times.
RATIO, LEAST, MOST = 100, 200_000_000, 4_000_000_000
_DEEPEST = 3
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError)


class Near(IntEnum):
    """How much of a log something is."""

    FILE, TABLE, VALUES = range(3)


class NotALog(UserError):
    """Among the files of a folder or an archive, it is passed over. `why` quotes none of it."""

    def __init__(self, name: str, why: str, advice: str = "", nearness: Near = Near.FILE) -> None:
        super().__init__(f"{name} {why}{advice or '.'}")
        self.name, self.why, self.nearness = name, why, nearness


@dataclass(frozen=True)
class File:
    """`path` goes on into archives. A file is `chosen` if the user named that very one."""

    path: PurePath
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    size: int
    chosen: bool
    kind: str = "text"  # or "workbook" or "parquet"
    among_others: bool = False  # logs or sheets, to which the same options go

    def alone(self, options: str, sheet: str = "") -> str:
        """What a refusal adds to the options that it names, which may not suit the others."""
        name = f"{self.path}/{sheet}" if sheet else self.path
        return f"\nFor it alone: --per-file {shlex.quote(f'{name} {options}')}" * self.among_others


class Allowance:
    """The bytes that a file and all within it may still unpack to."""

    def __init__(self, name: object, size: int) -> None:
        self._name, self._limit = name, min(max(RATIO * size, LEAST), MOST)
        self._left = self._limit

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise UserError(
                f"{self._name} unpacks to more than the limit of {self._limit // 10**6:,} MB for a "
                "file of its size; if it is genuine, unpack it yourself, or save it as CSV."
            )


def files_in(path: Path) -> Iterator[File]:
    """Each can be opened only until the next is asked for."""
    if not path.exists():
        raise UserError(f"{path} does not exist.")
    found = [path]
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and _is_shown(p.relative_to(path))]
    for one in sorted(found):
        size = one.stat().st_size
        file = File(one, partial(_opened, one), size, one == path)
        yield from _unpacked(file, Allowance(one, size), 0)


def _opened(path: Path) -> IO[bytes]:
    return path.open("rb")


def _is_shown(path: PurePath) -> bool:
    return not any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts if part != "..")


def _unpacked(file: File, allowance: Allowance, depth: int) -> Iterator[File]:
    with file.open() as stream:
        magic = stream.read(4)
    if depth > _DEEPEST:
        raise UserError(f"{file.path} lies too deep in archives; unpack them yourself.")
    if magic[:2] == b"\x1f\x8b":
        path = file.path.with_suffix("") if file.path.suffix.lower() == ".gz" else file.path
        inner = replace(file, path=path, open=partial(_gunzipped, file))
        yield from _unpacked(_measured(inner, file.path, allowance.spend), allowance, depth + 1)
    elif magic[:2] == b"PK" and magic[2:] in (b"\x03\x04", b"\x05\x06"):
        yield from _members(file, allowance, depth)
    else:
        kinds = {b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet"}
        yield replace(file, kind=kinds.get(magic, "text"))


@contextmanager
def _gunzipped(file: File) -> Iterator[Any]:
    with file.open() as packed, gzip.open(packed) as stream:
        yield stream


def _measured(file: File, name: PurePath, spend: Callable[[int], object]) -> File:
    """Unpacks it once for nothing, so that damage and excess show before any row is read."""
    size = 0
    try:
        with file.open() as stream:
            while block := stream.read(1 << 20):
                size += len(block)
                spend(len(block))
    except _DAMAGE as error:
        raise UserError(f"{name} cannot be unpacked ({error}); copy or pack it again.") from None
    return replace(file, size=size)


def _members(file: File, allowance: Allowance, depth: int) -> Iterator[File]:
    with file.open() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except _DAMAGE:
            raise UserError(
                f"{file.path} is not a readable workbook or zip archive; copy or save it again."
            ) from None
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        allowance.spend(sum(member.file_size for member in members))
        if any(member.flag_bits & 1 for member in members):
            raise UserError(f"{file.path} has a password; unpack it yourself.")
        if any(member.compress_type not in (0, zipfile.ZIP_DEFLATED) for member in members):
            raise UserError(f"{file.path} is packed in an unusual way; unpack it yourself.")
        is_book = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist())
        for member in members:
            inside = PurePath(member.filename.lstrip("/"))
            inner = File(file.path / inside, partial(archive.open, member), 0, False)
            inner = _measured(inner, file.path, int)  # its size is already counted
            if not is_book and not member.is_dir() and _is_shown(inside):
                yield from _unpacked(inner, allowance, depth + 1)
    if is_book:
        yield replace(file, kind="workbook")
