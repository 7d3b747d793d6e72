"""Zip and gzipped tar files, behind one face."""

import gzip
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, NamedTuple


class Member(NamedTuple):
    name: str
    mode: int
    content: IO[bytes]


def write(file: IO[bytes], members: Mapping[str, Path], as_zip: bool) -> None:
    if as_zip:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as zipped:
            for name, path in members.items():
                zipped.write(path, name)
    else:
        with tarfile.open(fileobj=file, mode="w:gz", compresslevel=6, dereference=True) as tarred:
            for name, path in members.items():
                tarred.add(path, name)


def members(path: Path) -> Iterator[Member]:
    """Plain files alone, in their order. Damage raises an error, by the end at the latest."""
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
    if is_zip:
        with zipfile.ZipFile(path) as zipped:
            for info in zipped.infolist():
                if not info.is_dir():
                    yield Member(
                        info.filename, info.external_attr >> 16 or 0o600, zipped.open(info)
                    )
        return
    with gzip.open(path) as plain, tarfile.open(fileobj=plain, mode="r|") as tarred:
        for entry in tarred:
            if entry.isfile() and (content := tarred.extractfile(entry)):
                yield Member(entry.name, entry.mode, content)
        while plain.read(1 << 20):  # up to the checksum
            pass
