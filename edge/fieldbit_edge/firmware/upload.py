"""Posts the readings of the windows that the service wants."""

import json
from array import array
from binascii import hexlify

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from .http_client import Client
    from .ring import Ring


def upload(client: "Client", ring: "Ring", sensor: str, wanted: "list[int]") -> "dict[str, Any]":
    """Post the wanted windows, and return the answer, which may ask for older ones.

    The service asks again for whatever it has not stored, so a board need not remember what it has
    sent. If the ring drops one of these windows during the post, that post fails.
    """
    lacking = list(wanted)
    records = []
    for record in ring.records(lacking):
        lacking.remove(record[0])  # so that an earlier record of the same window is passed over
        records.append(record)
        if not lacking:
            break
    # Offer only older windows from here on, so that no window is asked for twice in a contact.
    held = ring.held(before=min(wanted))

    def body() -> "Iterator[bytes]":
        """Yield the post's JSON in small pieces, since the whole may not fit the heap."""
        yield b'{"readings":['
        for record in records:
            window, tables_id, _, _ = record
            text = "" if record is records[0] else ","
            head = '{"sensor":%s,"window":%d,"tables":"%s","values":['
            text += head % (json.dumps(sensor), window, hexlify(tables_id).decode())
            for piece in ring.readings(record):
                yield (text + ",".join(map(_json_number, array("f", piece)))).encode()
                text = ","
            yield b"]}"
        yield ('],"lacking":%s,"held":%s}' % (json.dumps(lacking), json.dumps(held))).encode()

    return client.post("/v1/readings", body)


def _json_number(reading: float) -> str:
    """Return a reading as JSON, with the seven digits that a 32-bit float has."""
    text = "%.7g" % reading
    return text if text[-1].isdigit() else "null"  # for "nan" and "inf"
