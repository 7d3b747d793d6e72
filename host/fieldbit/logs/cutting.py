"""Cuts logs into the deployment's windows and slots."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites import Sites
from fieldbit.logs.glitches import find_glitches
from fieldbit.tabular.logs import read_logs
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.tally import Tally
from fieldbit_codegen.config.schedule import DAY, Schedule
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)  # `fromtimestamp` fails before it on Windows


@dataclass(frozen=True)
class LogQuery:
    """Which files, columns and dates. `since` is included and `until` is not."""

    paths: Sequence[Path]
    value: str
    truth: str | None = None
    since: str | None = None
    until: str | None = None
    options: ReadOptions = ReadOptions()  # noqa: RUF009 - it is immutable


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's values (NaN if missing) and truths, each at distinct moments in order."""

    time: Array
    value: Array
    truth_time: Array
    truth: Array

    @property
    def step(self) -> float:
        """The usual time between values."""
        gaps = np.diff(self.time[~np.isnan(self.value)])
        return float(np.median(gaps)) if len(gaps) else np.inf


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


def read_series(
    query: LogQuery,
    sites: Sites,
    schedule: Schedule,
    report: Callable[[str, float], None],
    threshold: float | None = None,
) -> tuple[dict[int, Series], Tally]:
    """Each sensor's records within the query's dates, without the truth's glitches.

    `threshold` is the truth at which state 1 begins, if that is known.
    """
    zone = schedule.start.tzinfo
    assert zone is not None
    since = _moment(query.since, "--from", zone, -np.inf)
    until = _moment(query.until, "--to", zone, np.inf)
    if since >= until:
        raise UserError(f"--from {query.since} must come before --to {query.until}.")
    logs = read_logs(query.paths, sites.ids, query.value, query.truth, zone, query.options, report)
    wanted = (logs.time >= since) & (logs.time < until)
    logs.tally.leave("outside --from and --to", len(wanted) - wanted.sum())
    if not wanted.any():
        raise UserError(f"No row is within --from and --to; {_span(logs.time, zone)}.")
    logs.tally.leave("the truth is missing", (wanted & ~logs.valued & np.isnan(logs.truth)).sum())
    rows = np.flatnonzero(wanted)
    rows = rows[np.argsort(logs.sensor[rows], kind="stable")]
    series = {}
    for own in np.split(rows, np.flatnonzero(np.diff(logs.sensor[rows])) + 1):
        own = own[np.argsort(logs.time[own], kind="stable")]
        valued, true = own[logs.valued[own]], own[~np.isnan(logs.truth[own])]
        time, value = _merge(logs.time[valued], logs.value[valued], logs.tally)
        logs.tally.leave("repeats a sensor and time", len(valued) - len(time))
        truth_time, truth = _merge(logs.time[true], logs.truth[true], logs.tally)
        series[int(logs.sensor[own[0]])] = Series(time, value, truth_time, truth)
    if query.truth:
        truths = _screened(
            [one.truth for one in series.values()], query.truth, logs.tally, threshold
        )
        for (sensor, one), truth in zip(series.items(), truths, strict=True):
            kept = ~np.isnan(truth)
            series[sensor] = replace(one, truth_time=one.truth_time[kept], truth=truth[kept])
    return series, logs.tally


def without_glitches(series: Mapping[int, Series], column: str, tally: Tally) -> dict[int, Series]:
    """With the values' glitches as gaps. It is for fitting: a board has its own screen."""
    values = _screened([one.value for one in series.values()], column, tally)
    return {
        s: replace(one, value=own) for (s, one), own in zip(series.items(), values, strict=True)
    }


def _screened(
    series: list[Array], column: str, tally: Tally, threshold: float | None = None
) -> list[Array]:
    pairs = list(zip(series, find_glitches(series, threshold), strict=True))
    odd, counts = np.unique(np.concatenate([own[bad] for own, bad in pairs]), return_counts=True)
    if not len(odd):
        return series
    tally.note(
        f"{counts.sum():,} values of {column!r} lie far beyond the rest, like "
        f"{odd[counts.argmax()]:.10g}, and count as missing: they look like glitches."
    )
    return [np.where(bad, np.nan, own) for own, bad in pairs]


def _moment(text: str | None, option: str, zone: dt.tzinfo, default: float) -> float:
    if text is None:
        return default
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{option} {text} is not a date; write it like 2026-06-03.") from None
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def _span(times: Array, zone: dt.tzinfo | None) -> str:
    if not len(times):
        return "the logs have no usable rows"
    first, last = (
        _EPOCH.astimezone(zone) + dt.timedelta(seconds=t) for t in (times.min(), times.max())
    )
    return f"the logs run from {first:%Y-%m-%d} to {last:%Y-%m-%d}"


def _merge(time: Array, values: Array, tally: Tally) -> tuple[Array, Array]:
    """One value a moment. Those that disagree are averaged, so the rows' order never matters."""
    fresh = np.diff(time, prepend=-np.inf) > 0
    if fresh.all():
        return time, values
    present = ~np.isnan(values)
    moment, values = (np.cumsum(fresh) - 1)[present], values[present]
    order = np.lexsort((values, moment))
    moment, values = moment[order], values[order]
    new = (np.diff(moment, prepend=-1) > 0) | (np.diff(values, prepend=np.nan) != 0)
    if (np.diff(moment[new]) == 0).any():
        tally.note(
            "Some rows give different numbers for one sensor and time, and were averaged. If "
            "the clocks went back there, name the zone, like --timezone Europe/Berlin."
        )
    return time[fresh], _means(moment[new], values[new], int(fresh.sum()))


def _means(groups: np.ndarray, values: Array, size: int) -> Array:
    counts = np.bincount(groups, minlength=size)
    return np.divide(
        np.bincount(groups, values, size), counts, out=np.full(size, np.nan), where=counts > 0
    )


def cut(
    series: Mapping[int, Series],
    schedule: Schedule,
    kind: str,
    samples: int,
    tally: Tally,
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
        tally.leave("before the first window", early.sum())
        tally.leave("outside the active hours", (~early & ~active).sum())
        inside = ~early & active
        valued = inside & ~np.isnan(one.value)
        tally.leave("the value is missing", inside.sum() - valued.sum())

        if shares is not None:
            tally.leave("between a point sensor's readings", (valued & (share < shares[0])).sum())
            valued &= share >= shares[0]
        windows, row = np.unique(window[valued], return_inverse=True)
        cell = row * samples + _slots(share[valued], samples, shares)
        values = one.value[valued]
        if kind == "point":
            first = np.diff(cell, prepend=-1) > 0
            tally.leave("between a point sensor's readings", len(cell) - first.sum())
            cell, values = cell[first], values[first]
        readings = _means(cell, values, len(windows) * samples).reshape(-1, samples)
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
        _means(np.searchsorted(windows, window[rows]), truths[rows], len(windows))
        for rows in (np.isin(window, windows) & ~np.isnan(share), np.isin(window, windows))
    )
    return np.where(np.isnan(active), anytime, active)


def nothing_to_use(series: Mapping[int, Series], schedule: Schedule, tally: Tally) -> UserError:
    times = np.concatenate([one.time for one in series.values()])
    return UserError(
        f"No window has any readings: {_span(times, schedule.start.tzinfo)}, and [window] in "
        f"deployment.toml starts on {schedule.start:%Y-%m-%d}.\n{tally.summary()}"
    )
