"""What fewer samples or more noise would do to a profile that was fitted to a pilot.

No model says what other readings would have been, so the pilot's own windows are thinned or made
noisier, and the learned test is taught on them afresh.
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


@dataclass(frozen=True, eq=False)
class Retaught:
    """Out-of-fold scores of the windows in each state, and their correlation with the truth."""

    statistics: tuple[Array, Array]
    error: float
    correlation: float


class PilotStudy:
    def __init__(
        self, profile: Profile, found: ProfileFindings, threshold: float, seed: int
    ) -> None:
        self._profile, self._cycle = profile, found.cycle
        self._readings = np.array([example.readings for example in found.examples])
        truth = np.array([example.truth for example in found.examples])
        self._truth, self._state = (
            NormalScoreTransform.of(truth).to_score(truth),
            truth >= threshold,
        )
        rank = np.unique([example.window for example in found.examples], return_inverse=True)[1]
        self._fold = rank * FOLDS // (rank.max() + 1)
        self._noise = np.random.default_rng(seed).standard_normal(self._readings.shape)
        self._retaught: dict[tuple[int, float], Retaught] = {}

    @property
    def has_both_states(self) -> bool:
        return bool(self._state.any() and not self._state.all())

    @property
    def usual_step(self) -> float:
        """From one reading to the next, which gives the scale on which noise begins to matter."""
        return float(np.abs(np.diff(self._readings)).mean())

    def retaught(self, samples: float | None = None, noise_std: float = 0) -> Retaught:
        key = int(samples or self._profile.samples), noise_std
        if key not in self._retaught:
            self._retaught[key] = self._teach(*key)
        return self._retaught[key]

    def correlation_kept(self, noise_std: float) -> float:
        """The share of the score's correlation with the truth that outlasts this added noise."""
        clean, noisy = self.retaught().correlation, self.retaught(noise_std=noise_std).correlation
        return float(np.clip(noisy / clean, 0, 1)) if clean > 0 else 1

    def _teach(self, samples: int, noise_std: float) -> Retaught:
        readings = self._thinned(self._readings + noise_std * self._noise, samples)
        cycles = self._profile.samples // self._cycle
        cycle = samples if samples % cycles else samples // cycles
        profile = self._profile.model_copy(update={"samples": samples, "times": ()})
        scores = RidgeTrainer(readings, profile, cycle).fit(self._truth, self._fold).unseen
        said = scores > np.quantile(scores, 1 - self._state.mean())
        return Retaught(
            (scores[~self._state], scores[self._state]),
            float(np.mean(said != self._state)),
            float(np.corrcoef(scores, self._truth)[0, 1]),
        )

    def _thinned(self, readings: Array, samples: int) -> Array:
        starts = np.arange(samples) * readings.shape[1] // samples
        if self._profile.kind == "point":
            return readings[:, starts]
        return np.add.reduceat(readings, starts, axis=1) / np.diff(starts, append=readings.shape[1])


def with_own_noise(
    channels: Channels, scores: Array, kept: float, noise: Array
) -> tuple[Channels, Array]:
    """Channels and their drawn scores, with all but a share `kept` turned into local noise."""
    mean, added = channels.variables.mean, np.sqrt(1 - kept**2) * channels.std
    loadings = kept * channels.variables.loadings
    loadings[:, NUGGET, 1] = np.hypot(loadings[:, NUGGET, 1], added)
    noisier = replace(channels, variables=replace(channels.variables, loadings=loadings))
    return noisier, mean + kept * (scores - mean) + added * noise
