"""Tests whether boards are wrong more often than the model expects.

A bit is known to be wrong when a reference at the same site and window has the other state.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from fieldbit.fusion.channels import Channels
from fieldbit_codegen.model.base import Array

MIN_WINDOWS = 14  # with fewer, boards are never judged to be worse than the model
# An excess share of wrong bits below this is not worth a new pilot, however certain the excess is.
_MIN_EXCESS = 0.1
_MIN_STANDARD_ERRORS = 2.5  # by which the excess must lie above zero
_MAX_AUTOCORRELATION = 0.8
_VARIANCE_FLOOR = 1e-12  # avoids dividing by zero


@dataclass(frozen=True)
class Agreement:
    """How often some bits were wrong, beside what the model expects at the same true values."""

    windows: int  # how many different windows the bits come from
    wrong: float  # the observed share of wrong bits
    expected: float  # the share that the model expects
    worse: bool  # whether the observed share is clearly the higher


def wrong_bit_probability(channels: Channels, truths: Array) -> Array:
    """Return the probability that each bit differs from the state, given the truth at its site.

    `truths`, (n,), are in the truth's own units, and the result is (n,) too.

    Each bit has a hidden Gaussian variable, which is correlated with the truth. The bit is 1 with
    chance p11 if that variable is above the channel's cut, and with chance p01 if it is below.
    `channels.contrast` is p11 − p01.
    """
    field, variables = channels.field, channels.variables
    prior = field.truth_at(channels.sites)  # the truth's mean and variance, on its Gaussian scale
    # Condition each hidden variable on the truth at its site.
    covariance = variables.collocated_covariance(prior)
    slope = covariance / prior.variance
    conditional_mean = variables.mean + slope * (field.to_gaussian(truths) - prior.mean)
    conditional_variance = np.maximum(
        variables.variance - slope * covariance, _VARIANCE_FLOOR * variables.variance
    )
    chance_above_cut = ndtr((conditional_mean - channels.cut) / np.sqrt(conditional_variance))
    chance_of_1 = channels.p01 + channels.contrast * chance_above_cut
    return np.where(truths >= field.threshold, 1 - chance_of_1, chance_of_1)


def compare_error_rates(
    windows: np.ndarray, is_wrong: np.ndarray, chance_wrong: Array
) -> Agreement:
    """Compare the share of wrong bits with the share that the model expects.

    Each argument has an entry for each bit: its window's number, whether it was wrong, and the
    model's probability of that. Boards err together, so the test takes each window's mean as one
    sample, however many bits the window has.
    """
    _, window_index, bit_counts = np.unique(windows, return_inverse=True, return_counts=True)
    # For each window, the share of wrong bits minus the expected share.
    excess = np.bincount(window_index, is_wrong - chance_wrong) / bit_counts
    # The variance that each window's excess would have if its bits erred independently.
    binomial_variance = np.bincount(window_index, chance_wrong * (1 - chance_wrong)) / bit_counts**2
    standard_error = _standard_error_of_mean(excess, min_variance=binomial_variance.mean())
    # The excess must be large enough to matter, and also too large to be chance.
    is_clearly_higher = excess.mean() > max(_MIN_EXCESS, _MIN_STANDARD_ERRORS * standard_error)
    return Agreement(
        windows=len(excess),
        wrong=float(is_wrong.mean()),
        expected=float(chance_wrong.mean()),
        worse=bool(is_clearly_higher and len(excess) >= MIN_WINDOWS),
    )


def _standard_error_of_mean(series: Array, min_variance: float) -> float:
    """Return the standard error of a series' mean, taking it as an autoregression of order 1.

    Boards' errors last for days, so consecutive windows say less than independent windows would.
    With the autocorrelation ρ at lag 1, the mean of n values has the variance

        variance / n × (1 + ρ) / (1 − ρ)

    The series' own variance is taken to be at least `min_variance`.
    """
    deviations = series - series.mean()
    variance = max(np.mean(deviations**2), min_variance, _VARIANCE_FLOOR)
    autocorrelation = deviations[1:] @ deviations[:-1] / (len(series) * variance)
    autocorrelation = np.clip(autocorrelation, 0, _MAX_AUTOCORRELATION)
    return np.sqrt(variance / len(series) * (1 + autocorrelation) / (1 - autocorrelation))
