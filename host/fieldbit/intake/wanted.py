"""Chooses the windows whose readings the service asks a board for."""

import time
from typing import Any, NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.store.decisions import Store
from fieldbit.store.set_aside import MAX_CLOCK_SKEW_SECONDS

# A board sends the wanted windows in one post, so the list is short.
_MAX_WANTED_WINDOWS = 12
_MAX_WANTED_VALUES = 2000
# A board's ring has fewer runs, and fewer windows in a run, than these.
_MAX_RUNS = 64
_MAX_RUN_WINDOWS = 10_000


class HeldRun(NamedTuple):
    """Windows that a board holds, though perhaps with gaps, and whether it had a detector then."""

    windows: range
    had_detector: bool


def parse_held(held: Any, current_window: int) -> list[HeldRun]:
    """Return the runs in a post's "held", without any window that has not begun.

    Each is posted as [first window, window after the last, 1 or 0]. A malformed run is dropped, so
    that it never causes the post with a board's bits to be refused.
    """
    runs = []
    for run in held[-_MAX_RUNS:] if isinstance(held, list) else ():
        if isinstance(run, list) and [type(number) for number in run] == [int] * 3:
            first, before, had_detector = run
            before = min(before, current_window + 1)
            first = max(first, before - _MAX_RUN_WINDOWS, 0)
            if first < before:
                runs.append(HeldRun(range(first, before), bool(had_detector)))
    return runs


def wanted_windows(
    store: Store, deployment: Deployment, sensor: str, held: list[HeldRun]
) -> list[int]:
    """Return the next few of the held windows that the sensor's board should send, newest first.

    All are wanted if the board had no detector, or if `fieldbit record` is on for it. Otherwise
    only those with a reference at its site are. A window is not asked for once it is settled.
    """
    if not held:
        return []
    position = deployment.sites.index[sensor]
    is_recorder = store.readings.is_recorder(sensor)
    ranges = [run.windows for run in held if is_recorder or not run.had_detector]
    wanted = {window for windows in ranges for window in windows}

    first = min(run.windows.start for run in held)
    before = max(run.windows.stop for run in held)
    site = deployment.sites.xy[position].tolist()
    with_reference = store.references.windows_at(sensor, site, first, before)
    wanted.update(window for window in with_reference if any(window in run.windows for run in held))
    if wanted:
        now = int(time.time()) + MAX_CLOCK_SKEW_SECONDS
        wanted -= store.readings.settled_windows(sensor, min(wanted), max(wanted) + 1, now)

    samples = deployment.config.sampling(deployment.sites.profiles[position]).samples
    limit = min(max(_MAX_WANTED_VALUES // samples, 1), _MAX_WANTED_WINDOWS)
    return sorted(wanted, reverse=True)[:limit]
