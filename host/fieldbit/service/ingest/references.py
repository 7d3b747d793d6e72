"""Validates and stores posted references."""

import json
import re
import time
import unicodedata
from typing import Any

from fieldbit.deployment.sites.read import MAX_ID_LENGTH
from fieldbit.intake.batch import BatchResult, Refused, validate_window_number
from fieldbit.service.ingest.group_commit import Writer
from fieldbit.service.ingest.json_body import parse_batch
from fieldbit.service.ingest.rules import Rules
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.settings import MAX_LATITUDE, MAX_LONGITUDE, MAX_MAGNITUDE
from fieldbit.store.decisions import Store
from fieldbit.store.references import Reference
from fieldbit.tabular.parsing.numbers import SENTINELS

_CONTROL_CHARACTER = re.compile(r"[\0-\x1f\x7f]")


async def ingest_references(
    writer: Writer, store: Store, snapshot: Snapshot, body: bytes
) -> dict[str, Any]:
    """Validate and store the references in a post's body, and return the receipt."""
    batch = validate_references(body, snapshot, int(time.time()))
    # For each reference: True if it is new or differs from the stored one.
    were_changed = await writer.run(store.references.put, list(batch.accepted.values()))
    batch.counts.update("stored" if changed else "duplicate" for changed in were_changed)
    return batch.receipt()


def validate_references(body: bytes, snapshot: Snapshot, now: int) -> BatchResult[Reference]:
    """Parse a post's body, and accept or reject each of its references.

    Raise HTTPException if the body as a whole is malformed.
    """
    items = parse_batch(body, key="references")["references"]
    config = snapshot.deployment.config
    rules = Rules(snapshot, now)
    # Each reference is stored with the schedule, which says what its window's number means.
    schedule_json = json.dumps(config.window.key)
    is_lonlat = config.layout.coordinates == "lonlat"

    def validate_reference(item: Any) -> Reference:
        """Return the Reference to store for one posted item, or raise Refused."""
        is_at_sensor = _is_at_sensor(item)
        window = validate_window_number(item.get("window"))
        value = _validate_value(item.get("value"))
        if is_at_sensor:
            name = item["sensor"]
            x, y = rules.site_of(name)
        else:
            name = _validate_name(item["name"])
            x, y = _validate_coordinates(item, is_lonlat)
        rules.check_begun(window)
        return Reference(
            window, name, is_at_sensor, x, y, value, snapshot.model_id, schedule_json, now
        )

    batch = BatchResult[Reference]()
    batch.validate(items, validate_reference)
    return batch


def _is_at_sensor(item: Any) -> bool:
    """Return True for a reference at a sensor's site, and False for one at a named point.

    Raise Refused unless the item has exactly one of `sensor` and `name`.
    """
    if isinstance(item, dict):
        has_sensor = item.get("sensor") is not None
        has_name = item.get("name") is not None
        if has_sensor != has_name:
            return has_sensor
    raise Refused("malformed", "a reference needs either a sensor, or a name with x and y")


def _is_number(value: Any) -> bool:
    """Return whether a JSON value is a number of a sensible size, and not `true` or `false`."""
    return type(value) in (int, float) and abs(value) <= MAX_MAGNITUDE


def _validate_value(value: Any) -> float:
    """Return a reference's value as a float. Raise Refused unless it can be a measurement."""
    if not _is_number(value):
        raise Refused("bad_value", "the value must be a number, in the truth's unit")
    if value in SENTINELS:  # such as -9999
        raise Refused("bad_value", f"{value:g} is a logger's mark for a missing value")
    return float(value)


def _validate_name(name: Any) -> str:
    """Return the name in Unicode's composed form. Raise Refused unless it is one short line."""
    if (
        type(name) is not str
        or not 0 < len(name) <= MAX_ID_LENGTH
        or _CONTROL_CHARACTER.search(name)
    ):
        raise Refused("malformed", f"a name needs 1 to {MAX_ID_LENGTH} characters on one line")
    return unicodedata.normalize("NFC", name)


def _validate_coordinates(item: dict[str, Any], is_lonlat: bool) -> tuple[float, float]:
    """Return the item's x and y. Raise Refused if they are missing or out of range."""
    if not (_is_number(item.get("x")) and _is_number(item.get("y"))):
        raise Refused("bad_place", "a reference with a name needs numbers for x and y")
    x, y = float(item["x"]), float(item["y"])
    if is_lonlat and (abs(x) > MAX_LONGITUDE or abs(y) > MAX_LATITUDE):
        raise Refused(
            "bad_place", "x is longitude and y is latitude, in degrees; are they swapped?"
        )
    return x, y
