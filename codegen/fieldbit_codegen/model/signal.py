"""The signal model: what a sensor reads during one window, and how to simulate it.

In each state the signal is a warped Gaussian process in time: the paper's (TP1) and (TP2),
equations (3) and (4). A point sensor samples it with noise, as in equation (5). An integral sensor
averages it over each slot, as in equation (6).

A path is one draw of the Gaussian process, before warping, at evenly spaced instants. `interval` is
the time from one instant to the next.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, Literal, Self

import numpy as np
import scipy
from pydantic import Field, field_validator, model_validator

from fieldbit_codegen.model.base import Array, Frozen, Integer, NonNegative, Positive
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.warps import Warp

_MAX_CHOLESKY_INSTANTS = 1024  # longer paths are drawn by FFT
_MAX_BATCH_VALUES = 1 << 19  # simulated at a time, which bounds memory
_JITTER = 1e-10  # on the diagonal, so that a nearly singular covariance has a Cholesky factor
# The grid on which an integral sensor's slot is averaged. With a coarser grid, a rough signal's
# averages would vary too much, and every detector would seem better than it is.
_INSTANTS_PER_KERNEL_LENGTH = 4
_MIN_INSTANTS_PER_SLOT = 16
_MAX_INSTANTS_PER_SLOT = 128


class Hypothesis(Frozen):
    """The signal in one state: warp(f), where f is a Gaussian process of mean 0 and variance 1."""

    kernel: Kernel
    warp: Warp

    @field_validator("kernel")
    @classmethod
    def _check_unit_variance(cls, kernel: Kernel) -> Kernel:
        """Raise ValueError unless the kernel's std is 1."""
        if kernel.std != 1:
            raise ValueError("a signal kernel's std is always 1; set the warp's scale in its place")
        return kernel


class Signal(Frozen):
    """The signal in state 0 and in state 1, which are the paper's hypotheses H₀ and H₁."""

    h0: Hypothesis
    h1: Hypothesis

    @property
    def hypotheses(self) -> tuple[Hypothesis, Hypothesis]:
        """Return the two hypotheses, indexed by state."""
        return self.h0, self.h1


class Sampling(Frozen):
    """How a sensor observes the signal: `samples` noisy readings over `duration`.

    The paper writes M (point) or K (integral) for `samples`, and T for `duration`. `times` lists
    when a point sensor reads, if its readings are not evenly spaced.
    """

    kind: Literal["point", "integral"]
    samples: Integer = Field(ge=2, le=4096)
    duration: Positive
    noise_std: NonNegative
    times: tuple[NonNegative, ...] = Field((), max_length=1024)

    @model_validator(mode="before")
    @classmethod
    def _samples_from_times(cls, settings: Any) -> Any:
        """Return the settings with `samples` defaulting to the number of `times`."""
        times = settings.get("times") if isinstance(settings, dict) else None
        if isinstance(times, list | tuple) and times:
            return {"samples": len(times)} | settings
        return settings

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        """Raise ValueError unless `times` suits the kind, the samples and the duration."""
        if not self.times:
            return self
        if self.kind != "point":
            raise ValueError("times is for point sensors; an integral sensor's slots are equal")
        if len(self.times) != self.samples:
            raise ValueError(f"times has {len(self.times)} values; remove samples = {self.samples}")
        # Each time must be clearly before the next, and the last time before `duration`.
        if (np.diff([*self.times, self.duration]) < 1e-6 * self.duration).any():
            raise ValueError(
                f"times must rise, and stay below duration = {self.duration:g}, which is when the "
                "next window begins"
            )
        return self

    def sample_times(self) -> Array:
        """Return when a point sensor reads, in the unit of the signal kernels' length."""
        return np.array(self.times) if self.times else np.linspace(0, self.duration, self.samples)

    def slot_shares(self) -> Array | None:
        """Return each slot's start as a share of the active time, or None if slots are equal."""
        return self.sample_times() / self.duration if self.times else None

    def covariance(self, kernel: Kernel) -> Array:
        """Return the kernel's covariance matrix at a point sensor's times: the paper's Kᵢ."""
        times = self.sample_times()
        if self.times:
            return kernel(times[:, None] - times)
        # Evenly spaced times start at 0, so they are also the lags of the matrix's first row.
        return scipy.linalg.toeplitz(kernel(times))


def simulate_windows(
    hypothesis: Hypothesis, sampling: Sampling, count: int, rng: np.random.Generator
) -> Array:
    """Return `count` simulated windows of one state, with shape (count, samples).

    They are in the signal's units. `Profile.to_readings` turns them into raw readings.
    """
    if sampling.times:
        return _simulate_uneven_windows(hypothesis, sampling, count, rng)
    # A point sensor has one instant in each slot. An integral sensor has many, and averages them.
    instants_per_slot, interval = _simulation_grid(hypothesis.kernel, sampling)
    instants = sampling.samples * instants_per_slot
    # Begin with the noise, and add the signal to one batch of windows at a time.
    windows = sampling.noise_std * rng.standard_normal((count, sampling.samples))
    start = 0
    for paths in _draw_paths(hypothesis.kernel, instants, interval, count, rng):
        # `paths` is (windows, instants), and `warped` is (windows, slots, instants in a slot).
        warped = hypothesis.warp.interpolated(paths).reshape(len(paths), -1, instants_per_slot)
        windows[start : start + len(paths)] += warped.mean(axis=2)
        start += len(paths)
    return windows


