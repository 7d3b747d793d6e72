"""Whether a pilot has enough data to be fitted, and what to say when it has little.

A function that takes a list `warnings` appends its warnings to that list.
"""

from collections.abc import Mapping

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit_codegen.calibration.rates import auc
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

# Below a _MIN count, a profile cannot be fitted. Below an _ENOUGH count, the user is warned.
_MIN_PER_STATE, _ENOUGH_PER_STATE = 10, 40  # sensor-windows
_MIN_WINDOWS, _ENOUGH_WINDOWS = 3, 10
_ENOUGH_SITES = 5
_MAX_MISSING_SHARE = 0.2  # of a window's readings; with more missing, every detector abstains
_MIN_USEFUL_AUC = 0.6


def is_too_gappy(windows: Windows) -> np.ndarray:
    """Return, for each row, whether it lacks too many readings for any detector to decide it."""
    return np.asarray(np.isnan(windows.readings).mean(axis=1) > _MAX_MISSING_SHARE)


def choose_threshold(requested: float | None, truths: Array, warnings: list[str]) -> float:
    """Return the field's threshold: the requested one, or else one near the truths' median.

    `truths` is flat, with no NaN. Raise UserError unless truths lie on both sides of the threshold.
    """
    distinct = np.unique(truths)
    if len(distinct) < 2:
        problem = "never changes" if len(truths) else "has no number in any window with readings"
        raise UserError(f"Too little data: the truth {problem}, so there is nothing to learn.")
    if len(distinct) == 2:
        warnings.append(
            "the truth has only two values, so the field's kernel is rough; a measured "
            "quantity would fit it better."
        )
    if requested is not None:
        if distinct[0] < requested <= distinct[-1]:
            return requested
        raise UserError(
            f"Too little data: the windows' truths run from {distinct[0]:g} to {distinct[-1]:g}, "
            f"all on one side of {requested:g}. Give another --threshold, or remove "
            "field.threshold from deployment.toml (an earlier fit may have put it there) for the "
            "median."
        )
    # Go midway between the two distinct truths beside the median. Then each state has some truths,
    # even if many truths are equal or the threshold is rounded.
    above_median = int(np.clip(np.searchsorted(distinct, np.median(truths)), 1, len(distinct) - 1))
    low, high = distinct[above_median - 1], distinct[above_median]
    # Keep enough decimals to show two significant digits of the gap between `low` and `high`.
    decimals = 1 - int(np.floor(np.log10(high - low)))
    return round(float(low + high) / 2, decimals)


def usable_profiles(
    windows_by_profile: Mapping[str, Windows], threshold: float, warnings: list[str]
) -> list[str]:
    """Return the profiles that have enough data to be fitted, and warn of those with little.

    Only the sensor-windows with a truth and with enough readings count. Raise UserError if no
    profile is usable, or if a profile's readings hardly change.
    """
    usable, descriptions, gappy_count = [], [], 0
    for profile, all_rows in windows_by_profile.items():
        has_truth, is_gappy = ~np.isnan(all_rows.truth), is_too_gappy(all_rows)
        gappy_count += int((has_truth & is_gappy).sum())
        rows = all_rows[has_truth & ~is_gappy]
        state_0_count, state_1_count = np.bincount(rows.truth >= threshold, minlength=2)
        rarer_count, window_count = min(state_0_count, state_1_count), len(set(rows.window))
        description = (
            f"profiles.{profile} has {state_0_count} sensor-windows below the threshold of "
            f"{threshold:g} and {state_1_count} above, in {window_count} windows"
        )
        descriptions.append(description)
        if rarer_count < _MIN_PER_STATE or window_count < _MIN_WINDOWS:
            warnings.append(
                f"too little data: {description}, so it borrows another's noise, and its error "
                "rates are simulated."
            )
            continue
        is_nearly_constant = np.ptp(np.nanquantile(rows.readings, [0.01, 0.99])) == 0
        if is_nearly_constant:
            raise UserError(
                f"profiles.{profile}: the reading hardly changes, so it does not separate the "
                "states."
            )
        usable.append(profile)
        if rarer_count < _ENOUGH_PER_STATE or window_count < _ENOUGH_WINDOWS:
            warnings.append(
                f"little data: {description}, so the model and its error rates are rough; log for "
                "longer if you can."
            )
    if not usable:
        raise _too_little_data(descriptions, gappy_count)
    return usable


def _too_little_data(descriptions: list[str], gappy_count: int) -> UserError:
    """Return the error for a pilot with no usable profile.

    `descriptions` say how much data each profile has. `gappy_count` is the number of sensor-windows
    that have a truth, but lack too many readings.
    """
    message = (
        f"Too little data: {'; '.join(descriptions)}. Fitting needs {_MIN_PER_STATE} on each side, "
        f"in {_MIN_WINDOWS} windows or more: log for longer, shorten window.period, or move the "
        "--threshold."
    )
    if gappy_count:
        message += (
            f" {gappy_count} more lack over a fifth of their readings; fewer --samples may suit "
            "the logs."
        )
    return UserError(message)


def few_sites_warning(count: int) -> list[str]:
    """Return a warning if `count` sites with truths are too few to fit a kernel, or else []."""
    if count >= _ENOUGH_SITES:
        return []
    warning = f"little data: with {count} logged sites, the field's kernel is mostly a guess."
    if count < 2:
        warning += " No station could be left out, so the map's errors are flattered."
    return [warning]


def no_separation_warning(
    profile: str, column: str | None, in_state_0: Array, in_state_1: Array
) -> list[str]:
    """Return a warning if the scores separate the two states no better than luck, or else [].

    `in_state_0` and `in_state_1` are the out-of-fold scores of the windows in each state. `column`
    is the name of the readings, if they have one.
    """
    # The standard error of the AUC when the scores are pure noise (from the Mann-Whitney U test).
    # By luck alone, the best of several detectors gets about 2.5 standard errors above one half.
    standard_error = np.sqrt((1 / len(in_state_0) + 1 / len(in_state_1)) / 12)
    lucky_auc = 0.5 + 2.5 * standard_error
    area = auc(in_state_0, in_state_1)
    if area >= max(lucky_auc, _MIN_USEFUL_AUC):
        return []
    reading = repr(column) if column else "the reading"
    return [
        f"profiles.{profile}: {reading} does not separate the states (AUC {area:.2f} on unseen "
        "windows, where chance gives 0.50), so its bits will say little; try another quantity, or "
        "longer windows."
    ]
