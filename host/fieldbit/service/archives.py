"""Writes and reads zip files and gzipped tar files through one interface."""

import gzip
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, NamedTuple

_ZIP_MAGIC = b"PK"
_DEFAULT_MODE = 0o600  # for a zip file that records no Unix permissions
_READ_BYTES = 1 << 20


class Member(NamedTuple):
    """One file in an archive. Read its `content` before asking for the next member."""

    name: str
    mode: int
    content: IO[bytes]


def write_archive(file: IO[bytes], members: Mapping[str, Path], as_zip: bool) -> None:
    """Write a zip file, or else a gzipped tar file, to `file`.

    `members` maps each name in the archive to the path of the file to put under that name.
    """
    if as_zip:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zip_file:
            for name, path in members.items():
                zip_file.write(path, name)
    else:
        with tarfile.open(fileobj=file, mode="w:gz", compresslevel=6, dereference=True) as tar_file:
            for name, path in members.items():
                tar_file.add(path, name)


def read_members(path: Path) -> Iterator[Member]:
    """Yield an archive's regular files in order.

    A damaged archive raises an error, but perhaps only after its last file has been yielded.
    """
    with path.open("rb") as file:
        is_zip = file.read(len(_ZIP_MAGIC)) == _ZIP_MAGIC
    yield from _zip_members(path) if is_zip else _tar_members(path)


def _zip_members(path: Path) -> Iterator[Member]:
    """Yield the files of a zip file, without its folders."""
    with zipfile.ZipFile(path) as zip_file:
        for info in zip_file.infolist():
            if not info.is_dir():
                unix_mode = info.external_attr >> 16  # zip keeps it in the upper 16 bits
                yield Member(info.filename, unix_mode or _DEFAULT_MODE, zip_file.open(info))


def _tar_members(path: Path) -> Iterator[Member]:
    """Yield the regular files of a gzipped tar file, in one pass over the stream."""
    with gzip.open(path) as stream, tarfile.open(fileobj=stream, mode="r|") as tar_file:
        for entry in tar_file:
            if entry.isfile() and (content := tar_file.extractfile(entry)):
                yield Member(entry.name, entry.mode, content)
        # Read and discard the rest, because gzip tests its checksum only at the end of the stream.
        while stream.read(_READ_BYTES):
            pass
