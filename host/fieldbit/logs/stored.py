"""Turns the readings and references in the store into series, as if they had been read from logs.

A dict of series is keyed by the sensor's position in sensors.csv.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fieldbit.deployment.folder import Deployment
from fieldbit.fusion.shares import truth_slack
from fieldbit.logs.duplicates import group_means
from fieldbit.logs.series import Series, parse_dates, without_truth_glitches
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.visit_files import VisitFiles, with_visits
from fieldbit.store.decisions import Store
from fieldbit.store.exclusions import NO_END
from fieldbit.store.readings import NOT_EXCLUDED, WindowReadings
from fieldbit.store.references import Reference
from fieldbit.store.timed_references import TimedReference
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.wording import some_of
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.output.samplings import SamplingRecord

HOW_TO_RECORD = (
    "Run `fieldbit serve` and `fieldbit flash`, and let the boards record; `fieldbit collect` "
    "reads a board by cable."
)
HOW_TO_ADD_REFERENCES = "Load an instrument's file or a sheet of visits with `fieldbit references`."
# A site is the same if it has shifted by at most this share of the distance between neighbours.
_SAME_SITE_SHARE = 0.2
_OTHER_SITE = "taken at another site than the sensor has now"
_UNLISTED = "the sensor is no longer in sensors.csv"
_OUTSIDE_DATES = "outside --from and --to"


@dataclass(frozen=True)
class StoreQuery:
    """Which store and which dates to read. `since` is included and `until` is not.

    `db` is the value of `--db`. `value` and `truth` are only labels. With `ignore_moves`, a
    sensor's rows count for its present site, wherever they were taken. `options` say how to read
    the `visit_files`.
    """

    db: str | None = None
    value: str | None = None
    truth: str | None = None
    since: str | None = None
    until: str | None = None
    ignore_moves: bool = False
    visit_files: Sequence[Path] = ()
    options: ReadOptions = ReadOptions()  # noqa: RUF009 - it is immutable


@dataclass(frozen=True, eq=False)
class StoredSeries:
    """Each sensor's series from the store, with a summary of what was used and any warnings.

    `samplings` has the commonest sampling of each profile that has readings.
    """

    series_by_sensor: dict[int, Series]
    samplings: dict[str, SamplingRecord]
    summary: ReadSummary
    warnings: list[str]


def series_of_readings(
    rows: Sequence[WindowReadings], samplings: Mapping[str, SamplingRecord], schedule: Schedule
) -> Series:
    """Return one sensor's readings as a series with no truths, each at the start of its slot.

    `rows` must be oldest first. `samplings` are the store's, by id.
    """
    none = np.empty(0)
    times = [samplings[row.sampling].slot_times(schedule, row.window) for row in rows]
    values = [row.values for row in rows]
    return Series(np.concatenate([none, *times]), np.concatenate([none, *values]), none, none)


def read_stored_series(
    store: Store,
    deployment: Deployment,
    query: StoreQuery,
    threshold: float | None,
    visits: VisitFiles | None = None,
) -> StoredSeries:
    """Read each sensor's stored readings and references, and drop the glitches among its truths.

    `threshold` is the truth at which state 1 begins, if that is known. `visits` count as if they
    were stored. Raise UserError unless some sensor has both readings and a reference in one window.
    """
    reader = _StoreReader(store, deployment, query)
    rows_by_sensor = reader.readings()
    references_by_sensor = reader.references(rows_by_sensor)
    series_by_sensor = {
        sensor: reader.series(rows_by_sensor.get(sensor, []), references_by_sensor.get(sensor, []))
        for sensor in sorted(rows_by_sensor.keys() | references_by_sensor.keys())
    }
    summary = reader.summary
    if visits:
        summary.visits = visits.summary
        at_sensors = visits.at_sensors()
        series_by_sensor = with_visits(series_by_sensor, at_sensors, deployment.config.window)
    reader.check_enough(series_by_sensor)
    series_by_sensor = without_truth_glitches(series_by_sensor, query.truth, summary, threshold)
    samplings = reader.commonest_samplings(rows_by_sensor)
    return StoredSeries(series_by_sensor, samplings, summary, reader.warnings())


class _StoreReader:
    """Reads the stored rows that a query asks for, and counts in `summary` those that it omits.

    Each reading and each reference counts as one row of the summary. `_moved` has the ids of the
    sensors with rows from another site, and `_off_site` the names of references at no sensor.
    """

    def __init__(self, store: Store, deployment: Deployment, query: StoreQuery) -> None:
        self._store = store
        self._sites = deployment.sites
        self._schedule = schedule = deployment.config.window
        self._samplings = store.model_versions().samplings
        assert schedule.start.tzinfo
        self._since, self._until = parse_dates(query.since, query.until, schedule.start.tzinfo)
        self._first = max(schedule.window_at(self._since), 0) if query.since else 0
        self._before = schedule.window_at(self._until - 1e-3) + 1 if query.until else NO_END
        self._dates_text = " within --from and --to" if query.since or query.until else ""
        self._site_check = _SiteCheck(deployment, query.ignore_moves)
        self._moved: set[str] = set()
        self._off_site: set[str] = set()
        self.summary = ReadSummary()

    def readings(self) -> dict[int, list[WindowReadings]]:
        """Return each listed sensor's windows of readings from its present site, oldest first."""
        history = self._store.readings.history
        for row in history(~NOT_EXCLUDED, first=self._first, before=self._before):
            count = self._samplings[row.sampling].samples
            self.summary.rows += count
            self.summary.skip("excluded with `fieldbit exclude`", count, row.sensor)
        rows_by_sensor = defaultdict(list)
        for row in history(NOT_EXCLUDED, first=self._first, before=self._before):
            count = self._samplings[row.sampling].samples
            self.summary.rows += count
            if self._accepts(row.sensor, (row.x, row.y), count):
                rows_by_sensor[self._sites.index[row.sensor]].append(row)
        return dict(rows_by_sensor)

    def references(
        self, rows_by_sensor: Mapping[int, list[WindowReadings]]
    ) -> dict[int, list[Reference | TimedReference]]:
        """Return each sensor's references: those with a time, and those given for a window.

        A named reference counts for a sensor if it has exactly the sensor's site. That may be the
        site in sensors.csv, or the slightly different one of the sensor's readings.
        """
        sensors_by_site = defaultdict(set)
        for sensor, (x, y) in enumerate(self._sites.xy.tolist()):
            sensors_by_site[x, y].add(sensor)
            for row in rows_by_sensor.get(sensor, ()):
                sensors_by_site[row.x, row.y].add(sensor)

        for_windows = self._store.references.between(self._first, self._before)
        references: list[Reference | TimedReference] = [
            *self._store.timed_references.between(self._first, self._before),
            *(reference for reference in for_windows if reference.timed is None),
        ]
        self.summary.rows += len(references)
        references_by_sensor = defaultdict(list)
        for reference in references:
            site = reference.x, reference.y
            if reference.at_sensor:
                if self._accepts(reference.name, site, count=1):
                    references_by_sensor[self._sites.index[reference.name]].append(reference)
            elif site in sensors_by_site:
                for sensor in sensors_by_site[site]:
                    references_by_sensor[sensor].append(reference)
            else:
                self._off_site.add(reference.name)
                self.summary.skip("a reference at no sensor's site", 1, reference.name)
        return dict(references_by_sensor)

    def _accepts(self, sensor: str, site: tuple[float, float], count: int) -> bool:
        """Return whether a sensor's values from this site can be used, and count them if not."""
        if sensor not in self._sites.index:
            self.summary.skip(_UNLISTED, count, sensor)
            return False
        if not self._site_check.is_same(self._sites.index[sensor], site):
            self._moved.add(sensor)
            self.summary.skip(_OTHER_SITE, count, sensor)
            return False
        return True

    def series(
        self, rows: list[WindowReadings], references: list[Reference | TimedReference]
    ) -> Series:
        """Return the series of one sensor's readings and references, within the query's dates."""
        readings = series_of_readings(rows, self._samplings, self._schedule)
        time, value = self._within_dates(readings.time, readings.value)
        truth_time, truth = self._within_dates(*self._truths(references))
        whole_windows = tuple(row.window for row in references if isinstance(row, Reference))
        return Series(time, value, truth_time, truth, whole_windows)

    def _truths(self, references: list[Reference | TimedReference]) -> tuple[Array, Array]:
        """Return the distinct times of one sensor's references, and the mean truth at each.

        A value that was given for a window stands at its middle, in place of its timed references.
        """
        schedule = self._schedule
        period = schedule.period_seconds
        given_windows = {row.window for row in references if isinstance(row, Reference)}
        times, values = [], []
        for row in references:
            if isinstance(row, Reference):
                times.append(schedule.window_start(row.window) + period / 2)
            elif given_windows.isdisjoint(
                (row.window, schedule.window_at(row.time + truth_slack(period)))
            ):
                times.append(row.time)
            else:
                self.summary.skip("a reference was given for the whole window", 1)
                continue
            values.append(row.value)
        distinct_times, time_index = np.unique(np.array(times, float), return_inverse=True)
        return distinct_times, group_means(time_index, np.array(values), len(distinct_times))

    def _within_dates(self, times: Array, values: Array) -> tuple[Array, Array]:
        """Return the times and values that lie within the query's dates."""
        is_wanted = (times >= self._since) & (times < self._until)
        self.summary.skip(_OUTSIDE_DATES, len(times) - is_wanted.sum())
        return times[is_wanted], values[is_wanted]

    def commonest_samplings(
        self, rows_by_sensor: Mapping[int, list[WindowReadings]]
    ) -> dict[str, SamplingRecord]:
        """Return the sampling that most of each profile's windows were recorded with."""
        counts_by_profile: dict[str, Counter[str]] = defaultdict(Counter)
        for sensor, rows in rows_by_sensor.items():
            counts_by_profile[self._sites.profiles[sensor]].update(row.sampling for row in rows)
        return {
            profile: self._samplings[max(sorted(counts), key=counts.__getitem__)]
            for profile, counts in counts_by_profile.items()
        }

    def warnings(self) -> list[str]:
        """Return a warning for each kind of row whose omission may surprise the user."""
        warnings = []
        if self._moved:
            warnings.append(
                f"some rows of {_names(self._moved)} were taken far from the site in sensors.csv, "
                "and are left out. If only the coordinates were wrong, and no board has moved, add "
                "--ignore-moves to use them."
            )
        if self._off_site:
            warnings.append(
                f"the references of {_names(self._off_site)} are at no sensor's site, so they "
                "cannot teach the fit; they still count in maps. If one stands beside a board, "
                "load it under that sensor's id."
            )
        return warnings

    def check_enough(self, series_by_sensor: Mapping[int, Series]) -> None:
        """Raise UserError unless some sensor has both readings and a reference in one window."""
        with_readings, with_truths = set(), set()  # each has pairs of (sensor, window)
        for sensor, series in series_by_sensor.items():
            with_readings |= self._sensor_windows(sensor, series.time[~np.isnan(series.value)])
            with_truths |= self._sensor_windows(sensor, series.truth_time)
        if with_readings & with_truths:
            return

        store_has = f"The store {self._store.database.name} has"
        if not with_readings:
            problem = (
                f"{store_has} no readings to fit{self._dates_text}. {HOW_TO_RECORD} Boards that "
                "already send bits record again after `fieldbit record`."
            )
        elif not with_truths:
            problem = (
                f"{store_has} readings, but no references at a sensor{self._dates_text}, so there "
                f"is no truth to learn from. {HOW_TO_ADD_REFERENCES}"
            )
        else:
            problem = (
                "No reference is in a window for which its sensor has readings. The references "
                f"are {self._describe(with_truths)}, and the readings are "
                f"{self._describe(with_readings)}. Check the references' dates and sensors with "
                "`fieldbit references`, or wait until the boards have sent those windows."
            )
        details = [self.summary.as_text()] if self.summary.left_out or self.summary.visits else []
        details += [f"Note that {warning}" for warning in self.warnings()]
        raise UserError("\n".join([problem, *details]))

    def _sensor_windows(self, sensor: int, times: Array) -> set[tuple[int, int]]:
        """Return a pair of (sensor, window) for each window that holds any of the times."""
        windows, _ = self._schedule.locate(times)
        return {(sensor, window) for window in np.unique(windows).tolist()}

    def _describe(self, sensor_windows: set[tuple[int, int]]) -> str:
        """Return a phrase that gives the sensors and the dates of pairs of (sensor, window)."""
        sensors, windows = zip(*sensor_windows, strict=True)
        first, last = (
            self._schedule.time_text(self._schedule.window_start(window)).partition("T")[0]
            for window in (min(windows), max(windows))
        )
        return f"at {_names(self._sites.ids[sensor] for sensor in sensors)} from {first} to {last}"


