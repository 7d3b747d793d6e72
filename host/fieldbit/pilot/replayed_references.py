"""The true values that a replay fuses: the visits, and the truths of the reference stations.

A *place* is a sensor's row in `sensors.csv`, or a later number for a named place of the visits.
"""

import datetime as dt
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.fusion.visits import rounds_of
from fieldbit.logs.measurements import TimedTruths
from fieldbit.logs.series import (
    LogQuery,
    Series,
    parse_dates,
    read_as_written,
    without_truth_glitches,
)
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.visit_files import VisitFiles, with_visits
from fieldbit.logs.windows import Windows, cut_windows, locate_truths, series_of_profile
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.history import Rounds


class ReplayedReferences:
    """The truths to fuse, from a series for each place that has any.

    `points`, (places, 2), has every place. `_truths` has a row for each place and window.
    """

    def __init__(
        self,
        deployment: Deployment,
        series_by_place: Mapping[int, Series],
        visits: VisitFiles | None,
    ) -> None:
        self._deployment, self._series_by_place = deployment, series_by_place
        self._named_places = visits.named_places if visits else []
        self._visited_windows = _visited_windows(visits, deployment.config.window)
        config, sites = deployment.config, deployment.sites
        named_points = np.reshape([(place.x, place.y) for place in self._named_places], (-1, 2))
        self.points = np.r_[sites.xy, named_points]
        self._readings = _readings_by_profile(deployment, series_by_place)
        self._truths = TimedTruths(
            series_by_place, self.points, config.window, self._readings, config.profiles
        )
        # Without a history, a model takes a visit as its window's exact mean.
        self._is_remembered = self._truths.is_visit & (config.field.history is not None)

    @property
    def exact(self) -> Windows:
        """The truths that count as their windows' means. Each row's `sensor` is a place."""
        return self._truths.rows[~self._is_remembered]

    @cached_property
    def rounds(self) -> Rounds | None:
        """The visits that the model remembers, with their windows' other truths, or None."""
        windows = self._truths.rows.window
        rows = np.flatnonzero(np.isin(windows, windows[self._is_remembered])).tolist()
        if not rows:
            return None
        return rounds_of(self._deployment.config.field, list(map(self._truths.measurement, rows)))

    @cached_property
    def _timed_windows(self) -> np.ndarray:
        """The windows in which the truths' times matter, because of a visit."""
        is_visit = self._truths.is_visit if len(self._visited_windows) else self._is_remembered
        return np.union1d(self._visited_windows, self._truths.rows.window[is_visit])

    def to_post(self) -> list[dict[str, Any]]:
        """Return the truths in the form that `POST /v1/references` takes.

        In a window with a visit, each value has its time. Elsewhere a window's mean is enough.
        """
        rows = self._truths.rows
        means = rows[~np.isin(rows.window, self._timed_windows)]
        columns = means.sensor.tolist(), means.window.tolist(), means.truth.tolist()
        items = [
            self._posted_place(place) | {"window": window, "value": value}
            for place, window, value in zip(*columns, strict=True)
        ]
        for place, series in self._series_by_place.items():
            window, _ = locate_truths(series, self._deployment.config.window)
            timed = series.with_truths_where(np.isin(window, self._timed_windows))
            items += [
                self._posted_place(place) | {"time": _time_text(time), "value": value}
                for time, value in zip(timed.truth_time.tolist(), timed.truth.tolist(), strict=True)
            ]
        return items

    def _posted_place(self, place: int) -> dict[str, Any]:
        """Return the keys that say where a posted reference was taken."""
        ids = self._deployment.sites.ids
        if place < len(ids):
            return {"sensor": ids[place]}
        return self._named_places[place - len(ids)]._asdict()

    def readings_to_post(self) -> Iterator[tuple[int, int, list[float | None]]]:
        """Yield (sensor, window, readings) wherever a board's site has a truth.

        Yield nothing if there is no visit, since the maps then make no use of readings.
        """
        if not len(self._timed_windows):
            return
        for rows in self._readings.values():
            for sensor, window, readings in zip(
                rows.sensor.tolist(), rows.window.tolist(), rows.readings.tolist(), strict=True
            ):
                yield sensor, window, [None if np.isnan(value) else value for value in readings]


