"""The statements on the path of every post.

They go to the driver as text, because building them row by row through SQLAlchemy takes several
times as long as the database does. Values are always bound, never written into the text. Each call
to the driver, and in SQLite each row that comes back, waits its turn beside the busy event loop, so
there are as few as can be.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json

from fieldbit.store.schema import decisions, last_contacts, revisions

_SQLITE_ROWS = 2000  # within its limit on bound values
_RETURNING = 'RETURNING "window", sensor'
_NEWEST_WINS = """(sensor) DO UPDATE SET
    tables = CASE WHEN excluded."window" > fleet."window"
        THEN excluded.tables ELSE fleet.tables END,
    "window" = {greatest}(excluded."window", fleet."window"),
    seen = excluded.seen,
    dropped = {greatest}(excluded.dropped, fleet.dropped),
    health = coalesce(excluded.health, fleet.health)"""
_RAISED = '("window") DO UPDATE SET revision = revisions.revision + 1'

Rows = Sequence[tuple[Any, ...]]  # each in the order of its table's columns
Keys = set[tuple[int, str]]


def add_rows(connection: sa.Connection, sqlite: bool, bits: Rows, contacts: Rows) -> Keys:
    """First in its transaction. Returns the (window, sensor) of the bits that were new."""
    with closing(connection.connection.cursor()) as cursor:
        return (_add_to_sqlite if sqlite else _add_to_postgres)(cursor, bits, contacts)


def _insert(table: sa.Table, source: str, on_conflict: str) -> str:
    names = ", ".join(f'"{column.name}"' for column in table.c)
    return f"INSERT INTO {table.name} ({names}) {source} ON CONFLICT {on_conflict}"


_SQLITE_BITS = _insert(decisions, "VALUES {}", "DO NOTHING")
_SQLITE_CONTACTS = _insert(last_contacts, "VALUES {}", _NEWEST_WINS.format(greatest="max"))
_SQLITE_REVISIONS = _insert(revisions, "VALUES {}", _RAISED)


def _add_to_sqlite(cursor: Any, bits: Rows, contacts: Rows) -> Keys:
    if sum(cursor.execute(*call).rowcount for call in _calls(_SQLITE_BITS, bits)) == len(bits):
        added = {row[:2] for row in bits}
    else:  # only now is it worth asking which
        cursor.connection.rollback()
        calls = _calls(f"{_SQLITE_BITS} {_RETURNING}", bits)
        added = {key for call in calls for key in cursor.execute(*call).fetchall()}
    windows = [(window, 1) for window in {window for window, _ in added}]
    for call in _calls(_SQLITE_CONTACTS, contacts) + _calls(_SQLITE_REVISIONS, windows):
        cursor.execute(*call)
    return added


def _calls(statement: str, rows: Rows) -> list[tuple[str, list[Any]]]:
    """Statements with their values, each bound by itself."""
    calls = []
    for start in range(0, len(rows), _SQLITE_ROWS):
        part = rows[start : start + _SQLITE_ROWS]
        marks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
        calls.append((statement.format(marks), [value for row in part for value in row]))
    return calls


def _from_json(table: sa.Table) -> str:
    """A source of rows that are bound as one JSON value."""
    kinds = ("float8" if isinstance(column.type, sa.Double) else column.type for column in table.c)
    casts = ", ".join(f"(r->>{position})::{kind}" for position, kind in enumerate(kinds))
    return f"SELECT {casts} FROM jsonb_array_elements(%s::jsonb) r"


# The bits go first, since the main statement reads only them.
_POSTGRES_ALL = "WITH added AS ({}), revised AS ({}), contacts AS ({}) SELECT * FROM added".format(
    _insert(decisions, _from_json(decisions), f"DO NOTHING {_RETURNING}"),
    _insert(revisions, 'SELECT DISTINCT "window", 1 FROM added ORDER BY 1', _RAISED),
    _insert(last_contacts, _from_json(last_contacts), _NEWEST_WINS.format(greatest="greatest")),
)


def _add_to_postgres(cursor: Any, bits: Rows, contacts: Rows) -> Keys:
    values = to_json(bits).decode(), to_json(contacts).decode()
    return set(cursor.execute(_POSTGRES_ALL, values).fetchall())
