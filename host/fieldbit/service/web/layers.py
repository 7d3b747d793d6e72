"""Encodes map layers for the page. These functions run in the fusion worker's process.

A window's layer is sent as one byte for each cell, which is called the cell's code.
static/colours.js gives each code its colour.
"""

import base64
import time
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic_core import to_json

from fieldbit.deployment.folder import Deployment
from fieldbit.maps.cells import display_grid
from fieldbit.maps.frequency import Frequency, map_windows, stored_windows
from fieldbit.maps.fuse import FieldMap, FusedWindow, fuse_window
from fieldbit.maps.uncertainty import uncertainty_layer
from fieldbit.store.decisions import Store
from fieldbit_codegen.config.schedule import DAY_SECONDS

Layer = Literal["probability", "state", "uncertainty", "change"]
_MAX_CODE = 250  # the top of a continuous scale
_UNKNOWN_CODE = 255
# A code of the change layer is 2 × the earlier state + the present state.
_ENTERED_CODE = 1
_LEFT_CODE = 2
_MAX_COUNTED_WINDOWS = 60_000  # in one answer, so that a count fits in 16 bits


def window_layer(store: Store, deployment: Deployment, window: int, layer: Layer) -> bytes:
    """Return JSON with one layer of a window's map, and the window's shares and observations.

    In the JSON, "cells" has the codes, of shape (ny, nx), in base 64. In the state layer, a cell's
    code is its state. A probability from 0 to 1 becomes a code from 0 to _MAX_CODE. So does a
    standard error from 0 to "top", which is the top of the colour scale. In the change layer, a
    code is 2 × the state a day earlier + the present state. Except in the uncertainty layer, an
    unknown cell has _UNKNOWN_CODE.
    """
    fused = fuse_window(store, deployment, window)
    field_map = fused.on_grid(display_grid(deployment.config.field.grid))
    estimate = field_map.estimate
    layer_metadata: dict[str, Any] = {}
    if layer == "uncertainty":
        errors, top_error = uncertainty_layer(field_map)
        codes = (_MAX_CODE * errors / top_error).clip(0, _MAX_CODE).round()
        layer_metadata = {"top": top_error}
    elif layer == "change":
        codes, layer_metadata = _change_layer(store, deployment, field_map)
    else:
        # A cell is `unknown` if almost no observation informs it.
        values = estimate.state if layer == "state" else (_MAX_CODE * estimate.probability).round()
        codes = np.where(estimate.unknown, _UNKNOWN_CODE, np.asarray(values, np.uint8))
    answer = field_map.facts() | layer_metadata | _sensor_marks(store, deployment, fused)
    answer |= {
        "layer": layer,
        "cells": _to_base64(codes, dtype="u1"),
        "reporting": estimate.reporting,  # the number of bits
        # The cells that are in state 1 and not unknown, as a share of all the mapped cells.
        "informed_share": field_map.informed_share,
        "areas": field_map.area_shares(),
        "references": [reference.as_posted() for reference in fused.references],
    }
    return to_json(answer)


def _to_base64(values: np.ndarray, dtype: str) -> str:
    """Return the array's bytes in base 64, row by row, after converting it to `dtype`."""
    return base64.b64encode(values.astype(dtype).tobytes()).decode()


