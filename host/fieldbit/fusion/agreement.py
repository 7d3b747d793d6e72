"""Whether boards are wrong more often than their model says, going by true values beside them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fieldbit.fusion.channels import Channels
from fieldbit_codegen.model.base import Array

FEWEST_WINDOWS = 14
_LEAST_EXCESS = 0.1  # of wrong bits; less is not worth a new pilot, however certain it is
_STANDARD_ERRORS = 2.5


@dataclass(frozen=True)
class Agreement:
    """Shares of wrong bits: those seen, and those that the model expects at these true values."""

    windows: int
    wrong: float
    expected: float
    worse: bool


def chance_of_wrong(channels: Channels, values: Array) -> Array:
    """That each board's bit is not the state, given the true value at its site."""
    field, variables = channels.field, channels.variables
    truth = field.truth_at(channels.sites)
    covariance = variables.covariance_in_place(truth)
    slope = covariance / truth.variance
    mean = variables.mean + slope * (field.to_gaussian(values) - truth.mean)
    variance = np.maximum(variables.variance - slope * covariance, 1e-12 * variables.variance)
    one = channels.p01 + channels.contrast * ndtr((mean - channels.cut) / np.sqrt(variance))
    return np.where(values >= field.threshold, 1 - one, one)


def compare(window: np.ndarray, wrong: np.ndarray, chance: Array) -> Agreement:
    """Boards err together, and for days on end. So a window counts once, and a run for less."""
    _, row, counts = np.unique(window, return_inverse=True, return_counts=True)
    excess = np.bincount(row, wrong - chance) / counts
    swings = excess - excess.mean()
    by_chance = np.mean(np.bincount(row, chance * (1 - chance)) / counts**2)
    variance = max(np.mean(swings**2), by_chance, 1e-12)
    persistence = np.clip(swings[1:] @ swings[:-1] / (len(excess) * variance), 0, 0.8)
    error = np.sqrt(variance / len(excess) * (1 + persistence) / (1 - persistence))
    clear = excess.mean() > max(_LEAST_EXCESS, _STANDARD_ERRORS * error)
    worse = bool(clear and len(excess) >= FEWEST_WINDOWS)
    return Agreement(len(excess), float(wrong.mean()), float(chance.mean()), worse)
