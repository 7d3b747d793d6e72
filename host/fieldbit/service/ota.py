"""The service's part in a rollout: which board to tell of its offer, and the signed tables."""

import base64
import hmac
import struct
from pathlib import Path
from typing import Literal

from fieldbit.deployment.state.ota_offers import Offer, read_package
from fieldbit.service.board_health import Health

Progress = Literal["offered", "fetched", "done", "refused", "needs_flash"]
_PREFIX = 64 + 8  # the signature and the serial


def progress(offer: Offer | None, health: Health | None, tables: str | None) -> Progress | None:
    """For a sensor that runs `tables`. None without an offer, or once it was flashed since."""
    if offer is None:
        return None
    if tables == offer.tables:
        return "done"
    if health is None:
        return "offered"
    if health.serial is None:
        return "needs_flash"
    if health.serial >= offer.serial:
        return None
    if health.refused == offer.serial:
        return "refused"
    return "fetched" if health.fetched == offer.serial else "offered"


def announcement(offer: Offer | None, health: Health) -> dict[str, dict[str, int]]:
    """What to add to the answer to a board's post."""
    if offer and progress(offer, health, health.tables) == "offered":
        return {"offer": {"serial": offer.serial, "bytes": _PREFIX + offer.size}}
    return {}


def piece(folder: Path, offer: Offer, key: bytes, start: int, size: int) -> str:
    """In base 64. The signature covers the serial, so no other board or later time can use it."""
    signed = struct.pack("<Q", offer.serial) + read_package(folder, offer)
    whole = hmac.digest(key, b"tables\n" + signed, "sha256").hex().encode() + signed
    return base64.b64encode(whole[start : start + size]).decode()
