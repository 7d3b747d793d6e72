"""Checks windows of readings, and stores those that are sound."""

import json
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.intake.batch import BatchResult, Refused, SiteRules, validate_window_number
from fieldbit.store.decisions import Store
from fieldbit.store.readings import WindowReadings
from fieldbit.store.versions import ModelVersions
from fieldbit_codegen.output.registry import find_record
from fieldbit_codegen.output.samplings import SamplingRecord

_MAX_READING = 3.5e38  # a board's 32-bit floats end just below this


class ReadingRules(SiteRules):
    """Checks windows of readings against the deployment, as it is at the Unix time `now`.

    An item has the form that `POST /v1/readings` takes. `versions` are the store's, once the
    deployment has been registered in it.
    """

    def __init__(self, deployment: Deployment, versions: ModelVersions, now: int) -> None:
        super().__init__(deployment, now)
        config = deployment.config
        self._schedule = config.window
        self._versions = versions
        self._sampling_by_profile = {
            profile: SamplingRecord.of_profile(config, profile)
            for profile in config.profile_settings
        }

    def validate(self, item: Any) -> WindowReadings:
        """Return the row to store for one item. Raise Refused if it breaks a rule."""
        if not isinstance(item, dict) or type(item.get("sensor")) is not str:
            raise Refused("malformed", "readings need a sensor's id, as text")
        sensor = item["sensor"]
        window = validate_window_number(item.get("window"))
        values = _validate_values(item.get("values"))
        x, y = self.site_of(sensor)
        sampling = self._sampling_of(item.get("tables"), sensor)
        if len(values) != sampling.samples:
            raise Refused(
                "bad_length",
                f"a window has {sampling.samples} slots, but there are {len(values)} values; give "
                "null for a missing one",
            )
        self.check_begun(window)
        if not len(sampling.slot_times(self._schedule, window)):
            raise Refused("bad_window", "the window lies outside the active hours")
        slots = json.dumps(values, separators=(",", ":"))
        return WindowReadings(sensor, window, slots, sampling.id, x, y, self.now)

    def _sampling_of(self, tables_id: Any, sensor: str) -> SamplingRecord:
        """Return the sampling of the tables that took the readings, or raise Refused.

        The sensor's profile gives the sampling if no tables are named, or if they are from a build
        whose sampling was not kept.
        """
        of_profile = self._sampling_by_profile[self.sites.profiles[self.sites.index[sensor]]]
        if tables_id is None:
            return of_profile
        if type(tables_id) is not str:
            raise Refused("malformed", "the tables id must be text")
        # A record describes one build. Tables that only record have a sampling, but no record.
        record = find_record(self._versions.tables, tables_id)
        sampling = self._versions.samplings.get(record.tables if record else tables_id)
        known = record or sampling
        if known is None:
            raise Refused("unknown_tables", "this deployment has never had that tables id")
        if known.schedule != self._schedule.key:
            raise Refused(
                "other_schedule", "those tables count windows by another schedule; flash again"
            )
        return sampling or of_profile


def _validate_values(values: Any) -> list[float | None]:
    """Return the values as floats, with None for a missing one. Raise Refused for any other."""
    if not isinstance(values, list):
        raise Refused("malformed", "readings need a list of values, one for each slot")
    for slot, value in enumerate(values):
        # The check uses `type`, because `isinstance` would take JSON's `true` for an integer.
        is_number = type(value) in (int, float) and abs(value) <= _MAX_READING
        if value is not None and not is_number:
            raise Refused("bad_value", f"value {slot + 1} must be null, or a number within ±3.4e38")
    return [None if value is None else float(value) for value in values]


def store_readings(store: Store, batch: BatchResult[WindowReadings]) -> None:
    """Store the batch's accepted readings durably, and add their outcomes to its counts.

    Readings may come long after their window, when the sensor has moved. So if that window has a
    bit, its readings in the batch take the bit's site.
    """
    decisions = store.find([(row.window, row.sensor) for row in batch.accepted.values()])
    decision_by_key = {(decision.sensor, decision.window): decision for decision in decisions}
    for index, row in batch.accepted.items():
        if decision := decision_by_key.get(row.key):
            batch.accepted[index] = row._replace(x=decision.x, y=decision.y)
    outcomes = store.readings.add(list(batch.accepted.values()))
    for index, outcome in zip(batch.accepted, outcomes, strict=True):
        if outcome == "conflict":
            reason = "other readings are stored for this sensor and window, and the first stand"
            batch.reject(index, "conflict", reason)
        else:
            batch.counts[outcome] += 1
