"""Reads files of timed references, at sensors and at named places, into a series for each."""

from dataclasses import dataclass
from typing import NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.layout.visits import Visits
from fieldbit.logs.series import LogQuery, Series, read_as_written
from fieldbit.logs.summary import ReadSummary
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schedule import DAY_SECONDS


class NamedPlace(NamedTuple):
    """A place that a file gives by its name and its coordinates, which are the deployment's."""

    name: str
    x: float
    y: float


@dataclass(frozen=True, eq=False)
class ReferenceSeries:
    """The series of some files, in which each `value` is a true value.

    A series' key is a sensor's position in sensors.csv. The keys of `named_places` follow those.
    `has_truth_column` says whether any table had the column that the caller preferred.
    """

    series_by_place: dict[int, Series]
    named_places: list[NamedPlace]
    summary: ReadSummary
    has_truth_column: bool = False


def read_reference_series(
    deployment: Deployment,
    query: LogQuery,
    report: ReportProgress,
    truth_column: str | None = None,
    value_option: str = "--value",
) -> ReferenceSeries:
    """Read the column `query.value`, or `truth_column` in a table that has it.

    `value_option` is the option that errors suggest for naming the column.
    """
    config, sensors = deployment.config, deployment.sites.ids
    # A date is enough to choose among windows of a day or more.
    keeps_bare_dates = config.window.period_seconds >= DAY_SECONDS
    visits = Visits(sensors, keeps_bare_dates, truth_column, value_option)
    series_by_place, summary = read_as_written(query, visits.names, config.window, report, visits)
    places_xy = visits.places_xy(config.layout.coordinates, config.layout.crs)
    named_places = [
        NamedPlace(name, x, y)
        for name, (x, y) in zip(visits.names[len(sensors) :], places_xy, strict=True)
    ]
    return ReferenceSeries(series_by_place, named_places, summary, visits.has_truth_column)
