"""Moves rows to the table `set_aside`, so that a correction deletes nothing.

A decision is set aside when an operator replaces it. Decisions and references are also set aside
when they were stored while the clock ran fast. Such rows are for future windows, and would take the
place of those windows' real rows.

A sensor's *contact* is its row in `last_contacts`. `now` is always the present time in Unix
seconds.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.revisions import increment_revisions
from fieldbit.store.schema import (
    NO_WINDOW,
    decisions,
    last_contacts,
    reference_values,
    roster,
    set_aside,
)

_MAX_CLOCK_SKEW_SECONDS = 60  # between the clocks of a service and a command


def save_copies(
    connection: sa.Connection,
    origin: sa.Table,
    rows: Iterable[Mapping],
    why: Literal["replaced", "future"],
    now: int,
) -> None:
    """Copy rows of the table `origin` into `set_aside`, each as JSON."""
    copies = [
        {"origin": origin.name, "why": why, "moved": now, "content": json.dumps(dict(row))}
        for row in rows
    ]
    if copies:
        connection.execute(set_aside.insert(), copies)


def remove_future(database: Database, current: int, now: int) -> int:
    """Set aside the rows that were stored while the clock ran fast, and return how many.

    `current` is the window in progress. A decision or a reference is set aside if its window is
    after `current`, or if it was received after `now`.
    """
    moved = 0
    with database.transaction() as connection:
        for table in (decisions, reference_values):
            in_future = sa.or_(
                table.c.window > current, table.c.received > now + _MAX_CLOCK_SKEW_SECONDS
            )
            delete = table.delete().where(in_future).returning(table)
            removed = connection.execute(delete).mappings().all()
            save_copies(connection, table, removed, why="future", now=now)
            increment_revisions(database, connection, (row["window"] for row in removed))
            moved += len(removed)
        # The roster says when each sensor was added. That time may be in the future too, and so
        # may a contact's window and time.
        connection.execute(roster.update().where(roster.c.since > now).values(since=now))
        _recompute_contacts(connection, now)
    return moved


def restore_future(database: Database, now: int) -> tuple[int, int]:
    """Put back the rows that were set aside because the clock ran fast.

    Return how many rows went back, and how many did not. A row stays in `set_aside` if another row
    has been stored with the same key in the meantime.
    """
    restored = 0
    with database.transaction() as connection:
        query = sa.select(set_aside).where(set_aside.c.why == "future").order_by(set_aside.c.id)
        copies = connection.execute(query).all()
        for copy in copies:
            # `origin` names the table that the row came from, and `content` is the row as JSON.
            table = decisions if copy.origin == decisions.name else reference_values
            insert = database.insert(table).on_conflict_do_nothing().returning(table.c.window)
            inserted = connection.execute(insert, json.loads(copy.content)).first()
            if inserted:  # None if the key is taken
                increment_revisions(database, connection, [inserted.window])
                connection.execute(set_aside.delete().where(set_aside.c.id == copy.id))
                restored += 1
        _recompute_contacts(connection, now)
    return restored, len(copies) - restored


def newest_decisions(connection: sa.Connection, *conditions: Any) -> dict[str, sa.Row]:
    """Return each sensor's newest decision that meets the conditions, by the sensor's id.

    This scans the whole table of decisions.
    """
    newest = (
        sa.select(decisions.c.sensor, sa.func.max(decisions.c.window).label("window"))
        .where(*conditions)
        .group_by(decisions.c.sensor)
        .subquery()
    )
    same_key = (newest.c.window == decisions.c.window) & (newest.c.sensor == decisions.c.sensor)
    rows = connection.execute(sa.select(decisions).join(newest, same_key))
    return {row.sensor: row for row in rows}


def _recompute_contacts(connection: sa.Connection, now: int) -> None:
    """Correct each sensor's contact after decisions have been moved.

    A contact gets the window and tables id of its sensor's newest stored decision. `seen` is when
    the sensor was last heard from. A `seen` in the future is changed to the time at which the
    newest decision was received, or to 0 if the sensor has no decision.
    """
    newest_by_sensor = newest_decisions(connection)
    for contact in sorted(connection.execute(sa.select(last_contacts))):
        decision = newest_by_sensor.get(contact.sensor)
        window = decision.window if decision else NO_WINDOW
        is_seen_in_future = contact.seen > now + _MAX_CLOCK_SKEW_SECONDS
        if window == contact.window and not is_seen_in_future:
            continue
        tables_id = decision.tables if decision else None
        received = decision.received if decision else 0
        seen = received if is_seen_in_future else contact.seen
        # This matches no row if a newer decision has been posted since the contact was read.
        update = last_contacts.update().filter_by(sensor=contact.sensor, window=contact.window)
        connection.execute(update.values(window=window, tables=tables_id, seen=seen))
