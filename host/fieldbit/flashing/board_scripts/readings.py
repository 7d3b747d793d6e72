"""Runs on a board: tells which sensor it is, and sends its ring's files. It writes nothing."""

import binascii
import hashlib
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

_PIECE_BYTES = 512


def _names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:  # no such folder
        return []


def identify() -> dict[str, object]:
    """Return the "platform", and under "firmware" the fields of the host's `collect.Identity`.

    "firmware" is None if the board has no settings that it can load.
    """
    sys.modules.pop("fieldbit_settings", None)  # so that the file is read again
    try:
        settings = __import__("fieldbit_settings")
    except Exception:
        return {"platform": sys.platform, "firmware": None}
    key = settings.KEY
    for word in getattr(settings, "MODEM", "").split():  # which only a LoRaWAN board has
        if word.startswith("APPKEY="):
            key = word[len("APPKEY=") :].encode()
    modules = _names_in("fieldbit_edge/firmware")
    firmware = {
        "sensor": settings.SENSOR,
        "link": getattr(settings, "LINK", "wifi"),
        "key_digest": binascii.hexlify(hashlib.sha256(key).digest()).decode(),
        "schedule": getattr(settings, "SCHEDULE", None),
        "keeps_readings": "ring.mpy" in modules or "ring.py" in modules,
        "state_folder": settings.STATE,
    }
    return {"platform": sys.platform, "firmware": firmware}


def ring_pieces(state_folder: str) -> "Iterator[tuple[str, str]]":
    """Yield each of the ring's files in pieces, as (its name, the next bytes in Base64)."""
    for name in _names_in(state_folder):
        if not name.startswith("ring."):
            continue
        path = state_folder + "/" + name
        size = os.stat(path)[6]
        for start in range(0, size, _PIECE_BYTES):
            try:
                with open(path, "rb") as file:
                    file.seek(start)
                    piece = file.read(_PIECE_BYTES)
            except OSError:  # a damaged block. Zeros fail their checksums, and spare the rest
                piece = bytes(min(_PIECE_BYTES, size - start))
            yield name, binascii.b2a_base64(piece).decode()
