"""Estimates the signal from labelled windows: its warps, kernels, noise and baseline.

The signal is the warped Gaussian process of the paper's equations 3 and 4. The naive estimate
follows Section 7.2: it fits the warps and the kernels separately, to the readings as they are.
Noise and averaging bias that estimate, so it is then corrected by simulation.

A detector sees (reading − baseline) × gain. The **baseline** is the usual reading at each time of
day, and the **gain** is 1, or −1 to flip the readings. **Theta** is a warp's parameter vector:
(centre, log spread, shapes...).

A **structure** is a family of warps and a type of kernel for each state. In a **tied** structure,
the two states differ only in their level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from fieldbit.pilot.fitting.parametric.autocovariance import (
    Autocovariance,
    ScoreMoments,
    fit_autocovariance,
)
from fieldbit.pilot.fitting.parametric.labelled import LabelledWindows
from fieldbit.pilot.fitting.parametric.marginals import (
    GAMMA,
    NORMAL,
    Family,
    choose_family,
    even_quantiles,
)
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.kernels import KERNELS, Kernel
from fieldbit_codegen.model.signal import Hypothesis, Sampling, Signal, simulate_windows
from fieldbit_codegen.model.warps import Warp

_CORRECTION_ROUNDS = 4
_SIMULATED_READINGS = 60_000  # of each state and profile, in each round
_MIN_SIMULATED_WINDOWS = 100
_TRIMMED_QUANTILES = 25  # of 1,000, left out at each end of a trimmed mean
_READINGS_PER_EFFECTIVE_SAMPLE = 10  # since the readings of a window are correlated
_MIN_EFFECTIVE_SAMPLE_SIZE = 20
_MAX_LEFT_TAIL_RATIO = 1.05  # left tail over right tail; beyond this, the readings are flipped

# A signal, and by name the profiles that observe it.
SignalModel = tuple[Signal, dict[str, Profile]]


@dataclass(frozen=True)
class Structure:
    """The form of a signal: a family of warps and a type of kernel for each state.

    If `is_tied` is true, the two states differ only in their level, which is their warp's centre.
    """

    families: tuple[Family, Family]
    kernel_types: tuple[str, str]
    is_tied: bool = False

    def __str__(self) -> str:
        families = " / ".join(dict.fromkeys(family.name for family in self.families))
        kernels = " / ".join(dict.fromkeys(self.kernel_types))
        suffix = ", only the level differs" if self.is_tied else ""
        return f"{families}, {kernels}{suffix}"


@dataclass(frozen=True, eq=False)
class SignalParameters:
    """The numbers that make a `Structure` into a signal.

    `warps` has a theta for each state. `autocovariance` has the log length of each state's kernel,
    and each profile's noise.
    """

    warps: tuple[Array, Array]
    autocovariance: Autocovariance

    def shifted(
        self, structure: Structure, *, plus: "SignalParameters", minus: "SignalParameters"
    ) -> "SignalParameters":
        """Return self + plus − minus, within limits.

        The warps' shapes stay within their families' bounds. Each log length moves by at most 1.
        Each profile's noise is at least half of that profile's noise in `plus`.
        """
        warp0, warp1 = (
            family.clip(self.warps[state] + plus.warps[state] - minus.warps[state])
            for state, family in enumerate(structure.families)
        )
        length_shifts = plus.autocovariance.log_lengths - minus.autocovariance.log_lengths
        log_lengths = self.autocovariance.log_lengths + length_shifts.clip(-1, 1)
        noise_shifts = plus.autocovariance.noise_stds - minus.autocovariance.noise_stds
        min_noise_stds = plus.autocovariance.noise_stds / 2
        noise_stds = np.maximum(self.autocovariance.noise_stds + noise_shifts, min_noise_stds)
        return SignalParameters((warp0, warp1), Autocovariance(log_lengths, noise_stds))


@dataclass(frozen=True, eq=False)
class SignalSample:
    """Real or simulated windows as a detector sees them: minus the baseline, and times the gain.

    `windows[profile][state]` is (windows, slots), and `samplings` has an entry for each profile.
    The warps are fitted to `quantiles[state]`, which come from the first profile alone. The kernels
    and the noise are fitted to `moments[profile][state]`.
    """

    samplings: list[Sampling]
    windows: list[list[Array]]

    @cached_property
    def quantiles(self) -> list[Array]:
        """Return evenly spaced quantiles of the first profile's readings, for each state."""
        return [even_quantiles(windows) for windows in self.windows[0]]

    @cached_property
    def moments(self) -> list[list[ScoreMoments]]:
        """Return the moments of the normal scores, by profile and then by state."""
        return [
            [ScoreMoments.from_windows(windows, sampling) for windows in by_state]
            for sampling, by_state in zip(self.samplings, self.windows, strict=True)
        ]

    def naive_estimate(
        self, structure: Structure, start: SignalParameters | None = None
    ) -> SignalParameters:
        """Return the maximum-likelihood parameters, searching from `start` if there is one.

        The estimate is naive because it treats each reading as an exact value of the warped
        Gaussian process. In fact, noise and averaging change the readings' distribution.
        """
        warp_starts = start.warps if start else (None, None)
        if structure.is_tied:
            warp0, warp1 = self._fit_tied_warps(structure.families[0], warp_starts[0])
        else:
            warp0, warp1 = (
                family.fit(self.quantiles[state], warp_starts[state])
                for state, family in enumerate(structure.families)
            )
        autocovariance_fit = fit_autocovariance(
            self.moments,
            structure.kernel_types,
            same_length=structure.is_tied,
            start=start.autocovariance if start else None,
        )
        return SignalParameters((warp0, warp1), autocovariance_fit.estimate)

    def _fit_tied_warps(self, family: Family, start: Array | None) -> list[Array]:
        """Fit one warp to both states together, and return it moved to each state's level.

        The result has a theta for each state. A state's level is the trimmed mean of its readings.
        """
        trimmed = slice(_TRIMMED_QUANTILES, -_TRIMMED_QUANTILES)
        levels = [np.mean(quantiles[trimmed]) for quantiles in self.quantiles]
        centred = [self.quantiles[state] - levels[state] for state in (0, 1)]
        theta = family.fit(even_quantiles(np.concatenate(centred)), start)
        # theta[0] is the warp's centre.
        return [np.r_[theta[0] + level, theta[1:]] for level in levels]

    def candidate_structures(self) -> list[Structure]:
        """Return the structures to compare, without repeats.

        The first is the structure with the highest likelihood. The second is the simplest, in which
        the states differ only in level. The third is the Gamma warp with a Matérn 5/2 kernel, from
        the paper's Section 7.2. The highest likelihood does not always give the best detector, so
        the caller cross-validates all three.
        """
        families = []
        for quantiles, windows in zip(self.quantiles, self.windows[0], strict=True):
            # A window's readings are correlated, so they are worth fewer independent readings.
            size = max(windows.size / _READINGS_PER_EFFECTIVE_SAMPLE, _MIN_EFFECTIVE_SAMPLE_SIZE)
            families.append(choose_family(quantiles, effective_sample_size=size))

        misfits = {}
        for pair in product(KERNELS, KERNELS):  # a type of kernel for state 0, and one for state 1
            autocovariance_fit = fit_autocovariance(self.moments, pair, same_length=False)
            misfits[pair] = autocovariance_fit.negative_log_likelihood
        best_pair = min(misfits, key=lambda pair: misfits[pair])
        best_for_both = min(KERNELS, key=lambda kernel_type: misfits[kernel_type, kernel_type])

        likeliest = Structure((families[0], families[1]), best_pair)
        simplest = Structure((NORMAL, NORMAL), (best_for_both, best_for_both), is_tied=True)
        as_in_paper = Structure((GAMMA, GAMMA), ("matern52", "matern52"))
        return list(dict.fromkeys([likeliest, simplest, as_in_paper]))


