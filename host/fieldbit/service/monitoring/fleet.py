"""The condition of each sensor: whether it is silent or in trouble, and which tables it runs.

A sensor is silent if it has neither sent a bit nor recorded for too many windows. Its "grace" is
how many windows are allowed. A Contact is the store's record of a sensor: when the sensor was last
heard from (`seen`), and the window and tables id of its newest decision. Before its first, the
window is NO_WINDOW. A bit that the host made from readings changes no contact.
"""

import math
import re
import time
import unicodedata
from collections import Counter
from typing import Literal, NamedTuple

import numpy as np

from fieldbit.service.board_health import LORAWAN, HealthWithoutReading, Trouble
from fieldbit.service.monitoring.recording import has_no_detector, newest_recorded
from fieldbit.service.ota import rollout_stage
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import Awaited, Fleet, Sensor
from fieldbit.store.decisions import Contact, Store
from fieldbit.store.schema import NO_WINDOW
from fieldbit.store.uplinks import UNKNOWN_DEVICES, UplinkRecord
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule

# The usual grace, counted in active time. A board on LoRaWAN gets more.
GRACE_WINDOWS = 2
_EMPTY_HEALTH = HealthWithoutReading()
_COMBINING_ACCENT = re.compile("[\u0300-\u036f]")

TroubleFilter = Literal[
    "any", "silent", "old_tables", "dropped", "needs_flash", "excluded", "recording", Trouble
]


class _Evidence(NamedTuple):
    """What the store knows of one sensor."""

    contact: Contact
    health: HealthWithoutReading | None
    recorded_window: int | None  # the newest
    is_recorder: bool  # whether `fieldbit record` is on for it
    exclusion_reason: str | None


def fleet_state(
    store: Store,
    snapshot: Snapshot,
    limit: int | None = None,
    trouble_first: bool = False,
    search: str = "",
    trouble: TroubleFilter | None = None,
    only_sensor: str | None = None,
) -> Fleet:
    """Return counts over the whole fleet, and a list of up to `limit` sensors.

    `search` and `trouble` filter the list: by a part of the id, and by a condition such as
    "silent". `trouble_first` puts the sensors that need attention first. If `only_sensor` is a
    sensor's id, the result is as if the fleet had only that sensor.
    """
    uplinks = store.uplinks.read()  # records from LoRaWAN frames, by sensor and then by kind
    sensors = _read_sensors(store, snapshot, uplinks, only_sensor)

    matching = [sensor for sensor in sensors if trouble is None or _passes_filter(sensor, trouble)]
    if trouble_first:
        matching.sort(key=_is_well)  # False sorts before True
    matching = _search(matching, search)

    # A "refusal" record has the reason for a sensor's last refused frame, and its `times` counts
    # all the sensor's refused frames. Devices that match no sensor share the id UNKNOWN_DEVICES.
    refusals = {
        sensor: records["refusal"] for sensor, records in uplinks.items() if "refusal" in records
    }
    unknown_refusal = refusals.get(UNKNOWN_DEVICES)
    recording = [sensor for sensor in sensors if sensor.recording]
    return Fleet(
        total=len(sensors),
        silent=sum(sensor.silent for sensor in sensors),
        old_tables=sum(sensor.old_tables for sensor in sensors),
        dropping=sum(sensor.dropped > 0 for sensor in sensors),
        unhealthy=sum(bool(sensor.troubles) for sensor in sensors),
        needs_flash=sum(sensor.needs_flash for sensor in sensors),
        recording=len(recording),
        recording_silent=sum(sensor.silent for sensor in recording),
        recording_on_lorawan=sum(_is_on_lorawan(sensor.health) for sensor in recording),
        awaiting=Counter(sensor.awaits for sensor in sensors if sensor.awaits),
        rollout=Counter(sensor.rollout for sensor in sensors if sensor.rollout),
        refused_frames=sum(refusal.times for refusal in refusals.values()),
        unknown_device=unknown_refusal.content["frame_refusal"] if unknown_refusal else None,
        matching=len(matching),
        sensors=matching[:limit],
    )


def grace_windows(health: HealthWithoutReading | None, schedule: Schedule) -> int:
    """Return a board's grace, in windows. `health` is None if the board has reported none."""
    extra = health.extra_grace_windows(schedule.period_seconds) if health else 0
    return GRACE_WINDOWS + extra


