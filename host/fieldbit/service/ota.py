"""The service's part in a rollout: it tells boards of their offers, and signs the new tables."""

import base64
import hmac
import struct
from pathlib import Path
from typing import Literal

from fieldbit.deployment.state.ota_offers import Offer, read_package
from fieldbit.service.board_health import HealthWithoutReading

RolloutStage = Literal["offered", "fetched", "done", "refused", "needs_flash"]
# A download is a signature, then the offer's serial, and then the package of tables.
_SIGNATURE_BYTES = 64  # an HMAC-SHA256, in hexadecimal
_SERIAL = struct.Struct("<Q")


def rollout_stage(
    offer: Offer | None, health: HealthWithoutReading | None, running_tables_id: str | None
) -> RolloutStage | None:
    """Return how far a sensor has come with its offer of new tables.

    `running_tables_id` identifies the tables that the board runs now, and is None if unknown.
    Return None if the sensor has no offer, or its board has been flashed since the offer was made.

    The board's health has three serials. `serial` is that of the last offer that the board took, or
    that was made before it was flashed. `fetched` is that of a download that is not yet in use, and
    `refused` is that of a download that failed the board's checks.
    """
    if offer is None:
        return None
    if running_tables_id == offer.tables:
        return "done"
    if health is None:
        return "offered"
    if health.serial is None:  # the board's firmware is too old for a rollout
        return "needs_flash"
    if health.serial >= offer.serial:  # the board was flashed with other tables after this offer
        return None
    if health.refused == offer.serial:
        return "refused"
    return "fetched" if health.fetched == offer.serial else "offered"


def announcement(offer: Offer | None, health: HealthWithoutReading) -> dict[str, dict[str, int]]:
    """Return the JSON fields that tell a board of its offer, for the answer to the board's post.

    Return {} unless the board has an offer that it still has to fetch. The board will download a
    signature, the offer's serial and the new tables, and "bytes" is their total size.
    """
    if offer and rollout_stage(offer, health, running_tables_id=health.tables) == "offered":
        download_bytes = _SIGNATURE_BYTES + _SERIAL.size + offer.size
        return {"offer": {"serial": offer.serial, "bytes": download_bytes}}
    return {}


def read_piece(folder: Path, offer: Offer, key: bytes, start: int, size: int) -> str:
    """Return `size` bytes of a board's download of new tables, from byte `start`, in base 64.

    The download is signed with `key`, the board's own key, so that any other board rejects it. The
    signature covers the offer's serial, so that an old download cannot pass for a later offer.
    """
    content = _SERIAL.pack(offer.serial) + read_package(folder, offer)
    signature = hmac.digest(key, b"tables\n" + content, "sha256").hex().encode()
    download = signature + content
    return base64.b64encode(download[start : start + size]).decode()
