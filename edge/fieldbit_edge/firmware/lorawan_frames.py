"""The two LoRaWAN frames, as docs/protocol.md lays them out."""

import struct

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

DECISIONS_PORT = const(1)
HEALTH_PORT = const(2)
WINDOWS = const(16)  # in a frame
HEALTH_FORMAT, HEALTH_LAYOUT = 1, ">BBBBHBBH"
# A frame has a text's place here, counted from 1. Add to the ends only.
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


def decision_frame(rows: "list[Any]") -> bytes:
    """`rows` are the outbox's, oldest first, with one tables id and within WINDOWS."""
    newest, codes = rows[-1][0], bytearray(4)
    for window, bit, _ in rows:
        at, shift = (newest - window) // 4, 6 - (newest - window) % 4 * 2
        known = codes[at] >> shift & 3
        if known < 2:  # after a power cut, a window may be there twice
            codes[at] += ((1 if bit > 1 else 2 + bit) - known) << shift
    return struct.pack(">I", newest & 0xFFFFFF)[1:] + rows[-1][2] + bytes(codes)


def health_frame(told: "dict[str, Any]", dropped: int, pack: int) -> bytes:
    """It leaves a byte of the smallest frame for the request for the time."""

    def place(name: str, texts: "Any") -> int:
        text = (told.get(name) or "").split(":")[0]
        return texts.index(text) + 1 if text in texts else 0

    def count(name: str, most: int, unit: int = 1) -> int:
        return min(told.get(name, 0) // unit, most)

    return struct.pack(
        HEALTH_LAYOUT,
        HEALTH_FORMAT << 4 | (pack - 1) << 1 | int(told.get("battery_low", 0)),
        place("reset_cause", RESET_CAUSES) << 5
        | place("abstained_for", ABSTENTIONS) << 2
        | count("failed_readings", 3),
        place("error", ERRORS) << 4 | count("resets_today", 15),
        count("resets", 255),
        min(max(round(100 * (told.get("battery_volts") or 0)), 0), 65535),
        count("abstentions", 255),
        count("unchanged_seconds", 255, 3600),
        min(dropped, 65535),
    )
