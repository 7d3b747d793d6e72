"""Reads and writes references: true values, each for one place and window."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.revisions import touch
from fieldbit.store.schema import reference_values as table


class Reference(NamedTuple):
    """`name` is a sensor's id if `at_sensor`. `schedule` is the Schedule.key, as JSON."""

    window: int
    name: str
    at_sensor: bool
    x: float
    y: float
    value: float
    model: str
    schedule: str
    received: int

    @property
    def content(self) -> tuple[bool, float, float, float]:
        return self.at_sensor, self.x, self.y, self.value

    def as_posted(self) -> dict[str, object]:
        who = "sensor" if self.at_sensor else "name"
        return {
            who: self.name,
            "x": self.x,
            "y": self.y,
            "window": self.window,
            "value": self.value,
        }


class References:
    def __init__(self, database: Database) -> None:
        self._database = database
        insert = database.insert(table)
        self._put = insert.on_conflict_do_update(
            index_elements=table.primary_key,
            set_={c.name: insert.excluded[c.name] for c in table.c if not c.primary_key},
        )

    def put(self, batch: Sequence[Reference]) -> list[bool]:
        """Store durably, a later value in place of an earlier. For each: whether it was news."""
        stored = sa.select(table).where(
            table.c.window.in_({reference.window for reference in batch}),
            table.c.name.in_({reference.name for reference in batch}),
        )
        with self._database.transaction() as connection:
            standing = {row[:2]: Reference._make(row).content for row in connection.execute(stored)}
            news, changed = [], {}
            for reference in batch:
                news.append(standing.get(reference[:2]) != reference.content)
                if news[-1]:
                    standing[reference[:2]], changed[reference[:2]] = reference.content, reference
            if changed:  # in key order, so that two instances cannot deadlock
                connection.execute(self._put, [one._asdict() for one in sorted(changed.values())])
                touch(self._database, connection, (window for window, _ in changed))
        return news

    def between(self, first: int, before: int) -> list[Reference]:
        """Sorted here, since the databases' collations differ."""
        query = sa.select(table).where(table.c.window >= first, table.c.window < before)
        return sorted(map(Reference._make, self._database.rows(query)))

    def window(self, window: int) -> list[Reference]:
        return self.between(window, window + 1)

    def history(self, first: int, before: int, name: str | None) -> Iterator[Reference]:
        """Oldest window first, a few windows at a time."""
        window = table.c.window
        query = sa.select(window).distinct().where(window < before).order_by(window).limit(100)
        while found := self._database.rows(query.where(window >= first)):
            block = self.between(first, found[-1].window + 1)
            yield from (one for one in block if name in (None, one.name))
            first = found[-1].window + 1

    def names(self) -> list[str]:
        return [row.name for row in self._database.rows(sa.select(table.c.name).distinct())]

    def any_one(self) -> Reference | None:
        rows = self._database.rows(sa.select(table).limit(1))
        return Reference._make(rows[0]) if rows else None

    def counts(self, limit: int, before: int | None = None) -> dict[int, tuple[int, int]]:
        return self._database.counts_by_window(table, limit, before)
