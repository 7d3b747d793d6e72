"""Each sensor's readings and truths, in the order of time."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.checks.glitches import find_glitches
from fieldbit.logs.duplicates import merge_duplicates
from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.layout.sensor_ids import SensorIds
from fieldbit.logs.read import read_logs
from fieldbit.logs.summary import ReadSummary
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule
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
    def missing(self) -> int:
        return int(np.isnan(self.value).sum())

    @property
    def step(self) -> float:
        """The usual time between values."""
        gaps = np.diff(self.time[~np.isnan(self.value)])
        return float(np.median(gaps)) if len(gaps) else np.inf


def read_as_written(
    query: LogQuery, ids: Sequence[str], schedule: Schedule, report: Callable[[str, float], None]
) -> tuple[dict[int, Series], ReadSummary]:
    """Each sensor's records within the query's dates."""
    zone = schedule.start.tzinfo
    assert zone is not None
    since = _moment(query.since, "--from", zone, -np.inf)
    until = _moment(query.until, "--to", zone, np.inf)
    if since >= until:
        raise UserError(f"--from {query.since} must come before --to {query.until}.")
    request = ReadRequest(query.value, query.truth, SensorIds(ids), query.options)
    logs = read_logs(query.paths, request, schedule.start, report)
    (sensor, time, values, truths, valued, _), read_summary = logs.rows, logs.read_summary
    wanted = (time >= since) & (time < until)
    read_summary.skip("outside --from and --to", len(wanted) - wanted.sum())
    if not len(time):
        raise UserError(
            f"No row of the logs has a date that exists.\n{read_summary.summary(False)}"
        )
    if not wanted.any():
        raise UserError(f"No row is within --from and --to; {span_text(time, zone)}.")
    has_truth = ~np.isnan(truths)
    read_summary.skip("the truth is missing", (wanted & ~valued & ~has_truth).sum())
    series = {}
    for position, own in _by_sensor(sensor, wanted):
        if (np.diff(time[own]) < 0).any():
            own = np.r_[own][np.argsort(time[own], kind="stable")]
        read, true = (
            own if keep.all() else np.r_[own][keep] for keep in (valued[own], has_truth[own])
        )
        one = series[position] = Series(
            *merge_duplicates(logs, read, values), *merge_duplicates(logs, true, truths)
        )
        read_summary.skip("repeats a sensor and time", len(valued[read]) - len(one.time))
    return series, read_summary


def _by_sensor(sensor: np.ndarray, wanted: np.ndarray) -> list[tuple[int, np.ndarray | slice]]:
    """Each one's rows. Where they follow one another, as in a file for each, nothing is copied."""
    edges = np.r_[0, np.flatnonzero(sensor[1:] != sensor[:-1]) + 1, len(sensor)]
    owners = sensor[edges[:-1]]
    if wanted.all() and np.bincount(owners).max() == 1:
        return [(int(owners[k]), slice(edges[k], edges[k + 1])) for k in np.argsort(owners)]
    # Numpy sorts numbers of two bytes in one pass.
    rows = np.argsort(sensor.astype("u2") if sensor.max() < 1 << 16 else sensor, kind="stable")
    groups = np.split(rows[wanted[rows]], np.cumsum(np.bincount(sensor[wanted]))[:-1])
    return [(position, own) for position, own in enumerate(groups) if len(own)]


def read_series(
    query: LogQuery,
    sites: Sites,
    schedule: Schedule,
    report: Callable[[str, float], None],
    threshold: float | None = None,
) -> tuple[dict[int, Series], ReadSummary]:
    """Without the truth's glitches. `threshold` is where state 1 begins, if that is known."""
    series, read_summary = read_as_written(query, sites.ids, schedule, report)
    if query.truth:
        truths = _screened(
            [one.truth for one in series.values()], query.truth, read_summary, threshold
        )
        for (sensor, one), truth in zip(series.items(), truths, strict=True):
            kept = ~np.isnan(truth)
            series[sensor] = replace(one, truth_time=one.truth_time[kept], truth=truth[kept])
    return series, read_summary


def without_glitches(
    series: Mapping[int, Series], column: str, read_summary: ReadSummary
) -> dict[int, Series]:
    """With the values' glitches as gaps. It is for fitting: a board has its own screen."""
    values = _screened([one.value for one in series.values()], column, read_summary)
    return {
        s: replace(one, value=own) for (s, one), own in zip(series.items(), values, strict=True)
    }


def _screened(
    series: list[Array], column: str, read_summary: ReadSummary, threshold: float | None = None
) -> list[Array]:
    pairs = list(zip(series, find_glitches(series, threshold), strict=True))
    odd, counts = np.unique(np.concatenate([own[bad] for own, bad in pairs]), return_counts=True)
    if not len(odd):
        return series
    read_summary.note(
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


def span_text(times: Array, zone: dt.tzinfo | None) -> str:
    if not len(times):
        return "the logs have no usable rows"
    first, last = (
        _EPOCH.astimezone(zone) + dt.timedelta(seconds=t) for t in (times.min(), times.max())
    )
    return f"the logs run from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
