"""Posts the readings of the windows that the service wants."""

import json
from array import array
from binascii import hexlify

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from .http_client import Client
    from .ring import Ring

_READINGS_PER_PIECE = const(24)


def upload(
    client: "Client",
    ring: "Ring",
    sensor: str,
    wanted: "list[int]",
    must_stop: "Callable[[], bool]",
) -> "str | None":
    """Post the wanted windows, and then older ones for as long as the service asks for more.

    Return early if `must_stop()` becomes true, or if the service refuses a window. In the second
    case, return its reason. The service asks again at the next contact, so a board need not
    remember what it has sent.
    """
    while wanted and not must_stop():
        # Offer only older windows from here on, so that no window is asked for twice in a contact.
        held = ring.held(stop=min(wanted))
        answer = client.post("/v1/readings", lambda: _body(ring, sensor, wanted, held))  # noqa: B023
        if answer["rejected"]:
            return answer["rejected"][0]["reason"]
        wanted = answer["wanted"]
    return None


def _body(
    ring: "Ring", sensor: str, wanted: "list[int]", held: "list[list[int]]"
) -> "Iterator[bytes]":
    """Yield the JSON of a post in small pieces, since the whole may not fit the heap.

    Its "lacking" has the wanted windows that the ring turns out not to hold.
    """
    lacking = list(wanted)
    yield b'{"readings":['
    for window, tables_id, packed in ring.read(min(wanted), max(wanted) + 1):
        if window not in lacking:  # it is not wanted, or has been sent
            continue
        comma = "," if len(lacking) < len(wanted) else ""
        lacking.remove(window)
        head = '%s{"sensor":%s,"window":%d,"tables":"%s","values":['
        yield (head % (comma, json.dumps(sensor), window, hexlify(tables_id).decode())).encode()
        piece_bytes = 4 * _READINGS_PER_PIECE
        for start in range(0, len(packed), piece_bytes):
            numbers = map(_json_number, array("f", packed[start : start + piece_bytes]))
            yield (("," if start else "") + ",".join(numbers)).encode()
        yield b"]}"
    yield ('],"lacking":%s,"held":%s}' % (json.dumps(lacking), json.dumps(held))).encode()


def _json_number(reading: float) -> str:
    """Return a reading as JSON, with the seven digits that a 32-bit float has."""
    text = "%.7g" % reading
    return text if text[-1].isdigit() else "null"  # for "nan" and "inf"
