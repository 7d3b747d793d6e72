"""The state of each sensor: whether it is silent or in trouble, and which tables it runs."""

import math
import re
import time
import unicodedata
from collections import Counter
from typing import Literal

import numpy as np

from fieldbit.service.board_health import LORAWAN, Health, Trouble
from fieldbit.service.ota import rollout_stage
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import Fleet, Sensor
from fieldbit.store.decisions import Contact, Store
from fieldbit.store.schema import NO_WINDOW
from fieldbit.store.uplinks import UNKNOWN_DEVICES, UplinkRecord
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule

# A sensor counts as silent once this many windows of active time have passed after its newest.
GRACE_WINDOWS = 2
_EMPTY_HEALTH = Health()
_COMBINING_ACCENT = re.compile("[\u0300-\u036f]")

TroubleFilter = Literal[
    "any", "silent", "old_tables", "dropped", "needs_flash", "excluded", Trouble
]


def fleet_state(
    store: Store,
    snapshot: Snapshot,
    limit: int | None = None,
    trouble_first: bool = False,
    search: str = "",
    trouble: TroubleFilter | None = None,
    only: str | None = None,
) -> Fleet:
    """Return counts over the whole fleet, and a list of up to `limit` sensors.

    `search` and `trouble` filter the list, and `trouble_first` sorts it. With `only`, the result is
    as if the fleet had no other sensor than that one.
    """
    uplinks = store.uplinks.read()
    sensors = _read_sensors(store, snapshot, uplinks, only)

    matching = [sensor for sensor in sensors if trouble is None or _matches(sensor, trouble)]
    if trouble_first:
        matching.sort(key=_is_well)
    matching = _search(matching, search)

    refusals = {
        sensor: records["refusal"] for sensor, records in uplinks.items() if "refusal" in records
    }
    unknown_device = refusals.get(UNKNOWN_DEVICES)
    return Fleet(
        total=len(sensors),
        silent=sum(sensor.silent for sensor in sensors),
        old_tables=sum(sensor.old_tables for sensor in sensors),
        dropping=sum(sensor.dropped > 0 for sensor in sensors),
        unhealthy=sum(bool(sensor.troubles) for sensor in sensors),
        needs_flash=sum(sensor.needs_flash for sensor in sensors),
        rollout=Counter(sensor.rollout for sensor in sensors if sensor.rollout),
        refused_frames=sum(refusal.times for refusal in refusals.values()),
        unknown_device=unknown_device.content["frame_refusal"] if unknown_device else None,
        matching=len(matching),
        sensors=matching[:limit],
    )


def grace_windows(health: Health | None, schedule: Schedule) -> int:
    """Return how many windows may pass after a board's newest before it counts as silent."""
    extra = health.extra_grace_windows(schedule.period_seconds) if health else 0
    return GRACE_WINDOWS + extra


def _read_sensors(
    store: Store,
    snapshot: Snapshot,
    uplinks: dict[str, dict[str, UplinkRecord]],
    only: str | None,
) -> list[Sensor]:
    """Return the state of every sensor in the order of sensors.csv, or of the `only` one."""
    schedule = snapshot.deployment.config.window
    current = schedule.window_at()
    rows = snapshot.deployment.sites.rows()
    if only is not None:
        rows = [row for row in rows if row[0] == only]

    stored_contacts = store.contacts(current)
    contacts = [
        stored_contacts.get(sensor) or Contact(sensor, NO_WINDOW, tables=None, seen=0, dropped=0)
        for sensor, *_ in rows
    ]
    healths = [_health_of(contact, uplinks.get(contact.sensor)) for contact in contacts]
    graces = [grace_windows(health, schedule) for health in healths]
    silences = _are_silent(contacts, graces, schedule, store.metadata.sensors_added_later())
    reasons = store.exclusions.reasons_in_window(current)
    reason_for_all = reasons.get(None)

    sensors = []
    for row, contact, health, is_silent in zip(rows, contacts, healths, silences, strict=True):
        exclusion_reason = reasons.get(contact.sensor, reason_for_all)
        sensors.append(_sensor_state(snapshot, row, contact, health, is_silent, exclusion_reason))
    return sensors


def _health_of(contact: Contact, records: dict[str, UplinkRecord] | None) -> Health | None:
    """Return a board's health from its last post and its LoRaWAN frames, or None without either."""
    health = Health.model_validate_json(contact.health) if contact.health else None
    if not records:
        return health
    return (health or Health(link=LORAWAN)).with_uplinks(records)


def _sensor_state(
    snapshot: Snapshot,
    row: tuple[str, float, float, str],
    contact: Contact,
    health: Health | None,
    is_silent: bool,
    exclusion_reason: str | None,
) -> Sensor:
    """Return one sensor's entry in the fleet's state. `row` is its row of sensors.csv."""
    sensor_id, x, y, profile = row
    # A board may have switched tables since its newest decision.
    running_tables = health.tables if health and health.tables else contact.tables
    return Sensor(
        id=sensor_id,
        x=x,
        y=y,
        profile=profile,
        last_window=None if contact.window == NO_WINDOW else contact.window,
        last_seen=min(contact.seen, int(time.time())) or None,
        tables=contact.tables,
        silent=is_silent,
        old_tables=running_tables is not None and not snapshot.is_newest(running_tables, profile),
        dropped=contact.dropped,
        troubles=health.troubles() if health else [],
        health=None if health == _EMPTY_HEALTH else health,
        needs_flash=health is not None and health.serial is None and health.link is None,
        rollout=rollout_stage(snapshot.offers.sensors.get(sensor_id), health, running_tables),
        excluded=exclusion_reason,
    )


def _are_silent(
    contacts: list[Contact], graces: list[int], schedule: Schedule, added_at: dict[str, int]
) -> list[bool]:
    """Return, for each contact, whether more than its grace has passed since its newest window.

    Only the schedule's active hours count. A sensor that has never sent a bit is silent, unless it
    was added after the start: then the window in which it was added counts as its newest.
    """
    start, period, _, active_seconds_per_day = schedule.key
    active_seconds_per_window = min(
        period, active_seconds_per_day * math.ceil(period / DAY_SECONDS)
    )
    newest_windows = np.array([contact.window for contact in contacts])
    for index, contact in enumerate(contacts):
        if contact.window == NO_WINDOW and contact.sensor in added_at:
            newest_windows[index] = schedule.window_at(added_at[contact.sensor])
    newest_ends = start + (newest_windows + 1) * period
    quiet_seconds = schedule.active_seconds(time.time()) - schedule.active_seconds(newest_ends)
    is_overdue = quiet_seconds > np.array(graces) * active_seconds_per_window
    return ((newest_windows < 0) | is_overdue).tolist()


def _matches(sensor: Sensor, trouble: TroubleFilter) -> bool:
    """Return whether a sensor passes the filter, which is "any", a Trouble, or a Sensor's field."""
    if trouble == "any":
        return not _is_well(sensor)
    return trouble in sensor.troubles or bool(getattr(sensor, trouble, False))


def _is_well(sensor: Sensor) -> bool:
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
