"""The service's part in a rollout: it tells boards of their offers, and signs the new tables."""

import base64
import hmac
import struct
from pathlib import Path
from typing import Literal

from fieldbit.deployment.state.ota_offers import Offer, read_package
from fieldbit.service.board_health import Health

RolloutStage = Literal["offered", "fetched", "done", "refused", "needs_flash"]
# A download is a signature, then the offer's serial, and then the package of tables.
_SIGNATURE_BYTES = 64  # an HMAC-SHA256, in hexadecimal
_SERIAL = struct.Struct("<Q")


def rollout_stage(
    offer: Offer | None, health: Health | None, running_tables: str | None
) -> RolloutStage | None:
    """Return how far a sensor has come with its offer of new tables.

    `running_tables` is the id of the tables that its board runs now, if that is known. Return None
    if the sensor has no offer, or its board has been flashed since the offer was made.
    """
    if offer is None:
        return None
    if running_tables == offer.tables:
        return "done"
    if health is None:
        return "offered"
    if health.serial is None:  # its firmware is too old for a rollout
        return "needs_flash"
    if health.serial >= offer.serial:  # yet it runs other tables, so it was flashed
        return None
    if health.refused == offer.serial:
        return "refused"
    return "fetched" if health.fetched == offer.serial else "offered"


def announcement(offer: Offer | None, health: Health) -> dict[str, dict[str, int]]:
    """Return the keys that tell a board of its offer, to add to the answer to its post.

    Return {} unless the board has an offer that it still has to fetch.
    """
    if offer and rollout_stage(offer, health, health.tables) == "offered":
        download_bytes = _SIGNATURE_BYTES + _SERIAL.size + offer.size
        return {"offer": {"serial": offer.serial, "bytes": download_bytes}}
    return {}


def read_piece(folder: Path, offer: Offer, key: bytes, start: int, size: int) -> str:
    """Return `size` bytes of a board's download from `start`, in base 64.

    The download is signed with the board's key, and the signature covers the offer's serial. So
    another board rejects the download, and so does this board once it has taken a later offer.
    """
    content = _SERIAL.pack(offer.serial) + read_package(folder, offer)
    signature = hmac.digest(key, b"tables\n" + content, "sha256").hex().encode()
    download = signature + content
    return base64.b64encode(download[start : start + size]).decode()
