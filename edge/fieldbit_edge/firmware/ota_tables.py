"""Reads tables that came over the air: data alone, signed for this board.

The file has a signature, the offer's serial, the length of a JSON header, that header, the arrays,
and last some test windows with known bits. docs/protocol.md has the details.
"""

import json
import struct

from . import const
from .signing import sign

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from .hal import Hardware

_SIGNATURE_BYTES = const(64)
_SERIAL_BYTES = const(8)
_LENGTH_BYTES = const(4)
_READ_BYTES = const(512)


class Tables:
    """Holds the same constants as the module `fieldbit_tables`, and these others."""

    SERIAL: int  # the offer's
    READS: int  # the measurements in each slot
    BITS: "list[int | None]"  # the right decision for each test window
    WINDOWS_AT: int  # the offset of the test windows, which stay in the file


def _signed_parts(hardware: "Hardware", name: str) -> "Iterator[bytes]":
    """Yield what the file's signature covers, a piece at a time."""
    yield b"tables\n"
    for start in range(_SIGNATURE_BYTES, hardware.files.size(name), _READ_BYTES):
        hardware.feed()
        yield hardware.files.read(name, start, _READ_BYTES)


def verify(hardware: "Hardware", name: str) -> int:
    """Return the file's serial. Raise ValueError unless it is whole and signed for this board."""
    files = hardware.files
    signature = sign(hardware.settings.KEY, _signed_parts(hardware, name))
    if signature != files.read(name, 0, _SIGNATURE_BYTES):
        raise ValueError("they are cut short, altered or another board's")
    return struct.unpack("<Q", files.read(name, _SIGNATURE_BYTES, _SERIAL_BYTES))[0]


def read_tables(hardware: "Hardware", name: str, newer_than: int) -> "Any":
    """Return the file's `Tables`. Raise ValueError unless valid, with a serial > `newer_than`."""
    files = hardware.files
    tables = Tables()
    tables.SERIAL = verify(hardware, name)
    if newer_than >= tables.SERIAL:
        raise ValueError("they are no newer than the board's")
    offset = _SIGNATURE_BYTES + _SERIAL_BYTES
    header_length = struct.unpack("<I", files.read(name, offset, _LENGTH_BYTES))[0]
    offset += _LENGTH_BYTES
    header = json.loads(files.read(name, offset, header_length))
    offset += header_length
    if header["format"] != 1:
        raise ValueError("they are from a later Fieldbit; flash the board")
    for key, value in header["constants"].items():
        setattr(tables, key, value)
    for key, size in header["arrays"]:  # the arrays follow the header, in this order
        setattr(tables, key, files.read(name, offset, size))
        offset += size
    tables.WINDOWS_AT = offset  # where the test windows start. They stay in the file
    tables.READS = header["reads"]  # the number of measurements in each slot
    tables.BITS = header["bits"]  # the right decision for each test window
    return tables
