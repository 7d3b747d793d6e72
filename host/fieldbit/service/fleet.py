"""The state of each sensor: who is silent, who runs old tables, who has dropped decisions."""

import math
import time

import numpy as np

from fieldbit.service.live import Snapshot
from fieldbit.service.models import Fleet, Sensor
from fieldbit.store.decisions import Contact, Store
from fieldbit_codegen.config.schedule import DAY, Schedule

GRACE = 2  # windows of active time after a sensor's newest, before it counts as silent


def fleet_state(
    store: Store, snapshot: Snapshot, limit: int | None = None, trouble_first: bool = False
) -> Fleet:
    sites, known = snapshot.deployment.sites, store.contacts()
    contacts = [known.get(sensor) or Contact(sensor, -1, None, 0, 0) for sensor in sites.ids]
    silent = _silent(contacts, snapshot.deployment.config.window)
    old = _on_old_tables(contacts, snapshot)
    dropping = np.array([contact.dropped > 0 for contact in contacts])
    order = np.arange(len(contacts))
    if trouble_first:
        healthy = ~(silent | old | dropping)
        order = np.argsort(healthy, kind="stable")

    def sensor(i: int) -> Sensor:
        contact = contacts[i]
        return Sensor(
            id=contact.sensor,
            x=sites.xy[i, 0],
            y=sites.xy[i, 1],
            profile=sites.profiles[i],
            last_window=contact.window if contact.window >= 0 else None,
            last_seen=contact.seen or None,
            tables=contact.tables,
            silent=bool(silent[i]),
            old_tables=bool(old[i]),
            dropped=contact.dropped,
        )

    return Fleet(
        total=len(contacts),
        silent=int(silent.sum()),
        old_tables=int(old.sum()),
        dropping=int(dropping.sum()),
        sensors=[sensor(i) for i in order[:limit]],
    )


def _silent(contacts: list[Contact], schedule: Schedule) -> np.ndarray:
    start, period, _, active_a_day = schedule.key
    active_a_window = min(period, active_a_day * math.ceil(period / DAY))
    newest = np.array([contact.window for contact in contacts])
    ended = start + (newest + 1) * period
    quiet = schedule.active_seconds(time.time()) - schedule.active_seconds(ended)
    return (newest < 0) | (quiet > GRACE * active_a_window)


def _on_old_tables(contacts: list[Contact], snapshot: Snapshot) -> np.ndarray:
    old = []
    for contact, profile in zip(contacts, snapshot.deployment.sites.profiles, strict=True):
        old.append(contact.tables is not None and not snapshot.is_newest(contact.tables, profile))
    return np.array(old)
