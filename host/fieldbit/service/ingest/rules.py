"""The rules that each posted decision must meet."""

from typing import Any

from fieldbit.intake.batch import Refused, SiteRules, validate_window_number
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Decision
from fieldbit_codegen.output.registry import find_record


class Rules(SiteRules):
    """Checks posted decisions against the deployment, as it is at the Unix time `now`.

    One Rules serves a whole batch. `_schedule_key` is the schedule as a tuple of numbers, which can
    be compared with the schedule that tables were built for.
    """

    def __init__(self, snapshot: Snapshot, now: int) -> None:
        super().__init__(snapshot.deployment, now)
        self._schedule_key = snapshot.deployment.config.window.key
        self._snapshot = snapshot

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
            window, sensor, item["bit"], tables_id, x, y, model_id, self.now, field_threshold
        )

    def _resolve_tables(self, tables_id: str | None, sensor: str) -> tuple[str, float | None]:
        """Return a decision's tables id, and the field's threshold that the tables were built for.

        `tables_id` is None if the post left it out. That is allowed if the sensor's profile has had
        only one set of tables, whose id is then the sensor's default. Raise Refused if the tables
        are unknown or ambiguous, or belong to another schedule. The returned threshold is None if
        it was not recorded.
        """
        snapshot = self._snapshot
        if not snapshot.model_id:
            raise Refused("unknown_tables", "there is no model yet; run `fieldbit fit`")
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
