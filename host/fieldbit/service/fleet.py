"""The state of each sensor: who is silent or unwell, and who runs which tables."""

import math
import time
from collections import Counter

import numpy as np

from fieldbit.service.health import Health
from fieldbit.service.live import Snapshot
from fieldbit.service.models import Fleet, Sensor
from fieldbit.service.rollouts import progress
from fieldbit.store.decisions import Contact, Store
from fieldbit_codegen.config.schedule import DAY, Schedule

GRACE = 2  # windows of active time after a sensor's newest, before it counts as silent
_UNTOLD = Health()


def fleet_state(
    store: Store, snapshot: Snapshot, limit: int | None = None, trouble_first: bool = False
) -> Fleet:
    sites, schedule = snapshot.deployment.sites, snapshot.deployment.config.window
    now = time.time()
    known = store.contacts(schedule.window_at(now))
    contacts = [known.get(sensor) or Contact(sensor, -1, None, 0, 0) for sensor in sites.ids]
    silent = _silent(contacts, schedule, store.facts.latecomers()).tolist()
    reasons = store.exclusions.in_window(schedule.window_at(now))
    places = zip(sites.xy.tolist(), sites.profiles, strict=True)
    sensors = [_sensor(snapshot, *own) for own in zip(contacts, silent, places, strict=True)]
    for sensor in sensors if reasons else ():
        sensor.excluded = reasons.get(sensor.id, reasons.get(None))
    return Fleet(
        total=len(sensors),
        silent=sum(silent),
        old_tables=sum(sensor.old_tables for sensor in sensors),
        dropping=sum(sensor.dropped > 0 for sensor in sensors),
        unhealthy=sum(bool(sensor.troubles) for sensor in sensors),
        needs_flash=sum(sensor.needs_flash for sensor in sensors),
        rollout=Counter(sensor.rollout for sensor in sensors if sensor.rollout),
        sensors=(sorted(sensors, key=_is_well) if trouble_first else sensors)[:limit],
    )


def _sensor(
    snapshot: Snapshot, contact: Contact, silent: bool, place: tuple[list[float], str]
) -> Sensor:
    (x, y), profile = place
    health = Health.model_validate_json(contact.health) if contact.health else None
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
        needs_flash=health is not None and health.serial is None,
        rollout=progress(snapshot.offers.sensors.get(contact.sensor), health, running),
        excluded=None,
    )


def _is_well(sensor: Sensor) -> bool:
    return not (sensor.silent or sensor.old_tables or sensor.dropped or sensor.troubles)


def _silent(contacts: list[Contact], schedule: Schedule, added: dict[str, int]) -> np.ndarray:
    """One that was added lately has a whole window more to send its first bit."""
    start, period, _, active_a_day = schedule.key
    active_a_window = min(period, active_a_day * math.ceil(period / DAY))
    newest = np.array([contact.window for contact in contacts])
    for index, contact in enumerate(contacts):
        if contact.window < 0 and contact.sensor in added:
            newest[index] = schedule.window_at(added[contact.sensor])
    ended = start + (newest + 1) * period
    quiet = schedule.active_seconds(time.time()) - schedule.active_seconds(ended)
    return (newest < 0) | (quiet > GRACE * active_a_window)