class TrainingSet:
    """Each profile's labelled windows, with the baseline and the gain that make them a signal.

    `labelled` and `baselines` are by profile name. A baseline has a value for each slot of the day,
    or one value for all slots, or is empty if nothing is subtracted. `sample` holds (readings −
    baseline) × gain. `gain` is 1 or −1; if the argument is None, the gain is chosen from the first
    profile's readings.
    """

    def __init__(self, labelled: Mapping[str, LabelledWindows], gain: float | None = None) -> None:
        self.labelled = dict(labelled)
        first_name = next(iter(labelled))
        # A cycle has an offset for each slot of the day, or is empty if there is no daily cycle.
        cycles = {name: windows.daily_cycle() for name, windows in labelled.items()}
        # If any profile has a daily cycle, one `level` is also subtracted from every profile. The
        # level is the same for all, so that all profiles still observe the same signal.
        has_cycle = any(len(cycle) for cycle in cycles.values())
        level = float(np.nanmean(labelled[first_name].readings)) if has_cycle else 0.0

        self.baselines: dict[str, Array] = {}
        centred = {}
        for name, windows in labelled.items():
            centred[name] = windows.readings - level
            if len(cycles[name]):
                # `resize` repeats the cycle for each day of the window.
                centred[name] -= np.resize(cycles[name], windows.sampling.samples)
                self.baselines[name] = level + cycles[name]
            else:
                self.baselines[name] = np.array([level] if level else [])

        self.gain = _choose_gain(centred[first_name]) if gain is None else gain
        self.sample = SignalSample(
            [windows.sampling for windows in labelled.values()],
            [
                [self.gain * centred[name][windows.state == state] for state in (0, 1)]
                for name, windows in labelled.items()
            ],
        )

    def without_windows(self, fold: np.ndarray) -> "TrainingSet":
        """Return the training set that holds out these window numbers. It keeps this set's gain."""
        remaining = {name: windows.without_windows(fold) for name, windows in self.labelled.items()}
        return TrainingSet(remaining, self.gain)

    def correct_bias(self, structure: Structure, naive: SignalParameters) -> SignalParameters:
        """Return the naive estimate without the bias that noise and averaging give it.

        This is indirect inference: it seeks the parameters whose simulated windows give the same
        naive estimate as the real windows did. Each round adds (naive − simulated_naive) to the
        parameters.
        """
        parameters = naive
        for _ in range(_CORRECTION_ROUNDS):
            signal, profiles = self.to_model(structure, parameters)
            windows = [_simulate_both_states(signal, profile) for profile in profiles.values()]
            simulated = replace(self.sample, windows=windows)
            simulated_naive = simulated.naive_estimate(structure, start=naive)
            parameters = parameters.shifted(structure, plus=naive, minus=simulated_naive)
        return parameters

    def to_model(self, structure: Structure, parameters: SignalParameters) -> SignalModel:
        """Return the signal and the profiles that these parameters stand for.

        The profiles are by name. People read these numbers in `deployment.toml`, so they are
        rounded.
        """
        # Keep enough decimals to show a ten-thousandth of the narrower warp's spread.
        min_log_spread = min(theta[1] for theta in parameters.warps)
        log10_spread = min_log_spread / np.log(10)
        decimals = 4 - int(np.floor(log10_spread))
        log_lengths, noise_stds = parameters.autocovariance

        hypotheses = []
        for state, family in enumerate(structure.families):
            length = round_significant(np.exp(log_lengths[state]))
            kernel = Kernel(type=structure.kernel_types[state], length=length)
            warp = _rounded_warp(family, parameters.warps[state], decimals)
            hypotheses.append(Hypothesis(kernel=kernel, warp=warp))

        profiles = {}
        for (name, windows), noise_std in zip(self.labelled.items(), noise_stds, strict=True):
            sampling = windows.sampling.model_dump() | {
                "noise_std": round_significant(noise_std, digits=3)
            }
            baseline = tuple(round(float(value), decimals - 1) for value in self.baselines[name])
            profiles[name] = Profile(**sampling, gain=self.gain, baseline=baseline)
        return Signal(h0=hypotheses[0], h1=hypotheses[1]), profiles


