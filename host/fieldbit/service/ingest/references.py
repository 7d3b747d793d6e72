"""Judges posted references."""

import json
import re
import unicodedata
from typing import Any

from fieldbit.deployment.sites.read import MAX_ID
from fieldbit.service.ingest.decisions import (
    Refused,
    Rules,
    Verdict,
    check_window_number,
    parse_body,
)
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.references import Reference
from fieldbit.tabular.parsing.numbers import SENTINELS

_LARGEST = 1e12  # of a value or a coordinate


def judge(body: bytes, snapshot: Snapshot, now: int) -> Verdict[Reference]:
    items = parse_body(body, "references")["references"]
    rules, schedule = Rules(snapshot, now), json.dumps(snapshot.deployment.config.window.key)
    lonlat = snapshot.deployment.config.field.coordinates == "lonlat"

    def reference(item: Any) -> Reference:
        if not isinstance(item, dict) or (item.get("sensor") is None) == (item.get("name") is None):
            raise Refused("malformed", "a reference needs either a sensor, or a name with x and y")
        window, value = check_window_number(item.get("window")), item.get("value")
        if not _is_number(value):
            raise Refused("bad_value", "the value must be a number, in the truth's unit")
        if value in SENTINELS:
            raise Refused("bad_value", f"{value:g} is a logger's mark for a missing value")
        at_sensor = item.get("name") is None
        if at_sensor:
            name, (x, y) = item["sensor"], rules.site_of(item["sensor"])
        else:
            name, (x, y) = _name(item["name"]), _place(item, lonlat)
        rules.check_begun(window)
        return Reference(
            window, name, at_sensor, x, y, float(item["value"]), snapshot.model, schedule, now
        )

    return Verdict(items, reference)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= _LARGEST


def _name(name: Any) -> str:
    if type(name) is not str or not 0 < len(name) <= MAX_ID or re.search(r"[\0-\x1f\x7f]", name):
        raise Refused("malformed", f"a name needs 1 to {MAX_ID} characters on one line")
    return unicodedata.normalize("NFC", name)


def _place(item: dict[str, Any], lonlat: bool) -> tuple[float, float]:
    if not (_is_number(item.get("x")) and _is_number(item.get("y"))):
        raise Refused("bad_place", "a reference with a name needs numbers for x and y")
    x, y = float(item["x"]), float(item["y"])
    if lonlat and (abs(x) > 360 or abs(y) > 90):
        raise Refused(
            "bad_place", "x is longitude and y is latitude, in degrees; are they swapped?"
        )
    return x, y
