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

    An "example" is one window of the pilot at one site. `_readings` and `_unit_noise` are
    (examples, slots). `_unit_noise` is standard normal, and every trial adds a multiple of it.
    `_truth_scores` (the truth's normal scores), `_states` and `_folds` have an entry for each
    example. `_slots_per_cycle` is the number of slots in the readings' daily cycle. `_trials` is a
    cache, by (samples, noise_std).
    """

    def __init__(
        self, profile: Profile, findings: ProfileFindings, threshold: float, seed: int
    ) -> None:
        """`threshold` is the truth at which state 1 begins. `seed` fixes the added noise.

        If no example crosses the threshold, `stand_in_threshold` is their median truth, and gives
        the examples their states. Otherwise it is None.
        """
        self._profile = profile
        self._slots_per_cycle = findings.cycle
        self._readings = np.array([example.readings for example in findings.examples])
        truths = np.array([example.truth for example in findings.examples])
        self._truth_scores = NormalScoreTransform.from_sample(truths).to_score(truths)
        self._states = truths >= threshold
        self.stand_in_threshold: float | None = None
        if not self.has_both_states:
            self.stand_in_threshold = float(np.median(truths))
            self._states = truths > self.stand_in_threshold

        # The windows are split, in order of time, into FOLDS folds of about equal length.
        windows = [example.window for example in findings.examples]
        _, window_rank = np.unique(windows, return_inverse=True)  # [7, 9, 7] gives [0, 1, 0]
        window_count = window_rank.max() + 1
        self._folds = window_rank * FOLDS // window_count

        self._unit_noise = np.random.default_rng(seed).standard_normal(self._readings.shape)
        self._trials: dict[tuple[int, float], PilotTrial] = {}

    @property
    def has_both_states(self) -> bool:
        return bool(self._states.any() and not self._states.all())

    @property
    def example_count(self) -> int:
        return len(self._states)

    @property
    def mean_change(self) -> float:
        """The mean change from one reading to the next. Noise begins to matter on this scale."""
        return float(np.abs(np.diff(self._readings)).mean())

    def trial(self, samples: float | None = None, noise_std: float = 0) -> PilotTrial:
        """Return how the detector does with this many samples and this much added noise.

        By default the windows are as the pilot had them. Each result is cached.
        """
        sample_count = int(samples or self._profile.samples)
        key = (sample_count, noise_std)
        if key not in self._trials:
            self._trials[key] = self._retrain(sample_count, noise_std)
        return self._trials[key]

    def attenuation(self, noise_std: float) -> float:
        """Return how much of the detector's correlation with the truth survives added noise.

        For example, a correlation that falls from 0.8 to 0.6 gives 0.75.
        """
        clean = self.trial().correlation
        noisy = self.trial(noise_std=noise_std).correlation
        return float(np.clip(noisy / clean, 0, 1)) if clean > 0 else 1

    def _retrain(self, samples: int, noise_std: float) -> PilotTrial:
        """Add noise to the pilot's windows, thin them, and cross-validate the detector on them."""
        readings = self._thin(self._readings + noise_std * self._unit_noise, samples)
        # The trainer needs the new number of slots in a daily cycle. A window of 7 days with 28
        # slots has 4. With 30 slots, which 7 does not divide, the whole window counts as one cycle.
        cycles_per_window = self._profile.samples // self._slots_per_cycle
        has_whole_cycles = samples % cycles_per_window == 0
        slots_per_cycle = samples // cycles_per_window if has_whole_cycles else samples
        # Empty `times` mean evenly spaced slots.
        profile = self._profile.model_copy(update={"samples": samples, "times": ()})
        trainer = RidgeTrainer(readings, profile, slots_per_cycle)
        scores = trainer.fit(self._truth_scores, self._folds).out_of_fold

        # This cut gives as many ones as there are windows in state 1.
        cut = np.quantile(scores, 1 - self._states.mean())
        bits = scores > cut
        return PilotTrial(
            statistics=(scores[~self._states], scores[self._states]),
            error=float(np.mean(bits != self._states)),
            correlation=float(np.corrcoef(scores, self._truth_scores)[0, 1]),
        )

    def _thin(self, readings: Array, samples: int) -> Array:
        """Return the readings, (windows, slots), as taken in only `samples` longer slots.

        Each new slot covers several old slots. A point sensor keeps the first of their readings,
        and an integral sensor takes their mean.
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

    Each score is shrunk towards its mean by the factor `attenuation`. Noise is then added, so that
    the score's variance is as before. The score's correlation with the truth is thus multiplied by
    `attenuation`. `scores` and the standard normal `unit_noise` are both (runs, sensors).
    """
    # `channels.variables` is the Gaussian model of the scores, and `channels.std` is their spread.
    noise_std = np.sqrt(1 - attenuation**2) * channels.std
    loadings = attenuation * channels.variables.loadings
    # Loadings are (sensors, parts, processes). Each board's noise is its own, so the noise joins
    # the nugget of the board's error. The two are independent, so their variances add.
    loadings[:, NUGGET, _ERROR_PROCESS] = np.hypot(loadings[:, NUGGET, _ERROR_PROCESS], noise_std)
    noisy_channels = replace(channels, variables=replace(channels.variables, loadings=loadings))

    mean = channels.variables.mean
    noisy_scores = mean + attenuation * (scores - mean) + noise_std * unit_noise
    return noisy_channels, noisy_scores
