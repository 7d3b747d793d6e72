"""Tables that came over the air: data alone, signed for this board. See docs/protocol.md."""

import json
import struct

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.signing import sign

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

SIGNATURE, HEAD = 64, "<QI"  # then the offer's serial, and the length of the JSON that follows


class Tables:
    """Stands in for the module `fieldbit_tables`. Its known windows stay in the file, at END."""


def _signed(hardware: "Any", name: str) -> "Iterator[bytes]":
    yield b"tables\n"
    for start in range(SIGNATURE, hardware.files.size(name), 512):
        hardware.feed()
        yield hardware.files.read(name, start, 512)


def verify(hardware: "Any", name: str) -> int:
    """The serial of the file, if it is whole and was signed for this board."""
    files = hardware.files
    if sign(hardware.settings.KEY, _signed(hardware, name)) != files.read(name, 0, SIGNATURE):
        raise ValueError("they are cut short, altered or another board's")
    return struct.unpack(HEAD, files.read(name, SIGNATURE, 12))[0]


def read(hardware: "Any", name: str, newer_than: int) -> "Any":
    files = hardware.files
    tables: "Any" = Tables()
    tables.SERIAL = verify(hardware, name)
    if newer_than >= tables.SERIAL:
        raise ValueError("they are no newer than the board's")
    at = SIGNATURE + 12
    length = struct.unpack(HEAD, files.read(name, SIGNATURE, 12))[1]
    header = json.loads(files.read(name, at, length))
    if header["format"] != 1:
        raise ValueError("they are from a later Fieldbit; flash the board")
    for key, value in header["constants"].items():
        setattr(tables, key, value)
    at += length
    for key, size in header["arrays"]:
        setattr(tables, key, files.read(name, at, size))
        at += size
    tables.END, tables.READS, tables.BITS = at, header["reads"], header["bits"]
    return tables
