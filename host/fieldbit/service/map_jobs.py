"""Builds the answers that need a fusion.

The `render_` functions run in the fusion worker's process, and return the body of a response. A
`window` of None means the latest window.
"""

import asyncio
import time
from functools import partial

from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps import series
from fieldbit.maps.formats import FORMATS, LAYER_NAMES
from fieldbit.maps.fuse import fuse_window
from fieldbit.service.fusion_worker import FusionWorker
from fieldbit.store.decisions import Store
from fieldbit_codegen.model.field import Grid

_SERIES_JOB_SECONDS = 1  # for each job; short, so that requests for maps can run in between


def render_field(
    store: Store, deployment: Deployment, window: int | None, grid: Grid, file_format: str
) -> bytes:
    """Return a window's map on the grid, as a file in one of the FORMATS."""
    fused = fuse_window(store, deployment, window)
    return FORMATS[file_format].render(fused.on_grid(grid))


def render_point(
    store: Store, deployment: Deployment, window: int | None, x: float, y: float
) -> bytes:
    """Return a window's estimate at one point, as JSON in the shape of schemas.Point."""
    fused = fuse_window(store, deployment, window)
    estimate = fused.at((x, y))
    values = {layer: getattr(estimate, layer).item() for layer in (*LAYER_NAMES, "unknown")}
    # `facts` has the window's number, time, threshold and so on. `reporting` counts its bits.
    about_window = fused.facts() | {"reporting": estimate.reporting, "method": estimate.method}
    return to_json(about_window | values)


def render_sites(store: Store, deployment: Deployment, window: int | None) -> bytes:
    """Return each sensor's site and bit in a window, as JSON with a list for each column.

    An example is {"sensor": ["a", "b"], "x": [0, 5], "y": [2, 3], "bit": [1, null]}.
    """
    rows = fuse_window(store, deployment, window).sensors()
    columns = ("sensor", "x", "y", "bit")
    return to_json({name: [row[index] for row in rows] for index, name in enumerate(columns)})


async def fetch_series(
    worker: FusionWorker,
    store: Store,
    deployment: Deployment,
    first: int,
    before: int,
    area: str | None,
    wait_seconds: float,
) -> bytes:
    """Return the share of the map in state 1 for each window of one page, as schemas.Series JSON.

    The page begins at window `first`, and ends before window `before` at the latest. `area` is None
    for the whole map.

    The shares are read from the map summaries in the store. A window is "stale" if its summary is
    missing or out of date. The worker gets up to `wait_seconds` to compute the summaries of stale
    windows. This function itself runs on the event loop.
    """
    deadline = time.monotonic() + wait_seconds
    read_page = partial(series.read_series, store, deployment, first, before, area)
    page = await asyncio.to_thread(read_page, requested_keys={})
    # `stale_keys` has the cache key of the summary that each stale window needs, by window.
    # `read_page` accepts a summary with a requested key even if new bits have come since. Otherwise
    # a window that keeps getting bits would stay stale for ever.
    requested_keys = page.stale_keys
    while page.stale_keys and time.monotonic() < deadline:
        await worker.run(series.compute_summaries, deployment, page.stale_keys, _SERIES_JOB_SECONDS)
        page = await asyncio.to_thread(read_page, requested_keys=requested_keys)
        requested_keys = requested_keys | page.stale_keys
    answer = {"windows": page.windows, "next": page.next, "remaining": len(page.stale_keys)}
    return to_json(answer, inf_nan_mode="null")
