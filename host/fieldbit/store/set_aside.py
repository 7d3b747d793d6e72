"""Moves rows to the table `set_aside`, so that a correction deletes nothing.

A decision or a timed reference is set aside when an operator replaces it, and a reference when it
is withdrawn. Decisions, readings and references are also set aside when they were stored while the
clock ran fast. Such rows are for future windows, and would take the place of those windows' real
rows. The mean of timed references is never set aside, but made again from those that remain.

A sensor's *contact* is its row in `last_contacts`. `now` is always the present time in Unix
seconds.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Literal

import sqlalchemy as sa

from fieldbit.store.coverage import counted_windows, renew_stamps, update_coverage
from fieldbit.store.database import Database
from fieldbit.store.long_writes import insert_rows
from fieldbit.store.reference_means import update_means
from fieldbit.store.references import lock_references
from fieldbit.store.revisions import increment_revisions
from fieldbit.store.schema import (
    NO_WINDOW,
    decisions,
    last_contacts,
    readings,
    reference_values,
    roster,
    set_aside,
    timed_references,
)
from fieldbit_codegen.config.schedule import Schedule

Why = Literal["replaced", "future", "withdrawn"]
MAX_CLOCK_SKEW_SECONDS = 60  # between the clocks of a service and of a command or an instrument

IS_GIVEN_FOR_WINDOW = reference_values.c.timed.is_(None)  # and is not a mean of timed references
# The tables whose rows may be from the future. Each has a condition on a stored row, which is true
# if that row gives way to one that is put back.
_GIVES_WAY_BY_TABLE: dict[sa.Table, Any] = {
    decisions: sa.false(),
    readings: readings.c.slots.is_(None),  # which only marks a window that a board lacked
    reference_values: ~IS_GIVEN_FOR_WINDOW,
    timed_references: sa.false(),
}


def save_copies(
    connection: sa.Connection,
    origin: sa.Table,
    rows: Iterable[Mapping],
    why: Why,
    now: int,
) -> None:
    """Copy rows of the table `origin` into `set_aside`, each as JSON."""
    copies = [(origin.name, why, now, json.dumps(dict(row))) for row in rows]
    insert_rows(connection, set_aside, ("origin", "why", "moved", "content"), copies)


def move_rows(
    connection: sa.Connection, origin: sa.Table, condition: Any, why: Why, now: int
) -> Sequence[Mapping]:
    """Move the rows of the table `origin` that meet a condition to `set_aside`, and return them."""
    deleted = connection.execute(origin.delete().where(condition).returning(origin)).all()
    columns = origin.c.keys()
    rows = [dict(zip(columns, row, strict=True)) for row in deleted]
    save_copies(connection, origin, rows, why, now)
    return rows


def follow_moved_rows(
    database: Database, connection: sa.Connection, schedule: Schedule, rows: Sequence[Mapping]
) -> None:
    """Bring all that is made from these rows up to date, after they were moved out or back."""
    # Only references have a name.
    reference_keys = {(row["window"], row["name"]) for row in rows if "name" in row}
    update_means(database, connection, schedule, reference_keys)
    increment_revisions(database, connection, (row["window"] for row in rows))

    timed = [row for row in rows if "time" in row]
    windows = counted_windows(schedule, [row["time"] for row in timed])
    counted_keys = {(window, row["name"]) for window, row in zip(windows, timed, strict=True)}
    counted_keys |= {(row["window"], row["name"]) for row in rows if "timed" in row}  # given ones
    update_coverage(connection, schedule, counted_keys)
    with_readings = {row["window"] for row in rows if "slots" in row}
    renew_stamps(database, connection, with_readings | {window for window, _ in counted_keys})


def remove_future(database: Database, schedule: Schedule, now: int) -> int:
    """Set aside the rows that were stored while the clock ran fast, and return how many.

    A row is set aside if its window has not begun, or if it was received after `now`.
    """
    moved: list[Mapping] = []
    with database.transaction() as connection:
        lock_references(database, connection)
        for table in _GIVES_WAY_BY_TABLE:
            in_future = sa.or_(
                table.c.window > schedule.window_at(now),
                table.c.received > now + MAX_CLOCK_SKEW_SECONDS,
            )
            if table is reference_values:
                in_future &= IS_GIVEN_FOR_WINDOW
            moved += move_rows(connection, table, in_future, why="future", now=now)
        follow_moved_rows(database, connection, schedule, moved)
        # The roster says when each sensor was added. That time may be in the future too, and so
        # may a contact's window and time.
        connection.execute(roster.update().where(roster.c.since > now).values(since=now))
        _recompute_contacts(connection, now)
    return len(moved)


def restore_future(database: Database, schedule: Schedule, now: int) -> tuple[int, int]:
    """Put back the rows that were set aside because the clock ran fast.

    Return how many rows went back, and how many did not. A row stays in `set_aside` if another row
    has been stored with the same key in the meantime.
    """
    restored: list[Mapping] = []
    with database.transaction() as connection:
        lock_references(database, connection)
        query = sa.select(set_aside).where(set_aside.c.why == "future").order_by(set_aside.c.id)
        copies = connection.execute(query).all()
        for table in _GIVES_WAY_BY_TABLE:
            # `origin` names the table that the row came from.
            from_table = [copy for copy in copies if copy.origin == table.name]
            if from_table:
                restored += _put_back(database, connection, table, from_table)
        follow_moved_rows(database, connection, schedule, restored)
        _recompute_contacts(connection, now)
    return len(restored), len(copies) - len(restored)


def _put_back(
    database: Database, connection: sa.Connection, table: sa.Table, copies: list[sa.Row]
) -> list[Mapping]:
    """Move rows from `set_aside` back to their table, and return those whose keys were free."""
    key_of = itemgetter(*(column.name for column in table.primary_key))
    row_by_key: dict[tuple, Mapping] = {}
    id_by_key = {}
    for copy in reversed(copies):  # so that the earliest copy of each key is the one that counts
        # A row that an earlier version set aside lacks the newer columns, which become null.
        row = dict.fromkeys(table.c.keys()) | json.loads(copy.content)
        row_by_key[key_of(row)] = row
        id_by_key[key_of(row)] = copy.id

    insert = database.insert(table)
    upsert = insert.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={column.name: column for column in insert.excluded if not column.primary_key},
        where=_GIVES_WAY_BY_TABLE[table],
    ).returning(*table.primary_key)
    keys = [tuple(key) for key in connection.execute(upsert, list(row_by_key.values()))]
    if keys:
        delete = set_aside.delete().filter_by(id=sa.bindparam("id"))
        connection.execute(delete, [{"id": id_by_key[key]} for key in keys])
    return [row_by_key[key] for key in keys]


def newest_decisions(connection: sa.Connection, *conditions: Any) -> dict[str, sa.Row]:
    """Return each sensor's newest decision that meets the conditions, by the sensor's id.

    Bits that the host made do not count. This scans the whole table of decisions.
    """
    newest = (
        sa.select(decisions.c.sensor, sa.func.max(decisions.c.window).label("window"))
        .where(decisions.c.by_host.is_not(True), *conditions)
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
    newest decision or readings were received, or to 0 if the sensor has neither.
    """
    newest_by_sensor = newest_decisions(connection)
    for contact in sorted(connection.execute(sa.select(last_contacts))):
        decision = newest_by_sensor.get(contact.sensor)
        window = decision.window if decision else NO_WINDOW
        is_seen_in_future = contact.seen > now + MAX_CLOCK_SKEW_SECONDS
        if window == contact.window and not is_seen_in_future:
            continue
        tables_id = decision.tables if decision else None
        seen = contact.seen
        if is_seen_in_future:
            last_readings = sa.select(sa.func.max(readings.c.received)).where(
                readings.c.sensor == contact.sensor, readings.c.received <= now
            )
            seen = max(decision.received if decision else 0, connection.scalar(last_readings) or 0)
        # This matches no row if a newer decision has been posted since the contact was read.
        update = last_contacts.update().filter_by(sensor=contact.sensor, window=contact.window)
        connection.execute(update.values(window=window, tables=tables_id, seen=seen))
