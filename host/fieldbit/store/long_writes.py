"""Writes many rows quickly, and in parts, so that a running service can go on storing posts."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import sqlalchemy as sa

from fieldbit.store.database import Database

ROWS_PER_COMMIT = 5000
_PAUSE_SHARE = 0.5  # of the time that a part took


@contextmanager
def then_give_way(database: Database) -> Iterator[None]:
    """Pause after the block, which commits one part of a long write.

    SQLite has one lock for all writers, and no queue. A service that finds it taken tries again now
    and then, and refuses its posts if it never finds it free.
    """
    began = time.monotonic()
    yield
    if database.is_sqlite:
        time.sleep(_PAUSE_SHARE * (time.monotonic() - began))


def insert_rows(
    connection: sa.Connection, table: sa.Table, columns: Sequence[str], rows: Sequence[tuple]
) -> None:
    """Insert rows whose keys are not stored yet. Each has a value for each of `columns`.

    The rows go straight to the driver, which is several times as fast as going through SQLAlchemy.
    """
    if not rows:
        return
    names = ", ".join(f'"{column}"' for column in columns)
    cursor: Any
    with closing(connection.connection.cursor()) as cursor:
        if connection.dialect.name == "sqlite":
            placeholders = ", ".join("?" * len(columns))
            cursor.executemany(f"INSERT INTO {table.name} ({names}) VALUES ({placeholders})", rows)
        else:
            with cursor.copy(f"COPY {table.name} ({names}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
