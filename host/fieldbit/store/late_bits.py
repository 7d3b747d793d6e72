"""Counts the bits that the host made from readings which came long after their window."""

from fieldbit.store.database import Database
from fieldbit.store.exclusions import IN_USE
from fieldbit.store.schema import decisions
from fieldbit_codegen.config.schedule import Schedule


def count_late_host_bits(
    database: Database, schedule: Schedule, windows: range, wait_seconds: int
) -> dict[int, int]:
    """Return how many of each window's bits in use are the host's, and came late.

    A bit is late if its readings came more than `wait_seconds` after the end of its window. A
    window with no such bit is left out.
    """
    window_end = schedule.start_seconds + (decisions.c.window + 1) * schedule.period_seconds
    conditions = (
        decisions.c.window >= windows.start,
        decisions.c.by_host.is_(True),
        decisions.c.received > window_end + wait_seconds,
        IN_USE,
    )
    counts = database.counts_by_window(decisions, len(windows), windows.stop, *conditions)
    return {window: count.rows for window, count in counts.items()}
