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
_MIN_TRUTHS = 5  # sensor-windows with readings and a truth, for the learned detector
_MIN_PER_STATE, _MIN_WINDOWS = 10, 3  # for a parametric detector
_ENOUGH_WINDOWS = 10
_ENOUGH_SITES = 5
_MAX_MISSING_SHARE = 0.2  # of a window's readings; with more missing, every detector abstains
_MIN_USEFUL_AUC = 0.6
_WHAT_TO_MEASURE = (
    f"Fitting needs {_MIN_TRUTHS} true values in windows for which the site's board has readings: "
    f"leave an instrument beside a board for {_MIN_TRUTHS} windows or more, or take a spot reading "
    f"at {_MIN_TRUTHS} sites."
)


def is_too_gappy(windows: Windows) -> np.ndarray:
    """Return, for each row, whether it lacks too many readings for any detector to decide it."""
    return np.asarray(np.isnan(windows.readings).mean(axis=1) > _MAX_MISSING_SHARE)


def choose_threshold(requested: float | None, truths: Array, warnings: list[str]) -> float:
    """Return the field's threshold: the requested one, or else one near the truths' median.

    `truths` is flat, with no NaN. Raise UserError if they are all the same.
    """
    distinct = np.unique(truths)
    if not len(distinct):
        raise UserError(
            "Too little data: the truth has no number in any window with readings, so there is "
            f"nothing to learn. {_WHAT_TO_MEASURE}"
        )
    if len(distinct) == 1:
        raise UserError(
            f"Too little data: the truth never changes from {distinct[0]:g}, so there is nothing "
            "to learn. Go on measuring until it has changed, or visit a site where it differs."
        )
    if len(distinct) == 2:
        warnings.append(
            "the truth has only two values, so the field's kernel is rough; a measured "
            "quantity would fit it better."
        )
    if requested is not None:
        if not distinct[0] < requested <= distinct[-1]:
            warnings.append(
                f"the true values run from {distinct[0]:g} to {distinct[-1]:g}, all on one side of "
                f"the threshold of {requested:g}. The map has to guess what a crossing looks like. "
                "Check the threshold's unit. When you expect a crossing, visit the sites, and fit "
                "again."
            )
        return requested
    # Go midway between the two distinct truths beside the median. Then each state has some truths,
    # even if many truths are equal or the threshold is rounded.
    above_median = int(np.clip(np.searchsorted(distinct, np.median(truths)), 1, len(distinct) - 1))
    low, high = distinct[above_median - 1], distinct[above_median]
    # Keep enough decimals to show two significant digits of the gap between `low` and `high`.
    decimals = 1 - int(np.floor(np.log10(high - low)))
    return round(float(low + high) / 2, decimals)


def shows_both_states(rows: Windows, threshold: float) -> bool:
    """Return whether the rows have enough truths in each state for a parametric detector."""
    rows = rows[~np.isnan(rows.truth)]
    rarer_count = np.bincount(rows.truth >= threshold, minlength=2).min()
    return bool(rarer_count >= _MIN_PER_STATE and len(set(rows.window)) >= _MIN_WINDOWS)


def usable_profiles(
    windows_by_profile: Mapping[str, Windows],
    threshold: float,
    needs_signal: bool,
    warnings: list[str],
) -> list[str]:
    """Return the profiles that have enough data to be fitted, and warn of those with little.

    Only the sensor-windows with a truth and with enough readings count. A detector that
    `needs_signal` also needs both states. Raise UserError if no profile is usable, or if a
    profile's readings hardly change.
    """
    usable, descriptions, gappy_count = [], [], 0
    for profile, all_rows in windows_by_profile.items():
        has_truth, is_gappy = ~np.isnan(all_rows.truth), is_too_gappy(all_rows)
        gappy_count += int((has_truth & is_gappy).sum())
        rows = all_rows[has_truth & ~is_gappy]
        state_0_count, state_1_count = np.bincount(rows.truth >= threshold, minlength=2)
        window_count = len(set(rows.window))
        description = (
            f"profiles.{profile} has {state_0_count} sensor-windows below the threshold of "
            f"{threshold:g} and {state_1_count} above, in {window_count} windows"
        )
        descriptions.append(description)
        if len(rows.truth) < _MIN_TRUTHS or (
            needs_signal and not shows_both_states(rows, threshold)
        ):
            warnings.append(
                f"too little data: {description}, so it borrows another's noise, and its error "
                "rates are simulated."
            )
            continue
        is_nearly_constant = np.ptp(np.nanquantile(rows.readings, [0.01, 0.99])) == 0
        if is_nearly_constant:
            raise UserError(
                f"profiles.{profile}: the reading hardly changes, so it does not separate the "
                "states. Check the probes, or record for longer."
            )
        usable.append(profile)
        if window_count < _ENOUGH_WINDOWS:
            warnings.append(
                f"little data: {description}, so the model is rough; measure in more windows if "
                "you can."
            )
    if not usable:
        raise _too_little_data(descriptions, gappy_count, needs_signal)
    return usable


def _too_little_data(descriptions: list[str], gappy_count: int, needs_signal: bool) -> UserError:
    """Return the error for a pilot with no usable profile.

    `descriptions` say how much data each profile has. `gappy_count` is the number of sensor-windows
    that have a truth, but lack too many readings.
    """
    remedy = _WHAT_TO_MEASURE
    if needs_signal:
        remedy = (
            f"That --test needs {_MIN_PER_STATE} on each side, in {_MIN_WINDOWS} windows or more. "
            "Leave the option out, or log for longer."
        )
    message = f"Too little data: {'; '.join(descriptions)}. {remedy}"
    if gappy_count:
        message += (
            f" {gappy_count} more lack over a fifth of their readings; fewer --samples may suit "
            "the logs."
        )
    return UserError(message)


def nothing_to_borrow(profiles: list[str], obstacle: str) -> UserError:
    """Return the error for profiles with too little data, when no other has a signal to lend."""
    names = " and ".join(f"profiles.{profile}" for profile in profiles)
    return UserError(
        f"Too little data for {names}, and no other profile can stand in ({obstacle}). Visit sites "
        f"of that profile {_MIN_TRUTHS} times in all while their boards record, or give those "
        "sensors another profile in sensors.csv."
    )


def few_sites_warning(count: int) -> list[str]:
    """Return a warning if `count` sites with truths are too few to show how sites differ."""
    if count >= _ENOUGH_SITES:
        return []
    sites = "one site" if count == 1 else f"{count} sites"
    return [
        f"little data: the truth was measured at only {sites}, so how sites differ is mostly a "
        "guess. Take a spot reading at each site."
    ]


def no_separation_warning(
    profile: str, column: str | None, in_state_0: Array, in_state_1: Array
) -> list[str]:
    """Return a warning if the scores separate the two states no better than luck, or else [].

    `in_state_0` and `in_state_1` are the out-of-fold scores of the windows in each state. `column`
    is the name of the readings, if they have one.
    """
    if min(len(in_state_0), len(in_state_1)) < _MIN_PER_STATE:
        return []  # too few windows of one state to tell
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
