"""The normal-score transform, or Gaussian anamorphosis.

It is the increasing map that makes a quantity with any distribution F standard normal: score =
Φ⁻¹(F(value)).

The map is linear between its knots. SCORES holds the knots' scores, evenly spaced from −MAX_SCORE
to MAX_SCORE. _KNOT_SCORES is the same, with one more knot far out at each end. In scipy, Φ is
`ndtr` and Φ⁻¹ is `ndtri`.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike
from pydantic import Field

from fieldbit_codegen.model.base import Array, Frozen, round_significant

MAX_SCORE = 6.0
SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 121)
_MAX_EXTRAPOLATED_SCORE = 30.0
_KNOT_SCORES = np.r_[-_MAX_EXTRAPOLATED_SCORE, SCORES, _MAX_EXTRAPOLATED_SCORE]
_MAX_EMPIRICAL_SCORE = 3.0  # quantiles beyond this are noise, however large the sample


class NormalScoreTransform(Frozen):
    """A piecewise-linear map between a quantity's values and their normal scores.

    `values` holds the quantity's value at each of SCORES. It is flat where many values tie, as
    rainfall does on dry days. Such a value has a whole interval of scores.
    """

    values: tuple[float, ...] = Field(min_length=len(SCORES), max_length=len(SCORES))

    @classmethod
    def from_sample(cls, sample: Array, threshold: float = np.nan) -> "NormalScoreTransform":
        """Fit the transform to a sample. NaN is ignored.

        Between the scores −tail_start and tail_start, the map follows the sample's quantiles.
        Beyond them, in the two tails, it is a straight line. A tail always goes on past a
        `threshold` that lies beyond the sample.
        """
        sample = sample[~np.isnan(sample)]
        score_of_largest = -scipy.special.ndtri(0.5 / len(sample))
        tail_start = np.clip(score_of_largest, 1, _MAX_EMPIRICAL_SCORE)
        empirical_scores = SCORES.clip(-tail_start, tail_start)

        # A tail's slope is the change in value over the last unit of score before the tail: from
        # `lowest` to `low`, or from `high` to `highest`.
        ends = np.array([-tail_start, 1 - tail_start, tail_start - 1, tail_start])
        lowest, low, high, highest = np.quantile(sample, scipy.special.ndtr(ends))
        tail_slope = np.where(SCORES < 0, low - lowest, highest - high)
        # Another season may have more extreme values than the sample, so a tail gets at least the
        # slope between scores −1 and 1. But a flat tail is a physical bound, such as no rain, and
        # stays flat. It is no bound if the user asks about values beyond it, as when thawing soil
        # rests at 0 °C and the threshold is −1.
        central_slope = np.ptp(np.quantile(sample, scipy.special.ndtr([-1, 1]))) / 2
        tail_slope = np.where(tail_slope > 0, np.maximum(tail_slope, central_slope), 0)
        leads_to_threshold = np.where(SCORES < 0, threshold < lowest, threshold > highest)
        tail_slope[leads_to_threshold & (tail_slope == 0)] = central_slope or sample.std()

        quantiles = np.quantile(sample, scipy.special.ndtr(empirical_scores))
        values = quantiles + tail_slope * (SCORES - empirical_scores)
        return cls(values=tuple(round_significant(value, 9) for value in values))

    def to_value(self, scores: ArrayLike) -> Array:
        """Return the quantity's value at each normal score: the back-transform."""
        return np.interp(np.asarray(scores), _KNOT_SCORES, _knot_values(self))

    def to_score(self, values: ArrayLike) -> Array:
        """Return each value's normal score, or NaN for NaN.

        A tied value gets the score at the middle of its share of the probability. For example, if
        60% of all days have no rain, then no rain gets the score Φ⁻¹(0.3).
        """
        # These are the two ends of a tied value's interval of scores. They are equal for any other.
        lowest, highest = self.score_reaching(values), self.score_passing(values)
        middle = scipy.special.ndtri((scipy.special.ndtr(lowest) + scipy.special.ndtr(highest)) / 2)
        return np.where(lowest == highest, lowest, middle)

    def score_reaching(self, values: ArrayLike) -> Array:
        """Return the lowest score at which the quantity is at least each value."""
        return self._invert(np.asarray(values, dtype=float), side="left")

    def score_passing(self, values: ArrayLike) -> Array:
        """Return the score above which the quantity is more than each value."""
        return self._invert(np.asarray(values, dtype=float), side="right")

    def _invert(self, values: Array, side: Literal["left", "right"]) -> Array:
        """Return each value's score, by linear interpolation between the knots.

        A tied value has an interval of scores. "left" gives its lowest score, and "right" its
        highest.
        """
        knot_values = _knot_values(self)
        values = values.clip(knot_values[0], knot_values[-1])
        # `lower` and `upper` are the indices of the two knots around each value.
        upper = np.searchsorted(knot_values, values, side).clip(1, len(knot_values) - 1)
        lower = upper - 1
        rise = knot_values[upper] - knot_values[lower]
        # `fraction` runs from 0 at the lower knot to 1 at the upper knot. `rise` can be 0 only at
        # an end of the map. There, "left" takes the lower knot and "right" the upper knot.
        fraction_if_flat = np.where(np.isnan(values), np.nan, 1.0 if side == "right" else 0.0)
        fraction = np.divide(
            values - knot_values[lower], rise, out=fraction_if_flat, where=rise > 0
        )
        return _KNOT_SCORES[lower] + fraction * (_KNOT_SCORES[upper] - _KNOT_SCORES[lower])


@lru_cache(maxsize=16)
def _knot_values(transform: NormalScoreTransform) -> Array:
    """Return the quantity's values at _KNOT_SCORES.

    `transform.values` holds the values at SCORES. Its first and last segments are extended in a
    straight line to the two far knots, to cover values far beyond any that the pilot saw.
    """
    values = np.array(transform.values)
    # The distance to a far knot, counted in segments of SCORES.
    extra_steps = (_MAX_EXTRAPOLATED_SCORE - MAX_SCORE) / (SCORES[1] - SCORES[0])
    below = values[0] + extra_steps * (values[0] - values[1])
    above = values[-1] + extra_steps * (values[-1] - values[-2])
    return np.r_[below, values, above]
