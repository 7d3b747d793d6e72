"""Chooses each profile's slots, and cuts the logged series into a pilot's windows.

A `series_by_sensor` is keyed by the sensor's position in `sensors.csv`. A `Slots` is a profile's
sampling with `per_day`, the number of slots in a day. `per_day` is 0 if the slots do not fall at
the same times each day.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fieldbit.logs.measurements import TimedTruths
from fieldbit.logs.series import Series, without_glitches
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import cut_by_profile, series_of_profile
from fieldbit.pilot.fitting.inputs import FitInputs, PilotData, Slots
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.config.toml import validate
from fieldbit_codegen.model.base import round_significant
from fieldbit_codegen.model.signal import Sampling

_MAX_SAMPLES = 240  # slots in a window, when their number is chosen from the logs
_HOUR = 3600  # seconds; a fitted model measures time in hours, unless the user chose a duration


def pilot_from_series(
    inputs: FitInputs,
    series_by_sensor: Mapping[int, Series],
    columns: Columns,
    summary: ReadSummary,
    config_path: Path,
) -> PilotData:
    """Drop the readings' glitches, choose each profile's slots, and cut the series into windows.

    Values that are not used are counted in `summary`. `config_path` is only named in errors.
    """
    schedule, sensor_profiles = inputs.config.window, inputs.sites.profiles
    series_by_sensor = without_glitches(series_by_sensor, columns.value, summary)
    slots = {}
    for profile in inputs.profile_names:
        # If none of a profile's sensors was logged, choose its slots from all the series.
        profile_series = (
            series_of_profile(series_by_sensor, sensor_profiles, profile) or series_by_sensor
        )
        slots[profile] = _choose_slots(inputs, profile, profile_series, config_path)
    samplings = {profile: slots[profile].sampling for profile in slots}
    windows = cut_by_profile(series_by_sensor, sensor_profiles, samplings, schedule, summary)
    timed = TimedTruths(series_by_sensor, inputs.sites.xy, schedule, windows, samplings)
    return PilotData(slots, windows, timed.rows, columns, timed)


def _choose_slots(
    inputs: FitInputs, profile: str, series_by_sensor: Mapping[int, Series], config_path: Path
) -> Slots:
    """Return a profile's slots.

    The command's options come first, then the profile's settings in `deployment.toml`. Anything
    that is still unset is chosen from the logged series. `config_path` is only named in errors.
    """
    settings, options = inputs.profile_settings(profile), inputs.options
    kind = options.kind or settings.kind_for(profile)
    period = inputs.config.window.period_seconds
    active_seconds = inputs.config.window.active_seconds_a_window
    active_hours = active_seconds / _HOUR
    if settings.times:  # the user listed the time of each reading
        return Slots(_uneven_sampling(inputs, profile, kind, active_hours, config_path), per_day=0)

    # The window's length in days, or 0 if that is not a whole number.
    whole_days = 0 if period % DAY_SECONDS else period // DAY_SECONDS
    samples = (
        options.samples
        or settings.samples
        or _samples_for(active_seconds, whole_days, series_by_sensor)
    )
    # `duration` is a window's length in the signal's unit of time, and all profiles must use the
    # same unit. So the user's durations are kept only if every profile has one. Otherwise the unit
    # is the hour.
    all_have_durations = all(other.duration for other in inputs.config.profile_settings.values())
    if settings.duration and all_have_durations:
        duration = settings.duration
    elif kind == "point":  # the duration ends at the last reading, one slot before the end
        duration = active_hours * (1 - 1 / samples)
    else:
        duration = active_hours
    sampling = Sampling.model_validate(
        {
            "kind": kind,
            "samples": samples,
            "duration": round_significant(duration, digits=6),
            "noise_std": 0,  # the noise is fitted later
        }
    )
    repeats_daily = whole_days and samples % whole_days == 0
    per_day = samples // whole_days if repeats_daily else 0
    return Slots(sampling, per_day)


def _uneven_sampling(
    inputs: FitInputs, profile: str, kind: str, active_hours: float, config_path: Path
) -> Sampling:
    """Return the sampling of a profile that gives its own `times`, or raise UserError.

    `times` says when each reading is taken, on a scale where the window's active time runs from 0
    to `duration`. By default `duration` is `active_hours`, so that `times` are in hours.
    """
    if inputs.options.samples:
        raise UserError(f"profiles.{profile} has its own times; remove them, or --samples.")
    settings = inputs.profile_settings(profile)
    duration = settings.duration or active_hours
    keys = {"kind": kind, "times": settings.times, "duration": duration, "noise_std": 0}
    sampling = validate(Sampling, keys, config_path, section=("profiles", profile))
    # An earlier fit with even slots may have saved a duration such as 23 for 24 active hours. If
    # the user then adds `times` in hours, that duration would stretch them.
    if active_hours / 2 <= duration < active_hours:
        message = (
            f"profiles.{profile}: times are shares of duration = {duration:g}, and a window has "
            f"{active_hours:g} active hours; if they are meant as hours, remove duration."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return sampling


def _samples_for(
    active_seconds: float, whole_days: int, series_by_sensor: Mapping[int, Series]
) -> int:
    """Return the number of slots in a window.

    There is one slot for each logged value, unless that would be more than _MAX_SAMPLES.
    `whole_days` is the window's length in days, or 0 if that is not a whole number.
    """
    steps = np.array([series.step for series in series_by_sensor.values()])
    # A sensor with only visits has no readings, and so an infinite step.
    log_interval = (
        float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else np.inf
    )
    # Round down, but let 23.8 count as 24, since the interval may be measured as slightly too long.
    values_per_window = int(active_seconds / log_interval + 0.25)
    if values_per_window < 2:
        raise UserError(
            f"The logs have a value every {log_interval:g} s, which is fewer than two in a "
            "window; lengthen window.period in deployment.toml."
        )
    if values_per_window <= _MAX_SAMPLES:
        return values_per_window
    # The count should be a multiple of the days, so that every day has the same number of slots.
    multiple = whole_days if 0 < whole_days <= _MAX_SAMPLES // 2 else 1
    largest_count = _MAX_SAMPLES // multiple * multiple
    counts = range(largest_count, _MAX_SAMPLES // 4, -multiple)
    # Prefer the largest count that gives every slot the same number of logged values. For example,
    # 1,000 values in a day become 200 slots of 5 values.
    return next((count for count in counts if values_per_window % count == 0), counts[0])
