"""Finds what fewer samples or more noise would do to a profile that was fitted to a pilot.

Such a profile has no model from which to simulate readings with other settings. So the pilot's own
windows are thinned to fewer slots, or made noisier, and the learned detector is trained on them
again. A "trial" is the cross-validated result of one such training.
"""

from dataclasses import dataclass, replace

import numpy as np

from fieldbit.fusion.channels import Channels
from fieldbit_codegen.config.findings import ProfileFindings
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import NUGGET
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.training import FOLDS, RidgeTrainer

# Loadings are (sensors, parts, 2). On the last axis, this is the process of the board's error.
_ERROR_PROCESS = 1


@dataclass(frozen=True, eq=False)
class PilotTrial:
    """How well a retrained detector does on the pilot's windows, out of fold."""

    statistics: tuple[Array, Array]  # the scores of the windows in state 0, and of those in state 1
    error: float  # the share of wrong bits
    correlation: float  # of the scores with the truth's normal scores


class PilotStudy:
    """Retrains one profile's learned detector on changed copies of the pilot's windows.

    Each example is one site's window. `_readings` is (examples, slots), and so is `_unit_noise`,
    the standard normal noise that every trial scales and adds. `_truth_scores`, `_states` and
    `_folds` have an entry for each example. `_trials` is a cache, by (samples, noise_std).
    """

    def __init__(
        self, profile: Profile, findings: ProfileFindings, threshold: float, seed: int
    ) -> None:
        """`threshold` is the field's, and `seed` fixes the noise that is added to the readings."""
        self._profile = profile
        self._slots_per_cycle = findings.cycle
        self._readings = np.array([example.readings for example in findings.examples])
        truths = np.array([example.truth for example in findings.examples])
        self._truth_scores = NormalScoreTransform.from_sample(truths).to_score(truths)
        self._states = truths >= threshold

        # The windows are split, in order of time, into FOLDS folds of about equal length.
        windows = [example.window for example in findings.examples]
        _, window_rank = np.unique(windows, return_inverse=True)
        window_count = window_rank.max() + 1
        self._folds = window_rank * FOLDS // window_count

        self._unit_noise = np.random.default_rng(seed).standard_normal(self._readings.shape)
        self._trials: dict[tuple[int, float], PilotTrial] = {}

    @property
    def has_both_states(self) -> bool:
        return bool(self._states.any() and not self._states.all())

    @property
    def mean_step(self) -> float:
        """The mean change from one reading to the next. Noise begins to matter on this scale."""
        return float(np.abs(np.diff(self._readings)).mean())

    def trial(self, samples: float | None = None, noise_std: float = 0) -> PilotTrial:
        """Return how the detector does with this many samples and this much added noise.

        By default the windows are as the pilot had them. Each result is cached.
        """
        settings = int(samples or self._profile.samples), noise_std
        if settings not in self._trials:
            self._trials[settings] = self._retrain(*settings)
        return self._trials[settings]

    def attenuation(self, noise_std: float) -> float:
        """Return the share of the score's correlation with the truth that survives added noise."""
        clean = self.trial().correlation
        noisy = self.trial(noise_std=noise_std).correlation
        return float(np.clip(noisy / clean, 0, 1)) if clean > 0 else 1

    def _retrain(self, samples: int, noise_std: float) -> PilotTrial:
        """Add noise to the pilot's windows, thin them, and cross-validate the detector on them."""
        readings = self._thin(self._readings + noise_std * self._unit_noise, samples)
        cycles_per_window = self._profile.samples // self._slots_per_cycle
        # If the new slots do not divide evenly among the daily cycles, the window is one cycle.
        slots_per_cycle = samples if samples % cycles_per_window else samples // cycles_per_window
        profile = self._profile.model_copy(update={"samples": samples, "times": ()})
        trainer = RidgeTrainer(readings, profile, slots_per_cycle)
        scores = trainer.fit(self._truth_scores, self._folds).out_of_fold

        # This cut gives as many ones as there are windows in state 1.
        bits = scores > np.quantile(scores, 1 - self._states.mean())
        return PilotTrial(
            statistics=(scores[~self._states], scores[self._states]),
            error=float(np.mean(bits != self._states)),
            correlation=float(np.corrcoef(scores, self._truth_scores)[0, 1]),
        )

    def _thin(self, readings: Array, samples: int) -> Array:
        """Return the readings, (windows, slots), as taken in only `samples` longer slots.

        A point sensor keeps the first reading of each new slot, and an integral sensor their mean.
        """
        slot_count = readings.shape[1]
        starts = np.arange(samples) * slot_count // samples  # the first old slot in each new one
        if self._profile.kind == "point":
            return readings[:, starts]
        lengths = np.diff(starts, append=slot_count)
        return np.add.reduceat(readings, starts, axis=1) / lengths


def attenuate_scores(
    channels: Channels, scores: Array, attenuation: float, unit_noise: Array
) -> tuple[Channels, Array]:
    """Mix independent noise into the boards' scores, and return the new channels and scores.

    Each score's departure from its mean is multiplied by `attenuation`, and so is its correlation
    with the truth. The noise restores its variance, and counts in the channels as a nugget.
    `scores` and the standard normal `unit_noise` are both (runs, sensors).
    """
    noise_std = np.sqrt(1 - attenuation**2) * channels.std
    loadings = attenuation * channels.variables.loadings
    # The noise is independent of the nugget that is already there, so their variances add.
    loadings[:, NUGGET, _ERROR_PROCESS] = np.hypot(loadings[:, NUGGET, _ERROR_PROCESS], noise_std)
    noisy_channels = replace(channels, variables=replace(channels.variables, loadings=loadings))

    mean = channels.variables.mean
    noisy_scores = mean + attenuation * (scores - mean) + noise_std * unit_noise
    return noisy_channels, noisy_scores