def _read_sensors(
    store: Store,
    snapshot: Snapshot,
    uplinks: dict[str, dict[str, UplinkRecord]],
    only_sensor: str | None,
) -> list[Sensor]:
    """Return an entry for each sensor in the order of sensors.csv, or just for `only_sensor`.

    `uplinks` has the records from LoRaWAN frames, by sensor and then by kind.
    """
    schedule = snapshot.deployment.config.window
    current_window = schedule.window_at()
    rows = snapshot.deployment.sites.rows()
    if only_sensor is not None:
        rows = [row for row in rows if row[0] == only_sensor]  # a row is (id, x, y, profile)

    stored_contacts = store.contacts(current_window)
    recorded_by_sensor = newest_recorded(store, uplinks, current_window)
    recorders = store.readings.recorders()
    added_at = store.metadata.sensors_added_later()  # Unix times, by sensor
    reason_by_sensor = store.exclusions.reasons_in_window(current_window)
    reason_for_all = reason_by_sensor.get(None)  # None is the key of an exclusion of all sensors

    def evidence_of(sensor: str) -> _Evidence:
        # A sensor that has never been heard from gets an empty contact.
        contact = stored_contacts.get(sensor) or Contact(
            sensor, NO_WINDOW, tables=None, seen=0, dropped=0
        )
        recorded = recorded_by_sensor.get(sensor)
        return _Evidence(
            contact,
            _health_of(contact, uplinks.get(sensor)),
            recorded_window=recorded.window if recorded else None,
            is_recorder=sensor in recorders,
            exclusion_reason=reason_by_sensor.get(sensor, reason_for_all),
        )

    fleet = [evidence_of(sensor) for sensor, *_ in rows]
    newest_windows = [_newest_window(evidence, snapshot, added_at) for evidence in fleet]
    graces = [grace_windows(evidence.health, schedule) for evidence in fleet]
    silent_flags = _are_silent(newest_windows, graces, schedule)
    return [
        _sensor_state(snapshot, row, evidence, is_silent)
        for row, evidence, is_silent in zip(rows, fleet, silent_flags, strict=True)
    ]


def _is_on_lorawan(health: HealthWithoutReading | None) -> bool:
    return health is not None and health.link == LORAWAN


def _health_of(
    contact: Contact, records: dict[str, UplinkRecord] | None
) -> HealthWithoutReading | None:
    """Return a board's health, from its last post and from the records of its LoRaWAN frames.

    `records` is keyed by kind. Return None if there is neither a posted health nor any record.
    """
    health = HealthWithoutReading.model_validate_json(contact.health) if contact.health else None
    if not records:
        return health
    return (health or HealthWithoutReading(link=LORAWAN)).with_uplinks(records)


def _sensor_state(
    snapshot: Snapshot,
    row: tuple[str, float, float, str],
    evidence: _Evidence,
    is_silent: bool,
) -> Sensor:
    """Return one sensor's entry in the fleet's state. `row` is its row of sensors.csv."""
    sensor_id, x, y, profile = row
    contact, health = evidence.contact, evidence.health
    # Prefer the id in the health, since a board may have switched tables after its newest decision.
    running_tables_id = health.tables if health and health.tables else contact.tables
    # `seen` is 0 for never. It can lie in the future, if the service's clock has been wrong.
    last_seen = min(contact.seen, int(time.time())) or None
    # On Wi-Fi, where `link` is None, only firmware that is too old for a rollout reports no serial.
    has_old_firmware = health is not None and health.serial is None and health.link is None
    was_heard = last_seen is not None or evidence.recorded_window is not None
    only_records = has_no_detector(snapshot, running_tables_id, was_heard)
    awaits: Awaited | None = None
    if only_records and snapshot.deployment.config.has_model:
        awaits = "flash" if _is_on_lorawan(health) else "rollout"
    return Sensor(
        id=sensor_id,
        x=x,
        y=y,
        profile=profile,
        last_window=None if contact.window == NO_WINDOW else contact.window,
        last_recorded_window=evidence.recorded_window,
        last_seen=last_seen,
        tables=contact.tables,
        silent=is_silent,
        old_tables=running_tables_id is not None
        and not snapshot.is_from_latest_build(running_tables_id, profile),
        recording=only_records or evidence.is_recorder,
        awaits=awaits,
        dropped=contact.dropped,
        troubles=health.troubles() if health else [],
        health=None if health == _EMPTY_HEALTH else health,
        needs_flash=has_old_firmware,
        rollout=rollout_stage(snapshot.offers.sensors.get(sensor_id), health, running_tables_id),
        excluded=evidence.exclusion_reason,
    )


