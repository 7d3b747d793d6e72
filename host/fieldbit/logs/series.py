"""Each sensor's readings and truths, in the order of time.

A dict of series is keyed by the sensor's position in sensors.csv. A *glitch* is a value far from
all the others, which a logger wrote by mistake.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.checks.glitches import find_glitches
from fieldbit.logs.duplicates import merge_duplicates
from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.layout.sensor_ids import SensorIds
from fieldbit.logs.layout.visits import Visits
from fieldbit.logs.read import read_logs
from fieldbit.logs.summary import ReadSummary
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)  # `fromtimestamp` fails before it on Windows
RowNumbers = np.ndarray | slice  # a slice where the rows follow one another, which copies nothing


@dataclass(frozen=True)
class LogQuery:
    """Which files, columns and dates to read. `since` is included and `until` is not.

    `visit_files` are for `fit` and `replay`, which read them apart from the logs. With
    `is_truth_optional`, it is no error if no log has the column `truth`.
    """

    paths: Sequence[Path]
    value: str
    truth: str | None = None
    since: str | None = None
    until: str | None = None
    options: ReadOptions = ReadOptions()  # noqa: RUF009 - it is immutable
    visit_files: Sequence[Path] = ()
    is_truth_optional: bool = False


@dataclass(frozen=True, eq=False)
class Series:
    """One sensor's readings (`value`, NaN if missing) and its truths.

    Each has its own times, in Unix seconds, which are distinct and ascending. In each of the
    `whole_windows`, the truth was given for the whole window, and stands at its middle.
    """

    time: Array
    value: Array
    truth_time: Array
    truth: Array
    whole_windows: tuple[int, ...] = ()

    @property
    def missing(self) -> int:
        """The number of readings that are missing."""
        return int(np.isnan(self.value).sum())

    @property
    def step(self) -> float:
        """The median time between readings, in seconds."""
        gaps = np.diff(self.time[~np.isnan(self.value)])
        return float(np.median(gaps)) if len(gaps) else np.inf

    def with_truths_where(self, is_kept: np.ndarray) -> "Series":
        """Return the series with only those truths for which the mask is true."""
        return replace(self, truth_time=self.truth_time[is_kept], truth=self.truth[is_kept])


def read_as_written(
    query: LogQuery,
    ids: Sequence[str],
    schedule: Schedule,
    report: ReportProgress,
    visits: Visits | None = None,
) -> tuple[dict[int, Series], ReadSummary]:
    """Read each sensor's series within the query's dates, with any glitches left in.

    The series are keyed by the sensor's position in `ids`. `visits` is given if the files hold
    references. `ids` must then be `visits.names`, which grows as named places are found.
    """
    zone = schedule.start.tzinfo
    assert zone is not None
    since, until = parse_dates(query.since, query.until, zone)
    request = ReadRequest(query.value, query.truth, SensorIds(ids), query.options, visits=visits)
    request = replace(request, is_truth_optional=query.is_truth_optional)
    logs = read_logs(query.paths, request, schedule.start, report)
    summary = logs.read_summary
    # Each array has an entry for each row. `has_value` is False for a row that was read only for
    # its truth. It is True for a row whose reading is just missing.
    sensor, time, values, truths, has_value, _ = logs.rows

    is_wanted = (time >= since) & (time < until)
    summary.skip("outside --from and --to", len(is_wanted) - is_wanted.sum())
    if not len(time):
        raise UserError(
            f"No row of the logs has a date that exists.\n{summary.as_text(with_tables=False)}"
        )
    if not is_wanted.any():
        raise UserError(f"No row is within --from and --to; {span_text(time, zone)}.")
    has_truth = ~np.isnan(truths)
    summary.skip("the truth is missing", (is_wanted & ~has_value & ~has_truth).sum())

    series_by_sensor = {}
    for position, rows in _rows_by_sensor(sensor, is_wanted):
        if (np.diff(time[rows]) < 0).any():
            # Sort the rows by time. `np.r_` turns a slice into an array of indices.
            rows = np.r_[rows][np.argsort(time[rows], kind="stable")]
        value_rows, truth_rows = _rows_where(has_value, rows), _rows_where(has_truth, rows)
        value_time, value = merge_duplicates(logs, value_rows, values)
        truth_time, truth = merge_duplicates(logs, truth_rows, truths)
        series_by_sensor[position] = Series(value_time, value, truth_time, truth)
        summary.skip("repeats a sensor and time", len(time[value_rows]) - len(value_time))
    return series_by_sensor, summary


def _rows_by_sensor(sensor: np.ndarray, is_wanted: np.ndarray) -> list[tuple[int, RowNumbers]]:
    """Return a pair of (sensor, its wanted rows) for each sensor that has any, in sensor order.

    `sensor` and the mask `is_wanted` have an entry for each row of the logs. A sensor's rows are a
    slice if possible, and otherwise an array of indices.
    """
    # A run is a stretch of consecutive rows of one sensor. Run i is from edge i to edge i + 1.
    run_edges = np.r_[0, np.flatnonzero(sensor[1:] != sensor[:-1]) + 1, len(sensor)]
    run_sensors = sensor[run_edges[:-1]]
    has_one_run_each = np.bincount(run_sensors).max() == 1  # as with a file for each sensor
    if is_wanted.all() and has_one_run_each:
        return [
            (int(run_sensors[run]), slice(run_edges[run], run_edges[run + 1]))
            for run in np.argsort(run_sensors)
        ]

    # Otherwise sort the rows by sensor, and split them where the sensor changes. Numpy sorts 16-bit
    # integers much faster, with a radix sort.
    fits_16_bits = sensor.max() < 1 << 16
    order = np.argsort(sensor.astype("u2") if fits_16_bits else sensor, kind="stable")
    group_ends = np.cumsum(np.bincount(sensor[is_wanted]))
    wanted_in_order = order[is_wanted[order]]
    groups = np.split(wanted_in_order, group_ends[:-1])
    return [(position, rows) for position, rows in enumerate(groups) if len(rows)]


def _rows_where(condition: np.ndarray, rows: RowNumbers) -> RowNumbers:
    """Return those of `rows` at which `condition` is true."""
    holds = condition[rows]
    return rows if holds.all() else np.r_[rows][holds]  # `np.r_` turns a slice into indices


def read_series(
    query: LogQuery,
    sites: Sites,
    schedule: Schedule,
    report: ReportProgress,
    threshold: float | None = None,
) -> tuple[dict[int, Series], ReadSummary]:
    """Read each sensor's series, and drop the glitches among its truths.

    Return the series by each sensor's row in `sensors.csv`, and the summary of what was read, which
    notes the glitches. `schedule` gives the time zone of times that name none.

    `threshold` is the truth at which state 1 begins, if that is known. It keeps rare truths beyond
    the threshold from being taken for glitches.
    """
    series_by_sensor, summary = read_as_written(query, sites.ids, schedule, report)
    if query.truth:
        series_by_sensor = without_truth_glitches(series_by_sensor, query.truth, summary, threshold)
    return series_by_sensor, summary


def without_truth_glitches(
    series_by_sensor: Mapping[int, Series],
    column: str | None,
    summary: ReadSummary,
    threshold: float | None,
) -> dict[int, Series]:
    """Return the series without the glitches among their truths.

    `column` is the truth's name, if it has one, for the note in `summary`. `threshold` is the truth
    at which state 1 begins, if that is known.
    """
    truths = [series.truth for series in series_by_sensor.values()]
    label = f"values of {column!r}" if column else "references"
    screened = _glitches_as_nan(truths, label, summary, threshold)
    return {
        sensor: series.with_truths_where(~np.isnan(truth))
        for (sensor, series), truth in zip(series_by_sensor.items(), screened, strict=True)
    }


def without_glitches(
    series_by_sensor: Mapping[int, Series], column: str | None, summary: ReadSummary
) -> dict[int, Series]:
    """Return the series with the glitches among their readings turned into gaps.

    `column` is the readings' name, if they have one, for the note in `summary`. This is for
    fitting. A replay leaves the glitches in, because a board screens its own readings.
    """
    readings = [series.value for series in series_by_sensor.values()]
    label = f"values of {column!r}" if column else "readings"
    screened = _glitches_as_nan(readings, label, summary)
    return {
        sensor: replace(series, value=value)
        for (sensor, series), value in zip(series_by_sensor.items(), screened, strict=True)
    }


def _glitches_as_nan(
    arrays: list[Array], label: str, summary: ReadSummary, threshold: float | None = None
) -> list[Array]:
    """Return each sensor's array with NaN in place of its glitches, and note them in `summary`.

    `label` is what the note calls the values, in the plural. `threshold` is the truth at which
    state 1 begins, if the values are truths.
    """
    values_and_masks = list(zip(arrays, find_glitches(arrays, threshold), strict=True))
    glitches = np.concatenate([values[is_glitch] for values, is_glitch in values_and_masks])
    if not len(glitches):
        return arrays
    distinct, counts = np.unique(glitches, return_counts=True)
    summary.note(
        f"{len(glitches):,} {label} lie far beyond the rest, like "
        f"{distinct[counts.argmax()]:.10g}, and count as missing: they look like glitches."
    )
    return [np.where(is_glitch, np.nan, values) for values, is_glitch in values_and_masks]


def parse_dates(since: str | None, until: str | None, zone: dt.tzinfo) -> tuple[float, float]:
    """Return `--from` and `--to` in Unix seconds. An option that was not given is infinite."""
    start = _parse_date(since, "--from", zone, default=-np.inf)
    end = _parse_date(until, "--to", zone, default=np.inf)
    if start >= end:
        raise UserError(f"--from {since} must come before --to {until}.")
    return start, end


def _parse_date(text: str | None, option: str, zone: dt.tzinfo, default: float) -> float:
    """Return an option's ISO date in Unix seconds, or `default` if the option was not given.

    The date is read in `zone`, unless it has its own UTC offset.
    """
    if text is None:
        return default
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise UserError(f"{option} {text} is not a date; write it like 2026-06-03.") from None
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def span_text(times: Array, zone: dt.tzinfo | None) -> str:
    """Return a clause for an error that gives the first and last date of the logs."""
    if not len(times):
        return "the logs have no usable rows"
    epoch = _EPOCH.astimezone(zone)
    first = epoch + dt.timedelta(seconds=times.min())
    last = epoch + dt.timedelta(seconds=times.max())
    return f"the logs run from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
