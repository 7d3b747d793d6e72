"""Estimates the signal's model from pilots: warps, kernels, noise and baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from fieldbit.pilot.fitting.parametric.autocovariance import Scores, fit_dynamics
from fieldbit.pilot.fitting.parametric.labelled import Labelled
from fieldbit.pilot.fitting.parametric.marginals import FAMILIES, Family, condensed, likeliest
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.model.kernels import KERNELS, Kernel
from fieldbit_codegen.model.signal import Hypothesis, Sampling, Signal, simulate_windows
from fieldbit_codegen.model.warps import Warp

_ROUNDS = 4
_SIMULATED = 60_000  # readings of each state and profile in a round


@dataclass(frozen=True)
class Structure:
    """A family and a kernel for each state. If `tied`, the states differ only in their level."""

    families: tuple[Family, Family]
    kernels: tuple[str, str]
    tied: bool = False

    def __str__(self) -> str:
        parts = (
            " / ".join(dict.fromkeys(names))
            for names in ([f.name for f in self.families], self.kernels)
        )
        return ", ".join(parts) + ", only the level differs" * self.tied


@dataclass(frozen=True, eq=False)
class Parameters:
    warps: tuple[Array, Array]
    dynamics: Array  # two log lengths, then each profile's noise_std

    def moved(
        self, towards: "Parameters", away: "Parameters", structure: Structure
    ) -> "Parameters":
        """self + towards − away, within the bounds."""
        first, second = (
            family.clip(self.warps[i] + towards.warps[i] - away.warps[i])
            for i, family in enumerate(structure.families)
        )
        step = towards.dynamics - away.dynamics
        lengths = self.dynamics[:2] + step[:2].clip(-1, 1)
        noises = np.maximum(self.dynamics[2:] + step[2:], towards.dynamics[2:] / 2)
        return Parameters((first, second), np.r_[lengths, noises])


@dataclass(frozen=True, eq=False)
class Sample:
    """Windows as the test sees them, by profile and state. The first profile gives the warps."""

    samplings: list[Sampling]
    windows: list[list[Array]]

    @cached_property
    def values(self) -> list[Array]:
        return [condensed(own) for own in self.windows[0]]

    @cached_property
    def scores(self) -> list[list[Scores]]:
        return [
            [Scores.of(own, s) for own in pair]
            for s, pair in zip(self.samplings, self.windows, strict=True)
        ]

    def estimate(self, structure: Structure, near: Parameters | None = None) -> Parameters:
        """Maximum likelihood, as if each reading were a point of a warped Gaussian process."""
        starts = near.warps if near else (None, None)
        if structure.tied:
            levels = [np.mean(values[25:-25]) for values in self.values]
            pooled = condensed(
                np.concatenate([v - level for v, level in zip(self.values, levels, strict=True)])
            )
            theta = structure.families[0].fit(pooled, starts[0])
            first, second = (np.r_[theta[0] + level, theta[1:]] for level in levels)
        else:
            first, second = map(Family.fit, structure.families, self.values, starts)
        start = near.dynamics if near else None
        return Parameters(
            (first, second), fit_dynamics(self.scores, structure.kernels, structure.tied, start)[0]
        )


class Training:
    """Pilots, prepared for estimation. A fold is flipped as its `whole` is."""

    def __init__(self, pilots: Mapping[str, Labelled], whole: "Training | None" = None) -> None:
        self.pilots = dict(pilots)
        lead = next(iter(pilots.values())).readings
        level = float(np.nanmean(lead))
        cycles = {name: pilot.daily_cycle() for name, pilot in pilots.items()}
        # With a baseline the signal is centred, in every profile alike.
        self.level = level if any(map(len, cycles.values())) else 0.0
        self.baselines = {name: self.level + cycle for name, cycle in cycles.items()}
        centred = {
            name: pilot.readings
            - self.level
            - np.resize(cycles[name] if len(cycles[name]) else 0, pilot.sampling.samples)
            for name, pilot in pilots.items()
        }
        # Gamma and lognormal lean to the right, so readings that lean to the left are flipped.
        low, middle, high = np.nanquantile(next(iter(centred.values())), [0.02, 0.5, 0.98])
        self.gain: float = (
            whole.gain if whole else -1.0 if middle - low > 1.05 * (high - middle) else 1.0
        )
        self.sample = Sample(
            [pilot.sampling for pilot in pilots.values()],
            [
                [self.gain * centred[name][pilot.state == state] for state in (0, 1)]
                for name, pilot in pilots.items()
            ],
        )

    def structures(self) -> list[Structure]:
        """The likeliest; the simplest, in which only the level differs; and the paper's own.

        The likeliest is not always the best detector, so cross-validation chooses among them.
        """
        sample = self.sample
        first, second = (
            likeliest(v, max(w.size / 10, 20))
            for v, w in zip(sample.values, sample.windows[0], strict=True)
        )
        costs = {
            pair: fit_dynamics(sample.scores, pair, False)[1] for pair in product(KERNELS, repeat=2)
        }
        best = min(costs, key=costs.__getitem__)
        common = min(KERNELS, key=lambda kernel: costs[kernel, kernel])
        normal, gamma, *_ = FAMILIES
        found = [
            Structure((first, second), (best[0], best[1])),
            Structure((normal, normal), (common, common), tied=True),
            Structure((gamma, gamma), ("matern52", "matern52")),
        ]
        return list(dict.fromkeys(found))

    def corrected(self, structure: Structure, plain: Parameters) -> Parameters:
        """Undo the bias that noise and averaging give the plain estimate.

        This seeks the parameters whose own simulated windows get the same plain estimate as the
        real ones did (indirect inference).
        """
        theta = plain
        for _ in range(_ROUNDS):
            signal, profiles = self.model(structure, theta)
            windows = [
                [
                    simulate_windows(
                        hypothesis,
                        profile,
                        max(_SIMULATED // profile.samples, 100),
                        np.random.default_rng(1),
                    )
                    for hypothesis in signal.hypotheses
                ]
                for profile in profiles.values()
            ]
            theta = theta.moved(
                plain, replace(self.sample, windows=windows).estimate(structure, plain), structure
            )
        return theta

    def model(self, structure: Structure, theta: Parameters) -> tuple[Signal, dict[str, Profile]]:
        """With numbers rounded for reading, to a part in ten thousand of the signal's spread."""
        digits = 4 - int(np.floor(min(warp[1] for warp in theta.warps) / np.log(10)))
        hypotheses = []
        for state, family in enumerate(structure.families):
            own = family.parameters(theta.warps[state])
            rounded = {
                name: round(v, digits) if name == "loc" else significant(v, 6)
                for name, v in own.items()
            }
            kernel = Kernel(
                type=structure.kernels[state], length=significant(np.exp(theta.dynamics[state]))
            )
            hypotheses.append(Hypothesis(kernel=kernel, warp=Warp(type=family.name, **rounded)))
        profiles = {
            name: Profile(
                **pilot.sampling.model_dump() | {"noise_std": significant(noise, 3)},
                gain=self.gain,
                baseline=tuple(
                    round(float(v), digits - 1)
                    for v in (
                        self.baselines[name]
                        if len(self.baselines[name])
                        else [self.level] * bool(self.level)
                    )
                ),
            )
            for (name, pilot), noise in zip(self.pilots.items(), theta.dynamics[2:], strict=True)
        }
        return Signal(h0=hypotheses[0], h1=hypotheses[1]), profiles
