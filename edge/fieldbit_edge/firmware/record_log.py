"""Files of fixed-size records that are only ever appended to, so a power cut spoils at most one.

A record is a row packed by a `struct` layout, and then three bytes of its SHA-256. The format's
version is in the file's name.
"""

import struct
from hashlib import sha256

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from .files import Files

_CHECKSUM_BYTES = const(3)
_RECORDS_PER_READ = const(20)


def _with_checksum(data: bytes) -> bytes:
    return data + sha256(data).digest()[:_CHECKSUM_BYTES]


def count(files: "Files", name: str, layout: str) -> int:
    """Return the number of records in a file, damaged ones included."""
    return files.size(name) // (struct.calcsize(layout) + _CHECKSUM_BYTES)


def _pieces(padding: int, layout: str, rows: "Iterable[Any]") -> "Iterator[bytes]":
    """Yield `padding` zero bytes, and then each row as a record."""
    if padding:
        yield bytes(padding)
    for row in rows:
        yield _with_checksum(struct.pack(layout, *row))


def append(files: "Files", name: str, layout: str, rows: "Iterable[Any]") -> bool:
    """Add a record for each row. Return False if the disk is full or failing."""
    # A power cut may have left half a record. Pad it, so that new records are aligned.
    record_bytes = struct.calcsize(layout) + _CHECKSUM_BYTES
    padding = -files.size(name) % record_bytes  # the bytes up to the next whole record
    try:
        files.append(name, _pieces(padding, layout, rows))
    except OSError:
        return False
    return True


def read(
    files: "Files", name: str, layout: str, start: int = 0, stop: int = 1 << 20
) -> "Iterator[Any]":
    """Yield the row of each undamaged record in range(start, stop), which by default is all."""
    record_bytes = struct.calcsize(layout) + _CHECKSUM_BYTES
    stop = min(stop, count(files, name, layout))
    for first in range(start, stop, _RECORDS_PER_READ):
        records_to_read = min(_RECORDS_PER_READ, stop - first)
        try:
            data = files.read(name, first * record_bytes, records_to_read * record_bytes)
        except OSError:  # a damaged block, which must not stop the board for ever
            continue
        for offset in range(0, len(data), record_bytes):
            record = data[offset : offset + record_bytes]
            packed_row = record[:-_CHECKSUM_BYTES]
            if _with_checksum(packed_row) == record:
                yield struct.unpack(layout, packed_row)
