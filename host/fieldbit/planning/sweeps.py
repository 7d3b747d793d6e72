"""`fieldbit sweep`: finds how the bits and the map depend on samples, noise and alpha.

- A "setting" is the name of what is varied in a profile: "samples", "noise_std" or "alpha". Alpha
  is the false-positive rate for which a detector's threshold is chosen.
- A "trial" is one detector's result on many windows. Its `statistics` are two arrays, for the
  windows in state 0 and in state 1. Its `error` is the share of wrong bits.
- A CurvePoint is one result: (setting, profile, detector, setting's value, metric, metric's value).
- A map's "scores" are the four measures in SCORES, such as F1.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import Fusion
from fieldbit.planning.pilot_sweeps import PilotStudy, PilotTrial, attenuate_scores
from fieldbit.planning.simulated_fields import SCORES, SimulatedFields, mean_and_standard_error
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.selection import DETECTORS, Simulator, Trial
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.output.manifest import Manifest

# The values that are tried by default.
DEFAULT_ALPHAS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5)
_SAMPLES_FACTORS = (0.125, 0.25, 0.5, 1, 2)  # times the profiles' largest number of samples
_NOISE_FACTORS = (0.3, 1, 3, 10, 30)  # times the profiles' largest noise_std
_PILOT_NOISE_FACTORS = (0, 0.3, 1, 3, 10)  # times the mean change between a pilot's readings
_FEW_EXAMPLES = 100  # with fewer, one more wrong bit moves a share by over 1%
_MIN_SAMPLES = 5
_MAX_SAMPLES = 4096
# If no profile has noise, this share of the signal's spread stands in for their noise_std.
_FALLBACK_NOISE_SHARE = 0.05

# The false-positive rates at which a ROC curve is sampled. They are closest together near zero.
_ROC_FALSE_POSITIVE_RATES = np.linspace(0, 1, 41) ** 2


class CurvePoint(NamedTuple):
    """One point of a curve, and one row of the CSV file, whose columns are these fields.

    `study` is the setting that was varied, and `x` its value. In the study "roc", `x` is the
    false-positive rate. `metric` names what `value` measures, such as "auc". `test` is the
    detector. Both `test` and `profile` are empty for a map's scores.
    """

    study: str
    profile: str
    test: str
    x: float
    metric: str
    value: float | None


class Sweep:
    """Varies one setting of a deployment's profiles at a time, and scores the bits and the maps.

    A profile that was fitted to a pilot has a PilotStudy in `_pilot_studies`, which retrains its
    detector on changed copies of the pilot's windows. Any other profile is tried on simulated
    windows. In the methods, `name` is a profile's name.

    A "run" is one simulated field, and `_truth` holds all the runs. `_uniform_draws` and
    `_normal_draws` are fixed random numbers, (runs, sensors). The uniform draws decide the bits,
    and the normal draws are the noise for the boards' scores.
    """

    def __init__(
        self, deployment: Deployment, manifest: Manifest | None, windows: int, runs: int, seed: int
    ) -> None:
        """Draw the `runs` fields on which the maps are scored.

        `windows` is the number of windows of each state to simulate for a detector. `manifest`
        describes the built tables. It is None unless the deployment was fitted to a pilot, so that
        other sweeps work even if the tables cannot be built.
        """
        self._config = deployment.config
        self._windows = windows
        self._profiles = {
            name: profile
            for name, profile in self._config.profiles.items()
            if name in deployment.sites.profiles  # some sensor has this profile
        }
        self._pilot_studies = self._make_pilot_studies(manifest, seed) if manifest else {}
        self._trial_cache: dict[Profile, dict[str, Trial]] = {}

        # Every setting uses the same fields and random numbers, so that the curves are smooth.
        rng = np.random.default_rng(seed)
        self._fields = SimulatedFields(deployment, _base_channels(deployment, manifest), rng)
        self._truth = self._fields.draw(runs)
        self._uniform_draws = rng.random(self._truth.at_sites.shape)
        self._normal_draws = rng.standard_normal(self._truth.at_sites.shape)

    def _make_pilot_studies(self, manifest: Manifest, seed: int) -> dict[str, PilotStudy]:
        """Return a study for each profile that was fitted to a pilot, by the profile's name.

        Warn of a pilot that is short or saw one state. Raise UserError if its truth hardly changes.
        """
        findings = self._config.findings
        assert findings
        studies = {
            name: PilotStudy(profile, findings.profiles[name], self._config.field.threshold, seed)
            for name, profile in self._profiles.items()
            if manifest.profiles[name].site_thresholds  # only a fit to a pilot gives these
        }
        for name, study in studies.items():
            _check_pilot(name, study)
        return studies

    def default_values(self, setting: str) -> list[float]:
        """Return the values of "samples" or "noise_std" to try if the user gives none."""
        return self._default_samples() if setting == "samples" else self._default_noise_stds()

    def _default_samples(self) -> list[float]:
        """Return the numbers of samples to try: multiples of the largest that any profile has.

        With a pilot, no number exceeds that largest one: a pilot's readings can only be dropped.
        """
        largest = max(profile.samples for profile in self._profiles.values())
        limit = min(largest, _MAX_SAMPLES) if self._pilot_studies else _MAX_SAMPLES
        counts = (max(round(largest * factor), _MIN_SAMPLES) for factor in _SAMPLES_FACTORS)
        return sorted({min(count, limit) for count in counts})

    def _default_noise_stds(self) -> list[float]:
        """Return the values of noise_std to try.

        With a pilot, the values are noise to add to the pilot's readings. They are multiples of the
        mean change from one reading to the next. Otherwise they are multiples of the largest
        noise_std that any profile has.
        """
        if self._pilot_studies:
            change = max(study.mean_change for study in self._pilot_studies.values())
            return [round_significant(change * factor, 3) for factor in _PILOT_NOISE_FACTORS]
        noise_std = max(profile.noise_std for profile in self._profiles.values())
        if not noise_std:
            # No profile has noise, so start from a share of the readings' spread in state 0 (h0).
            # The warp gives the readings at the normal scores -1 and 1.
            signal_spread = float(np.ptp(self._config.signal_model.h0.warp([-1, 1])))
            noise_std = _FALLBACK_NOISE_SHARE * signal_spread
        return [round_significant(noise_std * factor, 3) for factor in _NOISE_FACTORS]

    def run(
        self,
        samples: Sequence[float],
        noise_stds: Sequence[float],
        alphas: Sequence[float],
        report: ReportProgress,
    ) -> list[CurvePoint]:
        """Try each of these values in turn, and return the points of all the curves.

        The bits are scored against samples and noise, and the maps against noise and alpha. The
        ROC curves come last.
        """
        # Each task is (the scoring method, the setting, the setting's value).
        tasks: list[tuple[Callable[[str, float], list[CurvePoint]], str, float]] = []
        for count in samples:
            tasks.append((self._score_bits, "samples", count))
        for noise_std in noise_stds:
            tasks.append((self._score_bits, "noise_std", noise_std))
            tasks.append((self._score_maps, "noise_std", noise_std))
        for alpha in alphas:
            tasks.append((self._score_maps, "alpha", alpha))

        points = []
        for tasks_done, (score, setting, value) in enumerate(tasks):
            report(f"Varying {setting}", tasks_done / len(tasks))
            points += score(setting, value)
        return points + self._roc_curves()

    def _score_bits(self, setting: str, value: float) -> list[CurvePoint]:
        """Return each detector's AUC and share of wrong bits, with `setting` set to `value`."""
        points = []
        for name in self._profiles:
            for detector, trial in self._trials(name, **{setting: value}).items():
                auc = rates.auc(*trial.statistics)
                points.append(CurvePoint(setting, name, detector, value, "auc", auc))
                points.append(CurvePoint(setting, name, detector, value, "wrong_bits", trial.error))
        return points

    def _roc_curves(self) -> list[CurvePoint]:
        """Return the ROC curves of each profile's detectors, with no setting changed."""
        points = []
        for name in self._profiles:
            for detector, trial in self._trials(name).items():
                # p01 and p11 have an entry for each threshold, from the lowest to the highest.
                _, p01, p11 = rates.roc(*trial.statistics)
                for max_p01 in _ROC_FALSE_POSITIVE_RATES:
                    # Take the lowest threshold whose p01 is at most max_p01.
                    index = int(np.argmax(p01 <= max_p01))
                    fpr, tpr = float(p01[index]), float(p11[index])
                    points.append(CurvePoint("roc", name, detector, fpr, "tpr", tpr))
        return list(dict.fromkeys(points))  # without repeats

    def _score_maps(self, setting: str, value: float) -> list[CurvePoint]:
        """Return the maps' mean scores over all runs, with `setting` set to `value`."""
        channels, bits = self._simulate_bits(setting, value)
        predictor = Fusion(channels).at(self._fields.cells)
        scores_by_run = [
            self._fields.score(predictor.estimate(run_bits).state, truth_on_grid)
            for run_bits, truth_on_grid in zip(bits, self._truth.on_grid, strict=True)
        ]
        points = []
        for score, values in zip(SCORES, np.array(scores_by_run).T, strict=True):
            mean, _ = mean_and_standard_error(values)
            points.append(
                CurvePoint(setting, profile="", test="", x=value, metric=f"map_{score}", value=mean)
            )
        return points

    def _simulate_bits(self, setting: str, value: float) -> tuple[Channels, Array]:
        """Return the sensors' channels with `setting` set to `value`, and bits drawn from them.

        The bits are (runs, sensors). A channel gives a 1 with chance p11 if its variable reaches
        its cut, and otherwise with chance p01.
        """
        bits = np.empty(self._uniform_draws.shape)
        channels_by_profile, sensors_by_profile = [], []
        for name in self._profiles:
            sensors = self._fields.sites.positions_with_profile(name)
            channels, variables = self._changed_channels(name, sensors, setting, value)
            chance_of_1 = np.where(variables >= channels.cut, channels.p11, channels.p01)
            bits[:, sensors] = self._uniform_draws[:, sensors] < chance_of_1
            channels_by_profile.append(channels)
            sensors_by_profile.append(sensors)
        # The joined channels are grouped by profile. This puts them back in the sensors' order.
        sensor_order = np.argsort(np.concatenate(sensors_by_profile))
        return Channels.join(channels_by_profile)[sensor_order], bits

    def _changed_channels(
        self, name: str, sensors: np.ndarray, setting: str, value: float
    ) -> tuple[Channels, Array]:
        """Return one profile's channels with `setting` set to `value`, and the channels' variables.

        `sensors` are the positions of the profile's sensors in sensors.csv. The variables, (runs,
        sensors), are what the channels compare with their cuts. There are three cases:

        - Without a pilot, the setting changes only p01 and p11.
        - With a pilot, alpha moves the cuts.
        - With a pilot, noise is mixed into the variables, which are then the boards' scores.
        """
        channels = self._fields.channels[sensors]
        variables = self._truth.channel_variables[:, sensors]
        if name not in self._pilot_studies:
            p01, p11 = self._best_error_rates(name, setting, value)
            count = len(sensors)
            return replace(channels, p01=np.full(count, p01), p11=np.full(count, p11)), variables
        if setting == "alpha":
            # Move all the cuts together, until a share alpha of the bits in state 0 are ones.
            alpha = value
            in_state_0 = self._truth.at_sites[:, sensors] < self._fields.field.threshold
            heights_above_cut = (variables - channels.cut)[in_state_0]
            shift = np.quantile(heights_above_cut, 1 - alpha) if len(heights_above_cut) else 0
            return replace(channels, cut=channels.cut + shift), variables
        # The setting is "noise_std", since maps are never scored against "samples".
        # The attenuation is the share of a score's correlation with the truth that survives.
        attenuation = self._pilot_studies[name].attenuation(value)
        return attenuate_scores(channels, variables, attenuation, self._normal_draws[:, sensors])

    def _best_error_rates(self, name: str, setting: str, value: float) -> tuple[float, float]:
        """Return p01 and p11 of the profile's best detector, with `setting` set to `value`.

        The best detector has the largest p11 − p01. Raise UserError if no detector can be made.
        """
        profile = self._profiles[name]
        alpha: float | None
        if setting == "alpha":  # alpha moves only the threshold, so the trials stay the same
            alpha = value
            trials = self._trials(name)
        else:
            alpha = profile.alpha
            trials = self._trials(name, **{setting: value})
        if not trials:
            raise UserError(
                f"profiles.{name}: {profile.test} cannot be made at {setting} = {value}; "
                'use test = "auto".'
            )
        error_rates = []
        for trial in trials.values():
            in_state_0, in_state_1 = trial.statistics
            threshold = rates.choose_threshold(in_state_0, in_state_1, alpha)
            error_rates.append(rates.error_rates(in_state_0, in_state_1, threshold))
        return max(error_rates, key=lambda p01_and_p11: p01_and_p11[1] - p01_and_p11[0])

    def _trials(self, name: str, **changes: float) -> Mapping[str, Trial | PilotTrial]:
        """Return the trials of a profile with some settings changed, by the detector's name.

        An example of `changes` is `samples=20`. If more samples are asked for than the profile's
        pilot had, warn and return no trials.
        """
        profile = self._profiles[name]
        if name not in self._pilot_studies:
            samples = int(changes.get("samples", profile.samples))
            times = _resample_times(profile.times, samples)  # when the new slots are
            # The profile's baseline is given by slot. It may not fit the new slots, so drop it.
            changed = profile.model_copy(update={"baseline": (), "times": times, **changes})
            return self._simulated_trials(changed)
        if changes.get("samples", 0) > profile.samples:
            message = f"profiles.{name}: the pilot has only {profile.samples} samples to try."
            warnings.warn(message, Notice, stacklevel=1)
            return {}
        # A pilot's study always trains the learned detector.
        return {"learned": self._pilot_studies[name].trial(**changes)}

    def _simulated_trials(self, profile: Profile) -> dict[str, Trial]:
        """Try the profile's detector, or under "auto" each detector, on simulated windows.

        Return the trials by the detector's name. The tables are not made smaller to fit a board. A
        detector that does not apply to the profile is left out. The result is cached.
        """
        if profile not in self._trial_cache:
            simulator = Simulator(self._config.signal_model, profile, self._windows)
            detectors = list(DETECTORS) if profile.test == "auto" else [profile.test]
            trials = {}
            for detector in detectors:
                with suppress(NotApplicable):
                    trials[detector] = Trial.run(simulator.full_tables(detector), simulator)
            self._trial_cache[profile] = trials
        return self._trial_cache[profile]


