"""The rules that each posted item must meet, and the record of what became of a batch."""

from collections import Counter
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any, Generic, TypeVar

from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Decision
from fieldbit_codegen.output.registry import find_record

Item = TypeVar("Item")
# The refusals whose cause may pass, so that the item is worth sending again.
_RETRY_CODES = {"future_window", "unknown_sensor", "unknown_tables"}


class Refused(Exception):
    """One item or frame cannot be stored. `code` is for programs, and `reason` is for people."""

    def __init__(self, code: str, reason: str) -> None:
        self.code = code
        self.reason = reason


class BatchResult(Generic[Item]):
    """What becomes of each item of one post. An index is an item's position in the posted list.

    `accepted` has the items that passed validation, by index, and `rejected` has an entry for each
    refusal. `counts` counts the items by outcome: "stored", "duplicate" or a refusal's code.
    """

    def __init__(self) -> None:
        self.accepted: dict[int, Item] = {}  # the items that passed validation, by index
        self.rejected: list[dict[str, Any]] = []  # each in the shape of schemas.Rejection
        self.counts: Counter[str] = Counter()  # by "stored", "duplicate" or a refusal's code

    def validate(self, items: Iterable[Any], validate_item: Callable[[Any], Item]) -> None:
        """Accept or reject each item. `validate_item` returns what to store, or raises Refused."""
        for index, item in enumerate(items):
            try:
                self.accepted[index] = validate_item(item)
            except Refused as refusal:
                self.reject(index, refusal.code, refusal.reason)

    def reject(self, index: int, code: str, reason: str) -> None:
        """Record and count the refusal of one item.

        The entry's "retry" tells the sender whether the same item may be accepted later.
        """
        self.counts[code] += 1
        self.rejected.append(
            {"index": index, "code": code, "reason": reason, "retry": code in _RETRY_CODES}
        )

    def receipt(self) -> dict[str, Any]:
        """Return the content of the answer to the post."""
        return {
            "stored": self.counts["stored"],
            "duplicate": self.counts["duplicate"],
            "rejected": sorted(self.rejected, key=itemgetter("index")),
        }


class Rules:
    """Checks posted items against the deployment, as it is at the Unix time `now`.

    One Rules serves a whole batch. `_schedule_key` is the schedule as a tuple of numbers, which can
    be compared with the schedule that tables were built for.
    """

    def __init__(self, snapshot: Snapshot, now: int) -> None:
        schedule = snapshot.deployment.config.window
        self.current_window = schedule.window_at(now)
        self._schedule_key = schedule.key
        self._snapshot = snapshot
        self._sites = snapshot.deployment.sites
        self._now = now

    def validate_decision(self, item: Any) -> Decision:
        """Return the Decision to store for one posted item. Raise Refused if it breaks a rule."""
        _check_decision_types(item)
        sensor = item["sensor"]
        window = item["window"]
        x, y = self.site_of(sensor)
        tables_id, field_threshold = self._resolve_tables(item.get("tables"), sensor)
        self.check_begun(window)
        model_id = self._snapshot.model_id
        return Decision(
            window, sensor, item["bit"], tables_id, x, y, model_id, self._now, field_threshold
        )

    def site_of(self, sensor: Any) -> list[float]:
        """Return the x and y of a sensor. Raise Refused unless it is in sensors.csv."""
        if type(sensor) is not str:
            raise Refused("malformed", "a sensor's id must be text")
        index = self._sites.index.get(sensor)
        if index is None:
            raise Refused("unknown_sensor", "the sensor is not in sensors.csv")
        return self._sites.xy[index].tolist()

    def check_begun(self, window: int) -> None:
        """Raise Refused if the window is still in the future."""
        if window > self.current_window:
            reason = f"the window has not begun; it is now window {self.current_window}"
            raise Refused("future_window", reason)

    def _resolve_tables(self, tables_id: str | None, sensor: str) -> tuple[str, float | None]:
        """Return a decision's tables id, and the field's threshold that the tables were built for.

        `tables_id` is None if the post left it out. That is allowed if the sensor's profile has had
        only one set of tables, whose id is then the sensor's default. Raise Refused if the tables
        are unknown or ambiguous, or belong to another schedule. The returned threshold is None if
        it was not recorded.
        """
        snapshot = self._snapshot
        if tables_id is None:
            if sensor not in snapshot.default_tables_id_by_sensor:
                raise Refused(
                    "unknown_tables", "the profile has no tables yet; run `fieldbit build`"
                )
            tables_id = snapshot.default_tables_id_by_sensor[sensor]
            if tables_id is None:
                raise Refused(
                    "tables_required",
                    "the profile has had several tables; give the id of those that made the bit",
                )
        # A record describes one build. The build may have a tables id for each site's cut, and
        # `record.tables` is its main id.
        record = find_record(snapshot.record_by_tables_id, tables_id)
        if record is None:
            raise Refused("unknown_tables", "no build of this deployment has that tables id")
        if record.schedule != self._schedule_key:
            raise Refused("other_schedule", "those tables count windows by another schedule")
        return tables_id, snapshot.field_threshold_by_tables_id[record.tables]


def validate_window_number(window: Any) -> int:
    """Return the window. Raise Refused unless it is an integer, 0 or more."""
    if type(window) is not int or window < 0:
        raise Refused("bad_window", "the window must be a whole number, 0 or more")
    return window


def _check_decision_types(item: Any) -> None:
    """Raise Refused unless the item has a decision's fields, each of the right type.

    The checks use `type`, because `isinstance` would take JSON's `true` for an integer.
    """
    if not isinstance(item, dict) or type(item.get("sensor")) is not str:
        raise Refused("malformed", "a decision needs a sensor's id, as text")
    bit = item.get("bit")
    if type(bit) is not int or bit not in (0, 1):
        raise Refused("bad_bit", "the bit must be 0 or 1")
    validate_window_number(item.get("window"))
    tables_id = item.get("tables")
    if tables_id is not None and type(tables_id) is not str:
        raise Refused("malformed", "the tables id must be text")
