"""Each site's own threshold, from what the pilot knows of it."""

import numpy as np

from fieldbit_codegen.model.base import Array, Frozen
from fieldbit_codegen.model.field import FieldModel

STEP = 0.005  # between the thresholds that a site may have, in normal scores
MOST_STEPS = 1023


def best_cuts(field: FieldModel, profile: str, points: Array) -> Array:
    """The normal score above which a board at each point should send 1.

    A score k standard deviations above its mean suggests a truth ρk above its own, so the state
    turns at k = h / ρ. But a pilot dilutes ρ, and a bit that never changes tells the map nothing.
    Across seasons h / √ρ gave fewer wrong bits and as good a map.
    """
    truth, score = field.truth_at(points), field.score_at(points, profile)
    truth_std, score_std = np.sqrt(truth.variance), np.sqrt(score.variance)
    rho = truth.covariance_in_place(score) / (truth_std * score_std)
    level = (field.gaussian_threshold - truth.mean) / truth_std
    return score.mean + score_std * level / np.sqrt(rho.clip(min=0.05))


class SiteThresholds(Frozen):
    """A profile's thresholds. Its own tables cut the score at `cut`, and a site's some steps off.

    `shift` is added to each site's best cut.
    """

    field: FieldModel
    profile: str
    cut: float
    shift: float

    @classmethod
    def of(cls, field: FieldModel, profile: str, shift: float = 0) -> "SiteThresholds":
        """The profile's own tables suit a site that is average in truth and score."""
        assert field.site_effects
        cut = field.gaussian_threshold / field.site_effects.spread + shift
        return cls(field=field, profile=profile, cut=round(cut, 3), shift=shift)

    def steps_at(self, points: Array) -> np.ndarray:
        cuts = best_cuts(self.field, self.profile, points) + self.shift
        return np.round((cuts - self.cut) / STEP).clip(-MOST_STEPS, MOST_STEPS).astype(int)

    def thresholds(self, steps: np.ndarray) -> Array:
        """On the statistic, as a board holds them."""
        assert self.field.site_effects
        values = self.field.site_effects.score_of(self.profile).scale.to_value(
            self.cut + STEP * steps
        )
        # Clear of a value that many windows share, which coarse floats could else split.
        return (values + 1e-5 * np.abs(values) + 1e-6).astype(np.float32).astype(float)

    def cuts(self, steps: np.ndarray) -> Array:
        """The normal scores at which those thresholds really lie."""
        assert self.field.site_effects
        return self.field.site_effects.score_of(self.profile).scale.score_passing(
            self.thresholds(steps)
        )
