"""Lays out a rehearsal of a whole life: its scratch copy, its data, and each stage's windows.

All the windows must lie in the past, since a service takes nothing from the future.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from itertools import count, islice

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.summary import ReadSummary
from fieldbit.simulation.playback import Logs, Playback, has_active_time
from fieldbit.simulation.scratch import scratch_copy
from fieldbit.simulation.weather import make_weather, positions_of_sites
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import DAY_SECONDS, Schedule

PILOT_WINDOWS = 30
SEASON_WINDOWS = 14  # on made-up weather; on logs, the season takes all that the pilot leaves
_LATER_WINDOWS = 2  # one after the visits, and one after the refit


@dataclass(frozen=True, eq=False)
class LifePlan:
    """What a rehearsal runs on. `deployment` is the scratch copy, and has no model.

    `playback` has the readings and the truths. `instrument` is the sensor beside which the
    instrument stands. `later` has the window after the visits, and that after the refit.
    """

    deployment: Deployment
    playback: Playback
    is_made_up: bool
    instrument: int
    pilot: list[int]
    season: list[int]
    later: list[int]


@contextmanager
def plan_on_weather(
    deployment: Deployment, pilot: int, season: int | None, rng: np.random.Generator
) -> Iterator[LifePlan]:
    """Yield a plan on made-up weather, with this many windows of pilot and of season."""
    total = pilot + (season or SEASON_WINDOWS) + _LATER_WINDOWS
    schedule = deployment.config.window
    while True:
        windows = list(islice((n for n in count() if has_active_time(schedule, n)), total))
        seconds_too_late = schedule.window_start(windows[-1] + 1) - time.time()
        if seconds_too_late <= 0:
            break
        schedule = _moved_back(schedule, seconds_too_late)
    # The made-up truth knows nothing of any mean from the user's file, so that is left out.
    with scratch_copy(deployment, schedule.start, keep_mean=False) as copy:
        instrument = _most_central(copy, range(len(copy.sites.ids)))
        weather = Logs(make_weather(copy, windows, instrument, rng), ReadSummary())
        yield LifePlan(copy, Playback(copy, weather), True, instrument, *_stages(windows, pilot))


@contextmanager
def plan_on_logs(
    deployment: Deployment, pilot: int, season: int | None, logs: Logs
) -> Iterator[LifePlan]:
    """Yield a plan whose pilot begins with the logs. A `season` of None takes all that is left."""
    schedule = deployment.config.window
    if logs.times.max() < schedule.start_seconds:  # the logs are older than the deployment
        schedule = _moved_back(schedule, schedule.start_seconds - logs.times.min())
    with scratch_copy(deployment, schedule.start, keep_mean=True) as copy:
        playback = Playback(copy, logs)
        windows = playback.finished_windows()
        needed = pilot + (season or 1) + _LATER_WINDOWS
        if len(windows) < needed:
            raise UserError(
                f"The logs cover {len(windows):,} windows, and this life needs {needed:,}: "
                f"{pilot:,} of pilot, {season or 1:,} of season, and {_LATER_WINDOWS} for the "
                "visits and the refit. Lower --pilot or --windows, or give longer logs."
            )
        pilot_windows, *others = _stages(windows[:needed] if season else windows, pilot)
        instrument = _choose_instrument(copy, playback, pilot_windows)
        yield LifePlan(copy, playback, False, instrument, pilot_windows, *others)


def _stages(windows: list[int], pilot: int) -> tuple[list[int], list[int], list[int]]:
    """Split the windows into those of the pilot, those of the season, and the later ones."""
    return windows[:pilot], windows[pilot:-_LATER_WINDOWS], windows[-_LATER_WINDOWS:]


def _moved_back(schedule: Schedule, seconds: float) -> Schedule:
    """Return the schedule with a start that is at least this much earlier, by whole windows.

    If a day has a whole number of windows, the start moves by whole days.
    """
    period = schedule.period_seconds
    step = DAY_SECONDS if DAY_SECONDS % period == 0 else period
    shift = step * math.ceil(seconds / step)
    if shift > schedule.start_seconds:
        raise UserError(
            "This life would begin before 1970, which no board's clock can show; lower --pilot or "
            "--windows, or give --from."
        )
    return schedule.model_copy(update={"start": schedule.start - timedelta(seconds=shift)})


def _choose_instrument(deployment: Deployment, playback: Playback, pilot: list[int]) -> int:
    """Return a central sensor, of those with readings and a truth in nearly the most windows."""
    counts = (~np.isnan(playback.truths(pilot)) & playback.has_readings(pilot)).sum(axis=0)
    if not counts.any():
        raise UserError(
            f"No sensor has both readings and a --truth in the pilot, which is the logs' first "
            f"{len(pilot):,} windows; raise --pilot, or give --from."
        )
    return _most_central(deployment, np.flatnonzero(counts > 0.8 * counts.max()).tolist())


def _most_central(deployment: Deployment, sensors: Sequence[int]) -> int:
    """Return the one of these sensors that is nearest to the middle of all the sites."""
    positions = positions_of_sites(deployment)
    distances = np.linalg.norm(positions - positions.mean(axis=0), axis=1)
    return min(sensors, key=distances.__getitem__)
