"""The learned test's tables, and its vectorised twin. `teaching.py` makes the numbers."""

from typing import Any

import numpy as np

from fieldbit_codegen.config.findings import DetectorWeights
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import Tables
from fieldbit_edge.detectors.learned import SUMMARIES, phases

STARTS = 2.0 * np.arange(SUMMARIES)  # of each summary's stretch of the axis
LATER, EARLIER = np.tril_indices(SUMMARIES, -1)  # the pairs, in the board's order


def tables_of(lesson: DetectorWeights, profile: Profile) -> Tables:
    """The test takes raw readings, whatever baseline and gain the profile has for other tests."""
    frame = Centring(profile, lesson.centre, np.empty(0, np.float32))
    arrays = {
        "SCALES": (lesson.reach, lesson.floor),
        "AXES": lesson.axes,
        "CURVES": lesson.curves,
        "PAIRS": lesson.pairs,
    }
    own = {"CYCLE": lesson.cycle} | {name: np.array(v, np.float32) for name, v in arrays.items()}
    return Tables("learned", "regression", frame, lesson.limits, profile.samples // 5, own, twin)


def summarise(x: Array, cycle: int, floor: float) -> Array:
    """A column for each summary, in the board's order."""
    n = x.shape[1]
    mean, low, high = x.mean(axis=1), x.min(axis=1), x.max(axis=1)
    d = x - mean[:, None]
    squares = (d * d).sum(axis=1) + n * floor * floor
    lags = [(d[:, lag:] * d[:, :-lag]).sum(axis=1) / squares for lag in (1, 3)]
    waves = np.array(
        [weights for first, last, *weights in phases(cycle) for _ in range(first, last)]
    )
    waves = np.tile(waves, (n // cycle, 1)).astype(x.dtype)
    steps = np.abs(np.diff(d))
    levels = np.c_[mean, np.sqrt(squares), low, high, mean - low, high - mean, *lags]
    shape = np.c_[d[:, n // 2 :].sum(axis=1), d @ waves]
    return np.c_[levels, shape, steps.sum(axis=1), steps @ waves[1:, :2]]


def on_axis(summaries: Array, axes: Array) -> Array:
    return (summaries * axes[::2] + axes[1::2]).clip(STARTS, STARTS + 1)


def twin(own: dict[str, Any], x: Array) -> Array:
    reach, floor = own["SCALES"]
    knots, scores, terms = own["CURVES"].reshape(3, -1)
    at = on_axis(summarise(x, own["CYCLE"], floor), own["AXES"])
    u = np.interp(at, knots, scores)
    statistic = (
        np.interp(at, knots, terms).sum(axis=1) + (u[:, LATER] * u[:, EARLIER]) @ own["PAIRS"]
    )
    return np.where(np.ptp(x, axis=1) > reach, np.nan, statistic)
