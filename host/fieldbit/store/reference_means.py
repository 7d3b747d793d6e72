"""Keeps the mean of each window's timed references in the table `reference_values`.

A *key* is a window and a name. A row with a `timed` count is such a mean, and can always be made
again. A row with none was given for its window, and a mean never takes its place.
"""

import json
from collections import defaultdict
from collections.abc import Sequence, Set
from itertools import compress
from statistics import fmean

import numpy as np
import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.lookup import rows_with
from fieldbit.store.references import Reference, upsert_statement
from fieldbit.store.schema import reference_values, timed_references
from fieldbit_codegen.config.schedule import Schedule

Key = tuple[int, str]
_MAX_KEYS_PER_QUERY = 200


def update_means(
    database: Database,
    connection: sa.Connection,
    schedule: Schedule,
    keys: Set[Key],
    model: str | None = None,
) -> None:
    """Make the means of these keys again, and remove those that have no timed references left.

    The caller holds `lock_references`, and raises the windows' revisions. `model` is the id of the
    field model to store with the means. If it is None, each mean keeps the id that it has.
    """
    stored = {(row.window, row.name): row for row in rows_with(connection, reference_values, keys)}
    given_keys = {key for key, row in stored.items() if row.timed is None}
    rows_by_key = defaultdict(list)
    for row in rows_with(connection, timed_references, keys - given_keys):
        rows_by_key[row[:2]].append(row)

    means = []
    for key, rows in rows_by_key.items():
        earlier_model = stored[key].model if key in stored else ""
        means.append(_mean_of(rows, schedule, earlier_model if model is None else model))
    if means:
        connection.execute(upsert_statement(database), [mean._asdict() for mean in means])

    emptied = stored.keys() - given_keys - rows_by_key.keys()
    if emptied:
        delete = reference_values.delete().filter_by(
            window=sa.bindparam("window"), name=sa.bindparam("name")
        )
        connection.execute(delete, [{"window": window, "name": name} for window, name in emptied])


def _mean_of(rows: Sequence[sa.Row], schedule: Schedule, model: str) -> Reference:
    """Return the reference that stands for one key's timed references.

    Its value is their mean over the active hours, or over the whole window if none lies in those
    hours. Its place is that of the latest.
    """
    _windows, _names, times, *_place, values, received = zip(*rows, strict=True)
    counted = values
    if schedule.active_hours:
        _, active_shares = schedule.locate(times)  # NaN outside the active hours
        counted = tuple(compress(values, ~np.isnan(active_shares))) or values
    latest = rows[times.index(max(times))]
    return Reference(
        window=latest.window,
        name=latest.name,
        at_sensor=latest.at_sensor,
        x=latest.x,
        y=latest.y,
        value=fmean(counted),
        model=model,
        schedule=json.dumps(schedule.key),
        received=max(received),
        timed=len(counted),
    )