def _newest_window(evidence: _Evidence, snapshot: Snapshot, added_at: dict[str, int]) -> int:
    """Return the window at whose end a sensor's grace begins, or NO_WINDOW if it gets no grace.

    That is the newest window that it has decided or recorded. Before its first, it is the window in
    which it was added to the deployment, or in which its board made contact if that only records.
    `added_at` has the Unix time of adding, for each sensor that was not there from the start.
    """
    contact, health = evidence.contact, evidence.health
    if evidence.recorded_window is not None:
        return max(contact.window, evidence.recorded_window)
    if contact.window != NO_WINDOW:
        return contact.window
    only_records = has_no_detector(snapshot, health.tables if health else None, contact.seen > 0)
    is_from_fast_clock = contact.seen > time.time()
    connected_at = contact.seen if only_records and not is_from_fast_clock else 0
    waiting_since = max(connected_at, added_at.get(contact.sensor, 0))
    schedule = snapshot.deployment.config.window
    # A board may be switched on before window 0 begins.
    return max(schedule.window_at(waiting_since), 0) if waiting_since else NO_WINDOW


def _are_silent(newest: list[int], graces: list[int], schedule: Schedule) -> list[bool]:
    """Return, for each sensor, whether its grace has run out.

    The grace begins at the end of the sensor's window in `newest`, and only the schedule's active
    hours count towards it. A sensor whose window is NO_WINDOW is silent at once.
    """
    start, period, _, active_seconds_per_day = schedule.key
    # With 8 active hours a day, a window of 1 hour counts as 1 hour, and one of 2 days as 16 hours.
    active_seconds_per_window = min(
        period, active_seconds_per_day * math.ceil(period / DAY_SECONDS)
    )
    newest_windows = np.array(newest)
    newest_window_ends = start + (newest_windows + 1) * period
    # `active_seconds` gives a moment's time on a clock that runs only in the active hours.
    quiet_seconds = schedule.active_seconds(time.time()) - schedule.active_seconds(
        newest_window_ends
    )
    is_overdue = quiet_seconds > np.array(graces) * active_seconds_per_window
    has_no_window = newest_windows < 0  # NO_WINDOW is negative
    return (has_no_window | is_overdue).tolist()


def _passes_filter(sensor: Sensor, trouble: TroubleFilter) -> bool:
    """Return whether a sensor passes the filter `trouble`.

    The filter "any" passes every sensor that needs attention. Any other filter is either a Trouble,
    such as "low_battery", or the name of a field of Sensor, such as "silent".
    """
    if trouble == "any":
        return not _is_well(sensor)
    return trouble in sensor.troubles or bool(getattr(sensor, trouble, False))


def _is_well(sensor: Sensor) -> bool:
    """Return whether nothing about the sensor needs the operator's attention."""
    return not (sensor.silent or sensor.old_tables or sensor.dropped or sensor.troubles)


def _search(sensors: list[Sensor], text: str) -> list[Sensor]:
    """Return the sensors whose id contains the text: exact matches first, then prefix matches."""
    wanted = _fold(text)
    if not wanted:
        return sensors

    def rank(sensor: Sensor) -> int:
        folded_id = _fold(sensor.id)
        if folded_id == wanted:
            return 0
        return 1 if folded_id.startswith(wanted) else 2

    return sorted((sensor for sensor in sensors if wanted in _fold(sensor.id)), key=rank)


def _fold(text: str) -> str:
    """Return the text without case and accents, so that "varrio" finds "Värriö"."""
    decomposed = unicodedata.normalize("NFKD", text.strip()).casefold()
    return decomposed if decomposed.isascii() else _COMBINING_ACCENT.sub("", decomposed)
