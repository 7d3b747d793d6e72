"""Reads and writes references: true values, each for one place and window."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.coverage import forget_coverage, renew_stamps
from fieldbit.store.database import Database, RowCount
from fieldbit.store.revisions import increment_revisions
from fieldbit.store.schema import reference_values

_HISTORY_PAGE_WINDOWS = 100
_LOCK_ID = 0xF1E1DB18  # of a PostgreSQL advisory lock


class Reference(NamedTuple):
    """The truth at one place in one window.

    `name` is a sensor's id if `at_sensor` is true. Otherwise it is a name that the operator chose.
    """

    window: int
    name: str
    at_sensor: bool
    x: float
    y: float
    value: float
    model: str  # the id of the deployment's field model when the reference came, or "" for none
    schedule: str  # the Schedule.key, as JSON
    received: int  # Unix seconds
    timed: int | None = None  # how many timed references the value is the mean of, if any

    @property
    def key(self) -> tuple[int, str]:
        return self.window, self.name

    @property
    def content(self) -> tuple[bool, float, float, float, int | None]:
        """The fields that decide whether a reference with the same key is a duplicate."""
        return self.at_sensor, self.x, self.y, self.value, self.timed

    def as_posted(self) -> dict[str, object]:
        """Return the reference in the form that `POST /v1/references` takes, and its `timed`."""
        name_key = "sensor" if self.at_sensor else "name"
        return {
            name_key: self.name,
            "x": self.x,
            "y": self.y,
            "window": self.window,
            "value": self.value,
            "timed": self.timed,
        }


def lock_references(database: Database, connection: sa.Connection) -> None:
    """Wait for any other writer of references, and keep the next out until the transaction ends.

    A window's mean is made from all its timed references, so two writers must take turns. This must
    be the first call in its transaction.
    """
    if database.is_sqlite:
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_LOCK_ID})")


def upsert_statement(database: Database) -> sa.Insert:
    """Return the statement that inserts a reference, or overwrites one with the same key."""
    insert = database.insert(reference_values)
    updated = [column.name for column in reference_values.c if not column.primary_key]
    return insert.on_conflict_do_update(
        index_elements=reference_values.primary_key,
        set_={name: insert.excluded[name] for name in updated},
    )


class References:
    """Reads and writes the table of references.

    Where a method takes `first` and `before`, they are windows, and `before` is not included.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def put(self, batch: Sequence[Reference]) -> list[bool]:
        """Store references durably, and return for each whether it changed anything.

        A reference's `key` is its window and name, and its `content` is its location and value. A
        later reference replaces an earlier one with the same key, and any mean of timed references.
        """
        if not batch:
            return []
        query = sa.select(reference_values).where(
            reference_values.c.window.in_({reference.window for reference in batch}),
            reference_values.c.name.in_({reference.name for reference in batch}),
        )
        with self._database.transaction() as connection:
            lock_references(self._database, connection)
            stored = map(Reference._make, connection.execute(query))
            # This is updated in the loop, so a repeat within the batch counts as no change.
            content_by_key = {reference.key: reference.content for reference in stored}
            changed_by_key = {}
            is_change = []
            for reference in batch:
                differs = content_by_key.get(reference.key) != reference.content
                is_change.append(differs)
                if differs:
                    content_by_key[reference.key] = reference.content
                    changed_by_key[reference.key] = reference
            if changed_by_key:
                rows = [reference._asdict() for reference in changed_by_key.values()]
                connection.execute(upsert_statement(self._database), rows)
                forget_coverage(connection, changed_by_key)
                changed_windows = {window for window, _name in changed_by_key}
                increment_revisions(self._database, connection, changed_windows)
                renew_stamps(self._database, connection, changed_windows)
        return is_change

    def between(self, first: int, before: int) -> list[Reference]:
        """Return the references from window `first` until `before`, by window and then name."""
        window = reference_values.c.window
        query = sa.select(reference_values).where(window >= first, window < before)
        # Sorted in Python, since the databases' collations differ.
        return sorted(map(Reference._make, self._database.rows(query)))

    def window(self, window: int) -> list[Reference]:
        """Return one window's references, in the order of their names."""
        return self.between(window, window + 1)

    def history(self, first: int, before: int, name: str | None) -> Iterator[Reference]:
        """Yield the references with this name, or all if it is None, oldest window first.

        They cover the windows from `first` up to but not including `before`, and are read a page of
        windows at a time.
        """
        window = reference_values.c.window
        windows = sa.select(window).distinct().where(window < before).order_by(window)
        page = windows.limit(_HISTORY_PAGE_WINDOWS)
        # Find the next few windows that have references, and then read those references.
        while window_rows := self._database.rows(page.where(window >= first)):
            next_first = window_rows[-1].window + 1
            for reference in self.between(first, next_first):
                if name is None or reference.name == name:
                    yield reference
            first = next_first

    def windows_at(self, sensor: str, site: Sequence[float], first: int, before: int) -> set[int]:
        """Return the windows that have a reference for this sensor, or at exactly its (x, y)."""
        x, y = site
        window = reference_values.c.window
        windows = sa.select(window).where(window >= first, window < before)
        query = windows.filter_by(name=sensor, at_sensor=True).union(windows.filter_by(x=x, y=y))
        return {row.window for row in self._database.rows(query)}

    def names(self) -> list[str]:
        """Return each name that a stored reference has, once."""
        query = sa.select(reference_values.c.name).distinct()
        return [row.name for row in self._database.rows(query)]

    def any_one(self) -> Reference | None:
        """Return any one stored reference, or None if there is none."""
        rows = self._database.rows(sa.select(reference_values).limit(1))
        return Reference._make(rows[0]) if rows else None

    def counts(self, limit: int, before: int | None = None) -> dict[int, RowCount]:
        """Count the references in each of the newest `limit` windows that have any.

        The counts are returned by window. Unless `before` is None, only earlier windows are
        counted.
        """
        return self._database.counts_by_window(reference_values, limit, before)
