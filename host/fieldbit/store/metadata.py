"""What a store notes of itself: whose it is, and since when it knows each sensor."""

import time
from collections.abc import Sequence

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions, facts, last_contacts, roster


class Metadata:
    def __init__(self, database: Database) -> None:
        self._database = database
        insert = database.insert(facts)
        self._put = insert.on_conflict_do_update(
            index_elements=["name"], set_={"value": insert.excluded.value}
        )

    def read(self) -> dict[str, str]:
        return dict(self._database.rows(sa.select(facts)))

    def note(self, name: str, value: str) -> None:
        with self._database.transaction() as connection:
            connection.execute(self._put, {"name": name, "value": value})

    def try_writing(self, to_disk: bool) -> None:
        """Fails as a post would: on a lock, a database that only reads, or `to_disk` a full one."""
        with self._database.transaction() as connection:
            for table in (decisions, last_contacts):
                connection.execute(table.update().where(sa.false()).values(window=0))
            if to_disk:
                connection.execute(self._put, {"name": "tried", "value": repr(time.time())})

    def enrol(self, sensors: Sequence[str]) -> None:
        known = {row.sensor for row in self._database.rows(sa.select(roster.c.sensor))}
        since = int(time.time()) if known else 0
        rows = [{"sensor": one, "since": since} for one in sorted(set(sensors) - known)]
        if rows:
            with self._database.transaction() as connection:
                connection.execute(self._database.insert(roster).on_conflict_do_nothing(), rows)

    def latecomers(self) -> dict[str, int]:
        """When each sensor was added that was not there from the start."""
        return dict(self._database.rows(sa.select(roster).where(roster.c.since > 0)))
