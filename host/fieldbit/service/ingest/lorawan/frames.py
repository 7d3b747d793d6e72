"""Decodes the frames that `fieldbit_edge.firmware.lorawan_frames` writes.

docs/protocol.md gives their layout.
"""

import struct
from typing import Any, NamedTuple

from fieldbit.intake.batch import Refused
from fieldbit_edge.firmware import lorawan_frames

_DECISION_FRAME_BYTES = 11
_WINDOW_MODULUS = 1 << 24  # a frame has only the low 24 bits of its newest window
# What each two-bit code says of its window. The code 0 says nothing, and None is an abstention.
_BIT_BY_CODE = {1: None, 2: 0, 3: 1}


class DecisionFrame(NamedTuple):
    """The content of a decision frame."""

    tables_id: str
    bits: dict[int, int | None]  # by window, newest first; None where the board abstained


class HealthFrame(NamedTuple):
    """The content of a health frame. A count that is too large for its field is capped."""

    health: dict[str, Any]  # fields of board_health.Health
    dropped: int  # how many decisions the board has ever had to drop


def decode_decision_frame(payload: bytes | None, current_window: int) -> DecisionFrame:
    """Decode a decision frame. Raise Refused if it is malformed.

    `payload` is None if it was not base 64. The frame is big-endian. It has 3 bytes with the low 24
    bits of its newest window's number, and then 4 bytes of tables id. The last 4 bytes have a
    two-bit code for each of 16 windows, newest first. The code 0 says nothing of its window, 1 is
    an abstention (None), 2 is the bit 0, and 3 is the bit 1.
    """
    frame = _validate_size(payload, _DECISION_FRAME_BYTES)
    wrapped_window = int.from_bytes(frame[:3])
    tables_id = frame[3:7].hex()
    codes = int.from_bytes(frame[7:])

    # Of the window numbers that have these low 24 bits, take the one nearest to `current_window`.
    wraps = max(round((current_window - wrapped_window) / _WINDOW_MODULUS), 0)
    newest_window = wrapped_window + wraps * _WINDOW_MODULUS
    bit_by_window = {}
    for age in range(lorawan_frames.WINDOWS):
        # The newest window, of age 0, has the top two of the 32 bits.
        code = _bit_field(codes, shift=30 - 2 * age, width=2)
        if code in _BIT_BY_CODE:
            bit_by_window[newest_window - age] = _BIT_BY_CODE[code]
    if any(window < 0 for window in bit_by_window):
        raise Refused("bad_window", "the frame speaks of windows before the first")
    return DecisionFrame(tables_id, bit_by_window)


def decode_health_frame(payload: bytes | None) -> HealthFrame:
    """Decode a health frame. Raise Refused if it is malformed, or of an unknown format.

    `payload` is None if it was not base 64. The first three bytes (`header`, `causes` and `errors`)
    each pack several bit fields. A voltage of 0 means that the battery was not measured.
    """
    frame = _validate_size(payload, struct.calcsize(lorawan_frames.HEALTH_LAYOUT))
    header, causes, errors, resets, centivolts, abstentions, unchanged_hours, dropped = (
        struct.unpack(lorawan_frames.HEALTH_LAYOUT, frame)
    )
    frame_format = _bit_field(header, shift=4, width=4)
    if frame_format != lorawan_frames.HEALTH_FORMAT:
        raise Refused("malformed", f"the health frame has the unknown format {frame_format}")

    health = {
        "windows_a_frame": _bit_field(header, shift=1, width=3) + 1,  # 1 to 8 is sent as 0 to 7
        "battery_low": bool(_bit_field(header, shift=0, width=1)),
        "reset_cause": _text_of(_bit_field(causes, shift=5, width=3), lorawan_frames.RESET_CAUSES),
        "abstained_for": _text_of(_bit_field(causes, shift=2, width=3), lorawan_frames.ABSTENTIONS),
        "failed_readings": _bit_field(causes, shift=0, width=2),
        "error": _text_of(_bit_field(errors, shift=4, width=4), lorawan_frames.ERRORS),
        "resets_today": _bit_field(errors, shift=0, width=4),
        "resets": resets,
        "battery_volts": centivolts / 100 if centivolts else None,
        "abstentions": abstentions,
        "unchanged_seconds": 3600 * unchanged_hours,
    }
    return HealthFrame(health, dropped)


def _validate_size(payload: bytes | None, size: int) -> bytes:
    """Return the payload. Raise Refused if it could not be decoded, or has another size."""
    if payload is None:
        raise Refused("malformed", "the payload is not base 64")
    if len(payload) != size:
        raise Refused("malformed", f"the frame has {len(payload):,} bytes in place of {size}")
    return payload


def _bit_field(value: int, shift: int, width: int) -> int:
    """Return the number in the `width` bits that lie above the lowest `shift` bits."""
    return (value >> shift) & ((1 << width) - 1)


def _text_of(code: int, texts: tuple[str, ...]) -> str | None:
    """Return a code's text, where 1 is the first text. Return None for 0 or an unknown code."""
    return texts[code - 1] if 0 < code <= len(texts) else None
