"""Plays each sensor's series through its virtual board. The series are logged, or made up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.log_options import with_saved_options
from fieldbit.logs.series import LogQuery, Series, read_series, span_text
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import Windows, cut_by_profile, cut_truths
from fieldbit.simulation.fleet import Fleet, Results
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.model.base import Array


@dataclass(frozen=True, eq=False)
class Logs:
    """Each logged sensor's series, by its position in sensors.csv, and how the files were read."""

    series_by_sensor: Mapping[int, Series]
    summary: ReadSummary

    @classmethod
    def read(cls, deployment: Deployment, query: LogQuery, report: ReportProgress) -> "Logs":
        """Read the logs as `replay` does."""
        config = deployment.config
        options = with_saved_options(deployment.folder, config, query.options)
        query, threshold = replace(query, options=options), config.layout.threshold
        return cls(*read_series(query, deployment.sites, config.window, report, threshold))

    @property
    def times(self) -> Array:
        """The time of every reading, in Unix seconds."""
        return np.concatenate([series.time for series in self.series_by_sensor.values()])


class Playback:
    """Series that are cut into the deployment's windows and slots, for boards to read.

    `sensors` are those that have any reading. The others get no board.
    """

    def __init__(self, deployment: Deployment, logs: Logs) -> None:
        config = deployment.config
        self._deployment = deployment
        self.logs = logs
        samplings = {profile: config.sampling(profile) for profile in config.profile_settings}
        self._rows_by_profile = cut_by_profile(
            logs.series_by_sensor, deployment.sites.profiles, samplings, config.window, logs.summary
        )
        self._truths = cut_truths(logs.series_by_sensor, config.window)
        sensors = np.concatenate([rows.sensor for rows in self._rows_by_profile.values()])
        self.sensors: list[int] = np.unique(sensors).tolist()

    def finished_windows(self) -> list[int]:
        """Return the windows from the first reading to the last, if they are over and are active.

        Raise UserError if there are none.
        """
        schedule = self._deployment.config.window
        logged = np.concatenate([rows.window for rows in self._rows_by_profile.values()])
        logged = logged[logged < schedule.window_at()]
        if not len(logged):
            span = span_text(self.logs.times, schedule.start.tzinfo)
            raise UserError(f"No window with readings has finished yet: {span}.")
        windows = range(logged.min(), logged.max() + 1)
        return [window for window in windows if has_active_time(schedule, window)]

    def run(
        self, fleet: Fleet, windows: Sequence[int], report: ReportProgress, label: str
    ) -> Results:
        """Run the boards through the windows, on their readings, and return their results.

        Each result also has "given": the number of readings that there were for its board to take.
        `label` names the work for `report`.
        """
        results = {}
        for profile, rows in self._rows_by_profile.items():
            readings_of = partial(_spread_out, rows, rows.readings, windows)
            for run in fleet.run_profile(profile, np.unique(rows.sensor), windows, readings_of):
                results[run.sensor] = run.result | {"given": int(np.isfinite(run.readings).sum())}
                report(label, len(results) / len(self.sensors))
        return results

    def has_readings(self, windows: Sequence[int]) -> np.ndarray:
        """Return a mask, (windows, sensors), of where there is any reading."""
        sensors = np.arange(len(self._deployment.sites.ids))
        marks = [
            _spread_out(rows, np.ones(len(rows.sensor)), windows, sensors)
            for rows in self._rows_by_profile.values()
        ]
        return np.asarray(np.isfinite(marks).any(axis=0)).T

    def truths(self, windows: Sequence[int]) -> Array:
        """Return each window's mean truth at each site, (windows, sensors), or NaN if unknown."""
        sensors = np.arange(len(self._deployment.sites.ids))
        return _spread_out(self._truths, self._truths.truth, windows, sensors).T


def has_active_time(schedule: Schedule, window: int) -> bool:
    """Return whether any of the schedule's active hours lie within a window."""
    return len(schedule.slot_starts(window, samples=1)) > 0


def count_readings(fleet: Fleet, windows: Sequence[int], results: Results) -> dict[str, int]:
    """Count the readings that there were to take, that boards took, and that the service holds."""
    return {
        "readings_given": sum(result["given"] for result in results.values()),
        "readings_taken": sum(result["taken"] for result in results.values()),
        "readings_stored": sum(fleet.count_stored_readings(sensor, windows) for sensor in results),
    }


def share_wrong(states: Array, truths: Array, threshold: float) -> float | None:
    """Return the share of states that the truths contradict, or None if no pair has both."""
    is_scored = ~np.isnan(states) & ~np.isnan(truths)
    is_wrong = states != (truths >= threshold)
    return float(is_wrong[is_scored].mean()) if is_scored.any() else None


def _spread_out(rows: Windows, values: Array, windows: Sequence[int], sensors: np.ndarray) -> Array:
    """Return the rows' values as (sensors, windows, ...), with NaN where there is no row.

    `values` has an entry for each row. `windows` and `sensors` are ascending.
    """
    is_wanted = np.isin(rows.sensor, sensors) & np.isin(rows.window, windows)
    sensor_index = np.searchsorted(sensors, rows.sensor[is_wanted])
    window_index = np.searchsorted(windows, rows.window[is_wanted])
    spread = np.full((len(sensors), len(windows), *values.shape[1:]), np.nan)
    spread[sensor_index, window_index] = values[is_wanted]
    return spread
