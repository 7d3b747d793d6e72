"""Finds the rounds that maps remember, and reads what was measured in them.

A *round* is a window with a visit. `fieldbit.store.coverage` keeps the tables that list them, so no
query here reads more of an instrument's log than the windows that it is asked for.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from fieldbit.fusion.shares import reading_shares, truth_slack
from fieldbit.fusion.visits import Measurement
from fieldbit.store.coverage import timed_rows_counted_in
from fieldbit.store.database import Database
from fieldbit.store.exclusions import Exclusions
from fieldbit.store.readings import NOT_EXCLUDED, WindowReadings
from fieldbit.store.references import Reference
from fieldbit.store.schema import coverage, readings, reference_values, roster, stamps
from fieldbit.store.set_aside import IS_GIVEN_FOR_WINDOW
from fieldbit.store.timed_references import TimedReference
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import MAX_ROUNDS
from fieldbit_codegen.output.samplings import SamplingRecord


class RoundVersion(NamedTuple):
    """A round, with all that tells whether its measurements have changed."""

    window: int
    stamp: int
    excluded: tuple[str, ...]  # the sensors whose readings are left out, with "" for all


class StoredRounds:
    """Reads the store's rounds.

    Where a method takes `first` and `before`, they are windows, and `before` is not included.
    """

    def __init__(self, database: Database) -> None:
        self._database = database

    def versions(self, first: int, before: int, horizon: int) -> list[RoundVersion]:
        """Return the rounds that count in any of these windows, oldest first.

        They are the windows' own, and the earlier ones that window `first` remembers with this
        `horizon`, by the rule of `fieldbit_codegen.model.history.remembered`.
        """
        window = coverage.c.window
        visit_windows = sa.select(window).filter_by(is_visit=True)
        newest_first = visit_windows.where(window < first).order_by(window.desc())
        latest = newest_first.limit(1).correlate(None).scalar_subquery()
        earlier = newest_first.where(window >= latest - horizon).distinct().limit(MAX_ROUNDS)
        own = visit_windows.where(window >= first, window < before)
        query = sa.union_all(
            *(sa.select(stamps).where(stamps.c.window.in_(part)) for part in (earlier, own))
        )
        rows = sorted(self._database.rows(query))
        exclusions = Exclusions(self._database).active() if rows else []

        def excluded_in(window: int) -> tuple[str, ...]:
            covering = (each for each in exclusions if each.first <= window < each.before)
            return tuple(sorted({each.sensor or "" for each in covering}))

        return [RoundVersion(window, stamp, excluded_in(window)) for window, stamp in rows]

    def without_visits(self, references: Sequence[Reference]) -> list[Reference]:
        """Return the references that were given for their window, or whose values cover it."""
        windows = {reference.window for reference in references if reference.timed is not None}
        if not windows:
            return list(references)
        logs = sa.select(coverage.c.window, coverage.c.name).filter_by(is_visit=False)
        log_keys = set(map(tuple, self._database.rows(logs.where(coverage.c.window.in_(windows)))))
        return [each for each in references if each.timed is None or each.key in log_keys]

    def measurements(
        self, window: int, schedule: Schedule, samplings: Mapping[str, SamplingRecord]
    ) -> list[Measurement]:
        """Return a measurement for each name that has a truth in a window.

        `samplings` are the store's, by id.
        """
        given_query = sa.select(reference_values).filter_by(window=window)
        keys_query = sa.select(coverage.c.window, coverage.c.name).filter_by(window=window)
        with self._database.transaction() as connection:
            given = sorted(connection.execute(given_query.where(IS_GIVEN_FOR_WINDOW)))
            keys = {(window, row.name) for row in connection.execute(keys_query)}
            rows_by_key = timed_rows_counted_in(connection, schedule, keys)
        # Each name's timed references, oldest first. Its place is that of the latest.
        timed = [sorted(map(TimedReference._make, rows_by_key[key])) for key in sorted(rows_by_key)]
        boards = self._readings_beside(window, [rows[-1] for rows in timed])
        return [
            *(Measurement(window, (row.x, row.y), row.value) for row in given),
            *(
                _measurement(window, rows, board, schedule, samplings)
                for rows, board in zip(timed, boards, strict=True)
            ),
        ]

    def _readings_beside(
        self, window: int, places: Sequence[TimedReference]
    ) -> list[WindowReadings | None]:
        """Return a window's readings at each reference's place, unless there are none in use.

        A named place has the readings of a board that stands at exactly its site.
        """
        sensors = {place.name for place in places if place.at_sensor}
        named_xs = {place.x for place in places if not place.at_sensor}
        is_wanted: sa.ColumnElement[bool] = readings.c.sensor.in_(sensors)
        if named_xs:
            # The readings' key begins with the sensor, so look each sensor up, in place of a scan.
            is_listed = readings.c.sensor.in_(sa.select(roster.c.sensor))
            is_wanted = is_listed & (is_wanted | readings.c.x.in_(named_xs))
        query = sa.select(readings).filter_by(window=window)
        query = query.where(is_wanted, readings.c.slots.is_not(None), NOT_EXCLUDED)
        rows = sorted(map(WindowReadings._make, self._database.rows(query)))
        by_sensor = {row.sensor: row for row in rows}
        by_site = {(row.x, row.y): row for row in rows}
        return [
            by_sensor.get(place.name) if place.at_sensor else by_site.get((place.x, place.y))
            for place in places
        ]


def _measurement(
    window: int,
    rows: Sequence[TimedReference],
    board: WindowReadings | None,
    schedule: Schedule,
    samplings: Mapping[str, SamplingRecord],
) -> Measurement:
    """Return the measurement of one name's timed references, which are oldest first."""
    times, values = np.array([(row.time, row.value) for row in rows]).T
    _, shares = schedule.locate(times + truth_slack(schedule.period_seconds))
    board_values: Array = np.empty(0)
    board_shares: Array = np.empty(0)
    # A sampling is unknown only if its readings came just now, and then the round is read again.
    if board and (sampling := samplings.get(board.sampling)):
        starts = np.array(sampling.shares) if sampling.shares else None
        board_values = board.values
        board_shares = reading_shares(sampling.kind, sampling.samples, starts)
        # Frequent readings make the slack smaller, which may move a value only within its window.
        steps = np.diff(sampling.slot_times(schedule, window))
        step = float(np.median(steps)) if len(steps) else np.inf
        windows, finer_shares = schedule.locate(times + truth_slack(schedule.period_seconds, step))
        shares = np.where(windows == window, finer_shares, shares)
    is_active = ~np.isnan(shares)
    mean = float(values[is_active].mean() if is_active.any() else values.mean())
    site = rows[-1].x, rows[-1].y
    return Measurement(window, site, mean, shares, values, board_values, board_shares)
