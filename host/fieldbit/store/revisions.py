"""Which windows there are and how often each has changed, with the summaries that rest on that."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import revisions, summaries


class Summary(NamedTuple):
    window: int
    key: str
    reporting: int | None
    shares: bytes


def touch(database: Database, connection: sa.Connection, windows: Iterable[int]) -> None:
    """In the transaction that changes them."""
    rows = [{"window": window, "revision": 1} for window in sorted(set(windows))]
    if rows:
        raised = {"revision": revisions.c.revision + 1}
        insert = database.insert(revisions)
        connection.execute(
            insert.on_conflict_do_update(index_elements=["window"], set_=raised), rows
        )


class Revisions:
    def __init__(self, database: Database) -> None:
        self._database = database

    def between(self, first: int, before: int, limit: int | None = None) -> dict[int, int]:
        """By window, oldest first."""
        window = revisions.c.window
        query = sa.select(revisions).where(window >= first, window < before).order_by(window)
        return dict(self._database.rows(query.limit(limit)))

    def total(self, first: int, before: int) -> int:
        """It rises with any change to these windows."""
        window = revisions.c.window
        query = sa.select(sa.func.sum(revisions.c.revision)).where(window >= first, window < before)
        return int(self._database.rows(query)[0][0] or 0)

    def summaries(self, first: int, before: int, start: int, size: int) -> dict[int, Summary]:
        """With only those bytes of their shares."""
        window, key, reporting, shares = summaries.c
        query = sa.select(window, key, reporting, sa.func.substr(shares, start + 1, size))
        rows = self._database.rows(query.where(window >= first, window < before))
        return {row.window: Summary._make(row) for row in rows}

    def keep(self, made: Sequence[Summary]) -> None:
        insert = self._database.insert(summaries)
        fresh = {name: insert.excluded[name] for name in Summary._fields[1:]}
        with self._database.transaction() as connection:
            put = insert.on_conflict_do_update(index_elements=["window"], set_=fresh)
            connection.execute(put, [one._asdict() for one in made])
