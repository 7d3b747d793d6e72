"""The two statements on the path of every post.

They go to the driver as text, because building them row by row through SQLAlchemy takes several
times as long as the database does. Values are always bound, never written into the text.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json

from fieldbit.store.schema import decisions, last_contacts

_SQLITE_ROWS = 2000  # within its limit on bound values
_FIRST_STANDS = 'DO NOTHING RETURNING "window", sensor'
_NEWEST_WINS = """(sensor) DO UPDATE SET
    tables = CASE WHEN excluded."window" > fleet."window"
        THEN excluded.tables ELSE fleet.tables END,
    "window" = {greatest}(excluded."window", fleet."window"),
    seen = excluded.seen,
    dropped = {greatest}(excluded.dropped, fleet.dropped),
    health = coalesce(excluded.health, fleet.health)"""


Row = tuple[Any, ...]  # in the order of its table's columns
_Call = tuple[str, Row]  # a statement and its bound values


class Bulk:
    def __init__(self, sqlite: bool) -> None:
        insert = _SqliteInsert if sqlite else _PostgresInsert
        self._add = insert(decisions, _FIRST_STANDS)
        self._touch = insert(last_contacts, _NEWEST_WINS.format(greatest=insert.GREATEST))

    def add_decisions(self, connection: sa.Connection, rows: Sequence[Row]) -> set[tuple[int, str]]:
        """The (window, sensor) of those that were not there yet."""
        return set(_execute(connection, self._add.calls(rows)))

    def note_contacts(self, connection: sa.Connection, rows: Sequence[Row]) -> None:
        _execute(connection, self._touch.calls(rows))


class _SqliteInsert:
    """Binds each value by itself."""

    GREATEST = "max"

    def __init__(self, table: sa.Table, on_conflict: str) -> None:
        self._statement = _insert(table, "VALUES {}", on_conflict)
        self._row = "(" + ",".join("?" for _ in table.c) + ")"

    def calls(self, rows: Sequence[Row]) -> Iterator[_Call]:
        for start in range(0, len(rows), _SQLITE_ROWS):
            part = rows[start : start + _SQLITE_ROWS]
            placeholders = ",".join([self._row] * len(part))
            values = tuple(value for row in part for value in row)
            yield self._statement.format(placeholders), values


class _PostgresInsert:
    """Binds all rows as one JSON value."""

    GREATEST = "greatest"

    def __init__(self, table: sa.Table, on_conflict: str) -> None:
        casts = []
        for position, column in enumerate(table.c):
            kind = "float8" if isinstance(column.type, sa.Double) else column.type
            casts.append(f"(r->>{position})::{kind}")
        source = f"SELECT {', '.join(casts)} FROM jsonb_array_elements(%s::jsonb) r"
        self._statement = _insert(table, source, on_conflict)

    def calls(self, rows: Sequence[Row]) -> Iterator[_Call]:
        if rows:
            yield self._statement, (to_json(rows).decode(),)


def _insert(table: sa.Table, source: str, on_conflict: str) -> str:
    names = ", ".join(f'"{column.name}"' for column in table.c)
    return f"INSERT INTO {table.name} ({names}) {source} ON CONFLICT {on_conflict}"


def _execute(connection: sa.Connection, calls: Iterator[_Call]) -> list[Any]:
    """The rows that the calls return."""
    returned: list[Any] = []
    with closing(connection.connection.cursor()) as cursor:
        for statement, values in calls:
            cursor.execute(statement, values)
            if cursor.description:
                returned += cursor.fetchall()
    return returned
