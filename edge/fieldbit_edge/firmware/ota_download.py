"""Downloads the tables on offer, a piece at a time, and resumes an interrupted download."""

from binascii import a2b_base64

from . import const
from .files import READY_TABLES
from .ota_tables import verify

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from .hal import Hardware
    from .http_client import Client

_PARTIAL_PREFIX = "part.v1."  # and then the offer's serial
_PIECE_BYTES = const(384)  # small, since a heap that has been in use has only small gaps


def download(
    hardware: "Hardware", client: "Client", offer: "dict[str, int]", must_stop: "Callable[[], bool]"
) -> None:
    """Download the offered tables, verify them, and leave them in the file READY_TABLES.

    `offer` has their "serial" and their size in "bytes". If `must_stop()` becomes true, return
    early and keep the pieces for the next call.
    """
    files = hardware.files
    serial = offer["serial"]
    name = _PARTIAL_PREFIX + str(serial)  # of the file that collects the pieces
    # Remove the partial downloads of other offers. Remove this offer's download too if it does not
    # end on a whole piece, as after a power cut during a write.
    for found in files.names():
        if found.startswith(_PARTIAL_PREFIX) and (found != name or files.size(name) % _PIECE_BYTES):
            files.remove(found)

    while files.size(name) < offer["bytes"]:
        if must_stop():
            return
        hardware.collect()
        body = '{"serial":%d,"start":%d,"size":%d}' % (serial, files.size(name), _PIECE_BYTES)
        piece = a2b_base64(client.post("/v1/tables", body.encode())["data"])
        try:
            if not piece:
                raise ValueError("they are cut short")
            files.append(name, [piece])
        except Exception:  # on a full disk, give the room back to the outbox
            files.remove(name)
            raise

    try:
        signed_serial = verify(hardware, name)  # raises unless the file's signature is right
        if signed_serial != serial:
            raise ValueError("they are not those on offer")
        hardware.state.ota_checks = 0  # no try has yet been made to activate these tables
        files.rename(name, READY_TABLES)
    finally:
        files.remove(name)  # which is still there only if a step above failed
