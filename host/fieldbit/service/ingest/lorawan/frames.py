"""Reads the frames that `fieldbit_edge.firmware.lorawan_frames` writes."""

import struct
from typing import Any, NamedTuple

from fieldbit.service.ingest.decisions import Refused
from fieldbit_edge.firmware import lorawan_frames

_DECISION_BYTES, _WRAP = 11, 1 << 24
_ABSTAINED = 1


class Windows(NamedTuple):
    """What a decision frame says of each window, newest first: its bit, or None if it abstained."""

    tables: str
    bits: dict[int, int | None]


def _checked(payload: bytes | None, size: int) -> bytes:
    if payload is None:
        raise Refused("malformed", "the payload is not base 64")
    if len(payload) != size:
        raise Refused("malformed", f"the frame has {len(payload):,} bytes in place of {size}")
    return payload


def read_windows(payload: bytes | None, current: int) -> Windows:
    """Of the windows that its 24 bits could mean, the nearest to the `current` one."""
    frame = _checked(payload, _DECISION_BYTES)
    short, codes = int.from_bytes(frame[:3]), int.from_bytes(frame[7:])
    newest = short + _WRAP * max(round((current - short) / _WRAP), 0)
    said = {newest - age: codes >> 30 - 2 * age & 3 for age in range(lorawan_frames.WINDOWS)}
    bits = {n: None if code == _ABSTAINED else code - 2 for n, code in said.items() if code}
    if min(bits, default=0) < 0:
        raise Refused("bad_window", "the frame speaks of windows before the first")
    return Windows(frame[3:7].hex(), bits)


def read_health(payload: bytes | None) -> tuple[dict[str, Any], int]:
    """The fields of its health, and the decisions that it has dropped. Large counts are capped."""
    frame = _checked(payload, struct.calcsize(lorawan_frames.HEALTH_LAYOUT))
    head, causes, errors, resets, volts, abstentions, hours, dropped = struct.unpack(
        lorawan_frames.HEALTH_LAYOUT, frame
    )
    if head >> 4 != lorawan_frames.HEALTH_FORMAT:
        raise Refused("malformed", f"the health frame has the unknown format {head >> 4}")

    def text(texts: tuple[str, ...], place: int) -> str | None:
        return texts[place - 1] if 0 < place <= len(texts) else None

    return {
        "windows_a_frame": (head >> 1 & 7) + 1,
        "battery_low": bool(head & 1),
        "reset_cause": text(lorawan_frames.RESET_CAUSES, causes >> 5),
        "abstained_for": text(lorawan_frames.ABSTENTIONS, causes >> 2 & 7),
        "failed_readings": causes & 3,
        "error": text(lorawan_frames.ERRORS, errors >> 4),
        "resets_today": errors & 15,
        "resets": resets,
        "battery_volts": volts / 100 or None,
        "abstentions": abstentions,
        "unchanged_seconds": 3600 * hours,
    }, dropped
