"""Warnings that logs do not suit the model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.series import LogQuery
from fieldbit.logs.windows import Windows
from fieldbit.pilot.skill import Skill
from fieldbit.tabular.headers import matching
from fieldbit_codegen.common.wording import some_of
from fieldbit_codegen.config.profile import Measured
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array, round_significant

# The share of windows that may lie outside the usual range, which held 98% of the pilot's windows.
_MAX_UNUSUAL_SHARE = 0.1
_MIN_UNUSUAL_WINDOWS = 3
_MAX_EXCESS_ERROR = 0.08  # the actual share of wrong states, minus the share that the map expects
_MIN_SCORED_WINDOWS = 10
_MAX_NAMED_SENSORS = 8


def replay_warnings(
    deployment: Deployment,
    query: LogQuery,
    windows_by_profile: Mapping[str, Windows],
    rows: pd.DataFrame,
    skill: Skill | None,
) -> list[str]:
    """Return a warning for each reason to distrust a replay.

    `rows` has a row for each sensor and window that was replayed. Its `bit` is NaN where the board
    abstained, and its `truth` is NaN where unknown. `skill` is None if no site was scored.
    """
    config = deployment.config
    abstained = rows["bit"].isna().to_numpy()
    warnings = mostly_undecided(deployment.sites.ids, rows["sensor"].to_numpy(), abstained)
    # Warn if a replayed column has another name than the column that the model was fitted to.
    # `matching` accepts "air_temp_degC" for "Air Temp" but not the reverse, so try both orders.
    for fitted, asked in ((config.columns.value, query.value), (config.columns.truth, query.truth)):
        if fitted and asked and not (matching([fitted], asked) or matching([asked], fitted)):
            warnings.append(
                f"the model is for {fitted!r}; is {asked!r} the same quantity and unit?"
            )
    for profile, logged in windows_by_profile.items():
        warnings += _unusual_readings_warning(
            profile, config.profiles[profile].measured, logged.readings
        )
    if skill:
        scored_windows = rows["window"][rows["truth"].notna()].unique()
        warnings += _skill_warnings(config, scored_windows, skill)
    return warnings


def _skill_warnings(config: Config, scored_windows: np.ndarray, skill: Skill) -> list[str]:
    """Warn if the scored windows were in the pilot or are few, or if the map was too sure.

    `scored_windows` has the numbers of the windows in which the map was compared with a truth.
    """
    warnings = []
    # A fit records the pilot's (first window, last window) as `span`, the same in each profile.
    spans = [profile.measured.span for profile in config.profiles.values() if profile.measured]
    empty_span = (0, -1)
    first, last = next(filter(None, spans), empty_span)
    share_in_pilot = np.mean((scored_windows >= first) & (scored_windows <= last))
    if share_in_pilot:
        pilot_end = config.window.time_text(config.window.window_start(last + 1))
        warnings.append(
            f"{share_in_pilot:.0%} of the scored windows lie within the pilot, which flatters "
            f"every score; for later ones alone, add --from {pilot_end}."
        )
    board_errors = skill.methods["boards"]  # the actual and the expected share of wrong states
    if len(scored_windows) < _MIN_SCORED_WINDOWS:
        warnings.append(
            f"stations share a window's weather, so the scores and the advice need "
            f"{_MIN_SCORED_WINDOWS} windows or more, and these logs have {len(scored_windows)}."
        )
    elif board_errors.wrong > board_errors.stated + _MAX_EXCESS_ERROR:
        warnings.append(
            f"the map expects {board_errors.stated:.0%} of its states to be wrong, and here "
            f"{board_errors.wrong:.0%} are; fit again, with these logs too."
        )
    return warnings


def mostly_undecided(ids: Sequence[str], sensor: np.ndarray, abstained: np.ndarray) -> list[str]:
    """Return a warning that names the sensors whose windows mostly give no bit, if there are any.

    `sensor` and `abstained` have an entry for each sensor-window: the sensor's position in `ids`,
    and whether the board abstained.
    """
    abstention_counts, window_counts = np.bincount(sensor, abstained), np.bincount(sensor)
    undecided_sensors = np.flatnonzero(2 * abstention_counts > window_counts)  # over half
    if not len(undecided_sensors):
        return []
    names = some_of(
        [repr(ids[sensor]) for sensor in undecided_sensors.tolist()], _MAX_NAMED_SENSORS
    )
    return [
        f"most windows of {names} have too few usable readings; do their logs have a value for "
        "each slot, in the right unit?"
    ]


def usual_range(readings: Array) -> tuple[float, float]:
    """Return the range that holds the mean readings of all but 2% of the windows.

    `readings` is (windows, slots).
    """
    low, high = np.quantile(np.nanmean(readings, axis=1), [0.01, 0.99])
    return round_significant(low, digits=7), round_significant(high, digits=7)


def _unusual_readings_warning(
    profile: str, measured: Measured | None, readings: Array
) -> list[str]:
    """Return a warning if many windows' mean readings lie outside the pilot's usual range.

    `measured` is what the fit recorded for the profile. Its `usual` is the range that held 98% of
    the pilot's mean readings. `readings` is (windows, slots).
    """
    if not (measured and measured.usual and len(readings)):
        return []
    low, high = measured.usual
    means = np.nanmean(readings, axis=1)
    is_outside = (means < low) | (means > high)
    if is_outside.mean() <= _MAX_UNUSUAL_SHARE or is_outside.sum() < _MIN_UNUSUAL_WINDOWS:
        return []
    return [
        f"profiles.{profile}: in {is_outside.mean():.0%} of windows the mean reading lies outside "
        f"the pilot's range, {low:g} to {high:g}, as in another season; the map may be surer than "
        "it should be, so fit again with logs like these."
    ]
