"""Files of fixed-size records that are only ever appended to, so a power cut spoils at most one.

Each record ends in three bytes of its SHA-256. The format's version is in the file's name.
"""

import struct
from hashlib import sha256

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any


def _sealed(data: bytes) -> bytes:
    return data + sha256(data).digest()[:3]


def count(files: "Any", name: str, layout: str) -> int:
    return files.size(name) // (struct.calcsize(layout) + 3)


def _pieces(padding: int, layout: str, rows: "Iterable[Any]") -> "Iterator[bytes]":
    if padding:
        yield bytes(padding)
    for row in rows:
        yield _sealed(struct.pack(layout, *row))


def append(files: "Any", name: str, layout: str, rows: "Iterable[Any]") -> bool:
    """False if the disk is full or failing."""
    # Fill up a record that was torn, so that those after it start in the right place.
    padding = -files.size(name) % (struct.calcsize(layout) + 3)
    try:
        files.append(name, _pieces(padding, layout, rows))
    except OSError:
        return False
    return True


def read(
    files: "Any", name: str, layout: str, start: int = 0, stop: int = 1 << 20
) -> "Iterator[Any]":
    """The whole records among those from position `start` until `stop`."""
    size = struct.calcsize(layout) + 3
    stop = min(stop, count(files, name, layout))
    for first in range(start, stop, 20):
        try:
            data = files.read(name, first * size, min(20, stop - first) * size)
        except OSError:  # a damaged block, which must not stop the board for good
            continue
        for at in range(0, len(data), size):
            record = data[at : at + size]
            if _sealed(record[:-3]) == record:
                yield struct.unpack(layout, record[:-3])
