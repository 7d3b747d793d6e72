"""Sums up a table that has been read, and notes what is odd about it."""

import numpy as np

from fieldbit.logs.summary import TableSummary
from fieldbit.logs.table_reader import Gatherer, Rows
from fieldbit_codegen.model.base import Array

_SAMPLE = 1_000_000  # rows in which the step is looked for


def account_of(gatherer: Gatherer, rows: Rows, order: str) -> TableSummary:
    table, layout = gatherer.table, gatherer.layout
    columns = {"time": "column " + " + ".join(map(table.label, layout.times.columns))}
    ranges = {}
    for name in ("value", "truth"):
        own = [one for one in layout.series if getattr(one, name) is not None]
        if own:
            more = f" and {len(own) - 1:,} more" * (len(own) > 1)
            of = f", in the rows of {own[0].quantity!r}" if own[0].quantity else ""
            columns[name] = f"column {table.label(getattr(own[0], name))}{more}{of}"
            values = getattr(rows, name)
            if not np.isnan(low := np.fmin.reduce(values, initial=np.nan)):
                ranges[name] = float(low), float(np.fmax.reduce(values))
    # Only where the sensor changes, which is seldom in most files.
    changes = rows.sensor[1:][rows.sensor[1:] != rows.sensor[:-1]]
    sensors = np.flatnonzero(np.bincount(np.r_[rows.sensor[:1], changes])).tolist()
    steps = np.diff(np.sort(rows.time[:_SAMPLE][rows.sensor[:_SAMPLE] == rows.sensor[:1].sum()]))
    steps = steps[steps > 0]
    for note in (table.format.note, layout.times.note, _leaps(gatherer, steps)):
        if note:
            gatherer.read_summary.note(note)
    kinds = {"text": table.encoding}
    return TableSummary(
        str(table.file.path),
        table.sheet,
        table.format.name,
        kinds.get(table.file.kind, table.file.kind),
        [gatherer.request.stations.ids[sensor] for sensor in sensors],
        layout.origin.how,
        columns,
        order if gatherer.dates.example else None,
        gatherer.zone,
        len(rows.time),
        (float(rows.time.min()), float(rows.time.max())) if len(rows.time) else None,
        float(np.median(steps)) if len(steps) else None,
        ranges,
    )


def _leaps(gatherer: Gatherer, steps: Array) -> str:
    """With day and month swapped, each whole day of a log is a month from the next."""
    leaps = steps > 27 * 86400
    days = steps[~leaps].sum() / 86400
    if leaps.sum() < 2 or not (leaps.sum() - 1) / 2 < days <= leaps.sum() + 1:
        return ""
    first = gatherer.read_summary.examples.setdefault("leaps", gatherer.table.name)
    return f"The days of {first} lie a month or more apart. Are day and month swapped?"
