"""What a store records about itself: its deployment, and when each sensor was added."""

import time
from collections.abc import Sequence

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions, facts, last_contacts, roster


class Metadata:
    """Reads and writes the table `facts` of named values, and the `roster` of sensors.

    The roster holds the Unix time at which each sensor was first listed in the deployment, or 0 for
    a sensor that was there from the start. `_upsert` is the statement that stores one named value.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        insert = database.insert(facts)
        self._upsert = insert.on_conflict_do_update(
            index_elements=["name"], set_={"value": insert.excluded.value}
        )

    def read(self) -> dict[str, str]:
        """Return all the named values."""
        return dict(self._database.rows(sa.select(facts)))

    def put(self, name: str, value: str) -> None:
        """Store a value under a name, in place of any earlier one."""
        with self._database.transaction() as connection:
            connection.execute(self._upsert, {"name": name, "value": value})

    def check_writable(self, write_to_disk: bool) -> None:
        """Raise StoreUnavailable if a post would fail now.

        An UPDATE that matches no row changes nothing, but still fails on a locked or read-only
        database. To detect a full disk as well, pass `write_to_disk`, which really writes one row.
        """
        with self._database.transaction() as connection:
            for table in (decisions, last_contacts):
                connection.execute(table.update().where(sa.false()).values(window=0))
            if write_to_disk:
                connection.execute(self._upsert, {"name": "tried", "value": repr(time.time())})

    def register_sensors(self, sensors: Sequence[str]) -> None:
        """Add the new sensors to the roster, with the present time.

        `sensors` are the ids of all the deployment's sensors. If the roster is empty, they get time
        0, which means that they were there from the start.
        """
        registered = {row.sensor for row in self._database.rows(sa.select(roster.c.sensor))}
        since = int(time.time()) if registered else 0
        rows = [{"sensor": sensor, "since": since} for sensor in sorted(set(sensors) - registered)]
        if rows:
            with self._database.transaction() as connection:
                connection.execute(self._database.insert(roster).on_conflict_do_nothing(), rows)

    def sensors_added_later(self) -> dict[str, int]:
        """Return the Unix time at which each sensor was added, except those there at the start."""
        return dict(self._database.rows(sa.select(roster).where(roster.c.since > 0)))
