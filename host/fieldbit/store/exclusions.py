"""Bits that an operator has left out of the maps. The bits stay, and so does each exclusion."""

import time
from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import decisions
from fieldbit.store.schema import exclusions as table

NO_END = 2**62
_STANDS = table.c.undone.is_(None)
# A condition on a row of `decisions`.
IN_USE = ~sa.exists().where(
    _STANDS,
    decisions.c.window >= table.c.first,
    decisions.c.window < table.c.before,
    sa.or_(table.c.sensor.is_(None), table.c.sensor == decisions.c.sensor),
)


class Exclusion(NamedTuple):
    """Of one sensor, or else of all, from window `first` until `before`."""

    sensor: str | None
    first: int
    before: int
    reason: str
    made: int


_FIELDS = [table.c[name] for name in Exclusion._fields]


class Exclusions:
    def __init__(self, database: Database) -> None:
        self._database = database

    def standing(self) -> list[Exclusion]:
        query = sa.select(*_FIELDS).where(_STANDS).order_by(table.c.id)
        return list(map(Exclusion._make, self._database.rows(query)))

    def in_window(self, window: int) -> dict[str | None, str]:
        """The reasons, by sensor. The key None stands for all."""
        return {e.sensor: e.reason for e in self.standing() if e.first <= window < e.before}

    def add(self, new: Exclusion) -> None:
        if not any(old[:4] == new[:4] for old in self.standing()):
            with self._database.transaction() as connection:
                connection.execute(table.insert(), new._asdict())

    def undo(self, sensor: str | None, first: int, before: int) -> bool:
        """Lift that sensor's exclusions, or else the whole fleet's, within these windows."""
        lift = table.update().where(_STANDS, table.c.sensor == sensor)
        lift = lift.where(table.c.first < before, table.c.before > first)
        with self._database.transaction() as connection:
            lifted = connection.execute(lift.values(undone=int(time.time())).returning(*_FIELDS))
            found = list(map(Exclusion._make, lifted))
            for old in found:
                for rest in (old._replace(before=first), old._replace(first=before)):
                    if rest.first < rest.before:
                        connection.execute(table.insert(), rest._asdict())
        return bool(found)

    def bits_under(self, sensor: str | None, first: int, before: int) -> int:
        window = decisions.c.window
        query = sa.select(sa.func.count()).where(window >= first, window < before)
        if sensor is not None:
            query = query.where(decisions.c.sensor == sensor)
        return self._database.rows(query)[0][0]
