"""Reads and writes the readings that boards have sent, and the list of boards that record."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import sqlalchemy as sa

from fieldbit.store.coverage import renew_stamps
from fieldbit.store.database import Database
from fieldbit.store.exclusions import NO_END, is_in_use
from fieldbit.store.schema import decisions, readings, recorders, roster
from fieldbit_codegen.model.base import Array

Outcome = Literal["stored", "duplicate", "conflict"]
_PAGE_ROWS = 1000

# Conditions on a row of `readings`.
_HAS_SLOTS = readings.c.slots.is_not(None)
NOT_EXCLUDED = is_in_use(readings)
UNDECIDED = ~sa.exists().where(
    decisions.c.window == readings.c.window, decisions.c.sensor == readings.c.sensor
)


class WindowReadings(NamedTuple):
    """One sensor's readings in one window, with all that is needed to interpret them later."""

    sensor: str
    window: int
    slots: str  # a JSON list with each slot's reading, or null where it is missing
    sampling: str  # the id of a SamplingRecord, which gives each slot's time
    x: float
    y: float
    received: int  # Unix seconds

    @property
    def key(self) -> tuple[str, int]:
        return self.sensor, self.window

    @property
    def values(self) -> Array:
        """Each slot's reading, or NaN where it is missing."""
        return np.array(json.loads(self.slots), float)


class Readings:
    """Reads and writes the tables `readings` and `recorders`.

    Where a method takes `first` and `before`, they are windows, and `before` is not included.

    A window is *settled* for a sensor if it has a row. That row has the readings, or else it has no
    `slots`, and marks a window that the board was asked for and could not give.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, batch: Sequence[WindowReadings]) -> list[Outcome]:
        """Store readings durably, and return the outcome of each row.

        The first readings for a sensor and window are final. A repeat is a "duplicate" if it has
        the same values, and otherwise a "conflict".
        """
        first_by_key = {row.key: row for row in reversed(batch)}
        if not first_by_key:
            return []
        insert = self._database.insert(readings)
        updated = [column.name for column in readings.c if not column.primary_key]
        upsert = insert.on_conflict_do_update(
            index_elements=readings.primary_key,
            set_={name: insert.excluded[name] for name in updated},
            where=~_HAS_SLOTS,
        ).returning(readings.c.sensor, readings.c.window)
        # In key order, so that two services that share the database cannot deadlock.
        rows = [row._asdict() for row in sorted(first_by_key.values())]
        with self._database.transaction() as connection:
            new_keys = {tuple(key) for key in connection.execute(upsert, rows)}
            stored_slots = {
                key: connection.scalar(
                    sa.select(readings.c.slots).filter_by(sensor=key[0], window=key[1])
                )
                for key in first_by_key.keys() - new_keys
            }
            renew_stamps(self._database, connection, (window for _sensor, window in new_keys))

        outcomes: list[Outcome] = []
        for row in batch:
            if row.key not in stored_slots:
                outcomes.append("stored")
                stored_slots[row.key] = row.slots  # for a repeat later in the batch
            else:
                outcomes.append("duplicate" if stored_slots[row.key] == row.slots else "conflict")
        return outcomes

    def mark_lacking(self, sensor: str, windows: Iterable[int], now: int) -> None:
        """Settle windows that a sensor's board cannot give, so that it is not asked again."""
        blank = {"sensor": sensor, "sampling": "", "x": 0, "y": 0, "received": now}
        rows = [blank | {"window": window} for window in sorted(set(windows))]
        if rows:
            with self._database.transaction() as connection:
                connection.execute(self._database.insert(readings).on_conflict_do_nothing(), rows)

    def settled_windows(self, sensor: str, first: int, before: int, now: int) -> set[int]:
        """Return those of these windows that are settled for a sensor.

        A mark that was made after `now` is from a clock that ran fast, and settles nothing.
        """
        window = readings.c.window
        is_settled = _HAS_SLOTS | (readings.c.received <= now)
        query = sa.select(window).filter_by(sensor=sensor)
        query = query.where(window >= first, window < before, is_settled)
        return {row.window for row in self._database.rows(query)}

    def history(
        self, *conditions: Any, first: int = 0, before: int = NO_END, sensor: str | None = None
    ) -> Iterator[WindowReadings]:
        """Yield the readings that meet the conditions, sensor by sensor and oldest window first.

        `conditions` are such as NOT_EXCLUDED. If `sensor` is not None, only its readings are given.
        They are read a page at a time, so no transaction stays open while the caller is busy.
        """
        key_columns = readings.c.sensor, readings.c.window
        page = sa.select(readings).where(
            _HAS_SLOTS, readings.c.window >= first, readings.c.window < before, *conditions
        )
        if sensor is not None:
            page = page.where(readings.c.sensor == sensor)
        page = page.order_by(*key_columns).limit(_PAGE_ROWS)

        rows = self._database.rows(page)
        while rows:
            yield from map(WindowReadings._make, rows)
            # The next page starts after the (sensor, window) of this page's last row.
            last = rows[-1]
            last_key = sa.tuple_(sa.literal(last.sensor), sa.literal(last.window, sa.BigInteger))
            rows = self._database.rows(page.where(last_key < sa.tuple_(*key_columns)))

    def newest(self, before: int = NO_END) -> dict[str, WindowReadings]:
        """Return each sensor's newest readings before window `before`, by the sensor's id."""
        # One look-up for each sensor that was ever listed, in place of a scan of all the readings.
        candidate = readings.alias()
        newest_window = (
            sa.select(candidate.c.window)
            .where(
                candidate.c.sensor == roster.c.sensor,
                candidate.c.window < before,
                candidate.c.slots.is_not(None),
            )
            .order_by(candidate.c.window.desc())
            .limit(1)
            .correlate(roster)
            .scalar_subquery()
        )
        is_newest = (readings.c.sensor == roster.c.sensor) & (readings.c.window == newest_window)
        query = sa.select(readings).select_from(roster.outerjoin(readings, is_newest))
        rows = self._database.rows(query)
        return {row.sensor: WindowReadings._make(row) for row in rows if row.sensor is not None}

    def any_one(self) -> WindowReadings | None:
        """Return any one window's readings, or None if there are none."""
        rows = self._database.rows(sa.select(readings).where(_HAS_SLOTS).limit(1))
        return WindowReadings._make(rows[0]) if rows else None

    def recorders(self) -> set[str]:
        """Return the ids of the sensors that `fieldbit record` has set to send all readings."""
        return {row.sensor for row in self._database.rows(sa.select(recorders))}

    def is_recorder(self, sensor: str) -> bool:
        """Return whether `fieldbit record` has set this sensor to send all its readings."""
        return bool(self._database.rows(sa.select(recorders).filter_by(sensor=sensor)))

    def set_recording(self, sensors: Iterable[str], is_on: bool) -> None:
        """Add the sensors to the recorders, or remove them."""
        rows = [{"sensor": sensor} for sensor in sorted(set(sensors))]
        add = self._database.insert(recorders).on_conflict_do_nothing()
        remove = recorders.delete().where(recorders.c.sensor == sa.bindparam("sensor"))
        if rows:
            with self._database.transaction() as connection:
                connection.execute(add if is_on else remove, rows)