def simulate_states(
    signal: Signal, sampling: Sampling, states: np.ndarray, rng: np.random.Generator
) -> Array:
    """Return a simulated window for each state (0 or 1), with shape (*states.shape, samples)."""
    windows = np.empty((*states.shape, sampling.samples))
    for state, hypothesis in enumerate(signal.hypotheses):
        in_state = states == state
        windows[in_state] = simulate_windows(hypothesis, sampling, int(in_state.sum()), rng)
    return windows


def _simulate_uneven_windows(
    hypothesis: Hypothesis, sampling: Sampling, count: int, rng: np.random.Generator
) -> Array:
    """Return simulated windows of a point sensor that reads at `sampling.times`."""
    covariance = sampling.covariance(hypothesis.kernel) + _JITTER * np.eye(sampling.samples)
    factor = scipy.linalg.cholesky(covariance)
    white_noise, sensor_noise = rng.standard_normal((2, count, sampling.samples))
    return hypothesis.warp.interpolated(white_noise @ factor) + sampling.noise_std * sensor_noise


def _simulation_grid(kernel: Kernel, sampling: Sampling) -> tuple[int, float]:
    """Return how many instants to simulate in each slot, and the interval between them.

    A point sensor needs one instant for each reading. An integral sensor averages the signal over a
    slot, and so needs enough instants to follow the signal's changes.
    """
    if sampling.kind == "point":
        return 1, sampling.duration / (sampling.samples - 1)
    slot_duration = sampling.duration / sampling.samples
    instants = math.ceil(_INSTANTS_PER_KERNEL_LENGTH * slot_duration / kernel.length)
    instants = min(max(_MIN_INSTANTS_PER_SLOT, instants), _MAX_INSTANTS_PER_SLOT)
    return instants, slot_duration / instants


def _draw_paths(
    kernel: Kernel, instants: int, interval: float, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield `count` paths of a Gaussian process, in batches of shape (paths, instants).

    Short paths are white noise times a Cholesky factor. Long paths are white noise filtered by FFT,
    which is the circulant embedding method.
    """
    is_short = instants <= _MAX_CHOLESKY_INSTANTS
    if is_short:
        factor = _cholesky_factor(kernel, instants, interval)
    else:
        factor = _circulant_amplitudes(kernel, instants, interval)
    # `factor` is a square matrix for Cholesky. For the FFT it is a vector with an amplitude for
    # each frequency, and is longer than a path.
    noise_length = len(factor)
    paths_per_batch = max(1, _MAX_BATCH_VALUES // noise_length)
    for start in range(0, count, paths_per_batch):
        white = rng.standard_normal(
            (min(paths_per_batch, count - start), noise_length), dtype=np.float32
        )
        if is_short:
            yield white @ factor
        else:
            spectrum = scipy.fft.rfft(white) * factor[: noise_length // 2 + 1]
            yield scipy.fft.irfft(spectrum, noise_length)[:, :instants]


@lru_cache(maxsize=8)
def _cholesky_factor(kernel: Kernel, instants: int, interval: float) -> Array:
    """Return the upper Cholesky factor of a path's covariance matrix."""
    covariance = scipy.linalg.toeplitz(kernel(interval * np.arange(instants))) + _JITTER * np.eye(
        instants
    )
    factor = scipy.linalg.cholesky(covariance)
    # Tiny entries become 0, because subnormal floats slow a matrix product a hundredfold.
    return np.where(np.abs(factor) < 1e-12, 0, factor).astype(np.float32)


@lru_cache(maxsize=8)
def _circulant_amplitudes(kernel: Kernel, instants: int, interval: float) -> Array:
    """Return the square roots of the eigenvalues of the covariance's circulant embedding.

    The embedding extends the path to `size` instants, and joins its ends into a circle. The FFT
    then gives the eigenvalues of the covariance matrix, but some may be negative. `size` is doubled
    until those are negligible, or until it is more than 64 times the path's length.
    """
    size = scipy.fft.next_fast_len(2 * instants, real=True)
    while True:
        lags = np.arange(size)
        lags_around_circle = np.minimum(lags, size - lags)
        eigenvalues = scipy.fft.fft(kernel(interval * lags_around_circle)).real
        is_valid = eigenvalues.clip(max=0).mean() > -1e-6
        if is_valid or size > 64 * instants:
            return np.sqrt(eigenvalues.clip(min=0)).astype(np.float32)
        size *= 2