def _change_layer(
    store: Store, deployment: Deployment, field_map: FieldMap
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the codes of how each cell's state has changed since the day before, and metadata.

    The codes have the shape (ny, nx). A code is 2 × the earlier state + the present state, so 1
    means that the cell entered state 1, and 2 that it left.

    In the metadata, "since" is the earlier window. "entered" and "left" are shares of the cells
    within the map's outline. If there is no earlier window, "since" is None and all cells are
    unknown.
    """
    earlier_window = _window_to_compare(store, deployment, field_map.source.window)
    inside = field_map.cells.inside
    if earlier_window is None:
        return np.full(inside.shape, _UNKNOWN_CODE), {"since": None}
    earlier = fuse_window(store, deployment, earlier_window).on_grid(field_map.grid).estimate
    present = field_map.estimate
    codes = 2 * earlier.state.astype(np.uint8) + present.state.astype(np.uint8)
    codes[np.logical_or(earlier.unknown, present.unknown)] = _UNKNOWN_CODE
    return codes, {
        "since": earlier_window,
        "entered": np.mean(codes[inside] == _ENTERED_CODE),
        "left": np.mean(codes[inside] == _LEFT_CODE),
    }


def _window_to_compare(store: Store, deployment: Deployment, window: int) -> int | None:
    """Return the newest stored window that is at least a day before `window`.

    If there is no such window, return the oldest stored window before `window`, or else None.
    """
    windows_per_day = max(round(DAY_SECONDS / deployment.config.window.period_seconds), 1)
    # `window_counts` lists up to `limit` stored windows before window `before`, newest first.
    if day_before := store.window_counts(limit=1, before=window - windows_per_day + 1):
        return day_before[0].window
    same_day = store.window_counts(limit=windows_per_day, before=window)
    return same_day[-1].window if same_day else None


def _sensor_marks(store: Store, deployment: Deployment, fused: FusedWindow) -> dict[str, Any]:
    """Return what the page needs to draw the sensors of a window.

    "bits" is a string with one mark for each row of sensors.csv. The mark is the sensor's bit, or
    "-" if the sensor was silent, or "x" if it is excluded. It is " " if the sensor was not at its
    present site in that window.

    "others" has (sensor, x, y, bit) for each decision of a sensor that has since been moved or
    removed.
    """
    reason_by_sensor = store.exclusions.reasons_in_window(fused.window)
    all_are_excluded = None in reason_by_sensor  # the key None stands for all sensors
    # A decision is removed from here when it gets a mark. Those that remain become `others`.
    unmarked = {decision.sensor: decision for decision in fused.decisions}
    marks = []
    for sensor, x, y, _ in deployment.sites.rows():
        decision = unmarked.get(sensor)
        if decision and (decision.x, decision.y) == (x, y):
            marks.append(str(decision.bit))
            del unmarked[sensor]
        elif sensor in fused.silent:  # the sensors without a bit in use, excluded ones too
            marks.append("x" if all_are_excluded or sensor in reason_by_sensor else "-")
        else:
            marks.append(" ")
    others = [(other.sensor, other.x, other.y, other.bit) for other in unmarked.values()]
    return {"bits": "".join(marks), "others": others}


def frequency_counts(
    store: Store, deployment: Deployment, first: int, before: int, seconds: float
) -> bytes:
    """Return JSON that says how often each cell was in state 1, from window `first` to `before`.

    For each cell, "in_state" counts the windows in which its state was 1, and "known" counts the
    windows in which its state was known. Both have the shape (ny, nx), as 16-bit numbers in base
    64.

    The counting stops after about `seconds`, but covers at least one window. The page then asks
    again from the window "next", and adds the answers up.
    """
    grid = display_grid(deployment.config.field.grid)
    deadline = time.monotonic() + seconds
    windows = stored_windows(store, deployment, first, before)
    windows_taken = 0

    def windows_until_deadline() -> Iterator[int]:
        nonlocal windows_taken
        for window in windows[:_MAX_COUNTED_WINDOWS]:
            if windows_taken and time.monotonic() > deadline:
                return
            windows_taken += 1
            yield window

    frequency = Frequency(deployment, grid)
    for field_map in map_windows(store, deployment, windows_until_deadline(), grid):
        frequency.add(field_map)
    remaining = windows[windows_taken:]
    return to_json(
        {
            "windows": len(frequency.windows),
            "known": _to_base64(frequency.known_counts, dtype="<u2"),
            "in_state": _to_base64(frequency.state_1_counts, dtype="<u2"),
            "next": remaining[0] if remaining else None,
            "remaining": len(remaining),
        }
    )
