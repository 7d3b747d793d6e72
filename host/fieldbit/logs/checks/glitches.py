"""Finds a logger's glitches, such as the 85 °C of a DS18B20 or a mark of 999.9."""

from collections.abc import Sequence

import numpy as np

from fieldbit_codegen.model.base import Array

_GAP = 1.5  # times the range of all the other values
_FEWEST_LEVELS = 20  # with fewer distinct values, as in counts, a wide gap means nothing


def find_glitches(series: Sequence[Array], threshold: float | None = None) -> list[np.ndarray]:
    """Which values of each series, in time order, are cut off from all others by a wide gap.

    A long tail has no such gap. Nor is it a glitch if it moves on through other such values, or
    if the `threshold` of the state lies in the gap: that is the very event to be mapped.
    """
    everything = np.concatenate([np.empty(0), *series])
    everything = everything[~np.isnan(everything)]
    if not len(everything):
        return [np.zeros(len(values), bool) for values in series]
    low, high = -_highest(-everything), _highest(everything)
    if threshold is not None:
        low, high = (-np.inf if threshold <= low else low), (np.inf if threshold > high else high)
    return [_isolated(values, (values < low) | (values > high)) for values in series]


def _highest(values: Array) -> float:
    """The last value before the first wide gap."""
    bottom, top = np.quantile(values, [0.05, 0.95], method="lower")
    levels = np.unique(values[values >= bottom])
    wide = (np.diff(levels) > _GAP * (levels[:-1] - bottom)) & (levels[:-1] >= top)
    wide[:_FEWEST_LEVELS] = False
    return float(levels[wide.argmax()] if wide.any() else levels[-1])


def _isolated(values: Array, far: np.ndarray) -> np.ndarray:
    run = np.cumsum(~far)  # far values that follow one another have the same number
    moves = far[1:] & far[:-1] & (np.diff(values) != 0)
    # Two different glitches may meet by chance. A real event goes on for longer.
    return far & (np.bincount(run[1:], moves, len(values) + 1)[run] < 2)
