"""Cuts each sensor's series into the deployment's windows and slots.

A `sensor` is a position in sensors.csv. `samples` is the number of slots in a window. A time's
`share` is the part of its window's active time that has passed, from 0 to 1, or NaN outside the
active hours. `slot_shares`, of shape (slots,), is the share at which each slot begins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fieldbit.fusion.shares import truth_slack
from fieldbit.logs.duplicates import group_means
from fieldbit.logs.series import Series, span_text
from fieldbit.logs.summary import ReadSummary
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Sampling

_BETWEEN_READINGS = "between a point sensor's readings"
# To allow for jitter, each time is moved later by a slack. The slack is at most this share of the
# shortest slot.
_READING_SLACK_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Windows:
    """A table with a row for each sensor and window.

    `sensor` is a row of `sensors.csv`, and `window` a window's number. `readings` is (rows, slots),
    with NaN in a gap. `truth` is the window's mean truth at that site, or NaN if it is not known.
    """

    sensor: np.ndarray
    window: np.ndarray
    readings: Array
    truth: Array

    def __getitem__(self, rows: np.ndarray) -> "Windows":
        return Windows(self.sensor[rows], self.window[rows], self.readings[rows], self.truth[rows])

    @classmethod
    def join(cls, parts: Sequence["Windows"], samples: int) -> "Windows":
        """Return the rows of all the parts together. `parts` may be empty."""
        return cls(
            np.concatenate([np.empty(0, int), *(part.sensor for part in parts)]),
            np.concatenate([np.empty(0, int), *(part.window for part in parts)]),
            np.concatenate([np.empty((0, samples)), *(part.readings for part in parts)]),
            np.concatenate([np.empty(0), *(part.truth for part in parts)]),
        )


def series_of_profile(
    series_by_sensor: Mapping[int, Series], sensor_profiles: Sequence[str], profile: str
) -> dict[int, Series]:
    """Return the series of one profile's sensors. `sensor_profiles` has each sensor's profile."""
    return {
        sensor: series
        for sensor, series in series_by_sensor.items()
        if sensor_profiles[sensor] == profile
    }


def cut_by_profile(
    series_by_sensor: Mapping[int, Series],
    sensor_profiles: Sequence[str],
    samplings: Mapping[str, Sampling],
    schedule: Schedule,
    summary: ReadSummary,
) -> dict[str, Windows]:
    """Return each profile's windows of readings. Raise UserError if no profile has any.

    `sensor_profiles` has each sensor's profile name, and `samplings` is keyed by profile name.
    """
    windows_by_profile = {
        profile: cut_windows(
            series_of_profile(series_by_sensor, sensor_profiles, profile),
            schedule,
            sampling.kind,
            sampling.samples,
            summary,
            sampling.slot_shares(),
        )
        for profile, sampling in samplings.items()
    }
    if not any(len(rows.sensor) for rows in windows_by_profile.values()):
        times = np.concatenate([series.time for series in series_by_sensor.values()])
        raise UserError(
            f"No window has any readings: {span_text(times, schedule.start.tzinfo)}, and [window] "
            f"in deployment.toml starts on {schedule.start:%Y-%m-%d}.\n{summary.as_text()}"
        )
    return windows_by_profile


def cut_windows(
    series_by_sensor: Mapping[int, Series],
    schedule: Schedule,
    kind: str,
    samples: int,
    summary: ReadSummary,
    slot_shares: Array | None = None,
) -> Windows:
    """Return a row for each sensor and window that has a reading, as a board would have taken it.

    `kind` is "point" or "integral". A point sensor takes the first value in each slot, and an
    integral sensor takes the mean of the slot's values. If `slot_shares` is None, the slots are of
    equal length. Values that are not used are counted in `summary`.
    """
    _start, _period, _opens, active_seconds_a_day = schedule.key
    active_seconds = schedule.period_seconds * active_seconds_a_day / DAY_SECONDS
    # The length of the shortest slot, as a share of the active time.
    shortest_share = 1 / samples if slot_shares is None else np.diff(slot_shares, append=1).min()
    parts = []
    for sensor, series in series_by_sensor.items():
        # Loggers jitter: a row stamped 04:59:58 is the reading for 05:00. So move each time later
        # by a slack. The slack is small beside a slot, and beside the time between rows (`step`).
        slack = min(_READING_SLACK_SHARE * shortest_share * active_seconds, series.step / 4)
        window, share = schedule.locate(series.time + slack)
        is_used = _is_usable(series.value, window, share, summary)
        if slot_shares is not None:
            # Values before the first slot begins belong to no slot.
            summary.skip(_BETWEEN_READINGS, (is_used & (share < slot_shares[0])).sum())
            is_used &= share >= slot_shares[0]

        windows, window_index = np.unique(window[is_used], return_inverse=True)
        # Each value's index in the flattened array of readings, which is (windows, slots).
        flat_slot = window_index * samples + _slot_numbers(share[is_used], samples, slot_shares)
        values = series.value[is_used]
        if kind == "point":
            is_first_in_slot = np.diff(flat_slot, prepend=-1) > 0
            summary.skip(_BETWEEN_READINGS, len(flat_slot) - is_first_in_slot.sum())
            flat_slot, values = flat_slot[is_first_in_slot], values[is_first_in_slot]
        readings = group_means(flat_slot, values, len(windows) * samples).reshape(-1, samples)
        truth_window, truth_share = locate_truths(series, schedule)
        truth = _mean_truths(series.truth, truth_window, truth_share, windows)
        parts.append(Windows(np.full(len(windows), sensor), windows, readings, truth))
    return Windows.join(parts, samples)


def cut_truths(series_by_sensor: Mapping[int, Series], schedule: Schedule) -> Windows:
    """Return a row, with no readings, for each sensor and window that has a truth."""
    parts = []
    for sensor, series in series_by_sensor.items():
        window, share = locate_truths(series, schedule)
        windows = np.unique(window[window >= 0])  # a negative window is before the schedule starts
        truth = _mean_truths(series.truth, window, share, windows)
        no_readings = np.empty((len(windows), 0))
        parts.append(Windows(np.full(len(windows), sensor), windows, no_readings, truth))
    return Windows.join(parts, samples=0)


def _is_usable(values: Array, window: np.ndarray, share: Array, summary: ReadSummary) -> np.ndarray:
    """Return a mask of the values that are numbers and lie within a window's active time.

    The other values are counted in `summary`. `window` and `share` have an entry for each value.
    """
    is_early, is_active = window < 0, ~np.isnan(share)
    summary.skip("before the first window", is_early.sum())
    summary.skip("outside the active hours", (~is_early & ~is_active).sum())
    is_inside = ~is_early & is_active
    is_usable = is_inside & ~np.isnan(values)
    summary.skip("the value is missing", is_inside.sum() - is_usable.sum())
    return is_usable


def locate_truths(series: Series, schedule: Schedule) -> tuple[np.ndarray, Array]:
    """Return each truth's window, and its share of that window's active time.

    Each time is first moved later by a small slack, so that a truth stamped 23:59:58 counts for
    00:00. The slack is small beside the period, and beside the time between readings (`step`).
    """
    slack = truth_slack(schedule.period_seconds, series.step)
    return schedule.locate(series.truth_time + slack)


def _slot_numbers(share: Array, samples: int, slot_shares: Array | None) -> np.ndarray:
    """Return the slot in which each share lies. With no `slot_shares`, the slots are equal."""
    if slot_shares is None:
        return (share * samples).astype(int).clip(max=samples - 1)
    return np.searchsorted(slot_shares, share, "right") - 1


def _mean_truths(truths: Array, window: np.ndarray, share: Array, windows: np.ndarray) -> Array:
    """Return the mean truth in each of `windows`, given each truth's `window` and `share`.

    `windows` are distinct and ascending. The mean is over the active hours, or over the whole
    window if the active hours have no truth. It is NaN for a window with no truth at all.
    """

    def means_of(is_used: np.ndarray) -> Array:
        rows = np.searchsorted(windows, window[is_used])
        return group_means(rows, truths[is_used], len(windows))

    is_wanted = np.isin(window, windows)
    in_active_hours = means_of(is_wanted & ~np.isnan(share))
    return np.where(np.isnan(in_active_hours), means_of(is_wanted), in_active_hours)
