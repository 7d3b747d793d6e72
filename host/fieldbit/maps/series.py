"""Computes the time series of the share in state 1, and caches it in the store.

A window's shares are stored as a summary, with a cache key. The key changes with the window's
observations, its exclusions, the visits that it remembers, the model and the geography, and then
the summary is computed again.

A summary that is missing, or that has an old key, is *stale*. A summary's `shares` are packed as
little-endian doubles: a row of SHARE_NAMES for the whole map, and then a row for each area.
"""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import SHARE_NAMES, cells_of, display_grid
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.fuse import fuse_window
from fieldbit.maps.rounds import round_digests
from fieldbit.store.decisions import Store
from fieldbit.store.revisions import MapSummary
from fieldbit.store.versions import model_id
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.config.schema import digest

MAX_PAGE_WINDOWS = 10_000  # the most windows in one answer
# Raise this when the fusion or SHARE_NAMES change, so that all summaries are computed again.
_METHOD_VERSION = 1
# A summary holds a row of SHARE_NAMES for the whole map, and then a row for each area.
_SHARE_DTYPE = np.dtype("<f8")
_ROW_BYTES = _SHARE_DTYPE.itemsize * len(SHARE_NAMES)


class Series(NamedTuple):
    """Holds one page of the time series.

    `stale_keys` has the windows whose summary is missing or outdated, each with the cache key that
    it needs. `windows` has an entry for each window, and stops before the first stale window.
    `next` is the window to continue from, or None at the end.
    """

    windows: list[dict[str, Any]]
    next: int | None
    stale_keys: dict[int, str]


def maps_id(deployment: Deployment) -> str:
    """Return a digest of everything in the deployment's folder that can change a share."""
    field = deployment.config.field
    geography = deployment.geography
    return digest(_METHOD_VERSION, model_id(field), field.grid.model_dump(), geography.digest)


def read_series(
    store: Store,
    deployment: Deployment,
    first: int,
    before: int,
    area: str | None,
    requested_keys: Mapping[int, str],
) -> Series:
    """Return the cached shares of an area, or of the whole map, from window `first` to `before`.

    `area` is None for the whole map. Raise UserError if there is no such area. The result is one
    page, which ends before the first stale window. It also lists the stale windows, so that the
    caller can have their summaries computed, and then call again.

    On such a repeated call, `requested_keys` has the cache keys that the caller has had computed,
    by window. A summary with such a key is accepted even if it is outdated by now. Otherwise a
    window that keeps getting new bits would never be returned.
    """
    schedule = deployment.config.window
    row_names = [None, *deployment.geography.areas]
    if area not in row_names:
        raise UserError("The deployment's geography has no area of that name.")

    # Ask for one window more than a page. If that window exists, the next page starts with it.
    current_window = schedule.window_at()
    revision_by_window = store.revisions.between(
        first, min(before, current_window + 1), limit=MAX_PAGE_WINDOWS + 1
    )
    next_window = None
    if len(revision_by_window) > MAX_PAGE_WINDOWS:
        next_window, _ = revision_by_window.popitem()  # the newest
    key_by_window = _cache_keys(store, deployment, revision_by_window)
    # Read only this area's row of each summary.
    row_offset = _ROW_BYTES * row_names.index(area)
    cached = store.revisions.summaries(
        first, before=max(key_by_window, default=0) + 1, start=row_offset, size=_ROW_BYTES
    )
    stale_keys = {
        window: key
        for window, key in key_by_window.items()
        if window not in cached or cached[window].key not in (key, requested_keys.get(window))
    }
    if stale_keys:
        next_window = min(stale_keys)

    ready = [
        cached[window] for window in key_by_window if next_window is None or window < next_window
    ]
    # A window with nothing to map has a summary whose `reporting` is None. Leave it out.
    mapped = [summary for summary in ready if summary.reporting is not None]
    return Series(_series_entries(schedule, mapped), next_window, stale_keys)


def _series_entries(schedule: Schedule, summaries: list[MapSummary]) -> list[dict[str, Any]]:
    """Return the series' entry for each summary: its window, time, count of bits and shares.

    Each summary must hold just one row of shares, either the whole map's or one area's.
    """
    packed = b"".join(summary.shares for summary in summaries)
    rows = np.frombuffer(packed, _SHARE_DTYPE).reshape(-1, len(SHARE_NAMES))
    return [
        {
            "window": summary.window,
            "begins": schedule.time_text(schedule.window_start(summary.window)),
            "reporting": summary.reporting,
            **dict(zip(SHARE_NAMES, shares, strict=True)),
        }
        for summary, shares in zip(summaries, rows.tolist(), strict=True)
    ]


def _cache_keys(store: Store, deployment: Deployment, revisions: dict[int, int]) -> dict[int, str]:
    """Return the cache key of each window in `revisions`, which maps windows to their revisions.

    A key has three parts: a digest of the deployment's model, grid and geography; the window's
    revision; and a short digest for each sensor that is excluded in the window. If any visits count
    in the window, a digest of their rounds follows.
    """
    deployment_digest = maps_id(deployment)
    exclusions = [
        (exclusion.first, exclusion.before, digest(exclusion.sensor)[:8])
        for exclusion in store.exclusions.active()
    ]
    rounds_by_window = round_digests(store, deployment, list(revisions))
    keys = {}
    for window, revision in revisions.items():
        excluded = {
            sensor_digest for first, before, sensor_digest in exclusions if first <= window < before
        }
        keys[window] = " ".join([deployment_digest, str(revision), *sorted(excluded)])
        if window in rounds_by_window:
            keys[window] += f" rounds:{rounds_by_window[window]}"
    return keys


def compute_summaries(
    store: Store, deployment: Deployment, stale_keys: dict[int, str], seconds: float
) -> int:
    """Compute and store summaries of the stale windows for about `seconds`, and return how many.

    At least one summary is computed. A window with nothing to map gets a summary whose `reporting`
    is None.

    `stale_keys` has the cache key to store with each window's summary. Those keys are older than
    the bits that are read here. So if a bit arrives in between, the stored key is outdated, and the
    summary will be computed again.
    """
    grid = display_grid(deployment.config.field.grid)
    deadline = time.monotonic() + seconds
    cells = cells_of(deployment.geography, grid)
    summaries = []
    for window, key in stale_keys.items():
        try:
            estimate = fuse_window(store, deployment, window).on_grid(grid).estimate
            shares = cells.shares(estimate).astype(_SHARE_DTYPE).tobytes()
            summaries.append(MapSummary(window, key, estimate.reporting, shares))
        except NoDecisions:
            summaries.append(MapSummary(window, key, reporting=None, shares=b""))
        if time.monotonic() > deadline:
            break
    store.revisions.put_summaries(summaries)
    return len(summaries)
