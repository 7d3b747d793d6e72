"""The state of each sensor: who is silent or unwell, and who runs which tables."""

import math
import re
import time
import unicodedata
from collections import Counter
from typing import Literal

import numpy as np

from fieldbit.service.board_health import LORAWAN, Health, Trouble
from fieldbit.service.ota import progress
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.service.schemas import Fleet, Sensor
from fieldbit.store.decisions import Contact, Store
from fieldbit.store.uplinks import UNKNOWN_DEVICES, UplinkRecord
from fieldbit_codegen.config.schedule import DAY, Schedule

GRACE = 2  # windows of active time after a sensor's newest, before it counts as silent
_UNTOLD = Health()
Filter = Literal["any", "silent", "old_tables", "dropped", "needs_flash", "excluded", Trouble]


def fleet_state(
    store: Store,
    snapshot: Snapshot,
    limit: int | None = None,
    trouble_first: bool = False,
    search: str = "",
    trouble: Filter | None = None,
    only: str | None = None,
) -> Fleet:
    """With `only`, as if the fleet had no other sensor."""
    sites, schedule = snapshot.deployment.sites, snapshot.deployment.config.window
    current = schedule.window_at()
    known, rows = store.contacts(current), [row for row in sites.rows() if only in (None, row[0])]
    contacts = [known.get(sensor) or Contact(sensor, -1, None, 0, 0) for sensor, *_ in rows]
    uplinks = store.uplinks.read()
    healths = [_health(contact, uplinks.get(contact.sensor)) for contact in contacts]
    graces = [grace_of(health, schedule) for health in healths]
    silent = _silent(contacts, graces, schedule, store.metadata.latecomers()).tolist()
    refusals = {sensor: own["refusal"] for sensor, own in uplinks.items() if "refusal" in own}
    stranger = refusals.get(UNKNOWN_DEVICES)
    reasons = store.exclusions.in_window(current)
    sensors = [_sensor(snapshot, *own) for own in zip(contacts, healths, silent, rows, strict=True)]
    for sensor in sensors if reasons else ():
        sensor.excluded = reasons.get(sensor.id, reasons.get(None))
    chosen = [sensor for sensor in sensors if trouble is None or _has(sensor, trouble)]
    if trouble_first:
        chosen.sort(key=_is_well)
    if wanted := _plain(search):
        chosen = [sensor for sensor in chosen if wanted in _plain(sensor.id)]
        chosen.sort(key=lambda s: (_plain(s.id) != wanted, not _plain(s.id).startswith(wanted)))
    return Fleet(
        total=len(sensors),
        silent=sum(silent),
        old_tables=sum(sensor.old_tables for sensor in sensors),
        dropping=sum(sensor.dropped > 0 for sensor in sensors),
        unhealthy=sum(bool(sensor.troubles) for sensor in sensors),
        needs_flash=sum(sensor.needs_flash for sensor in sensors),
        rollout=Counter(sensor.rollout for sensor in sensors if sensor.rollout),
        refused_frames=sum(note.times for note in refusals.values()),
        unknown_device=stranger.content["frame_refusal"] if stranger else None,
        matching=len(chosen),
        sensors=chosen[:limit],
    )


def _health(contact: Contact, notes: dict[str, UplinkRecord] | None) -> Health | None:
    health = Health.model_validate_json(contact.health) if contact.health else None
    return (health or Health(link=LORAWAN)).with_uplinks(notes) if notes else health


def grace_of(health: Health | None, schedule: Schedule) -> int:
    return GRACE + (health.grace(schedule.period_seconds) if health else 0)


def _sensor(
    snapshot: Snapshot,
    contact: Contact,
    health: Health | None,
    silent: bool,
    row: tuple[str, float, float, str],
) -> Sensor:
    _, x, y, profile = row
    running = (health and health.tables) or contact.tables
    return Sensor(
        id=contact.sensor,
        x=x,
        y=y,
        profile=profile,
        last_window=contact.window if contact.window >= 0 else None,
        last_seen=min(contact.seen, int(time.time())) or None,
        tables=contact.tables,
        silent=silent,
        old_tables=running is not None and not snapshot.is_newest(running, profile),
        dropped=contact.dropped,
        troubles=health.troubles() if health else [],
        health=health if health != _UNTOLD else None,
        needs_flash=health is not None and health.serial is None and health.link is None,
        rollout=progress(snapshot.offers.sensors.get(contact.sensor), health, running),
        excluded=None,
    )


def _plain(text: str) -> str:
    """Without case and accents, so that "varrio" finds "Värriö"."""
    letters = unicodedata.normalize("NFKD", text.strip()).casefold()
    return letters if letters.isascii() else re.sub("[\u0300-\u036f]", "", letters)


def _has(sensor: Sensor, trouble: Filter) -> bool:
    if trouble == "any":
        return not _is_well(sensor)
    return trouble in sensor.troubles or bool(getattr(sensor, trouble, False))


def _is_well(sensor: Sensor) -> bool:
    return not (sensor.silent or sensor.old_tables or sensor.dropped or sensor.troubles)


def _silent(
    contacts: list[Contact], graces: list[int], schedule: Schedule, added: dict[str, int]
) -> np.ndarray:
    """One that was added lately has a whole window more to send its first bit."""
    start, period, _, active_a_day = schedule.key
    active_a_window = min(period, active_a_day * math.ceil(period / DAY))
    newest = np.array([contact.window for contact in contacts])
    for index, contact in enumerate(contacts):
        if contact.window < 0 and contact.sensor in added:
            newest[index] = schedule.window_at(added[contact.sensor])
    ended = start + (newest + 1) * period
    quiet = schedule.active_seconds(time.time()) - schedule.active_seconds(ended)
    return (newest < 0) | (quiet > np.array(graces) * active_a_window)
