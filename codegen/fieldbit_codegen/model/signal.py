"""What a sensor sees during one window, and simulation of it."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator
from scipy import fft, linalg

from fieldbit_codegen.model.base import Array, Frozen, NonNegative, Positive, Whole
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.warps import Warp

_LONGEST_DENSE = 1024  # longer paths are drawn by FFT
_AT_ONCE = 1 << 19  # values simulated at a time, which bounds memory


class Hypothesis(Frozen):
    """The signal under one state: warp(f), with f a Gaussian process of unit variance."""

    kernel: Kernel
    warp: Warp

    @field_validator("kernel")
    @classmethod
    def _unit_variance(cls, kernel: Kernel) -> Kernel:
        if kernel.std != 1:
            raise ValueError("a signal kernel's std is always 1; set the warp's scale in its place")
        return kernel


class Signal(Frozen):
    h0: Hypothesis
    h1: Hypothesis

    @property
    def hypotheses(self) -> tuple[Hypothesis, Hypothesis]:
        return self.h0, self.h1


class Sampling(Frozen):
    """How a sensor observes the signal: `samples` (M or K) noisy values over `duration` (T)."""

    kind: Literal["point", "integral"]
    samples: Whole = Field(ge=2, le=4096)
    duration: Positive
    noise_std: NonNegative
    times: tuple[NonNegative, ...] = Field((), max_length=1024)  # if they are uneven

    @model_validator(mode="before")
    @classmethod
    def _samples_from_times(cls, given: Any) -> Any:
        if (
            isinstance(given, dict)
            and isinstance(given.get("times"), list | tuple)
            and given["times"]
        ):
            return {"samples": len(given["times"])} | given
        return given

    @model_validator(mode="after")
    def _times_fit_the_window(self) -> Self:
        if not self.times:
            return self
        if self.kind != "point":
            raise ValueError("times is for point sensors; an integral sensor's slots are equal")
        if len(self.times) != self.samples:
            raise ValueError(f"times has {len(self.times)} values; remove samples = {self.samples}")
        if (np.diff([*self.times, self.duration]) < 1e-6 * self.duration).any():
            raise ValueError(
                f"times must rise, and stay below duration = {self.duration:g}, which is when the "
                "next window begins"
            )
        return self

    def sample_times(self) -> Array:
        """When a point sensor reads, in the unit of the signal kernels' length."""
        return np.array(self.times) if self.times else np.linspace(0, self.duration, self.samples)

    def slot_shares(self) -> Array | None:
        """How far into a window's active time each slot begins, or None if they are equal."""
        return self.sample_times() / self.duration if self.times else None

    def covariance(self, kernel: Kernel) -> Array:
        """Of a Gaussian process at a point sensor's times."""
        times = self.sample_times()
        return kernel(times[:, None] - times) if self.times else linalg.toeplitz(kernel(times))


def simulate_windows(
    hypothesis: Hypothesis, sampling: Sampling, count: int, rng: np.random.Generator
) -> Array:
    """(count, samples) noisy values as the test sees them: after baseline, gain and offset."""
    if sampling.times:
        root = linalg.cholesky(
            sampling.covariance(hypothesis.kernel) + 1e-10 * np.eye(sampling.samples)
        )
        white, noise = rng.standard_normal((2, count, sampling.samples))
        return hypothesis.warp.interpolated(white @ root) + sampling.noise_std * noise
    if sampling.kind == "point":
        per_slot, step = 1, sampling.duration / (sampling.samples - 1)
    else:
        # Too coarse a grid makes a rough signal's averages rougher, which flatters every test.
        slot = sampling.duration / sampling.samples
        per_slot = min(max(16, math.ceil(4 * slot / hypothesis.kernel.length)), 128)
        step = slot / per_slot
    windows = sampling.noise_std * rng.standard_normal((count, sampling.samples))
    done = 0
    for paths in _paths(hypothesis.kernel, sampling.samples * per_slot, step, count, rng):
        values = hypothesis.warp.interpolated(paths).reshape(len(paths), -1, per_slot)
        windows[done : done + len(paths)] += values.mean(axis=2)
        done += len(paths)
    return windows


def simulate_states(
    signal: Signal, sampling: Sampling, states: np.ndarray, rng: np.random.Generator
) -> Array:
    """One window for each entry of `states` (0 or 1): shape `states.shape + (samples,)`."""
    windows = np.empty((*states.shape, sampling.samples))
    for state, hypothesis in enumerate(signal.hypotheses):
        chosen = states == state
        windows[chosen] = simulate_windows(hypothesis, sampling, int(chosen.sum()), rng)
    return windows


def _paths(
    kernel: Kernel, length: int, step: float, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Blocks of Gaussian paths of `length` evenly spaced points, `count` paths in all."""
    dense = length <= _LONGEST_DENSE
    root = (_dense_root if dense else _spectral_root)(kernel, length, step)
    rows = max(1, _AT_ONCE // len(root))
    for start in range(0, count, rows):
        white = rng.standard_normal((min(rows, count - start), len(root)), dtype=np.float32)
        if dense:
            yield white @ root
        else:
            spectrum = fft.rfft(white) * root[: len(root) // 2 + 1]
            yield fft.irfft(spectrum, len(root))[:, :length]


@lru_cache(maxsize=8)
def _dense_root(kernel: Kernel, length: int, step: float) -> Array:
    covariance = linalg.toeplitz(kernel(step * np.arange(length))) + 1e-10 * np.eye(length)
    root = linalg.cholesky(covariance)
    # Subnormal numbers slow a matrix product a hundredfold.
    return np.where(np.abs(root) < 1e-12, 0, root).astype(np.float32)


@lru_cache(maxsize=8)
def _spectral_root(kernel: Kernel, length: int, step: float) -> Array:
    """Circulant embedding, on a circle long enough for the covariance to be valid on it."""
    size = fft.next_fast_len(2 * length, real=True)
    while True:
        lags = np.arange(size)
        spectrum = fft.fft(kernel(step * np.minimum(lags, size - lags))).real
        if spectrum.clip(max=0).mean() > -1e-6 or size > 64 * length:
            return np.sqrt(spectrum.clip(min=0)).astype(np.float32)
        size *= 2
