"""The share in state 1, window by window. Each is kept until what it rests on changes."""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import SHARES, cells_of, shown_grid
from fieldbit.maps.completeness import NoDecisions
from fieldbit.maps.fuse import fuse_window
from fieldbit.store.decisions import Store
from fieldbit.store.revisions import Summary
from fieldbit.store.versions import model_id
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import digest

PAGE = 10_000
_METHOD = 1  # raise it when the fusion or SHARES change, so that all are worked out again
_ROW = 8 * len(SHARES)  # bytes


class Series(NamedTuple):
    """`windows` ends where the first of the `due` ones is, which lack a summary with that key."""

    windows: list[dict[str, Any]]
    next: int | None
    due: dict[int, str]


def maps_id(deployment: Deployment) -> str:
    """Changes with whatever in the folder changes a share."""
    field = deployment.config.field
    return digest(_METHOD, model_id(field), field.grid.model_dump(), deployment.geography.digest)


def read_series(
    store: Store,
    deployment: Deployment,
    first: int,
    before: int,
    area: str | None,
    as_asked: Mapping[int, str],
) -> Series:
    """Keys `as_asked` are good enough too, or a window that keeps filling would never be done."""
    schedule, parts = deployment.config.window, [None, *deployment.geography.areas]
    if area not in parts:
        raise UserError("The deployment's geography has no area of that name.")
    found = store.revisions.between(first, min(before, schedule.window_at() + 1), PAGE + 1)
    after = found.popitem()[0] if len(found) > PAGE else None
    keys = _keys(store, deployment, found)
    kept = store.revisions.summaries(
        first, max(keys, default=0) + 1, _ROW * parts.index(area), _ROW
    )
    due = {
        n: key
        for n, key in keys.items()
        if n not in kept or kept[n].key not in (key, as_asked.get(n))
    }
    after = next(iter(due), after)
    ready = [
        kept[n] for n in keys if (after is None or n < after) and kept[n].reporting is not None
    ]
    shares = np.frombuffer(b"".join(one.shares for one in ready), "<f8").reshape(-1, len(SHARES))
    windows = [
        {
            "window": one.window,
            "begins": schedule.time_text(schedule.begins(one.window)),
            "reporting": one.reporting,
            **dict(zip(SHARES, own, strict=True)),
        }
        for one, own in zip(ready, shares.tolist(), strict=True)
    ]
    return Series(windows, after, due)


def _keys(store: Store, deployment: Deployment, revisions: dict[int, int]) -> dict[int, str]:
    common, exclusions = maps_id(deployment), store.exclusions.standing()
    marks = [(one.first, one.before, digest(one.sensor)[:8]) for one in exclusions]
    return {
        n: " ".join([common, str(revision), *sorted({m for a, b, m in marks if a <= n < b})])
        for n, revision in revisions.items()
    }


def compute_summaries(
    store: Store, deployment: Deployment, due: dict[int, str], seconds: float
) -> int:
    """As many as there is time for, and at least one. Returns how many.

    The keys were read before the bits, so a bit that comes meanwhile makes its summary due again.
    """
    grid, until = shown_grid(deployment.config.field.grid), time.monotonic() + seconds
    cells, made = cells_of(deployment.geography, grid), []
    for window, key in due.items():
        try:
            estimate = fuse_window(store, deployment, window).on_grid(grid).estimate
            shares = cells.shares(estimate).astype("<f8").tobytes()
            made.append(Summary(window, key, estimate.reporting, shares))
        except NoDecisions:
            made.append(Summary(window, key, None, b""))
        if time.monotonic() > until:
            break
    store.revisions.keep(made)
    return len(made)
