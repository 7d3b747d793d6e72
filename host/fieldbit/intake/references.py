"""Checks references, whether they are for a window or for a time, and stores the sound ones."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any, NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.degrees import MAX_LATITUDE, MAX_LONGITUDE
from fieldbit.deployment.sites.read import MAX_ID_LENGTH
from fieldbit.intake.batch import Refused, SiteRules, validate_window_number
from fieldbit.store.decisions import Store
from fieldbit.store.references import Reference
from fieldbit.store.set_aside import MAX_CLOCK_SKEW_SECONDS
from fieldbit.store.timed_references import Outcome, TimedReference
from fieldbit.store.versions import model_id
from fieldbit.tabular.parsing.numbers import SENTINELS

AnyReference = Reference | TimedReference
MAX_MAGNITUDE = 1e12  # of a value or a coordinate
_CONTROL_CHARACTER = re.compile(r"[\0-\x1f\x7f]")
_EXAMPLE_TIME = "2026-06-14T14:00+02:00"


class Place(NamedTuple):
    """Where a reference was taken. `name` is a sensor's id if `at_sensor` is true."""

    name: str
    at_sensor: bool
    x: float
    y: float


class ReferenceRules(SiteRules):
    """Checks references against the deployment, as it is at the Unix time `now`, and stores them.

    An item has the form that `POST /v1/references` takes. The deployment must have been registered
    in the store.
    """

    def __init__(self, deployment: Deployment, now: int) -> None:
        super().__init__(deployment, now)
        config = deployment.config
        self._schedule = config.window
        # A reference is stored with the schedule, which says what its window's number means.
        self._schedule_json = json.dumps(config.window.key)
        self._model_id = model_id(config.field) if config.has_model else ""
        self._is_lonlat = config.layout.coordinates == "lonlat"

    def validate(self, item: Any) -> AnyReference:
        """Return the row to store for one item. Raise Refused if it breaks a rule."""
        place = self.validate_place(item)
        has_time, has_window = item.get("time") is not None, item.get("window") is not None
        if has_time and has_window:
            raise Refused("malformed", "a reference needs either a time or a window, and not both")
        if has_time:
            time = self._parse_time(item["time"])
            return self.validate_timed(place, time, item.get("value"))
        if not has_window:
            raise Refused(
                "bad_window", f"a reference needs a time, like {_EXAMPLE_TIME}, or a window"
            )
        window = validate_window_number(item["window"])
        value = _validate_value(item.get("value"))
        self.check_begun(window)
        return Reference(window, *place, value, self._model_id, self._schedule_json, self.now)

    def validate_timed(self, place: Place, time: float, value: Any) -> TimedReference:
        """Return the row to store for a value at a Unix time, or raise Refused."""
        value = _validate_value(value)
        # To the millisecond, so that a moment is the same from a post, a workbook and an export.
        time = round(time, 3)
        window = self._schedule.window_at(time)
        if window < 0:
            start = self._schedule.start.isoformat()
            raise Refused("bad_time", f"the time is before the first window, which begins {start}")
        if time > self.now + MAX_CLOCK_SKEW_SECONDS or window > self.current_window:
            now = self._schedule.time_text(self.now)
            raise Refused("future_window", f"the time is in the future; it is now {now}")
        name, is_at_sensor, x, y = place
        return TimedReference(window, name, time, is_at_sensor, x, y, value, self.now)

    def put(self, store: Store, rows: Sequence[AnyReference]) -> list[Outcome]:
        """Store validated references durably, and return their outcomes, the timed ones' last."""
        for_windows = [row for row in rows if isinstance(row, Reference)]
        timed = [row for row in rows if isinstance(row, TimedReference)]
        outcomes: list[Outcome] = [
            "stored" if is_change else "duplicate"
            for is_change in store.references.put(for_windows)
        ]
        return outcomes + store.timed_references.put(timed, self._schedule, self._model_id)

    def _parse_time(self, text: Any) -> float:
        """Return an ISO 8601 time in Unix seconds. With no UTC offset, it is at the schedule's."""
        with suppress(TypeError, ValueError):
            date.fromisoformat(text)  # which fails unless the text is a bare date
            reason = f"the time needs a time of day, like {_EXAMPLE_TIME}; or give a window"
            raise Refused("bad_time", reason)
        try:
            moment = datetime.fromisoformat(text)
        except (TypeError, ValueError):
            raise Refused("bad_time", f"the time must be text like {_EXAMPLE_TIME}") from None
        return moment.replace(tzinfo=moment.tzinfo or self._schedule.start.tzinfo).timestamp()

    def validate_place(self, item: Any) -> Place:
        """Return where an item was taken. Raise Refused if that is missing or out of range."""
        if _is_at_sensor(item):
            x, y = self.site_of(item["sensor"])
            return Place(item["sensor"], True, x, y)
        name = _validate_name(item["name"])
        if not (_is_number(item.get("x")) and _is_number(item.get("y"))):
            raise Refused("bad_place", "a reference with a name needs numbers for x and y")
        x, y = float(item["x"]), float(item["y"])
        if self._is_lonlat and (abs(x) > MAX_LONGITUDE or abs(y) > MAX_LATITUDE):
            raise Refused(
                "bad_place", "x is longitude and y is latitude, in degrees; are they swapped?"
            )
        return Place(name, False, x, y)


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
