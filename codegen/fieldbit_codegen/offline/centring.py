"""Centring of readings. Every detector works on x = (reading − centre) − baseline.

x is in the reading's unit. Taking the large constant off first keeps a board's low-precision floats
accurate, as for air pressure in pascals.
"""

from dataclasses import dataclass

import numpy as np

from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal

_MANTISSA_BITS = 20  # which the least precise MicroPython floats still hold exactly
_RARE_SCORE = 5.0  # a standard normal is this far out less than once in a million draws
_MAX_LIMIT = 1e30  # well within a float32


def round_for_board(value: float) -> float:
    """Return `value` rounded to a number that every board's floats hold exactly."""
    mantissa, exponent = np.frexp(value)
    return float(np.ldexp(np.round(mantissa * 2**_MANTISSA_BITS), exponent - _MANTISSA_BITS))


@dataclass(frozen=True, eq=False)
class Centring:
    """Converts a profile's raw readings, or values of its signal, to centred readings.

    `centre` is a typical raw reading. A profile's baseline is the usual daily cycle, with a value
    for each slot. `baseline` here is that cycle minus its mean, or empty if the profile has none.
    """

    profile: Profile
    centre: float
    baseline: Array

    @classmethod
    def of(cls, signal: Signal, profile: Profile) -> "Centring":
        """Return the centring whose centre lies midway between the two states' median readings."""
        # A warp turns a standard normal value into the signal, so warp(0) is a state's median.
        signal_centre = np.mean([hypothesis.warp(0.0) for hypothesis in signal.hypotheses])
        baseline_mean = np.mean(profile.baseline or 0.0)
        # This inverts: signal = offset + gain · (reading − profile.baseline).
        raw_centre = (signal_centre - profile.offset) / profile.gain + baseline_mean
        baseline = (np.array(profile.baseline) - baseline_mean).astype(np.float32)
        return cls(profile, round_for_board(float(raw_centre)), baseline)

    def from_signal(self, values: Array | float) -> Array:
        """Return values of the model's signal as centred readings."""
        profile = self.profile
        # A raw reading is (signal − offset) / gain + the profile's baseline. Centring subtracts the
        # centre, and all of that baseline except its mean.
        shift = np.mean(profile.baseline or 0.0) - self.centre
        return (np.asarray(values) - profile.offset) / profile.gain + shift

    def from_readings(self, readings: Array) -> Array:
        """Return raw readings, (..., samples), as centred readings of the same precision."""
        x = readings - readings.dtype.type(self.centre)
        if len(self.baseline):
            return x - np.resize(self.baseline, x.shape[-1])
        return x

    def possible_range(self, signal: Signal) -> tuple[float, float]:
        """Return the lowest and highest centred reading that a board accepts as real.

        A reading outside these limits is a glitch: a fault of the sensor, which the board treats as
        missing. Under the model, fewer than one reading in a million lies outside them.
        """
        # A warp turns a normal score into a value of the signal, and each state has one.
        warps = [hypothesis.warp for hypothesis in signal.hypotheses]
        rare_scores = np.array([-_RARE_SCORE, _RARE_SCORE])
        with np.errstate(all="ignore"):
            extremes = np.array([warp.interpolated(rare_scores) for warp in warps])
            central_width = np.ptp([warp(np.array([-1.0, 1.0])) for warp in warps])
        # Leave room for the noise, and for a real signal that is wider than the model's.
        margin = 8 * self.profile.noise_std + 2 * central_width
        limits = self.from_signal(np.array([extremes.min() - margin, extremes.max() + margin]))
        low, high = np.sort(limits)  # a negative gain swaps them
        return max(low, -_MAX_LIMIT), min(high, _MAX_LIMIT)
