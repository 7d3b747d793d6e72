"""Warnings that logs do not suit the model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import Deployment
from fieldbit.logs.series import LogQuery
from fieldbit.logs.windows import Windows
from fieldbit.pilot.skill import Skill
from fieldbit.tabular.headers import matching
from fieldbit_codegen.config.profile import Measured
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array, round_significant

# The share of windows that may lie outside the usual range, which held 98% of the pilot's windows.
_MAX_UNUSUAL_SHARE = 0.1
_MIN_UNUSUAL_WINDOWS = 3
_MAX_EXCESS_ERROR = 0.08  # the actual share of wrong states, less the share that the map expects
_MIN_SCORED_WINDOWS = 10
_MAX_NAMED_SENSORS = 8


def replay_warnings(
    deployment: Deployment,
    query: LogQuery,
    windows: Mapping[str, Windows],
    rows: pd.DataFrame,
    skill: Skill | None,
) -> list[str]:
    """Return a warning for each reason to distrust a replay.

    `windows` has the logged windows of each profile, and `rows` is `Replay.rows`.
    """
    config = deployment.config
    abstained = rows["bit"].isna().to_numpy()
    warnings = mostly_undecided(deployment.sites.ids, rows["sensor"].to_numpy(), abstained)
    # Compare the names of the columns that the model was fitted to with those that are replayed.
    for fitted, asked in ((config.columns.value, query.value), (config.columns.truth, query.truth)):
        if fitted and asked and not (matching([fitted], asked) or matching([asked], fitted)):
            warnings.append(
                f"the model is for {fitted!r}; is {asked!r} the same quantity and unit?"
            )
    for profile, logged in windows.items():
        warnings += _outside_the_pilot(profile, config.profiles[profile].measured, logged.readings)
    if skill:
        scored_windows = rows["window"][rows["truth"].notna()].unique()
        warnings += _score_warnings(config, scored_windows, skill)
    return warnings


def _score_warnings(config: Config, windows: np.ndarray, skill: Skill) -> list[str]:
    """Warn if the scored windows were in the pilot or are few, or if the map was too sure.

    `windows` has the numbers of the scored windows.
    """
    warnings = []
    spans = [profile.measured.span for profile in config.profiles.values() if profile.measured]
    # A span is the pilot's first and last window, and all profiles have the same span.
    empty_span = (0, -1)
    first, last = next(filter(None, spans), empty_span)
    share_in_pilot = np.mean((windows >= first) & (windows <= last))
    if share_in_pilot:
        pilot_end = config.window.time_text(config.window.window_start(last + 1))
        warnings.append(
            f"{share_in_pilot:.0%} of the scored windows lie within the pilot, which flatters "
            f"every score; for later ones alone, add --from {pilot_end}."
        )
    boards = skill.methods["boards"]
    if len(windows) < _MIN_SCORED_WINDOWS:
        warnings.append(
            f"stations share a window's weather, so the scores and the advice need "
            f"{_MIN_SCORED_WINDOWS} windows or more, and these logs have {len(windows)}."
        )
    elif boards.wrong > boards.stated + _MAX_EXCESS_ERROR:
        warnings.append(
            f"the map expects {boards.stated:.0%} of its states to be wrong, and here "
            f"{boards.wrong:.0%} are; fit again, with these logs too."
        )
    return warnings


def mostly_undecided(ids: Sequence[str], sensor: np.ndarray, abstained: np.ndarray) -> list[str]:
    """Return a warning that names the sensors whose windows mostly give no bit, if there are any.

    `sensor` and `abstained` have an entry for each sensor-window: the sensor's position in `ids`,
    and whether the board abstained.
    """
    abstention_counts, window_counts = np.bincount(sensor, abstained), np.bincount(sensor)
    sensors = np.flatnonzero(2 * abstention_counts > window_counts)
    if not len(sensors):
        return []
    names = ", ".join(repr(ids[position]) for position in sensors[:_MAX_NAMED_SENSORS])
    if len(sensors) > _MAX_NAMED_SENSORS:
        names += f" and {len(sensors) - _MAX_NAMED_SENSORS:,} more"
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


def _outside_the_pilot(profile: str, measured: Measured | None, readings: Array) -> list[str]:
    """Return a warning if many windows' mean readings lie outside the pilot's usual range.

    `measured` is what the fit recorded for the profile, and `readings` is (windows, slots).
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
