"""Create the tables that find the windows with visits, and fill them for the stored references."""

import json
from array import array
from collections import defaultdict
from datetime import UTC, datetime

import sqlalchemy as sa
from alembic import op

from fieldbit.store.coverage import coverage_rows, new_stamp
from fieldbit.store.long_writes import insert_rows
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule

revision = "8"
down_revision = "7"


def upgrade() -> None:
    coverage = op.create_table(
        "coverage",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("is_visit", sa.Boolean, nullable=False),
        sqlite_with_rowid=False,
    )
    op.create_index("coverage_by_kind", "coverage", ["is_visit", "window"])
    stamps = op.create_table(
        "stamps",
        sa.Column("window", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
    )

    connection = op.get_bind()
    rows = _coverage_of_stored_references(connection)
    insert_rows(connection, coverage, coverage.c.keys(), rows)
    windows = {window for window, _name, _is_visit in rows}
    insert_rows(connection, stamps, stamps.c.keys(), [(window, new_stamp()) for window in windows])


def _coverage_of_stored_references(connection: sa.Connection) -> list[tuple[int, str, bool]]:
    """Return a row for each window and name that has timed references, and no given value."""
    schedule_json = connection.scalar(sa.text("SELECT schedule FROM reference_values LIMIT 1"))
    if schedule_json is None:
        return []
    times_by_name: dict[str, array] = defaultdict(lambda: array("d"))
    timed = sa.text('SELECT name, "time" FROM timed_references').execution_options(yield_per=5000)
    for name, time in connection.execute(timed):
        times_by_name[name].append(time)
    given = sa.text('SELECT "window", name FROM reference_values WHERE timed IS NULL')
    given_keys = set(map(tuple, connection.execute(given)))
    rows = coverage_rows(_schedule_of(*json.loads(schedule_json)), times_by_name)
    return [row for row in rows if row[:2] not in given_keys]


def _schedule_of(start: int, period: int, opens: int, active_per_day: int) -> Schedule:
    """Return a schedule that has this `Schedule.key`."""
    closes = (opens + active_per_day) % DAY_SECONDS
    return Schedule(
        start=datetime.fromtimestamp(start, UTC),
        period=f"{period}s",
        active_hours=None if opens == closes else (opens / 3600, closes / 3600),
    )
