"""Builds the summary of a table that has been read, and notes what is odd about it.

A *role* is what a column of numbers is read as: "value" (the readings) or "truth".
"""

import numpy as np

from fieldbit.logs.layout.detect import ROLES
from fieldbit.logs.summary import TableSummary
from fieldbit.logs.table_reader import Rows, TableReader
from fieldbit.logs.times.date_order import SWAPPED_GAP_DAYS
from fieldbit.tabular.parsing.timestamps import DAY_SECONDS
from fieldbit_codegen.model.base import Array

_STEP_SAMPLE_ROWS = 1_000_000


def summarize_table(reader: TableReader, rows: Rows, date_order: str) -> TableSummary:
    """Return how the reader understood its table, and add the table's notes to the read summary.

    `date_order`, such as "dmy", is the order in which the dates were read.
    """
    table, layout, read_summary = reader.table, reader.layout, reader.read_summary
    step_seconds = _time_steps(rows)
    for note in filter(None, (table.format.note, layout.times.note)):
        read_summary.note(note)
    if _days_seem_swapped(step_seconds):
        # The note names only the first such table, so that it is shown once.
        first_name = read_summary.first_example("leaps", table.name)
        read_summary.note(
            f"The days of {first_name} lie a month or more apart. Are day and month swapped?"
        )

    columns = {"time": "column " + " + ".join(map(table.label, layout.times.columns))}
    ranges = {}
    for role, values in zip(ROLES, (rows.value, rows.truth), strict=True):
        if description := _describe_columns(reader, role):
            columns[role] = description
            # `fmin` ignores NaN, so `low` is NaN only if the column has no numbers.
            low = np.fmin.reduce(values, initial=np.nan)
            if not np.isnan(low):
                ranges[role] = float(low), float(np.fmax.reduce(values))
    return TableSummary(
        file=str(table.file.path),
        sheet=table.sheet,
        format=table.format.name,
        encoding=table.encoding if table.file.kind == "text" else table.file.kind,
        stations=[reader.request.sensor_ids.ids[sensor] for sensor in _distinct_sensors(rows)],
        stations_from=layout.sensor_source.description,
        columns=columns,
        date_order=date_order if reader.local_times.ambiguous_example else None,
        zone=reader.zone_description,
        rows=len(rows.time),
        span=(float(rows.time.min()), float(rows.time.max())) if len(rows.time) else None,
        step=float(np.median(step_seconds)) if len(step_seconds) else None,
        ranges=ranges,
    )


def _describe_columns(reader: TableReader, role: str) -> str:
    """Return a text like "column 2 'S1' and 4 more" for a role, or "" if no column has it."""
    # A table has several mappings if each sensor has its own column. A mapping has a `quantity`
    # only if the table has a row for each quantity, as in "time,variable,value".
    sources = [
        (column, mapping.quantity)
        for mapping in reader.layout.mappings
        if (column := mapping.column(role)) is not None
    ]
    if not sources:
        return ""
    column, quantity = sources[0]
    description = f"column {reader.table.label(column)}"
    if len(sources) > 1:
        description += f" and {len(sources) - 1:,} more"
    if quantity:
        description += f", in the rows of {quantity!r}"
    return description


def _distinct_sensors(rows: Rows) -> list[int]:
    """Return the sensors that have any row, in the order of sensors.csv."""
    # It is enough to look where the sensor changes, which is seldom in most files.
    after_changes = rows.sensor[1:][rows.sensor[1:] != rows.sensor[:-1]]
    return np.flatnonzero(np.bincount(np.r_[rows.sensor[:1], after_changes])).tolist()


def _time_steps(rows: Rows) -> Array:
    """Return the seconds between one sensor's consecutive distinct times.

    The sensor is that of the first row. Only the first `_STEP_SAMPLE_ROWS` rows are used.
    """
    if not len(rows.time):
        return np.empty(0)
    is_first_sensor = rows.sensor[:_STEP_SAMPLE_ROWS] == rows.sensor[0]
    steps = np.diff(np.sort(rows.time[:_STEP_SAMPLE_ROWS][is_first_sensor]))
    return steps[steps > 0]


def _days_seem_swapped(steps: Array) -> bool:
    """Return whether a log has a day of rows, then a month's gap, and so on several times.

    That happens when day and month are swapped: 3, 4 and 5 June become 6 March, 6 April and 6 May.
    `steps` are the seconds between consecutive times. A *leap* is a step of about a month or more.
    """
    is_leap = steps > SWAPPED_GAP_DAYS * DAY_SECONDS
    leap_count = is_leap.sum()
    days_covered = steps[~is_leap].sum() / DAY_SECONDS
    # n leaps separate n + 1 stretches of rows, which may cover up to a day each. The first and last
    # stretch may be short, but the n - 1 others must average more than half a day.
    has_a_day_between_leaps = (leap_count - 1) / 2 < days_covered <= leap_count + 1
    return bool(leap_count >= 2 and has_a_day_between_leaps)
