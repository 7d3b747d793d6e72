"""NLRT's summary statistics of a window: the function S in the paper's Algorithm 2."""

from collections.abc import Sequence

import numpy as np

from fieldbit_codegen.model.base import Array

# The power of the reading's unit that a summary carries. The others are pure numbers.
UNIT_POWER: dict[int | str, int] = {"mean": 1, "mode": 1, "variance": 2}


def summarise(x: Array, summaries: Sequence[int | str]) -> Array:
    """Return the summaries of each window in x, with shape (windows, summaries).

    Each of `summaries` is an integer, for the autocorrelation at that lag, or else "mean",
    "variance", "mode", "skewness" or "kurtosis".
    """
    samples = x.shape[1]
    mean = x.mean(axis=1)
    deviations = x - mean[:, None]
    sum_of_squares = (deviations * deviations).sum(axis=1)
    # `normaliser` is 1 / sum_of_squares, or 0 for a window that is flat but for rounding errors. So
    # a flat window's autocorrelation, skewness and kurtosis are 0.
    is_varying = sum_of_squares > 1e-11 * samples * mean * mean
    normaliser = np.divide(1, sum_of_squares, out=np.zeros_like(sum_of_squares), where=is_varying)
    columns = []
    for summary in summaries:
        if isinstance(summary, int):
            lagged_products = deviations[:, :-summary] * deviations[:, summary:]
            columns.append(lagged_products.sum(axis=1) * normaliser)
        elif summary == "mean":
            columns.append(mean)
        elif summary == "variance":
            columns.append(sum_of_squares / samples)
        elif summary == "mode":
            columns.append(_mode(x))
        else:
            power = {"skewness": 3, "kurtosis": 4}[summary]
            standardised = deviations * np.sqrt(samples * normaliser)[:, None]
            columns.append((standardised**power).mean(axis=1))
    return np.stack(columns, axis=1)


def _mode(x: Array) -> Array:
    """Return the middle of the shortest interval that holds half of each row's values."""
    ordered = np.sort(x, axis=1)
    half = x.shape[1] // 2
    # Each candidate interval runs from one sorted value to the value `half` places later.
    low, high = ordered[:, :-half], ordered[:, half:]
    shortest = (high - low).argmin(axis=1)
    return (low + high)[np.arange(len(x)), shortest] / 2
