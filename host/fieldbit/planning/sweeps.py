"""`fieldbit sweep`: how the bits and the map depend on samples, noise and alpha."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import Fusion
from fieldbit.planning.pilot_sweeps import PilotStudy, Retaught, with_own_noise
from fieldbit.planning.simulated_fields import SCORES, SimulatedFields, mean_and_error
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.selection import DETECTORS, Simulator, Trial
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.output.manifest import Manifest

ALPHAS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5)
_FACTORS = {"samples": (0.125, 0.25, 0.5, 1, 2), "noise_std": (0.3, 1, 3, 10, 30)}
_ADDED_NOISE = (0, 0.3, 1, 3, 10)  # to a pilot's readings, in their usual steps


class Point(NamedTuple):
    """A row of the CSV. In the "roc" study, `x` is the false-positive rate."""

    study: str
    profile: str
    test: str
    x: float
    metric: str
    value: float | None


class Sweep:
    def __init__(
        self, deployment: Deployment, manifest: Manifest | None, windows: int, runs: int, seed: int
    ) -> None:
        """Only a deployment with findings needs its `manifest`. Others need not even build."""
        self.config, self.windows = deployment.config, windows
        self.profiles = {
            n: p for n, p in self.config.profiles.items() if n in deployment.sites.profiles
        }
        self._studies = self._pilot_studies(manifest, seed) if manifest else {}
        if manifest:
            channels = SensorTables(deployment, manifest).channels()
        else:
            faultless = np.zeros(len(deployment.sites.ids)), np.ones(len(deployment.sites.ids))
            channels = Channels.of_states(self.config.field, deployment.sites.xy, *faultless)
        rng = np.random.default_rng(seed)
        self.fields = SimulatedFields(deployment, channels, rng)
        # The same fields and the same luck at every setting, so that the curves are smooth.
        self.truth = self.fields.draw(runs)
        self.luck = rng.random(self.truth.at_sites.shape)
        self.noise = rng.standard_normal(self.truth.at_sites.shape)
        self._trials: dict[object, dict[str, Trial]] = {}

    def _pilot_studies(self, manifest: Manifest, seed: int) -> dict[str, PilotStudy]:
        assert self.config.findings
        found, threshold = self.config.findings.profiles, self.config.field.threshold
        studies = {
            name: PilotStudy(profile, found[name], threshold, seed)
            for name, profile in self.profiles.items()
            if manifest.profiles[name].site_thresholds
        }
        if not all(study.has_both_states for study in studies.values()):
            raise UserError("The pilot's windows all lie on one side of field.threshold; move it.")
        return studies

    def default(self, setting: str) -> list[float]:
        own = max(getattr(profile, setting) for profile in self.profiles.values())
        if setting == "samples":
            counts = {min(max(round(own * factor), 5), 4096) for factor in _FACTORS[setting]}
            return sorted({min(count, own) for count in counts} if self._studies else counts)
        if self._studies:
            step = max(study.usual_step for study in self._studies.values())
            return [significant(step * factor, 3) for factor in _ADDED_NOISE]
        own = own or 0.05 * float(np.ptp(self.config.signal_model.h0.warp([-1, 1])))
        return [significant(own * factor, 3) for factor in _FACTORS[setting]]

    def trials(self, name: str, **changes: float) -> Mapping[str, Trial | Retaught]:
        """The profile's test, or under "auto" each test that applies, in its reference form."""
        own = self.profiles[name]
        if name in self._studies:
            if changes.get("samples", 0) > own.samples:
                message = f"profiles.{name}: the pilot has only {own.samples} samples to try."
                warnings.warn(message, Notice, 1)
                return {}
            return {"learned": self._studies[name].retaught(**changes)}
        times = _resampled(own.times, int(changes.get("samples", own.samples)))
        profile = own.model_copy(update={"baseline": (), "times": times, **changes})
        if profile not in self._trials:
            simulator = Simulator(self.config.signal_model, profile, self.windows)
            found = self._trials[profile] = {}
            for test in DETECTORS if profile.test == "auto" else [profile.test]:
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
        fields, bits = self.fields, np.empty(self.luck.shape)
        groups, members = [], [fields.sites.of_profile(name) for name in self.profiles]
        for name, sensors in zip(self.profiles, members, strict=True):
            channels, behind_bits = self._changed(name, sensors, setting, value)
            chance = np.where(behind_bits >= channels.cut, channels.p11, channels.p01)
            bits[:, sensors] = self.luck[:, sensors] < chance
            groups.append(channels)
        in_order = Channels.join(groups)[np.argsort(np.concatenate(members))]
        predictor = Fusion(in_order).at(fields.cells)
        scores = [
            fields.score(predictor.estimate(row).state, latent)
            for row, latent in zip(bits, self.truth.on_grid, strict=True)
        ]
        return [
            Point(setting, "", "", value, f"map_{score}", mean_and_error(values)[0])
            for score, values in zip(SCORES, np.array(scores).T, strict=True)
        ]

    def _changed(
        self, name: str, sensors: np.ndarray, setting: str, value: float
    ) -> tuple[Channels, Array]:
        """A profile's channels at this setting, and the variables behind its bits in each run."""
        channels, behind_bits = self.fields.channels[sensors], self.truth.behind_bits[:, sensors]
        if name not in self._studies:
            p01, p11 = np.tile(self._best_rates(name, setting, value), (len(sensors), 1)).T
            return replace(channels, p01=p01, p11=p11), behind_bits
        if setting == "alpha":
            in_state_0 = self.truth.at_sites[:, sensors] < self.fields.field.threshold
            margins = (behind_bits - channels.cut)[in_state_0]
            shift = np.quantile(margins, 1 - value) if len(margins) else 0
            return replace(channels, cut=channels.cut + shift), behind_bits
        kept = self._studies[name].correlation_kept(value)
        return with_own_noise(channels, behind_bits, kept, self.noise[:, sensors])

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
        report: ReportProgress,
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


def _resampled(times: tuple[float, ...], samples: int) -> tuple[float, ...]:
    """Uneven times, as many as asked for, that crowd where the given ones do."""
    if not times:
        return ()
    places = np.linspace(0, len(times) - 1, samples)
    return tuple(np.interp(places, np.arange(len(times)), times).tolist())
