"""Finds rows by their keys, in a table whose first two columns are a window and a name."""

from collections.abc import Iterable, Iterator
from typing import Any

import sqlalchemy as sa

_MAX_KEYS_PER_QUERY = 100


def rows_with(
    connection: sa.Connection, table: sa.Table, keys: Iterable[tuple[int, str]], *conditions: Any
) -> Iterator[sa.Row]:
    """Yield the rows that have these (window, name) keys and meet the conditions, in no set order.

    In the table of decisions, the name is the sensor's id.
    """
    window_column, name_column, *_ = table.c
    in_order = sorted(keys)
    for start in range(0, len(in_order), _MAX_KEYS_PER_QUERY):
        wanted = set(in_order[start : start + _MAX_KEYS_PER_QUERY])
        # `(window, name) IN (...)` would make SQLite scan the whole table, so each column has its
        # own IN. The keys (1, "a") and (2, "b") then also match (1, "b"), which is dropped.
        query = sa.select(table).where(
            window_column.in_({window for window, _ in wanted}),
            name_column.in_({name for _, name in wanted}),
            *conditions,
        )
        yield from (row for row in connection.execute(query).all() if row[:2] in wanted)
