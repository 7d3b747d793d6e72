"""Bits that an operator has left out of the maps.

Nothing is deleted: the bits stay in the store, and an exclusion that is undone is marked as such.
"""

import time
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions, exclusions, readings

NO_END = 2**62  # a window after all others
_IS_ACTIVE = exclusions.c.undone.is_(None)


def is_in_use(table: sa.Table) -> sa.ColumnElement[bool]:
    """Return the condition that no active exclusion covers a row's sensor and window."""
    return ~sa.exists().where(
        _IS_ACTIVE,
        table.c.window >= exclusions.c.first,
        table.c.window < exclusions.c.before,
        sa.or_(exclusions.c.sensor.is_(None), exclusions.c.sensor == table.c.sensor),
    )


IN_USE = is_in_use(decisions)


class Exclusion(NamedTuple):
    """A range of windows whose bits are left out, for one sensor or for all."""

    sensor: str | None  # None for all sensors
    first: int
    before: int  # the first window after the range, or NO_END
    reason: str
    made: int  # Unix seconds


_COLUMNS = [exclusions.c[name] for name in Exclusion._fields]


class Exclusions:
    """Reads and writes the table of exclusions.

    An exclusion is *active* until it is undone. Where a method takes `first` and `before`, they are
    windows, and `before` is not included. A `sensor` of None stands for all sensors.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def active(self) -> list[Exclusion]:
        """Return the exclusions that have not been undone, oldest first."""
        query = sa.select(*_COLUMNS).where(_IS_ACTIVE).order_by(exclusions.c.id)
        return list(map(Exclusion._make, self._database.rows(query)))

    def reasons_in_window(self, window: int) -> dict[str | None, str]:
        """Return the reason for each exclusion of a window, by sensor. None means all sensors."""
        return {
            exclusion.sensor: exclusion.reason
            for exclusion in self.active()
            if exclusion.first <= window < exclusion.before
        }

    def add(self, new: Exclusion) -> None:
        """Store an exclusion, unless an active one has the same sensor, windows and reason."""
        # Compare all the fields except `made`, the time at which an exclusion was made.
        if any(old._replace(made=new.made) == new for old in self.active()):
            return
        with self._database.transaction() as connection:
            connection.execute(exclusions.insert(), new._asdict())

    def undo(self, sensor: str | None, first: int, before: int) -> bool:
        """Undo a sensor's exclusions within these windows, and return whether there were any.

        If `sensor` is None, undo only the exclusions that were made for all sensors. The parts of
        an exclusion that lie outside the windows stay active, as new exclusions. For example,
        undoing windows 3 to 5 of an exclusion of windows 0 to 9 leaves 0 to 2 and 6 to 9 excluded.
        """
        overlapping = exclusions.update().where(
            _IS_ACTIVE,
            exclusions.c.sensor == sensor,
            exclusions.c.first < before,
            exclusions.c.before > first,
        )
        with self._database.transaction() as connection:
            mark_undone = overlapping.values(undone=int(time.time())).returning(*_COLUMNS)
            undone = list(map(Exclusion._make, connection.execute(mark_undone)))
            for exclusion in undone:
                earlier_part = exclusion._replace(before=first)
                later_part = exclusion._replace(first=before)
                for part in (earlier_part, later_part):
                    if part.first < part.before:  # the part has at least one window
                        connection.execute(exclusions.insert(), part._asdict())
        return bool(undone)

    def count_covered(self, sensor: str | None, first: int, before: int) -> tuple[int, int]:
        """Return how many stored bits, and how many windows of readings, an exclusion covers."""

        def count(table: sa.Table, *conditions: sa.ColumnElement[bool]) -> int:
            in_range = table.c.window >= first, table.c.window < before
            query = sa.select(sa.func.count()).where(*in_range, *conditions)
            if sensor is not None:
                query = query.where(table.c.sensor == sensor)
            return self._database.rows(query)[0][0]

        return count(decisions), count(readings, readings.c.slots.is_not(None))
