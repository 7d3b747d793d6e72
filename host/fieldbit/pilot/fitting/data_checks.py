"""Whether a pilot has enough to be fitted, and what to say when it has little."""

from collections.abc import Mapping

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit_codegen.calibration.rates import auc
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

FEWEST, FEW = 10, 40  # sensor-windows of the rarer state
FEWEST_WINDOWS, FEW_WINDOWS = 3, 10
_MOST_GAPS = 0.2  # of a window's readings; no test takes more


def too_gappy(windows: Windows) -> np.ndarray:
    return np.asarray(np.isnan(windows.readings).mean(axis=1) > _MOST_GAPS)


def settle_threshold(given: float | None, truths: Array, warnings: list[str]) -> float:
    levels = np.unique(truths)
    if len(levels) < 2:
        problem = "never changes" if len(truths) else "has no number in any window with readings"
        raise UserError(
            f"Too little data: the --truth column {problem}, so there is nothing to learn."
        )
    if len(levels) == 2:
        warnings.append(
            "the truth has only two values, so the field's kernel is rough; a measured "
            "quantity would fit it better."
        )
    if given is not None and not levels[0] < given <= levels[-1]:
        raise UserError(
            f"Too little data: the windows' truths run from {levels[0]:g} to {levels[-1]:g}, all "
            f"on one side of {given:g}. Give another --threshold, or remove field.threshold from "
            "deployment.toml (an earlier fit may have put it there) for the median."
        )
    if given is not None:
        return given
    # Midway between two truths, so that neither ties nor rounding can empty a state.
    above = int(np.clip(np.searchsorted(levels, np.median(truths)), 1, len(levels) - 1))
    low, high = levels[above - 1 : above + 1]
    return round(float(low + high) / 2, 1 - int(np.floor(np.log10(high - low))))


def usable_profiles(
    logged: Mapping[str, Windows], threshold: float, warnings: list[str]
) -> list[str]:
    """Those that have enough data to be fitted and measured."""
    usable, counts, gappy = [], [], 0
    for name, everything in logged.items():
        known, short = ~np.isnan(everything.truth), too_gappy(everything)
        own, gappy = everything[known & ~short], gappy + int((known & short).sum())
        below, above = np.bincount(own.truth >= threshold, minlength=2)
        rarer, windows = min(below, above), len(set(own.window))
        has = (
            f"profiles.{name} has {below} sensor-windows below the threshold of {threshold:g} and "
            f"{above} above, in {windows} windows"
        )
        counts.append(has)
        if rarer < FEWEST or windows < FEWEST_WINDOWS:
            warnings.append(
                f"too little data: {has}, so it borrows another's noise, and its error rates "
                "are simulated."
            )
            continue
        if np.ptp(np.nanquantile(own.readings, [0.01, 0.99])) == 0:
            raise UserError(
                f"profiles.{name}: the --value column hardly changes, so it does not separate "
                "the states."
            )
        usable.append(name)
        if rarer < FEW or windows < FEW_WINDOWS:
            warnings.append(
                f"little data: {has}, so the model and its error rates are rough; log for "
                "longer if you can."
            )
    if not usable:
        raise _too_little(counts, gappy)
    return usable


def _too_little(counts: list[str], gappy: int) -> UserError:
    message = (
        f"Too little data: {'; '.join(counts)}. Fitting needs {FEWEST} on each side, in "
        f"{FEWEST_WINDOWS} windows or more: log for longer, shorten window.period, or move the "
        "--threshold."
    )
    if gappy:
        message += (
            f" {gappy} more lack over a fifth of their readings; fewer --samples may suit the logs."
        )
    return UserError(message)


def few_stations(count: int) -> list[str]:
    if count >= 5:
        return []
    untried = (
        " No station could be left out, so the map's errors are flattered." if count < 2 else ""
    )
    return [
        f"little data: with {count} logged sites, the field's kernel is mostly a guess.{untried}"
    ]


def no_separation(profile: str, column: str, under0: Array, under1: Array) -> list[str]:
    """A warning if these out-of-fold scores of each state are no better than luck."""
    # The best of several tries on pure noise scores about this much.
    luck = 0.5 + 2.5 * np.sqrt((1 / len(under0) + 1 / len(under1)) / 12)
    area = auc(under0, under1)
    if area >= max(luck, 0.6):
        return []
    return [
        f"profiles.{profile}: {column!r} does not separate the states (AUC {area:.2f} on unseen "
        "windows, where chance gives 0.50), so its bits will say little; try another column, or "
        "longer windows."
    ]
