"""Rows that make way: for a bit that replaces them, or for the real bit of a window to come."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.revisions import touch
from fieldbit.store.schema import decisions, last_contacts, reference_values, roster, set_aside

_SKEW = 60  # seconds by which the clocks of a service and a command may differ


def keep(
    connection: sa.Connection, origin: sa.Table, rows: Iterable[Mapping], why: str, now: int
) -> int:
    common = {"origin": origin.name, "why": why, "moved": now}
    copies = [common | {"content": json.dumps(dict(row))} for row in rows]
    if copies:
        connection.execute(set_aside.insert(), copies)
    return len(copies)


def remove_future(database: Database, current: int, now: int) -> int:
    """Set aside what was stored while the clock ran fast. Returns how many rows that was."""
    moved = 0
    with database.transaction() as connection:
        for table in (decisions, reference_values):
            early = sa.or_(table.c.window > current, table.c.received > now + _SKEW)
            rows = connection.execute(table.delete().where(early).returning(table)).mappings()
            removed = rows.all()
            moved += keep(connection, table, removed, "future", now)
            touch(database, connection, (row["window"] for row in removed))
        connection.execute(roster.update().where(roster.c.since > now).values(since=now))
        _renew_contacts(connection, now)
    return moved


def restore_future(database: Database, now: int) -> tuple[int, int]:
    """Put back those whose place is still free. Returns how many did go back, and did not."""
    restored = 0
    with database.transaction() as connection:
        query = sa.select(set_aside).where(set_aside.c.why == "future").order_by(set_aside.c.id)
        rows = connection.execute(query).all()
        for row in rows:
            table = decisions if row.origin == decisions.name else reference_values
            put = database.insert(table).on_conflict_do_nothing().returning(table.c.window)
            if returned := connection.execute(put, json.loads(row.content)).first():
                touch(database, connection, returned)
                connection.execute(set_aside.delete().where(set_aside.c.id == row.id))
                restored += 1
        _renew_contacts(connection, now)
    return restored, len(rows) - restored


def newest_decisions(connection: sa.Connection, *conditions: Any) -> list[Any]:
    """Each sensor's, among those that meet the conditions. It reads the whole table."""
    newest = sa.select(decisions.c.sensor, sa.func.max(decisions.c.window).label("window"))
    keys = newest.where(*conditions).group_by(decisions.c.sensor).subquery()
    same = (keys.c.window == decisions.c.window) & (keys.c.sensor == decisions.c.sensor)
    return list(connection.execute(sa.select(decisions).join(keys, same)))


def _renew_contacts(connection: sa.Connection, now: int) -> None:
    newest = {row.sensor: row for row in newest_decisions(connection)}
    for old in sorted(connection.execute(sa.select(last_contacts))):
        last = newest.get(old.sensor)
        window, tables, seen = (last.window, last.tables, last.received) if last else (-1, None, 0)
        if window != old.window or old.seen > now + _SKEW:
            # Only if no post has come in between.
            same = last_contacts.update().filter_by(sensor=old.sensor, window=old.window)
            seen = old.seen if old.seen <= now + _SKEW else seen
            connection.execute(same.values(window=window, tables=tables, seen=seen))
