"""Reads and writes timed references: true values, each for one place and moment."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import sqlalchemy as sa

from fieldbit.store.coverage import counted_windows, renew_stamps, update_coverage
from fieldbit.store.database import Database
from fieldbit.store.long_writes import ROWS_PER_COMMIT, insert_rows, then_give_way
from fieldbit.store.lookup import rows_with
from fieldbit.store.reference_means import update_means
from fieldbit.store.references import lock_references
from fieldbit.store.revisions import increment_revisions
from fieldbit.store.schema import reference_values, timed_references
from fieldbit.store.set_aside import IS_GIVEN_FOR_WINDOW, follow_moved_rows, move_rows, save_copies
from fieldbit_codegen.config.schedule import Schedule

Outcome = Literal["stored", "duplicate", "replaced"]
_PAGE_ROWS = 5000
_DELETE_BY_KEY = timed_references.delete().where(
    *(column == sa.bindparam(column.name) for column in timed_references.primary_key)
)


class TimedReference(NamedTuple):
    """The truth at one place at one moment.

    `name` is a sensor's id if `at_sensor` is true. Otherwise it is a name that the operator chose.
    """

    window: int  # the window that contains `time`
    name: str
    time: float  # Unix seconds
    at_sensor: bool
    x: float
    y: float
    value: float
    received: int  # Unix seconds

    def repeats(self, earlier: "TimedReference") -> bool:
        """Return whether this says the same as an earlier reference with its name and time.

        A sensor's site is not compared. So a file that is loaded again after the sensor has moved
        leaves its references where they were taken.
        """
        is_same_place = self.at_sensor or (self.x, self.y) == (earlier.x, earlier.y)
        return is_same_place and (self.at_sensor, self.value) == (earlier.at_sensor, earlier.value)


class Withdrawal(NamedTuple):
    """How many references were withdrawn, and the (window, x, y) at which timed ones counted."""

    references: int
    timed_at: set[tuple[int, float, float]]


class TimedReferences:
    """Reads and writes the table of timed references.

    Where a method takes `first` and `before`, they are windows, and `before` is not included.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def put(self, batch: Sequence[TimedReference], schedule: Schedule, model: str) -> list[Outcome]:
        """Store timed references and their windows' means durably, and return each one's outcome.

        A later value replaces an earlier one with the same name and time, which is set aside.
        `model` is the id of the deployment's field model, or "". The batch is one transaction, so
        it should have not many more than ROWS_PER_COMMIT rows.
        """
        if not batch:
            return []
        with self._database.transaction() as connection:
            lock_references(self._database, connection)
            # A row's first three fields are its key: the window, the name and the time.
            rows = rows_with(connection, timed_references, {row[:2] for row in batch})
            stored = {row[:3]: TimedReference._make(row) for row in rows}
            changed: dict[tuple[int, str, float], TimedReference] = {}
            replaced = []
            outcomes: list[Outcome] = []
            for row in batch:
                key = row[:3]
                earlier = changed.get(key) or stored.get(key)
                if earlier and row.repeats(earlier):
                    outcomes.append("duplicate")
                    continue
                if earlier:
                    replaced.append(earlier._asdict())
                outcomes.append("replaced" if earlier else "stored")
                changed[key] = row

            if replaced:
                save_copies(connection, timed_references, replaced, "replaced", batch[0].received)
                connection.execute(_DELETE_BY_KEY, replaced)
            insert_rows(
                connection, timed_references, TimedReference._fields, list(changed.values())
            )
            mean_keys = {(window, name) for window, name, _time in changed}
            update_means(self._database, connection, schedule, mean_keys, model)
            increment_revisions(self._database, connection, (window for window, _ in mean_keys))
            windows = counted_windows(schedule, [time for _window, _name, time in changed])
            names = [name for _window, name, _time in changed]
            update_coverage(connection, schedule, set(zip(windows, names, strict=True)))
            renew_stamps(self._database, connection, windows)
        return outcomes

    def withdraw(
        self,
        name: str,
        windows: tuple[int, int],
        times: tuple[float, float],
        schedule: Schedule,
        now: int,
    ) -> Withdrawal:
        """Set aside a name's references of both kinds, and return what was withdrawn.

        Those that were given for a window are chosen by `windows`, and timed ones by the Unix
        `times`, which lie within those windows. Each pair is a start, and an end that is left out.
        """
        (first, before), (start, end) = windows, times
        timed, by_window = timed_references.c, reference_values.c
        is_timed_match = sa.and_(
            timed.name == name,
            timed.window.between(first, before - 1),
            timed.time >= start,
            timed.time < end,
        )
        is_given_match = sa.and_(
            by_window.name == name, by_window.window.between(first, before - 1), IS_GIVEN_FOR_WINDOW
        )

        timed_at: set[tuple[int, float, float]] = set()

        def move(table: sa.Table, condition: sa.ColumnElement[bool]) -> int:
            with self._database.transaction() as connection:
                lock_references(self._database, connection)
                moved = move_rows(connection, table, condition, why="withdrawn", now=now)
                follow_moved_rows(self._database, connection, schedule, moved)
            if table is timed_references:
                counted = counted_windows(schedule, [row["time"] for row in moved])
                timed_at.update(
                    (window, row["x"], row["y"]) for window, row in zip(counted, moved, strict=True)
                )
            return len(moved)

        count = 0
        in_order = sa.select(timed.window).where(is_timed_match).order_by(timed.window)
        # While many remain, move the oldest windows' rows.
        while last := self._database.rows(in_order.offset(ROWS_PER_COMMIT).limit(1)):
            with then_give_way(self._database):
                count += move(timed_references, is_timed_match & (timed.window <= last[0].window))
        count += move(timed_references, is_timed_match)
        count += move(reference_values, is_given_match)
        return Withdrawal(count, timed_at)

    def count(self) -> int:
        """Return the number of timed references."""
        return self._database.rows(sa.select(sa.func.count()).select_from(timed_references))[0][0]

    def between(self, first: int, before: int) -> list[TimedReference]:
        """Return the timed references from window `first` until `before`, by name and then time."""
        # Sorted in Python, since the databases' collations differ.
        return sorted(self.history(first, before), key=lambda row: (row.name, row.time))

    def history(self, first: int, before: int, name: str | None = None) -> Iterator[TimedReference]:
        """Yield the timed references with this name, or all if it is None, oldest window first.

        They are read a page at a time, so no transaction stays open while the caller is busy.
        """
        key_columns = list(timed_references.primary_key)
        page = sa.select(timed_references).where(timed_references.c.window < before)
        if name is not None:
            page = page.filter_by(name=name)
        page = page.order_by(*key_columns).limit(_PAGE_ROWS)

        rows = self._database.rows(page.where(timed_references.c.window >= first))
        while rows:
            yield from map(TimedReference._make, rows)
            # The next page starts after the (window, name, time) of this page's last row.
            last_key = (sa.literal(rows[-1]._mapping[key], key.type) for key in key_columns)
            rows = self._database.rows(page.where(sa.tuple_(*last_key) < sa.tuple_(*key_columns)))
