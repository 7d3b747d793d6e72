"""Cuts series of readings and truths into a pilot's data, in slots that suit them."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fieldbit.logs.series import Series, without_glitches
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import cut_by_profile, cut_truths, series_of_profile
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
    series: Mapping[int, Series],
    columns: Columns,
    summary: ReadSummary,
    config_path: Path,
) -> PilotData:
    """Drop the readings' glitches, choose each profile's slots, and cut the series into windows.

    Values that are not used are counted in `summary`. `config_path` is only named in errors.
    """
    schedule, sensor_profiles = inputs.config.window, inputs.sites.profiles
    series = without_glitches(series, columns.value or "value", summary)
    slots = {}
    for profile in inputs.profile_names:
        # A profile with no logs of its own takes its slots from the others' logs.
        examples = series_of_profile(series, sensor_profiles, profile) or series
        slots[profile] = _choose_slots(inputs, profile, examples, config_path)
    samplings = {profile: slots[profile].sampling for profile in slots}
    windows = cut_by_profile(series, sensor_profiles, samplings, schedule, summary)
    return PilotData(slots, windows, cut_truths(series, schedule), columns)


def _choose_slots(
    inputs: FitInputs, profile: str, series: Mapping[int, Series], config_path: Path
) -> Slots:
    """Return a profile's slots.

    The user's options come first, then the profile's settings. What neither gives is chosen to suit
    the series. `config_path` is only named in errors.
    """
    settings, options = inputs.profile_settings(profile), inputs.options
    kind = (
        options.kind or settings.kind or ("integral" if "integral" in profile.lower() else "point")
    )
    _, period, _, active_seconds_a_day = inputs.config.window.key
    if period >= DAY_SECONDS:
        active_seconds = period * active_seconds_a_day / DAY_SECONDS
    else:
        active_seconds = min(period, active_seconds_a_day)
    active_hours = active_seconds / _HOUR
    if settings.times:
        return Slots(_uneven_sampling(inputs, profile, kind, active_hours, config_path), per_day=0)

    # The window's length in days, or 0 if that is not a whole number.
    whole_days = 0 if period % DAY_SECONDS else period // DAY_SECONDS
    samples = (
        options.samples or settings.samples or _samples_for(active_seconds, whole_days, series)
    )
    # All profiles must measure time in one unit, so given durations count only if each has one.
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
    """Return the sampling of a profile that gives its own `times`, or raise UserError."""
    if inputs.options.samples:
        raise UserError(f"profiles.{profile} has its own times; remove them, or --samples.")
    settings = inputs.profile_settings(profile)
    duration = settings.duration or active_hours
    keys = {"kind": kind, "times": settings.times, "duration": duration, "noise_std": 0}
    sampling = validate(Sampling, keys, config_path, section=("profiles", profile))
    # An earlier fit with even slots saves a duration that is one slot short of the active hours.
    # If the user then adds `times`, that duration is probably not what they mean.
    if active_hours / 2 <= duration < active_hours:
        message = (
            f"profiles.{profile}: times are shares of duration = {duration:g}, and a window has "
            f"{active_hours:g} active hours; if they are meant as hours, remove duration."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return sampling


def _samples_for(active_seconds: float, whole_days: int, series: Mapping[int, Series]) -> int:
    """Return the number of slots in a window: one for each logged value, or for every few.

    `whole_days` is the window's length in days, or 0 if that is no whole number.
    """
    step = float(np.median([logged.step for logged in series.values()]))
    # Round down, but allow for a step that was measured as slightly too long.
    values_per_window = int(active_seconds / step + 0.25)
    if values_per_window < 2:
        raise UserError(
            f"The logs have a value every {step:g} s, which is fewer than two in a window; "
            "lengthen window.period in deployment.toml."
        )
    if values_per_window <= _MAX_SAMPLES:
        return values_per_window
    # Try counts from the largest down, each of which gives every day the same number of slots.
    # Prefer a count that also gives every slot the same number of logged values.
    multiple = whole_days if 0 < whole_days <= _MAX_SAMPLES // 2 else 1
    counts = range(_MAX_SAMPLES // multiple * multiple, _MAX_SAMPLES // 4, -multiple)
    return next((count for count in counts if values_per_window % count == 0), counts[0])
