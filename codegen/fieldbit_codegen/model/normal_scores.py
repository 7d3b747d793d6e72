"""Normal scores: the increasing map that makes a quantity of any shape standard normal."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field
from scipy.special import ndtr, ndtri

from fieldbit_codegen.model.base import Array, Frozen, significant

MAX_SCORE = 6.0
SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 121)
_FAR = 30.0
_FAR_SCORES = np.r_[-_FAR, SCORES, _FAR]
_MOST_OBSERVED = 3.0  # quantiles beyond this are noise, however large the sample


class NormalScoreTransform(Frozen):
    """The quantity's `values` at SCORES. They are level where many tie, as dry days do in rain."""

    values: tuple[float, ...] = Field(min_length=len(SCORES), max_length=len(SCORES))

    @classmethod
    def of(cls, sample: Array) -> "NormalScoreTransform":
        """From a sample's quantiles, continued in a straight line beyond them."""
        sample = sample[~np.isnan(sample)]
        reach = np.clip(-ndtri(0.5 / len(sample)), 1, _MOST_OBSERVED)
        inside = SCORES.clip(-reach, reach)
        ends = np.array([-reach, 1 - reach, reach - 1, reach])
        lowest, low, high, highest = np.quantile(sample, ndtr(ends))
        slope = np.where(SCORES < 0, low - lowest, highest - high)
        # A short tail is often only the season's. One that is level is a bound, like no rain.
        central = np.ptp(np.quantile(sample, ndtr([-1, 1]))) / 2
        slope = np.where(slope > 0, np.maximum(slope, central), 0)
        values = np.quantile(sample, ndtr(inside)) + slope * (SCORES - inside)
        return cls(values=tuple(significant(value, 9) for value in values))

    def to_value(self, scores: ArrayLike) -> Array:
        return np.interp(np.asarray(scores), _FAR_SCORES, _knots(self))

    def to_score(self, values: ArrayLike) -> Array:
        """A value that many share gets the score of their middle one. NaN stays."""
        lowest, highest = self.score_reaching(values), self.score_passing(values)
        return np.where(lowest == highest, lowest, ndtri((ndtr(lowest) + ndtr(highest)) / 2))

    def score_reaching(self, values: ArrayLike) -> Array:
        """The score from which on the quantity is at least each value."""
        return self._inverse(np.asarray(values, dtype=float), tied_below=False)

    def score_passing(self, values: ArrayLike) -> Array:
        """The score beyond which the quantity is more than each value."""
        return self._inverse(np.asarray(values, dtype=float), tied_below=True)

    def _inverse(self, values: Array, tied_below: bool) -> Array:
        knots = _knots(self)
        values = values.clip(knots[0], knots[-1])
        after = np.searchsorted(knots, values, "right" if tied_below else "left")
        after = after.clip(1, len(knots) - 1)
        low, width = knots[after - 1], knots[after] - knots[after - 1]
        at_level_end = np.where(np.isnan(values), np.nan, float(tied_below))
        share = np.divide(values - low, width, out=at_level_end, where=width > 0)
        return _FAR_SCORES[after - 1] + share * (_FAR_SCORES[after] - _FAR_SCORES[after - 1])


@lru_cache(maxsize=16)
def _knots(scale: NormalScoreTransform) -> Array:
    """At _FAR_SCORES: the ends go on straight, for a true value that no pilot saw the like of."""
    values, steps = np.array(scale.values), (_FAR - MAX_SCORE) / (SCORES[1] - SCORES[0])
    below, above = values[[0, -1]] + steps * (values[[0, -1]] - values[[1, -2]])
    return np.r_[below, values, above]
