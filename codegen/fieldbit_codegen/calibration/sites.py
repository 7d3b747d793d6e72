"""A threshold for each site, from its kriged site effects.

A site's cut is the normal score above which its board sends 1. The profile's cut is the cut of an
average site. Every other cut is rounded to: the profile's cut + CUT_STEP · step, where the site's
step is an integer.
"""

import numpy as np

from fieldbit_codegen.model.base import Array, Frozen
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.model.posterior import pilot_posterior_of

CUT_STEP = 0.005  # between the cuts that a site may have, in normal scores
MAX_STEPS = 1023  # to either side of the profile's cut
_MIN_CORRELATION = 0.05


def best_cuts(field: FieldModel, profile: str, points: Array) -> Array:
    """Return the normal score above which a board at each point should send 1.

    Let the field's threshold lie h standard deviations above the site's mean truth, and let ρ be
    the correlation of score and truth. The cut is h / √ρ standard deviations above the mean score.

    The model alone would give h / ρ, since a score k standard deviations above its mean suggests a
    truth ρk above its mean. But a pilot underestimates ρ, so that cut lies too far out, where the
    bit hardly ever changes and tells the map nothing. In tests on seasons other than the pilot's,
    h / √ρ gave fewer wrong bits and an equally good map.

    If the fit saw visits, the means are those that are expected soon after the latest of them.
    """
    effects = field.site_effects
    assert effects
    if effects.history and effects.history.rounds:
        posterior = pilot_posterior_of(field)
        means, covariances = posterior.in_target_window(points, effects.kind_of(profile))
        truth_std, score_std = np.sqrt(covariances.diagonal(axis1=1, axis2=2)).T
        rho = covariances[:, 0, 1] / (truth_std * score_std)
        h = (field.gaussian_threshold / effects.spread - means[:, 0]) / truth_std
        return _cut(means[:, 1], score_std, h, rho)
    # These are Gaussian variables, with a mean and a variance at each point.
    truth, score = field.truth_at(points), field.score_at(points, profile)
    truth_std, score_std = np.sqrt(truth.variance), np.sqrt(score.variance)
    rho = truth.collocated_covariance(score) / (truth_std * score_std)
    h = (field.gaussian_threshold - truth.mean) / truth_std
    return _cut(score.mean, score_std, h, rho)


def _cut(score_mean: Array, score_std: Array, h: Array, rho: Array) -> Array:
    """Return the score that lies h / √ρ standard deviations above its mean."""
    return score_mean + score_std * h / np.sqrt(rho.clip(min=_MIN_CORRELATION))


class SiteThresholds(Frozen):
    """The rule that gives each site of a profile its threshold.

    `cut` is the cut of an average site, and the profile's tables use it. `shift` is added to every
    site's cut, so that the false-positive rate equals the profile's `alpha`.
    """

    field: FieldModel
    profile: str
    cut: float
    shift: float

    @classmethod
    def of(cls, field: FieldModel, profile: str, shift: float = 0) -> "SiteThresholds":
        """Return the rule whose `cut` suits a site that is average in truth and score."""
        assert field.site_effects
        # The field's Gaussian scale is the truth's normal score times `spread`. So this division
        # gives the field's threshold as a normal score.
        cut = field.gaussian_threshold / field.site_effects.spread + shift
        return cls(field=field, profile=profile, cut=round(cut, 3), shift=shift)

    def steps_at(self, points: Array) -> np.ndarray:
        """Return the step of a site at each point. It is positive for a cut above `cut`."""
        cuts = best_cuts(self.field, self.profile, points) + self.shift
        return np.round((cuts - self.cut) / CUT_STEP).clip(-MAX_STEPS, MAX_STEPS).astype(int)

    def thresholds(self, steps: np.ndarray) -> Array:
        """Return the threshold on the statistic for each step, rounded as a board holds it."""
        statistics = self._score_transform().to_value(self.cut + CUT_STEP * steps)
        # Many windows may share one statistic, and a threshold may fall exactly on it. Raise each
        # threshold a little, so that a board's rounding cannot give those windows different bits.
        nudged = statistics + 1e-5 * np.abs(statistics) + 1e-6
        return nudged.astype(np.float32).astype(float)

    def cuts(self, steps: np.ndarray) -> Array:
        """Return the cut that a board really applies at each step.

        It is the normal score of the board's threshold. It can differ from cut + CUT_STEP · step,
        because the threshold is rounded, and because many windows may share one statistic.
        """
        return self._score_transform().score_passing(self.thresholds(steps))

    def _score_transform(self) -> NormalScoreTransform:
        """Return the map between the profile's statistic and its normal score."""
        assert self.field.site_effects
        return self.field.site_effects.score_model(self.profile).transform
