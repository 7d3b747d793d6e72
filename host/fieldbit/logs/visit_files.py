"""Reads the files of `--visits`, and adds their values to the truths of other series.

A *place* is a sensor's position in sensors.csv, or a later number for a named place.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.layout.sensor_ids import SensorIds
from fieldbit.logs.layout.visits import Visits
from fieldbit.logs.layout.wide import is_column_number
from fieldbit.logs.read import has_only_headers
from fieldbit.logs.reference_series import NamedPlace, ReferenceSeries, read_reference_series
from fieldbit.logs.series import LogQuery, Series, parse_dates
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import locate_truths
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.per_file import parse_rule
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.common.wording import some_of
from fieldbit_codegen.config.schedule import Schedule

_VALUE_COLUMN = "value"
_EXPECTED_FILE = (
    "A file for --visits has the columns sensor (or name, x and y), time and value. Of the options "
    "for reading files, it takes --timezone and --date-order. Give it any other with its name, "
    "like --per-file 'visits.csv --sheet June'."
)
_NOTHING = Series(np.empty(0), np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class VisitFiles:
    """The visits in some files, as a series with truths and no readings for each place.

    `named_places` are the places after the `sensor_count` sensors. `has_truth_column` says whether
    any file has the column that `--truth` names.
    """

    series_by_place: dict[int, Series]
    sensor_count: int
    named_places: list[NamedPlace]
    summary: ReadSummary
    has_truth_column: bool

    def at_sensors(self) -> dict[int, Series]:
        """Return the series that a fit can learn from. Warn of others, and count them as unused."""
        series_by_sensor, off_site = {}, set()
        for place, series in self.series_by_place.items():
            if place < self.sensor_count:
                series_by_sensor[place] = series
            else:
                name = self.named_places[place - self.sensor_count].name
                self.summary.skip("at no sensor's site", len(series.truth), name)
                off_site.add(repr(name))
        if off_site:
            message = (
                f"the visits to {some_of(sorted(off_site))} are at no sensor's site, so they "
                "cannot teach the fit; they count in maps if you give them to `replay` or "
                "`references`. If one stands beside a board, list it under that sensor's id."
            )
            warnings.warn(message, Notice, stacklevel=1)
        return series_by_sensor


def split_options(options: ReadOptions, paths: Sequence[Path]) -> tuple[ReadOptions, ReadOptions]:
    """Return the options for the logs, and those for the files of visits at `paths`.

    The visits share only the time zone and the date order. A `--per-file` rule is theirs if it
    spells out one of their names, so that a rule for '*.csv' stays with the logs.
    """
    names = {name for path in paths for name in (path.name, str(path))}
    rules = tuple(rule for rule in options.per_file if parse_rule(rule).pattern in names)
    of_logs = replace(options, per_file=tuple(r for r in options.per_file if r not in rules))
    of_visits = ReadOptions(
        timezone=options.timezone,
        date_order=options.date_order,
        per_file=rules,
        saved_names=("date_order",),  # as with a saved order, a file that shows another keeps it
    )
    return of_logs, of_visits


def read_visits(
    deployment: Deployment,
    paths: Sequence[Path],
    truth_column: str | None,
    options: ReadOptions,
    report: ReportProgress,
    since: str | None = None,
    until: str | None = None,
) -> VisitFiles:
    """Read the visits from `since` until `until`. There may be none, and no paths.

    A file's values are in `truth_column` if it has one of that name, and otherwise in "value". A
    named place that has exactly a sensor's site counts as that sensor.
    """
    sites, schedule = deployment.sites, deployment.config.window
    if truth_column and is_column_number(truth_column):  # which counts the logs' columns
        truth_column = None
    read = _read_files(deployment, paths, truth_column, options, report)
    assert schedule.start.tzinfo
    dates = parse_dates(since, until, schedule.start.tzinfo)

    series_by_place: dict[int, Series] = {}
    for place, as_written in read.series_by_place.items():
        series = _usable_visits(as_written, dates, schedule, read.summary)
        if not len(series.truth):
            continue
        places = [place]
        if place >= len(sites.ids):
            _name, *xy = read.named_places[place - len(sites.ids)]
            places = np.flatnonzero((sites.xy == xy).all(axis=1)).tolist() or places
        for each in places:
            series_by_place[each] = _with_truths(series_by_place.get(each, _NOTHING), series)
    return VisitFiles(
        series_by_place, len(sites.ids), read.named_places, read.summary, read.has_truth_column
    )


def _read_files(
    deployment: Deployment,
    paths: Sequence[Path],
    truth_column: str | None,
    options: ReadOptions,
    report: ReportProgress,
) -> ReferenceSeries:
    """Read the files that have more than a header. An error also says what a file should hold."""
    ids = deployment.sites.ids
    blank = Visits(ids, keeps_bare_dates=True, truth_column=truth_column)
    request = ReadRequest(_VALUE_COLUMN, None, SensorIds(ids), options, visits=blank)
    try:
        filled = [path for path in paths if not has_only_headers(path, request)]
        if not filled:
            return ReferenceSeries({}, [], ReadSummary(), blank.has_truth_column)
        query = LogQuery(filled, _VALUE_COLUMN, options=options)
        return read_reference_series(deployment, query, report, truth_column, "--truth")
    except UserError as error:
        raise UserError(f"--visits: {error}\n{_EXPECTED_FILE}") from None


def _usable_visits(
    as_written: Series, dates: tuple[float, float], schedule: Schedule, summary: ReadSummary
) -> Series:
    """Return one place's values as truths, and count in `summary` those that cannot be used."""
    time, value = as_written.time.round(3), as_written.value  # the store keeps milliseconds
    is_kept = np.ones(len(time), bool)
    for reason, is_unusable in (
        ("outside --from and --to", (time < dates[0]) | (time >= dates[1])),
        ("the value is missing", np.isnan(value)),
        ("before the first window", time < schedule.window_start(0)),
    ):
        summary.skip(reason, (is_kept & is_unusable).sum())
        is_kept &= ~is_unusable
    return replace(_NOTHING, truth_time=time[is_kept], truth=value[is_kept])


def with_visits(
    series_by_place: Mapping[int, Series], visits: Mapping[int, Series], schedule: Schedule
) -> dict[int, Series]:
    """Return the series with the visits among their truths, and a series for each new place.

    As in the store, a visit replaces a truth of the same moment, and gives way to a truth that was
    given for its whole window.
    """
    merged = dict(series_by_place)
    for place, added in visits.items():
        series = merged.get(place, _NOTHING)
        window, _ = locate_truths(replace(series, truth_time=added.truth_time), schedule)
        counted = added.with_truths_where(~np.isin(window, series.whole_windows))
        merged[place] = _with_truths(series, counted)
    return dict(sorted(merged.items()))


def _with_truths(series: Series, added: Series) -> Series:
    """Return a series with another's truths too. Those replace any of the same moment."""
    # `unique` gives the first index of each time.
    times, rows = np.unique(np.r_[added.truth_time, series.truth_time], return_index=True)
    return replace(series, truth_time=times, truth=np.r_[added.truth, series.truth][rows])