class _SiteCheck:
    """Tells a small correction of a sensor's coordinates from a move to another site."""

    def __init__(self, deployment: Deployment, ignore_moves: bool) -> None:
        # The field only measures distances, so any kernel will do.
        coordinates = deployment.config.layout.coordinates
        self._field = FieldModel(coordinates=coordinates, kernel=Kernel(type="matern52", length=1))
        self._positions = self._field.embed(deployment.sites.xy)
        self._answers: dict[tuple[int, tuple[float, float]], bool] = {}
        distinct = np.unique(self._positions, axis=0)
        # Column 0 is the site itself. A lone site has its neighbour at an infinite distance.
        distances, _ = KDTree(distinct).query(distinct, k=2)
        spacing = float(np.median(distances[:, 1]))
        self._max_shift = np.inf if ignore_moves else _SAME_SITE_SHARE * spacing

    def is_same(self, sensor: int, site: tuple[float, float]) -> bool:
        """Return whether a stored row's site is, nearly enough, the sensor's present site."""
        if (sensor, site) not in self._answers:
            shift = np.linalg.norm(self._field.embed(site) - self._positions[sensor])
            self._answers[sensor, site] = bool(shift <= self._max_shift)
        return self._answers[sensor, site]


def _names(names: Iterable[str]) -> str:
    """Return the first few of the distinct names, for a message."""
    return some_of([repr(name) for name in sorted(set(names))])
