"""The two LoRaWAN frames, as docs/protocol.md lays them out."""

import struct

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from .outbox import Row

DECISIONS_PORT = const(1)
HEALTH_PORT = const(2)
WINDOWS = const(16)  # in a frame of decisions
# A window has a code of two bits in that frame, which is 0 if nothing is known of it.
_ABSTAINED_CODE = const(1)
_ZERO_CODE = const(2)  # for a bit of 0. The next is for a bit of 1

HEALTH_FORMAT = const(1)
HEALTH_LAYOUT = ">BBBBHBBH"
# For each of these texts, a frame has its position here, counted from 1. Add to the ends only.
RESET_CAUSES = ("power", "watchdog", "button", "error", "radio")
ABSTENTIONS = ("sensor", "wild", "interrupted", "test")
ERRORS = (
    "no reading",
    "no battery voltage",
    "cannot sample",
    "cannot decide",
    "deciding again without ulab",
    "resetting after",
    "modem failed",
    "cannot join",
)


def decision_frame(rows: "list[Row]") -> bytes:
    """Return the frame for some of the outbox's rows, each (window, bit, tables id).

    The rows must be oldest first, have one tables id, and span no more than WINDOWS (16) windows.
    """
    # The frame has 3 bytes of the newest window's number, 4 of the tables id, and 4 of codes.
    # Each window has a code of two bits: 0 unknown, 1 abstained, 2 a bit of 0, 3 a bit of 1.
    # The newest window's code comes first, in the highest bits of the first byte.
    newest_window, _, tables_id = rows[-1]
    codes = bytearray(WINDOWS // 4)
    for window, bit, _ in rows:
        index, place_in_byte = divmod(newest_window - window, 4)  # a byte holds four codes
        shift = 6 - 2 * place_in_byte
        code = _ABSTAINED_CODE if bit > 1 else _ZERO_CODE + bit  # the outbox's ABSTAINED is 2
        # After a power cut, a window may be in the rows twice. The later row then replaces an
        # abstention, but never a bit.
        earlier_code = codes[index] >> shift & 3
        if earlier_code < _ZERO_CODE:  # unknown or abstained
            codes[index] += (code - earlier_code) << shift  # replaces `earlier_code` by `code`
    window_bytes = struct.pack(">I", newest_window & 0xFFFFFF)[1:]
    return window_bytes + tables_id + bytes(codes)


def health_frame(report: "dict[str, Any]", dropped: int, pack: int) -> bytes:
    """Return the frame for a health report. `pack` counts the new windows in a frame of decisions.

    The frame has 10 bytes. The slowest data rate allows 11, and a request for the time takes one.
    """
    # `dropped` counts the decisions that a full outbox has ever lost.

    def position(name: str, texts: "tuple[str, ...]") -> int:
        # Return the position in `texts`, counted from 1, of the report's field `name`; or 0 if it
        # is not there. Only the words before a colon count: "no reading" in "no reading: timeout".
        text = (report.get(name) or "").split(":")[0]
        return texts.index(text) + 1 if text in texts else 0

    def capped(name: str, limit: int, unit: int = 1) -> int:
        # Return the report's field `name` as a whole number of `unit`, but at most `limit`.
        return min(report.get(name, 0) // unit, limit)

    centivolts = round(100 * (report.get("battery_volts") or 0))
    return struct.pack(
        HEALTH_LAYOUT,
        # The format (4 bits), pack - 1 (3 bits) and a low battery (1 bit).
        HEALTH_FORMAT << 4 | (pack - 1) << 1 | int(report.get("battery_low", 0)),
        # The cause of the last reset (3 bits), of the last abstention (3), and failed readings (2).
        position("reset_cause", RESET_CAUSES) << 5
        | position("abstained_for", ABSTENTIONS) << 2
        | capped("failed_readings", 3),
        # The last error (4 bits) and today's resets (4 bits).
        position("error", ERRORS) << 4 | capped("resets_today", 15),
        capped("resets", 255),
        min(max(centivolts, 0), 65535),
        capped("abstentions", 255),
        capped("unchanged_seconds", 255, unit=3600),  # in hours
        min(dropped, 65535),
    )
