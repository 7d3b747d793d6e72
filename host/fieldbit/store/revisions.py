"""Counts the changes to each window, and caches the summaries of the windows' maps.

A window's revision rises with every write to its decisions or references. So a reader can tell
cheaply whether something that it computed from the window is still valid.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import revisions
from fieldbit.store.schema import summaries as summaries_table


class MapSummary(NamedTuple):
    """One window's shares of cells by state, for the time series of those shares."""

    window: int
    key: str  # the cache key, which identifies all the inputs of the shares
    reporting: int | None  # the number of bits, or None if there is nothing to map
    shares: bytes  # rows of floats, packed by `fieldbit.maps.series`: the whole map, then each area


def increment_revisions(
    database: Database, connection: sa.Connection, windows: Iterable[int]
) -> None:
    """Add 1 to each window's revision. Call this in the transaction that changes the windows."""
    # A new window starts at revision 1. The rows are sorted so that two writers cannot deadlock.
    rows = [{"window": window, "revision": 1} for window in sorted(set(windows))]
    if rows:
        upsert = database.insert(revisions).on_conflict_do_update(
            index_elements=["window"], set_={"revision": revisions.c.revision + 1}
        )
        connection.execute(upsert, rows)


class Revisions:
    """Reads the windows' revisions, and reads and writes their map summaries.

    `first` and `before` are windows, and `before` is not included.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def between(self, first: int, before: int, limit: int | None = None) -> dict[int, int]:
        """Return the revision of each window that has ever had data, oldest window first."""
        window = revisions.c.window
        query = sa.select(revisions).where(window >= first, window < before).order_by(window)
        return dict(self._database.rows(query.limit(limit)))

    def total(self, first: int, before: int) -> int:
        """Return the sum of these windows' revisions, which rises with any change to them."""
        window = revisions.c.window
        query = sa.select(sa.func.sum(revisions.c.revision)).where(window >= first, window < before)
        return int(self._database.rows(query)[0][0] or 0)

    def summaries(self, first: int, before: int, start: int, size: int) -> dict[int, MapSummary]:
        """Return the cached map summaries by window, each with only a part of its shares.

        A summary's `shares` are packed bytes: a row for the whole map, and then a row for each
        area. Only `size` bytes from the offset `start` are read, so that a caller can get just one
        row.
        """
        columns = summaries_table.c
        shares = sa.func.substr(columns.shares, start + 1, size)  # SQL counts from 1
        query = sa.select(columns.window, columns.key, columns.reporting, shares)
        rows = self._database.rows(query.where(columns.window >= first, columns.window < before))
        return {row.window: MapSummary._make(row) for row in rows}

    def put_summaries(self, new_summaries: Sequence[MapSummary]) -> None:
        """Cache summaries, in place of any earlier ones of their windows."""
        insert = self._database.insert(summaries_table)
        upsert = insert.on_conflict_do_update(
            index_elements=["window"],
            set_={name: insert.excluded[name] for name in MapSummary._fields if name != "window"},
        )
        with self._database.transaction() as connection:
            connection.execute(upsert, [summary._asdict() for summary in new_summaries])
