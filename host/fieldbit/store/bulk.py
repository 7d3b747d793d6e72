"""The SQL statements that run for every post.

They go to the driver as text, because building them row by row through SQLAlchemy takes several
times as long as the database does. Values are always bound, never written into the text.

Each call to the driver, and in SQLite each row that comes back, has to wait for Python's global
interpreter lock while the event loop is busy. So this module makes few calls, and asks for few
rows.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json

from fieldbit.store.schema import decisions, last_contacts, revisions

Rows = Sequence[tuple[Any, ...]]  # each row is in the order of its table's columns
DecisionKey = tuple[int, str]  # the window and the sensor

_MAX_SQLITE_ROWS = 2000  # in one statement, to stay within SQLite's limit on bound values
_RETURNING_KEYS = 'RETURNING "window", sensor'
# The ON CONFLICT clauses, for a row that is stored already. `fleet` is the table of contacts, and
# `excluded` is SQL's name for the new row. The two databases name `greatest` differently.
_MERGE_CONTACT = """(sensor) DO UPDATE SET
    tables = CASE WHEN excluded."window" > fleet."window"
        THEN excluded.tables ELSE fleet.tables END,
    "window" = {greatest}(excluded."window", fleet."window"),
    seen = excluded.seen,
    dropped = {greatest}(excluded.dropped, fleet.dropped),
    health = coalesce(excluded.health, fleet.health)"""
_INCREMENT_REVISION = '("window") DO UPDATE SET revision = revisions.revision + 1'


def add_rows(
    connection: sa.Connection, is_sqlite: bool, decision_rows: Rows, contact_rows: Rows
) -> set[DecisionKey]:
    """Insert decisions, update the sensors' contacts, and return the keys of the new decisions.

    The rows have the fields of `Decision` and of `Contact`, in order. A contact is the latest that
    was heard from a sensor. A decision's key is (window, sensor). A decision that is stored already
    stays as it is. Each window that gains a decision gets a new revision.

    This must be the first call in its transaction, since on SQLite it may roll the transaction back
    and start again.
    """
    add = _add_to_sqlite if is_sqlite else _add_to_postgres
    with closing(connection.connection.cursor()) as cursor:
        return add(cursor, decision_rows, contact_rows)


def _insert_sql(table: sa.Table, source: str, on_conflict: str) -> str:
    """Return an INSERT that fills all the table's columns from `source`.

    `source` is a VALUES or SELECT clause, and `on_conflict` is the text that follows ON CONFLICT.
    """
    names = ", ".join(f'"{column.name}"' for column in table.c)
    return f"INSERT INTO {table.name} ({names}) {source} ON CONFLICT {on_conflict}"


_SQLITE_DECISIONS = _insert_sql(decisions, "VALUES {}", "DO NOTHING")
_SQLITE_CONTACTS = _insert_sql(last_contacts, "VALUES {}", _MERGE_CONTACT.format(greatest="max"))
_SQLITE_REVISIONS = _insert_sql(revisions, "VALUES {}", _INCREMENT_REVISION)


def _add_to_sqlite(cursor: Any, decision_rows: Rows, contact_rows: Rows) -> set[DecisionKey]:
    """Insert decisions into SQLite, update the contacts, and return the new decisions' keys.

    A decision that is stored already stays as it is. Each window that gains a decision gets a new
    revision. `cursor` is the driver's own, and nothing has been written in its transaction yet.
    """
    # The INSERT skips the decisions that are stored already, so `rowcount` counts the new ones.
    inserts = _bind_in_chunks(_SQLITE_DECISIONS, decision_rows)
    inserted = sum(cursor.execute(sql, values).rowcount for sql, values in inserts)
    if inserted == len(decision_rows):
        new_keys = {row[:2] for row in decision_rows}  # (window, sensor)
    else:
        # Some decisions were stored already. Undo the inserts, and repeat them with RETURNING,
        # which is slower but tells which rows are new.
        cursor.connection.rollback()
        inserts = _bind_in_chunks(f"{_SQLITE_DECISIONS} {_RETURNING_KEYS}", decision_rows)
        new_keys = set()
        for sql, values in inserts:
            new_keys.update(cursor.execute(sql, values).fetchall())

    changed_windows = {window for window, _ in new_keys}
    # A new window starts at revision 1. For a stored window, the statement adds 1 instead.
    revision_rows = [(window, 1) for window in changed_windows]
    for sql, values in _bind_in_chunks(_SQLITE_CONTACTS, contact_rows):
        cursor.execute(sql, values)
    for sql, values in _bind_in_chunks(_SQLITE_REVISIONS, revision_rows):
        cursor.execute(sql, values)
    return new_keys


def _bind_in_chunks(template: str, rows: Rows) -> list[tuple[str, list[Any]]]:
    """Return a statement and its flat list of values for each chunk of the rows.

    SQLite limits the number of values in one statement. The `{}` in the template gets a placeholder
    for each value. For the rows (1, 2) and (3, 4), it becomes "(?,?),(?,?)", and the values are [1,
    2, 3, 4].
    """
    statements = []
    for start in range(0, len(rows), _MAX_SQLITE_ROWS):
        chunk = rows[start : start + _MAX_SQLITE_ROWS]
        row_placeholders = f"({','.join('?' * len(chunk[0]))})"
        sql = template.format(",".join([row_placeholders] * len(chunk)))
        statements.append((sql, [value for row in chunk for value in row]))
    return statements


def _select_from_json(table: sa.Table) -> str:
    """Return a PostgreSQL SELECT that unpacks the table's rows from one bound JSON array.

    Each element `r` of the array is a row, as an array of values in the order of the columns. For
    example, `(r->>0)::BIGINT` takes a row's first value as text, and casts it to its column's type.
    """
    casts = []
    for position, column in enumerate(table.c):
        sql_type = "float8" if isinstance(column.type, sa.Double) else column.type
        casts.append(f"(r->>{position})::{sql_type}")
    return f"SELECT {', '.join(casts)} FROM jsonb_array_elements(%s::jsonb) r"


# PostgreSQL inserts the decisions first, since the main SELECT reads only them.
_POSTGRES_ALL = "WITH added AS ({}), revised AS ({}), contacts AS ({}) SELECT * FROM added".format(
    _insert_sql(decisions, _select_from_json(decisions), f"DO NOTHING {_RETURNING_KEYS}"),
    _insert_sql(
        revisions, 'SELECT DISTINCT "window", 1 FROM added ORDER BY 1', _INCREMENT_REVISION
    ),
    _insert_sql(
        last_contacts, _select_from_json(last_contacts), _MERGE_CONTACT.format(greatest="greatest")
    ),
)


def _add_to_postgres(cursor: Any, decision_rows: Rows, contact_rows: Rows) -> set[DecisionKey]:
    """Insert the rows into PostgreSQL in one statement, and return the new decisions' keys.

    The statement also updates the contacts and the windows' revisions. It takes each list of rows
    as one JSON array, and returns (window, sensor) for each decision that was not stored before.
    """
    values = to_json(decision_rows).decode(), to_json(contact_rows).decode()
    return set(cursor.execute(_POSTGRES_ALL, values).fetchall())
