"""The frame in which every test works: x = (reading − centre) − baseline, in the reading's unit."""

from dataclasses import dataclass

import numpy as np

from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal


def coarse(value: float) -> float:
    """To 20 significant bits, which the coarsest MicroPython floats still hold exactly."""
    fraction, exponent = np.frexp(value)
    return float(np.ldexp(np.round(fraction * 2**20), exponent - 20))


@dataclass(frozen=True, eq=False)
class Centring:
    """Taking the large part off first keeps coarse floats exact, as for pressure in pascals."""

    profile: Profile
    centre: float
    baseline: Array

    @classmethod
    def of(cls, signal: Signal, profile: Profile) -> "Centring":
        median = np.mean([hypothesis.warp(0.0) for hypothesis in signal.hypotheses])
        level = np.mean(profile.baseline or 0.0)
        centre = coarse(float((median - profile.offset) / profile.gain + level))
        return cls(profile, centre, (np.array(profile.baseline) - level).astype(np.float32))

    def from_signal(self, values: Array | float) -> Array:
        """Values of the model's signal, in this frame."""
        profile = self.profile
        shift = np.mean(profile.baseline or 0.0) - self.centre
        return (np.asarray(values) - profile.offset) / profile.gain + shift

    def from_readings(self, readings: Array) -> Array:
        x = readings - readings.dtype.type(self.centre)
        return x - np.resize(self.baseline, x.shape[-1]) if len(self.baseline) else x

    def possible_range(self, signal: Signal) -> tuple[float, float]:
        """Limits that under one reading in a million passes. Beyond them lies a glitch."""
        with np.errstate(all="ignore"):
            ends = np.array([h.warp.interpolated(np.array([-5.0, 5.0])) for h in signal.hypotheses])
            body = np.ptp([h.warp(np.array([-1.0, 1.0])) for h in signal.hypotheses])
        margin = 8 * self.profile.noise_std + 2 * body
        low, high = np.sort(self.from_signal(np.array([ends.min() - margin, ends.max() + margin])))
        return max(low, -1e30), min(high, 1e30)
