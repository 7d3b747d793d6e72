"""Gives the page each board's latest readings, and points out those that suggest a wrong probe.

A board's *level* is the median of its newest stored window, or else the reading in its health.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.service.board_health import Health
from fieldbit.store.decisions import Store
from fieldbit_codegen.model.base import Array

_MAX_PLOTTED_SLOTS = 200  # a window with more is thinned
_MIN_FLAT_READINGS = 6  # fewer may well be equal by chance
_MIN_COMPARED_BOARDS = 3  # of two that differ, either may be the wrong one
# A level is far from the rest if its distance from the fleet's median exceeds all of these.
_FAR_MEDIAN_DEVIATIONS = 8  # times the median of all the levels' distances
_FAR_WINDOW_RANGES = 2  # times the median range of a window's readings
_FAR_SHARE_OF_LEVEL = 0.25  # of the fleet's median, for boards that agree very closely

ProbeWarning = Literal["no_readings", "high", "low", "flat"]


@dataclass(frozen=True)
class Reading:
    """One reading, and its Unix time."""

    value: float
    time: float


@dataclass(frozen=True)
class StoredWindow:
    """One window's readings. `times` are the slots' starts, and a missing reading's value is NaN.

    `times` and `values` may be thinned. The other fields describe all of the window's slots.
    """

    window: int
    times: list[float]
    values: list[float]
    slots: int
    missing: int
    low: float | None
    high: float | None
    median: float | None
    last: Reading | None


@dataclass
class BoardReadings:
    """A board's newest stored window, and the reading that came with its last health report."""

    sensor: str
    stored: StoredWindow | None
    reported: Reading | None
    warning: ProbeWarning | None = None

    @property
    def level(self) -> float | None:
        if self.stored and self.stored.median is not None:
            return self.stored.median
        return self.reported.value if self.reported else None


@dataclass(frozen=True)
class LatestReadings:
    """The boards that have readings or fail to get any, and a scale for all their plots.

    `scale` is the lowest and the highest reading, without those that are far from the rest.
    """

    boards: list[BoardReadings]
    scale: tuple[float, float] | None


class _Range(NamedTuple):
    low: float
    high: float


def latest_readings(store: Store, deployment: Deployment, sensor: str | None) -> LatestReadings:
    """Return the latest readings of one sensor, or of all if `sensor` is None.

    One sensor is compared with no other, since with a model the others' readings may be months old.
    """
    schedule = deployment.config.window
    row_by_sensor = store.readings.newest(before=schedule.window_at() + 1)
    samplings = store.model_versions().samplings
    contacts = store.contacts()

    boards = []
    for sensor_id in deployment.sites.ids:
        if sensor not in (None, sensor_id):
            continue
        contact = contacts.get(sensor_id)
        health = Health.model_validate_json((contact and contact.health) or "{}")
        stored = reported = None
        if row := row_by_sensor.get(sensor_id):
            times = samplings[row.sampling].slot_times(schedule, row.window)
            stored = _describe_window(row.window, times, row.values)
        if contact and health.reading is not None:
            reported = Reading(health.reading, health.reading_at or contact.seen)
        board = BoardReadings(sensor_id, stored, reported)
        has_only_gaps = stored is not None and board.level is None
        if has_only_gaps or "no_readings" in health.troubles():
            board.warning = "no_readings"
        if stored or reported or board.warning:
            boards.append(board)

    usual = _usual_range(boards)
    for board in boards:
        board.warning = board.warning or _warning_for(board, usual)
    return LatestReadings(boards, _scale(boards, usual))


def _describe_window(window: int, times: Array, values: Array) -> StoredWindow:
    """Return a window's readings with their summary. `values` has NaN for a missing reading."""
    is_present = ~np.isnan(values)
    present = values[is_present].tolist()
    step = math.ceil(len(values) / _MAX_PLOTTED_SLOTS)
    return StoredWindow(
        window=window,
        times=times[::step].tolist(),
        values=values[::step].tolist(),
        slots=len(values),
        missing=len(values) - len(present),
        low=min(present, default=None),
        high=max(present, default=None),
        median=float(np.median(present)) if present else None,
        last=Reading(present[-1], float(times[is_present][-1])) if present else None,
    )


def _usual_range(boards: list[BoardReadings]) -> _Range:
    """Return the range of values that are not far from the rest of the fleet's."""
    levels = np.array([board.level for board in boards if board.level is not None])
    if len(levels) < _MIN_COMPARED_BOARDS:
        return _Range(-math.inf, math.inf)
    window_ranges = [
        stored.high - stored.low
        for board in boards
        if (stored := board.stored) and stored.high is not None and stored.low is not None
    ]
    centre = float(np.median(levels))
    reach = max(
        _FAR_MEDIAN_DEVIATIONS * float(np.median(np.abs(levels - centre))),
        _FAR_WINDOW_RANGES * float(np.median(window_ranges or [0])),
        _FAR_SHARE_OF_LEVEL * abs(centre),
    )
    # If most boards read exactly 0, as light sensors do at night, there is nothing to go by.
    return _Range(centre - reach, centre + reach) if reach else _Range(-math.inf, math.inf)


def _warning_for(board: BoardReadings, usual: _Range) -> ProbeWarning | None:
    """Return what is odd about a board's readings, or None if nothing is."""
    level, stored = board.level, board.stored
    if level is not None and not usual.low <= level <= usual.high:
        return "high" if level > usual.high else "low"
    if stored and stored.low == stored.high and stored.slots - stored.missing >= _MIN_FLAT_READINGS:
        return "flat"
    return None


def _scale(boards: list[BoardReadings], usual: _Range) -> tuple[float, float] | None:
    """Return the lowest and the highest usual value of all plots, or None if there is none."""
    values = [value for board in boards if board.stored for value in board.stored.values]
    values += [board.reported.value for board in boards if board.reported]
    usual_values = [value for value in values if usual.low <= value <= usual.high]  # so not NaN
    return (min(usual_values), max(usual_values)) if usual_values else None
