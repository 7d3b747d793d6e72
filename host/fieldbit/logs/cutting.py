"""Cuts logs into the deployment's windows and slots."""

import datetime as dt
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites import Sites
from fieldbit.tabular.logs import read_logs
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.tally import Tally
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.errors import Notice, UserError
from fieldbit_codegen.model.base import Array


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


def read_series(
    query: LogQuery, sites: Sites, schedule: Schedule, report: Callable[[str, float], None]
) -> tuple[dict[int, Series], Tally]:
    """Each sensor's records within the query's dates."""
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
    if query.truth:
        _doubt_outliers(logs.truth[wanted], query.truth)
    rows = np.flatnonzero(wanted)
    rows = rows[np.argsort(logs.sensor[rows], kind="stable")]
    series = {}
    for own in np.split(rows, np.flatnonzero(np.diff(logs.sensor[rows])) + 1):
        own = own[np.argsort(logs.time[own], kind="stable")]
        valued, true = own[logs.valued[own]], own[~np.isnan(logs.truth[own])]
        time, value = _merge(logs.time[valued], logs.value[valued], logs.tally)
        logs.tally.leave("repeats a sensor and time", len(valued) - len(time))
        truths = _merge(logs.time[true], logs.truth[true], logs.tally)
        series[int(logs.sensor[own[0]])] = Series(time, value, *truths)
    return series, logs.tally


def far_out(values: Array) -> np.ndarray:
    """Which values lie so far beyond all the others that they look like glitches."""
    low, high = np.nanquantile(values, [0.02, 0.98])
    return (np.abs(values - (low + high) / 2) > 6.5 * (high - low)) & (high > low)


def _doubt_outliers(truths: Array, name: str) -> None:
    truths = truths[~np.isnan(truths)]
    if len(truths) and len(odd := truths[far_out(truths)]):
        values, counts = np.unique(odd, return_counts=True)
        example = f"{values[counts.argmax()]:.10g}"
        message = (
            f"{name!r} has values far beyond the rest, like {example} ({len(odd):,} in all); if "
            f"they are glitches, pass --missing {example}."
        )
        warnings.warn(message, Notice, 1)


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
    first, last = (dt.datetime.fromtimestamp(t, zone) for t in (times.min(), times.max()))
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
    series: Mapping[int, Series], schedule: Schedule, kind: str, samples: int, tally: Tally
) -> Windows:
    """A point sensor takes the first reading in each slot, and an integral sensor their mean."""
    parts = []
    slot_seconds = schedule.period_seconds * schedule.key[3] / 86400 / samples
    for sensor, one in series.items():
        # Loggers jitter: a row stamped 04:59:58 is the reading for 05:00.
        slack = min(0.05 * slot_seconds, one.step / 4)
        window, share = schedule.locate(one.time + slack)
        early, active = window < 0, ~np.isnan(share)
        tally.leave("before the first window", early.sum())
        tally.leave("outside the active hours", (~early & ~active).sum())
        inside = ~early & active
        valued = inside & ~np.isnan(one.value)
        tally.leave("the value is missing", inside.sum() - valued.sum())

        windows, row = np.unique(window[valued], return_inverse=True)
        cell = row * samples + (share[valued] * samples).astype(int).clip(max=samples - 1)
        values = one.value[valued]
        if kind == "point":
            first = np.diff(cell, prepend=-1) > 0
            tally.leave("between a point sensor's readings", len(cell) - first.sum())
            cell, values = cell[first], values[first]
        readings = _means(cell, values, len(windows) * samples).reshape(-1, samples)
        truth = _mean_truths(one.truth, *schedule.locate(one.truth_time + slack), windows)
        parts.append((np.full(len(windows), sensor), windows, readings, truth))
    if not parts:
        return Windows(np.empty(0, int), np.empty(0, int), np.empty((0, samples)), np.empty(0))
    return Windows(*map(np.concatenate, zip(*parts, strict=True)))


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
