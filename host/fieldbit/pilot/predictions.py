"""The methods of making a map, and each one's predictions of the state.

A **method** is one way to get the chance of state 1 at a site in a window. It uses any of three
sources: the boards' bits, an instrument's references, and visits. With none of them, it is the
pilot's average map. Guessing is a method too, but needs no map.

A table of **predictions** has a row for each site and window whose truth is known. It has the
columns `site`, `window` and the true `state`, and a column of chances for each method that was
tried.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from fieldbit.fusion.memory import Memory
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import MAX_EXACT_CHANNELS, probabilities
from fieldbit.fusion.solving import Kriging, ReducedSystem, precision_matrix
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import Rounds

_MIN_RISK_SHARE = 1e-12  # of the variance, so that rounding cannot make a risk negative


class Sources(NamedTuple):
    """What a method's map is made from."""

    boards: bool
    instrument: bool
    visits: bool


# The names are keys of `replay --json`, and must not change.
METHODS = {
    "average": Sources(boards=False, instrument=False, visits=False),
    "boards": Sources(boards=True, instrument=False, visits=False),
    "reference": Sources(boards=False, instrument=True, visits=False),
    "visits": Sources(boards=False, instrument=False, visits=True),
    "both": Sources(boards=True, instrument=True, visits=False),
    "boards_visits": Sources(boards=True, instrument=False, visits=True),
    "reference_visits": Sources(boards=False, instrument=True, visits=True),
    "all": Sources(boards=True, instrument=True, visits=True),
}
INSTRUMENT_METHODS = [method for method, sources in METHODS.items() if sources.instrument]


def predict_states(
    observations: Observations, points: Array, truths: Array, rounds: Rounds | None = None
) -> pd.DataFrame:
    """Return the predictions of each method that the observations allow.

    `points` is (points, 2), and `truths` is (windows, points). The result's `window` and `site` are
    indices into `truths`. The methods with visits are tried if the observations have their
    windows' numbers, and a visit counts in one of those: from `rounds`, or one that the fit saw.
    """
    window, site = np.nonzero(~np.isnan(truths))
    state = truths[window, site] >= observations.channels.field.threshold
    columns: dict[str, np.ndarray] = {"window": window, "site": site, "state": state}
    is_reference = observations.channels.is_reference
    has_visits = _has_visits(observations, rounds)
    maps = _MapsWithoutVisits(observations, points)
    for method, sources in METHODS.items():
        if (sources.instrument and not is_reference.any()) or (sources.visits and not has_visits):
            continue
        is_used = np.where(is_reference, sources.instrument, sources.boards)
        if sources.visits:
            chances = probabilities(observations.select(is_used), points, rounds)
        else:
            chances = maps.chances(is_used)
        columns[method] = chances[window, site]
    return pd.DataFrame(columns)


def _has_visits(observations: Observations, rounds: Rounds | None) -> bool:
    """Return whether any visit counts in the observations' windows."""
    if observations.window is None:
        return False
    memory = Memory.of(observations.channels, rounds)
    return bool(memory and memory.first_window <= np.max(observations.window))


class _MapsWithoutVisits:
    """S-BLUE at a few points in many windows, from any subset of the observations' channels.

    The subsets share one covariance matrix, and windows in which the same channels report share
    one matrix product.
    """

    def __init__(self, observations: Observations, points: Array) -> None:
        channels = observations.channels
        self._observations, self._points = Observations(channels, observations.values), points
        self._targets = channels.field.truth_at(points)
        self._is_exact = len(channels) <= MAX_EXACT_CHANNELS
        if self._is_exact:
            self._covariance, self._cross = channels.covariance(), channels.cross(self._targets)
            self._residuals = _residuals(observations)

    def chances(self, is_used: np.ndarray) -> Array:
        """Return the chance of state 1, (windows, points), from the channels in a mask."""
        observations, targets = self._observations, self._targets
        departure, explained = np.zeros((2, len(observations.values), len(self._points)))
        if is_used.any():
            if not self._is_exact:
                return probabilities(observations.select(is_used), self._points)
            precision = precision_matrix(self._covariance[np.ix_(is_used, is_used)])
            kriging = Kriging.solve(precision, self._cross[is_used])
            residuals = self._residuals[:, is_used]
            is_silent = ~observations.is_reporting[:, is_used]
            for windows in _equal_rows(is_silent):
                silent = is_silent[windows[0]]
                if not silent.all():
                    system = ReducedSystem(precision, silent, residuals[windows].T)
                    departure[windows], explained[windows] = system.predict(kriging)
        risk = np.maximum(targets.variance - explained, _MIN_RISK_SHARE * targets.variance)
        margin = targets.mean + departure - observations.channels.field.gaussian_threshold
        return ndtr(margin / np.sqrt(risk))


def _residuals(observations: Observations) -> Array:
    """Return each output minus its mean, (windows, channels), or 0 where a channel is silent."""
    channels, values = observations.channels, observations.values
    residuals = values - channels.mean
    # `Channels.residuals` takes one value for each channel, so repeat each reference's channel.
    window, reference = np.nonzero(observations.is_reporting & channels.is_reference)
    residuals[window, reference] = channels[reference].residuals(values[window, reference])
    return np.nan_to_num(residuals)


def _equal_rows(masks: np.ndarray) -> list[list[int]]:
    """Return the indices of a matrix's rows, in groups of rows that are equal."""
    groups: dict[bytes, list[int]] = {}
    for index, row in enumerate(masks):
        groups.setdefault(row.tobytes(), []).append(index)
    return list(groups.values())