def read_with_references(
    deployment: Deployment,
    query: LogQuery,
    reference_sensors: np.ndarray,
    visits: VisitFiles | None,
    report: ReportProgress,
) -> tuple[dict[int, Series], ReadSummary, ReplayedReferences]:
    """Return the logs' own series with the summary of what was read, and the truths to fuse.

    The logs' truths and the visits are screened for glitches together, as in a fit.
    """
    schedule = deployment.config.window
    visits_by_place = visits.series_by_place if visits else {}
    query = replace(query, is_truth_optional=bool(visits and visits.has_truth_column))

    def read(query: LogQuery) -> tuple[dict[int, Series], dict[int, Series], ReadSummary]:
        """Return the series as logged, and with the visits and no glitches, and the summary."""
        logged, summary = read_as_written(query, deployment.sites.ids, schedule, report)
        merged = with_visits(logged, visits_by_place, schedule)
        threshold = deployment.config.field.threshold
        return logged, without_truth_glitches(merged, query.truth, summary, threshold), summary

    logged, screened, summary = read(query)
    summary.visits = visits.summary if visits else None
    logged = {sensor: _at_times_of(series, screened[sensor]) for sensor, series in logged.items()}

    assert schedule.start.tzinfo
    since, _ = parse_dates(query.since, query.until, schedule.start.tzinfo)
    if any(series.truth_time[0] < since for series in visits_by_place.values()):
        # An earlier visit is judged with the readings and the references of its own window.
        _, screened, _ = read(replace(query, since=None))

    fused, visited_windows = {}, _visited_windows(visits, schedule)
    for place, series in screened.items():
        if place in reference_sensors:
            is_in_round = np.isin(locate_truths(series, schedule)[0], visited_windows)
            fused[place] = series.with_truths_where(is_in_round | (series.truth_time >= since))
        elif place in visits_by_place:
            fused[place] = _at_times_of(series, visits_by_place[place])
    return logged, summary, ReplayedReferences(deployment, fused, visits)


def _at_times_of(series: Series, other: Series) -> Series:
    """Return a series with only those truths whose times another series has a truth for."""
    if np.array_equal(series.truth_time, other.truth_time):  # the usual case, and quicker
        return series
    return series.with_truths_where(np.isin(series.truth_time, other.truth_time))


def _visited_windows(visits: VisitFiles | None, schedule: Schedule) -> np.ndarray:
    """Return the windows in which the files of visits have a value."""
    all_series = visits.series_by_place.values() if visits else ()
    windows = [locate_truths(series, schedule)[0] for series in all_series]
    return np.unique(np.concatenate([np.empty(0, int), *windows]))


def _readings_by_profile(
    deployment: Deployment, series_by_place: Mapping[int, Series]
) -> dict[str, Windows]:
    """Return each profile's readings, for only those sensors and windows that have a truth."""
    config, sites = deployment.config, deployment.sites
    at_sensors = {place: each for place, each in series_by_place.items() if place < len(sites.ids)}
    readings = {}
    for profile, sampling in config.profiles.items():
        rows = cut_windows(
            series_of_profile(at_sensors, sites.profiles, profile),
            config.window,
            sampling.kind,
            sampling.samples,
            ReadSummary(),  # the replay has counted these rows already
            sampling.slot_shares(),
        )
        readings[profile] = rows[~np.isnan(rows.truth)]
    return readings


def _time_text(time: float) -> str:
    """Return a Unix time in ISO 8601, with any fraction of a second."""
    return dt.datetime.fromtimestamp(time, dt.UTC).isoformat()
