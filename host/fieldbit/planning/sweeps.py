"""`fieldbit sweep`: how the bits and the map depend on samples, noise and alpha."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.rates import sensor_rates
from fieldbit.fusion.sblue import SBlue
from fieldbit.planning.simulated_fields import SCORES, SimulatedFields, mean_and_error
from fieldbit_codegen.build import Report
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.choice import TESTS, Simulator, Trial
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.offline.tables import NotApplicable

ALPHAS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5)
_FACTORS = {"samples": (0.125, 0.25, 0.5, 1, 2), "noise_std": (0.3, 1, 3, 10, 30)}


class Point(NamedTuple):
    """A row of the CSV. In the "roc" study, `x` is the false-positive rate."""

    study: str
    profile: str
    test: str
    x: float
    metric: str
    value: float | None


class Sweep:
    def __init__(self, deployment: Deployment, windows: int, runs: int, seed: int) -> None:
        self.config, self.windows = deployment.config, windows
        self.profiles = {
            n: p for n, p in self.config.profiles.items() if n in deployment.sites.profiles
        }
        rng = np.random.default_rng(seed)
        self.fields = SimulatedFields(deployment, rng)
        # The same fields and the same luck at every setting, so that the curves are smooth.
        self.truth = self.fields.draw(runs)
        self.luck = rng.random(self.truth.at_sites.shape)
        self._trials: dict[object, dict[str, Trial]] = {}

    def default(self, setting: str) -> list[float]:
        own = max(getattr(profile, setting) for profile in self.profiles.values())
        if setting == "samples":
            return sorted({min(max(round(own * factor), 5), 4096) for factor in _FACTORS[setting]})
        own = own or 0.05 * float(np.ptp(self.config.signal.h0.warp([-1, 1])))
        return [float(f"{own * factor:.3g}") for factor in _FACTORS[setting]]

    def trials(self, name: str, **changes: float) -> dict[str, Trial]:
        """The profile's test, or under "auto" each test that applies, in its reference form."""
        profile = self.profiles[name].model_copy(update={"baseline": (), **changes})
        if profile not in self._trials:
            simulator = Simulator(self.config.signal, profile, self.windows)
            found = self._trials[profile] = {}
            for test in TESTS if profile.test == "auto" else [profile.test]:
                with suppress(NotApplicable):
                    found[test] = Trial.run(simulator.reference(test), simulator)
        return self._trials[profile]

    def bit_scores(self, setting: str, value: float) -> list[Point]:
        points = []
        for name in self.profiles:
            for test, trial in self.trials(name, **{setting: value}).items():
                auc = rates.auc(*trial.statistics)
                points.append(Point(setting, name, test, value, "auc", auc))
                points.append(Point(setting, name, test, value, "wrong_bits", trial.error))
        return points

    def roc(self) -> list[Point]:
        points = []
        for name in self.profiles:
            for test, trial in self.trials(name).items():
                _, p01, p11 = rates.roc(*trial.statistics)
                for limit in np.linspace(0, 1, 41) ** 2:
                    at = int(np.argmax(p01 <= limit))
                    points.append(Point("roc", name, test, float(p01[at]), "tpr", float(p11[at])))
        return list(dict.fromkeys(points))

    def map_scores(self, setting: str, value: float) -> list[Point]:
        fields = self.fields
        chosen = {name: self._best_rates(name, setting, value) for name in self.profiles}
        p01, p11 = sensor_rates(fields.sites, chosen)
        predictor = SBlue(fields.field, fields.sites.xy, p01, p11).at(fields.cells)
        runs = self.luck < np.where(self.truth.at_sites >= fields.field.threshold, p11, p01)
        scores = [
            fields.score(predictor.estimate(bits).state, latent)
            for bits, latent in zip(runs, self.truth.on_grid, strict=True)
        ]
        return [
            Point(setting, "", "", value, f"map_{score}", mean_and_error(values)[0])
            for score, values in zip(SCORES, np.array(scores).T, strict=True)
        ]

    def _best_rates(self, name: str, setting: str, value: float) -> tuple[float, float]:
        """(p01, p11) of the profile's best test at this setting."""
        profile = self.profiles[name]
        alpha: float | None
        if setting == "alpha":  # which moves only the threshold
            alpha, trials = value, self.trials(name)
        else:
            alpha, trials = profile.alpha, self.trials(name, **{setting: value})
        if not trials:
            raise UserError(
                f"profiles.{name}: {profile.test} cannot be made at {setting} = {value}; "
                'use test = "auto".'
            )
        options = []
        for trial in trials.values():
            under0, under1 = trial.statistics
            threshold = rates.choose_threshold(under0, under1, alpha)
            options.append(rates.error_rates(under0, under1, threshold))
        return min(options, key=lambda pair: pair[0] - pair[1])

    def run(
        self,
        samples: Sequence[float],
        noises: Sequence[float],
        alphas: Sequence[float],
        report: Report,
    ) -> list[Point]:
        steps = [(self.bit_scores, "samples", value) for value in samples]
        steps += [
            (study, "noise_std", value)
            for value in noises
            for study in (self.bit_scores, self.map_scores)
        ]
        steps += [(self.map_scores, "alpha", value) for value in alphas]
        points = []
        for done, (study, setting, value) in enumerate(steps):
            report(f"Varying {setting}", done / len(steps))
            points += study(setting, value)
        return points + self.roc()