def _choose_gain(readings: Array) -> float:
    """Return −1 for readings that are skewed to the left, and otherwise 1.

    The Gamma and lognormal families are skewed to the right, so left-skewed readings must be
    flipped to fit them. Section 7.2 of the paper flips its temperatures too.
    """
    low, median, high = np.nanquantile(readings, [0.02, 0.5, 0.98])
    left_tail, right_tail = median - low, high - median
    return -1.0 if left_tail > _MAX_LEFT_TAIL_RATIO * right_tail else 1.0


def _simulate_both_states(signal: Signal, profile: Profile) -> list[Array]:
    """Return simulated (windows, slots) readings for each state, always from the same seed."""
    count = max(_SIMULATED_READINGS // profile.samples, _MIN_SIMULATED_WINDOWS)
    return [
        simulate_windows(hypothesis, profile, count, np.random.default_rng(1))
        for hypothesis in signal.hypotheses
    ]


def _rounded_warp(family: Family, theta: Array, loc_decimals: int) -> Warp:
    """Return the warp for `theta`, with `loc` to these decimals and the rest to six digits."""
    rounded = {
        name: round(value, loc_decimals) if name == "loc" else round_significant(value, digits=6)
        for name, value in family.warp_parameters(theta).items()
    }
    return Warp(type=family.name, **rounded)
