"""One layer of one window, at a byte for each cell. These run in the worker's process."""

import base64
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import shown_grid
from fieldbit.maps.frequency import Frequency, maps_of, windows_of
from fieldbit.maps.fuse import FieldMap, FusedWindow, fuse_window
from fieldbit.store.decisions import Store
from fieldbit_codegen.config.schedule import DAY

Layer = Literal["probability", "state", "uncertainty", "change"]
TOP, UNKNOWN = 250, 255
_MOST_COUNTED = 60_000  # windows, which 16 bits hold


def window_layer(store: Store, deployment: Deployment, window: int, layer: Layer) -> bytes:
    fused = fuse_window(store, deployment, window)
    field_map = fused.on_grid(shown_grid(deployment.config.field.grid))
    estimate, inside = field_map.estimate, field_map.cells.inside
    more: dict[str, Any] = {}
    if layer == "uncertainty":
        error = np.sqrt(estimate.risk)
        most = error[inside].max(initial=0) if fused.model.site_effects else None
        more["top"] = most or fused.model.variance**0.5
        codes = (TOP * error / more["top"]).clip(0, TOP).round()
    elif layer == "change":
        codes, more = _change(store, deployment, field_map)
    else:
        values = estimate.state if layer == "state" else (TOP * estimate.probability).round()
        codes = np.where(estimate.unknown, UNKNOWN, np.asarray(values, np.uint8))
    answer = field_map.facts() | more | _bits(store, deployment, fused)
    answer |= {
        "layer": layer,
        "cells": _packed(codes, "u1"),
        "reporting": estimate.reporting,
        "informed_share": field_map.informed_share,
        "areas": field_map.area_shares(),
        "references": [reference.as_posted() for reference in fused.references],
    }
    return to_json(answer)


def _packed(values: np.ndarray, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def _change(store: Store, deployment: Deployment, now: FieldMap) -> tuple[np.ndarray, dict]:
    """Since the last window that is a day or more earlier. A code is 2 × then + now."""
    a_day = max(round(DAY / deployment.config.window.period_seconds), 1)
    window = now.source.window
    earlier = store.windows(1, window - a_day + 1) or store.windows(a_day, window)[-1:]
    if not earlier:
        return np.full(now.cells.inside.shape, UNKNOWN), {"since": None}
    then = fuse_window(store, deployment, earlier[0].window).on_grid(now.grid).estimate
    codes = 2 * then.state.astype(np.uint8) + now.estimate.state.astype(np.uint8)
    codes[np.logical_or(then.unknown, now.estimate.unknown)] = UNKNOWN
    entered, left = (np.mean(codes[now.cells.inside] == code) for code in (1, 2))
    return codes, {"since": earlier[0].window, "entered": entered, "left": left}


def _bits(store: Store, deployment: Deployment, fused: FusedWindow) -> dict[str, Any]:
    """A character for each listed sensor: its bit, "-" if silent, "x" if excluded, or else " ".

    Those that stood elsewhere then, or are no longer listed, come apart with their places.
    """
    excluded, heard = (
        store.exclusions.in_window(fused.window),
        {d.sensor: d for d in fused.decisions},
    )
    marks = []
    for sensor, x, y, _ in deployment.sites.rows():
        decision = heard.get(sensor)
        if decision and (decision.x, decision.y) == (x, y):
            marks.append(str(heard.pop(sensor).bit))
        elif sensor in fused.silent:
            marks.append("x" if sensor in excluded or None in excluded else "-")
        else:
            marks.append(" ")
    return {"bits": "".join(marks), "others": [(d.sensor, d.x, d.y, d.bit) for d in heard.values()]}


def counts(store: Store, deployment: Deployment, first: int, before: int, seconds: float) -> bytes:
    """Towards a period's frequency, as far as there is time for. The page adds the parts up."""
    grid, until = shown_grid(deployment.config.field.grid), time.monotonic() + seconds
    windows, frequency = windows_of(store, deployment, first, before), Frequency(deployment, grid)
    taken: list[int] = []

    def in_time() -> Iterator[int]:
        for window in windows[:_MOST_COUNTED]:
            if taken and time.monotonic() > until:
                return
            taken.append(window)
            yield window

    for field_map in maps_of(store, deployment, in_time(), grid):
        frequency.add(field_map)
    left = windows[len(taken) :]
    return to_json(
        {
            "windows": len(frequency.windows),
            "known": _packed(frequency.known, "<u2"),
            "in_state": _packed(frequency.in_state, "<u2"),
            "next": left[0] if left else None,
            "remaining": len(left),
        }
    )