def _check_pilot(name: str, study: PilotStudy) -> None:
    """Warn of what limits a profile's study, or raise UserError if it has nothing to score."""
    if not study.has_both_states:
        raise UserError(
            f"profiles.{name}: the pilot's truth hardly changes, so no bits can be scored. "
            "Measure for longer, and run `fieldbit fit` again."
        )
    if study.stand_in_threshold is not None:
        message = (
            f"profiles.{name}: the pilot's windows all lie on one side of field.threshold, so "
            f"bits are scored against their median truth, {study.stand_in_threshold:.4g}."
        )
        warnings.warn(message, Notice, stacklevel=1)
    if study.example_count < _FEW_EXAMPLES:
        message = (
            f"profiles.{name}: bits are scored on only {study.example_count} windows, so small "
            "differences between settings are chance."
        )
        warnings.warn(message, Notice, stacklevel=1)


def _base_channels(deployment: Deployment, manifest: Manifest | None) -> Channels:
    """Return the sensors' channels, as the build made them.

    If there is no build (`manifest` is None), return channels whose bits are never wrong.
    """
    if manifest:
        return SensorTables(deployment, manifest).channels()
    count = len(deployment.sites.ids)
    p01, p11 = np.zeros(count), np.ones(count)
    return Channels.of_states(deployment.config.field, deployment.sites.xy, p01, p11)


def _resample_times(times: tuple[float, ...], samples: int) -> tuple[float, ...]:
    """Return `samples` sampling times, which lie close together where `times` do.

    For example, the times (0, 2, 10) with 5 samples give (0, 1, 2, 6, 10). Empty `times` stand for
    even sampling, and stay empty.
    """
    if not times:
        return ()
    fractional_indices = np.linspace(0, len(times) - 1, samples)
    return tuple(np.interp(fractional_indices, np.arange(len(times)), times).tolist())
