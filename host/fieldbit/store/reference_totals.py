"""Adds up the stored references of each sensor and named place, for the list that a user sees."""

from typing import NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import readings, reference_values, timed_references
from fieldbit.store.set_aside import IS_GIVEN_FOR_WINDOW
from fieldbit_codegen.config.schedule import Schedule


class NameTotals(NamedTuple):
    """The references with one name, whether they were given with a time or for a window."""

    name: str
    values: int
    first: float  # Unix seconds; for a reference that has no time, the start of its window
    last: float
    low: float  # the least value
    high: float
    windows: int
    with_readings: int | None  # how many of those have the sensor's readings; None for a place


def totals_by_name(database: Database, schedule: Schedule) -> list[NameTotals]:
    """Return the totals of each name that has references, in the order of the names."""
    timed, by_window = timed_references.c, reference_values.c
    window_start = schedule.start_seconds + by_window.window * schedule.period_seconds
    values = sa.union_all(
        sa.select(timed.name, timed.time, timed.value),
        sa.select(by_window.name, window_start, by_window.value).where(IS_GIVEN_FOR_WINDOW),
    ).subquery()
    value_totals = sa.select(
        values.c.name,
        sa.func.count(),
        sa.func.min(values.c.time),
        sa.func.max(values.c.time),
        sa.func.min(values.c.value),
        sa.func.max(values.c.value),
    ).group_by(values.c.name)

    is_beside = (readings.c.sensor == by_window.name) & (readings.c.window == by_window.window)
    window_totals = (
        sa.select(
            by_window.name,
            sa.func.count().label("windows"),
            sa.func.count(readings.c.slots).label("with_readings"),
            sa.func.count().filter(by_window.at_sensor).label("at_sensor"),
        )
        .select_from(reference_values.outerjoin(readings, is_beside))
        .group_by(by_window.name)
        .subquery()
    )
    totals = value_totals.subquery()
    with_readings = sa.case((window_totals.c.at_sensor > 0, window_totals.c.with_readings))
    query = sa.select(totals, window_totals.c.windows, with_readings).join_from(
        totals, window_totals, totals.c.name == window_totals.c.name
    )
    return sorted(map(NameTotals._make, database.rows(query)))
