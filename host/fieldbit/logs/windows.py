"""Cuts logs into the deployment's windows and slots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fieldbit.logs.duplicates import group_means
from fieldbit.logs.series import Series, span_text
from fieldbit.logs.summary import ReadSummary
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY, Schedule
from fieldbit_codegen.model.base import Array


@dataclass(frozen=True, eq=False)
class Windows:
    """A row for each sensor and window that has a reading. `truth` is the window's mean."""

    sensor: np.ndarray
    window: np.ndarray
    readings: Array
    truth: Array

    def __getitem__(self, rows: np.ndarray) -> "Windows":
        return Windows(self.sensor[rows], self.window[rows], self.readings[rows], self.truth[rows])

    @classmethod
    def join(cls, parts: Sequence["Windows"], samples: int) -> "Windows":
        return cls(
            np.concatenate([np.empty(0, int), *(part.sensor for part in parts)]),
            np.concatenate([np.empty(0, int), *(part.window for part in parts)]),
            np.concatenate([np.empty((0, samples)), *(part.readings for part in parts)]),
            np.concatenate([np.empty(0), *(part.truth for part in parts)]),
        )


def cut_windows(
    series: Mapping[int, Series],
    schedule: Schedule,
    kind: str,
    samples: int,
    read_summary: ReadSummary,
    shares: Array | None = None,
) -> Windows:
    """A point sensor takes the first reading in each slot, and an integral sensor their mean.

    Slots are equal, unless `shares` says how far into the active time each begins.
    """
    parts, active_seconds = [], schedule.period_seconds * schedule.key[3] / DAY
    shortest = 1 / samples if shares is None else np.diff(shares, append=1).min()
    for sensor, one in series.items():
        # Loggers jitter: a row stamped 04:59:58 is the reading for 05:00.
        slack = min(0.05 * shortest * active_seconds, one.step / 4)
        window, share = schedule.locate(one.time + slack)
        early, active = window < 0, ~np.isnan(share)
        read_summary.skip("before the first window", early.sum())
        read_summary.skip("outside the active hours", (~early & ~active).sum())
        inside = ~early & active
        valued = inside & ~np.isnan(one.value)
        read_summary.skip("the value is missing", inside.sum() - valued.sum())

        if shares is not None:
            read_summary.skip(
                "between a point sensor's readings", (valued & (share < shares[0])).sum()
            )
            valued &= share >= shares[0]
        windows, row = np.unique(window[valued], return_inverse=True)
        cell = row * samples + _slots(share[valued], samples, shares)
        values = one.value[valued]
        if kind == "point":
            first = np.diff(cell, prepend=-1) > 0
            read_summary.skip("between a point sensor's readings", len(cell) - first.sum())
            cell, values = cell[first], values[first]
        readings = group_means(cell, values, len(windows) * samples).reshape(-1, samples)
        located = schedule.locate(one.truth_time + _truth_slack(one, schedule))
        truth = _mean_truths(one.truth, *located, windows)
        parts.append(Windows(np.full(len(windows), sensor), windows, readings, truth))
    return Windows.join(parts, samples)


def cut_truths(series: Mapping[int, Series], schedule: Schedule) -> Windows:
    """A row with no readings for each sensor and window that has a truth."""
    parts = []
    for sensor, one in series.items():
        window, share = schedule.locate(one.truth_time + _truth_slack(one, schedule))
        windows = np.unique(window[window >= 0])
        truth = _mean_truths(one.truth, window, share, windows)
        parts.append(
            Windows(np.full(len(windows), sensor), windows, np.empty((len(windows), 0)), truth)
        )
    return Windows.join(parts, 0)


def _truth_slack(one: Series, schedule: Schedule) -> float:
    """As for readings, but it cannot depend on a profile's slots: a station may have no board."""
    return min(one.step / 4, 0.002 * schedule.period_seconds)


def _slots(share: Array, samples: int, shares: Array | None) -> np.ndarray:
    if shares is None:
        return (share * samples).astype(int).clip(max=samples - 1)
    return np.searchsorted(shares, share, "right") - 1


def _mean_truths(truths: Array, window: np.ndarray, share: Array, windows: np.ndarray) -> Array:
    """Over each window's active hours, or all of it if the truth was taken outside them."""
    active, anytime = (
        group_means(np.searchsorted(windows, window[rows]), truths[rows], len(windows))
        for rows in (np.isin(window, windows) & ~np.isnan(share), np.isin(window, windows))
    )
    return np.where(np.isnan(active), anytime, active)


def no_windows_error(
    series: Mapping[int, Series], schedule: Schedule, read_summary: ReadSummary
) -> UserError:
    times = np.concatenate([one.time for one in series.values()])
    return UserError(
        f"No window has any readings: {span_text(times, schedule.start.tzinfo)}, and [window] in "
        f"deployment.toml starts on {schedule.start:%Y-%m-%d}.\n{read_summary.summary()}"
    )
