"""The learned detector's tables, and its twin. `training.py` fits the weights.

`fieldbit_edge.detectors.learned` describes the summaries and the layout of the tables.
"""

from typing import Any

import numpy as np

from fieldbit_codegen.config.findings import DetectorWeights
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import Tables
from fieldbit_edge.detectors.learned import SUMMARY_COUNT, cycle_phases

# All summaries share one axis, on which summary j has the interval from 2j to 2j + 1.
INTERVAL_STARTS = 2.0 * np.arange(SUMMARY_COUNT)
# The indices of each pair of summaries, in the board's order.
PAIR_LATER, PAIR_EARLIER = np.tril_indices(SUMMARY_COUNT, -1)


def tables_of(weights: DetectorWeights, profile: Profile) -> Tables:
    """Return the learned detector's tables, with no threshold set.

    This detector takes raw readings, so the profile's baseline, gain and offset are ignored.
    """
    centring = Centring(profile, weights.centre, baseline=np.empty(0, np.float32))
    constants = {
        "CYCLE": weights.cycle,
        "SCALES": np.array([weights.max_deviation, weights.min_std], np.float32),
        "AXES": np.array(weights.axes, np.float32),
        "CURVES": np.array(weights.curves, np.float32),
        "PAIRS": np.array(weights.pairs, np.float32),
    }
    max_missing = profile.samples // 5
    return Tables("learned", "regression", centring, weights.limits, max_missing, constants, twin)


def summarise(x: Array, cycle: int, min_std: float) -> Array:
    """Return the summaries of each window, (windows, 16), in the board's order.

    `x` holds centred readings, (windows, samples). `cycle` is the number of slots in the daily
    cycle. `min_std`² is added to each window's variance, so that a flat window causes no division
    by zero.
    """
    samples = x.shape[1]
    mean, low, high = x.mean(axis=1), x.min(axis=1), x.max(axis=1)
    deviations = x - mean[:, None]
    sum_of_squares = (deviations * deviations).sum(axis=1) + samples * min_std * min_std
    autocorrelations = [
        (deviations[:, lag:] * deviations[:, :-lag]).sum(axis=1) / sum_of_squares for lag in (1, 3)
    ]
    trend = deviations[:, samples // 2 :].sum(axis=1)
    # Each slot has a row: cos a, sin a, cos 2a and sin 2a, where a is its angle in the cycle.
    harmonics = _harmonic_weights(cycle, samples).astype(x.dtype)
    changes = np.abs(np.diff(deviations))  # one for each slot but the first
    return np.c_[
        mean,
        np.sqrt(sum_of_squares),  # the spread
        low,
        high,
        mean - low,
        high - mean,
        *autocorrelations,
        trend,
        deviations @ harmonics,  # four columns: the cosine and sine of two harmonics
        changes.sum(axis=1),  # the roughness
        changes @ harmonics[1:, :2],  # two columns: the first harmonic of the roughness
    ]


def _harmonic_weights(cycle: int, samples: int) -> Array:
    """Return (cos a, sin a, cos 2a, sin 2a) for each slot, with shape (samples, 4).

    a is the slot's angle within the daily cycle, which is `cycle` slots long.
    """
    # As on a board, the cycle is divided into a few phases. All the slots of a phase, from `start`
    # to `stop`, get the same four weights.
    one_cycle = [
        weights for start, stop, *weights in cycle_phases(cycle) for _ in range(start, stop)
    ]
    return np.tile(one_cycle, (samples // cycle, 1))


def to_shared_axis(summaries: Array, axes: Array) -> Array:
    """Return each summary's position on the shared axis, clipped to its interval.

    Summary j has the interval from 2j to 2j + 1, so one table of knots serves all the summaries.
    `summaries` and the result are (windows, 16). `axes` holds a scale and a shift for each summary,
    alternating.
    """
    scales, shifts = axes[::2], axes[1::2]
    return (summaries * scales + shifts).clip(INTERVAL_STARTS, INTERVAL_STARTS + 1)


def twin(constants: dict[str, Any], x: Array) -> Array:
    """Return each window's statistic, which is its predicted normal score of the truth.

    `x` holds centred readings, (windows, samples). A window whose range is over `max_deviation` may
    hold a spike, which is a reading far from the median. Such a window gets NaN, and the caller
    then runs the board's code on it.
    """
    max_deviation, min_std = constants["SCALES"]
    # Each summary is scaled into its own interval of one shared axis. CURVES holds the knots on
    # that axis, and two values at each knot: the summary's normal score, and its main effect (its
    # own term in the regression).
    knots, knot_scores, knot_effects = constants["CURVES"].reshape(3, -1)
    positions = to_shared_axis(summarise(x, constants["CYCLE"], min_std), constants["AXES"])
    scores = np.interp(positions, knots, knot_scores)
    main_effects = np.interp(positions, knots, knot_effects).sum(axis=1)
    # PAIR_LATER and PAIR_EARLIER index every pair of summaries. PAIRS has each pair's coefficient.
    interactions = (scores[:, PAIR_LATER] * scores[:, PAIR_EARLIER]) @ constants["PAIRS"]
    return np.where(np.ptp(x, axis=1) > max_deviation, np.nan, main_effects + interactions)
