"""Fetches the tables on offer, a piece at a time, and goes on where a break left off."""

from binascii import a2b_base64

from fieldbit_edge.firmware import const, package
from fieldbit_edge.firmware.files import READY

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

PART = "part.v1."
PIECE = const(384)  # small, since a heap that has been in use has only small gaps


def fetch(hardware: "Any", client: "Any", offer: "Any", must_stop: "Callable[[], bool]") -> None:
    files, serial = hardware.files, offer["serial"]
    name = PART + str(serial)
    for other in files.names():
        if other.startswith(PART) and (other != name or files.size(name) % PIECE):
            files.remove(other)
    while files.size(name) < offer["bytes"]:
        if must_stop():
            return
        hardware.collect()
        body = '{"serial":%d,"start":%d,"size":%d}' % (serial, files.size(name), PIECE)
        piece = a2b_base64(client.post("/v1/tables", body.encode())["data"])
        try:
            if not piece:
                raise ValueError("they are cut short")
            files.append(name, [piece])
        except Exception:  # a full disk is the outbox's first
            files.remove(name)
            raise
    try:
        if package.verify(hardware, name) != serial:
            raise ValueError("they are not those on offer")
        hardware.state.ota_checks = 0
        files.rename(name, READY)
    finally:
        files.remove(name)
