"""Tells visits from instruments' logs as references are written, and marks what has changed.

A timed reference *counts in* the window that a fit would give it. That is the window that holds its
time, unless it lies within a small slack of that window's end. A *key* is a window and a name.

A window's *stamp* is drawn afresh whenever its references or readings change. It is random, and not
a count, so that it also tells one store's window from another's.
"""

import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Set

import numpy as np
import sqlalchemy as sa
from numpy.typing import ArrayLike

from fieldbit.fusion.shares import truth_slack
from fieldbit.fusion.visits import MAX_LOG_GAP, longest_gap
from fieldbit.store.database import Database
from fieldbit.store.long_writes import insert_rows
from fieldbit.store.lookup import rows_with
from fieldbit.store.schema import coverage, reference_values, stamps, timed_references
from fieldbit_codegen.config.schedule import Schedule

Key = tuple[int, str]
_STAMP_BITS = 62
_DELETE_BY_KEY = coverage.delete().filter_by(
    window=sa.bindparam("window"), name=sa.bindparam("name")
)


def new_stamp() -> int:
    """Return a stamp that no window has had."""
    return secrets.randbits(_STAMP_BITS)


def renew_stamps(database: Database, connection: sa.Connection, windows: Iterable[int]) -> None:
    """Give each window a new stamp. Call this in the transaction that changes the windows."""
    # The rows are sorted so that two writers cannot deadlock.
    rows = [{"window": window, "stamp": new_stamp()} for window in sorted(set(windows))]
    if rows:
        insert = database.insert(stamps)
        upsert = insert.on_conflict_do_update(
            index_elements=["window"], set_={"stamp": insert.excluded.stamp}
        )
        connection.execute(upsert, rows)


def counted_windows(schedule: Schedule, times: ArrayLike) -> list[int]:
    """Return the window that a reference at each of these Unix times counts in."""
    windows, _ = schedule.locate(np.add(times, truth_slack(schedule.period_seconds)))
    return windows.tolist()


def timed_rows_counted_in(
    connection: sa.Connection, schedule: Schedule, keys: Set[Key]
) -> dict[Key, list[sa.Row]]:
    """Return the timed references that count for each key, in no set order.

    A key has none if a value was given for its whole window.
    """
    is_given = reference_values.c.timed.is_(None)
    keys = keys - {row[:2] for row in rows_with(connection, reference_values, keys, is_given)}
    timed, period = timed_references.c, schedule.period_seconds
    window_end = schedule.start_seconds + (timed.window + 1) * period
    is_near_end = timed.time >= window_end - sa.literal(2 * truth_slack(period), sa.Double)
    keys_before = {(window - 1, name) for window, name in keys} - keys
    rows = [
        *rows_with(connection, timed_references, keys),
        *rows_with(connection, timed_references, keys_before, is_near_end),
    ]
    rows_by_key = defaultdict(list)
    windows = counted_windows(schedule, [row.time for row in rows])
    for row, window in zip(rows, windows, strict=True):
        rows_by_key[window, row.name].append(row)
    return {key: rows for key, rows in rows_by_key.items() if key in keys}


def coverage_rows(
    schedule: Schedule, times_by_name: Mapping[str, ArrayLike]
) -> Iterator[tuple[int, str, bool]]:
    """Yield the rows of the table `coverage` for references at these Unix times."""
    for name, times in times_by_name.items():
        windows, shares = schedule.locate(np.sort(times) + truth_slack(schedule.period_seconds))
        distinct, starts = np.unique(windows, return_index=True)
        for window, its_shares in zip(distinct.tolist(), np.split(shares, starts[1:]), strict=True):
            yield window, name, longest_gap(its_shares) > MAX_LOG_GAP


def forget_coverage(connection: sa.Connection, keys: Iterable[Key]) -> None:
    """Remove the coverage of these keys, as when values are given for their whole windows."""
    if rows := [{"window": window, "name": name} for window, name in keys]:
        connection.execute(_DELETE_BY_KEY, rows)


def update_coverage(connection: sa.Connection, schedule: Schedule, keys: Set[Key]) -> None:
    """Judge these keys' timed references again.

    The caller holds `lock_references`, and renews the windows' stamps.
    """
    times_by_name: dict[str, list[float]] = defaultdict(list)
    for (_window, name), rows in timed_rows_counted_in(connection, schedule, keys).items():
        times_by_name[name] += [row.time for row in rows]
    forget_coverage(connection, keys)
    new_rows = list(coverage_rows(schedule, times_by_name))
    insert_rows(connection, coverage, coverage.c.keys(), new_rows)
