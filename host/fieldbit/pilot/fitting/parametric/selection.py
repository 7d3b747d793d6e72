"""Chooses the signal's structure and each profile's detector, by cross-validation.

A fold is a set of window numbers, so a window is held out at all sensors at once.

A signal's **structure** is its family of warps and its type of kernel in each state. A window's
statistic is **out of fold** if it comes from tables that were made without the window's fold.
**Alpha** is the highest false-positive rate that the user allows.

An **outcome** is one detector's cross-validation on one profile's windows. `Settings` is a dict of
some of a profile's fields, in which "test" names the detector.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.inputs import Slots
from fieldbit.pilot.fitting.parametric.labelled import LabelledWindows, label_windows
from fieldbit.pilot.fitting.parametric.signal import SignalModel, Structure, TrainingSet
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.selection import Simulator, best_form
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.profile import CopulaOptions, Profile
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.signal import Sampling, Signal
from fieldbit_codegen.offline.tables import NotApplicable, Tables
from fieldbit_codegen.offline.training import FOLDS

# Some fields of a `Profile`, by name.
Settings = dict[str, Any]

# The copula's clip, which limits the evidence from any one reading, is fixed here, so that the
# build makes the same detector as was measured.
_DETECTOR_SETTINGS: tuple[Settings, ...] = (
    {"test": "wgplrt"},
    {"test": "copula", "copula": CopulaOptions(clip=2)},
    {"test": "copula", "copula": CopulaOptions(clip=6)},
    {"test": "nlrt"},
)
_MIN_TRAINING_ROWS = 3  # of the rarer state, when a fold is held out
_MAX_ABSTAINING_SHARE = 0.5  # of either state's windows
_BUILD_CHECK_WINDOWS = 2000
_SMOOTHING_POINTS = 25  # each statistic becomes this many points in a kernel density estimate
_NORMAL_IQR = 1.349  # the interquartile range of a standard normal


@dataclass(frozen=True, eq=False)
class DetectorOutcome:
    """One detector's cross-validation on one profile's windows.

    `profile` holds the detector's settings, and `labelled` the windows with their true states. Each
    entry of `folds` has a fold's window numbers, and the tables made without those windows.
    """

    profile: Profile
    labelled: LabelledWindows
    folds: list[tuple[np.ndarray, Tables]]

    def out_of_fold_statistics(self, windows: LabelledWindows | Windows) -> Array:
        """Return each row's out-of-fold statistic, which is NaN where the detector abstains."""
        fold_of_row = self._fold_numbers(windows.window)
        statistics = np.empty(len(fold_of_row))
        for number, (_, tables) in enumerate(self.folds):
            in_fold = fold_of_row == number
            statistics[in_fold] = tables.statistics(windows.readings[in_fold])
        return statistics

    def _fold_numbers(self, windows: np.ndarray) -> np.ndarray:
        """Return the fold of each window number.

        A window may be in no fold, for example if it has no truth. With the folds [1, 2] and [5,
        6], window 3 gets the fold of the next member, 5. Window 9 gets the fold of the last member,
        6.
        """
        members = np.concatenate([fold for fold, _ in self.folds])
        fold_sizes = [len(fold) for fold, _ in self.folds]
        fold_of_member = np.repeat(np.arange(len(self.folds)), fold_sizes)
        order = np.argsort(members)
        next_member = np.searchsorted(members[order], windows)
        return fold_of_member[order].take(next_member, mode="clip")

    @cached_property
    def statistics(self) -> Array:
        """Return the out-of-fold statistic of each labelled window."""
        return self.out_of_fold_statistics(self.labelled)

    @property
    def statistics_by_state(self) -> tuple[Array, Array]:
        """Return the out-of-fold statistics of the windows in state 0, and of those in state 1."""
        states = self.labelled.state
        return self.statistics[states == 0], self.statistics[states == 1]

    @cached_property
    def auc(self) -> float:
        """Return the out-of-fold area under the ROC curve. An abstention counts as a coin toss.

        Detectors are compared by this, since it is far steadier than a count of wrong bits.
        """
        decided_share = np.mean(~np.isnan(self.statistics))
        return float(0.5 + decided_share * (rates.auc(*self.statistics_by_state) - 0.5))

    @cached_property
    def threshold(self) -> float:
        """Return the detector's threshold.

        With an alpha, it is the lowest threshold that keeps p01 ≤ alpha. Without an alpha, it is
        the threshold with the lowest sum of the two error rates, p01 + (1 − p11).
        """
        in_state_0, in_state_1 = self.statistics_by_state
        if self.profile.alpha is None:
            # With few windows, the threshold with the fewest errors is mostly luck. So replace each
            # state's statistics by a larger sample from their kernel density estimate.
            in_state_0, in_state_1 = _smooth(in_state_0), _smooth(in_state_1)
        threshold = rates.choose_threshold(in_state_0, in_state_1, self.profile.alpha)
        return round_significant(threshold, digits=7)

    @cached_property
    def error_rates(self) -> tuple[float, float]:
        """Return the out-of-fold (p01, p11) at the threshold."""
        return rates.error_rates(*self.statistics_by_state, self.threshold)


def _smooth(statistics: Array) -> Array:
    """Return a larger sample that follows the statistics' Gaussian kernel density estimate.

    The bandwidth is from Silverman's rule of thumb.
    """
    interquartile_range = np.ptp(np.nanquantile(statistics, [0.25, 0.75]))
    spread = min(np.nanstd(statistics), interquartile_range / _NORMAL_IQR)
    bandwidth = 0.9 * spread * len(statistics) ** -0.2
    # Each statistic is replaced by evenly spaced quantiles of a normal distribution around it.
    offsets = bandwidth * ndtri((np.arange(_SMOOTHING_POINTS) + 0.5) / _SMOOTHING_POINTS)
    return (statistics[:, None] + offsets).ravel()


@dataclass(frozen=True, eq=False)
class SignalFit:
    """A fitted signal, and how well each detector did with it.

    `all_outcomes` holds, by profile name, the outcome of each detector that applied.
    `best_outcomes` holds each profile's best one. `runners_up` holds the fits of the structures
    that did worse.
    """

    structure: Structure
    signal: Signal
    all_outcomes: dict[str, list[DetectorOutcome]]
    runners_up: tuple["SignalFit", ...] = ()

    @cached_property
    def best_outcomes(self) -> dict[str, DetectorOutcome]:
        """Return, by profile name, the outcome with the highest AUC."""
        return {
            name: max(outcomes, key=lambda outcome: outcome.auc)
            for name, outcomes in self.all_outcomes.items()
        }

    def borrowed_profile(self, sampling: Sampling) -> Profile:
        """Return a profile with this sampling, for sensors that have too little data to fit one.

        It borrows the first fitted profile's noise, gain and baseline. The baseline is the usual
        reading in each slot of the day. The new profile's slots may differ, so it gets only the
        baseline's mean.
        """
        lender = next(iter(self.best_outcomes.values())).profile
        flat_baseline = (float(np.mean(lender.baseline)),) if lender.baseline else ()
        borrowed = {"noise_std": lender.noise_std, "gain": lender.gain, "baseline": flat_baseline}
        return Profile(**sampling.model_dump() | borrowed)


def fit_signal(
    windows_by_profile: Mapping[str, Windows],
    slots: Mapping[str, Slots],
    threshold: float,
    fixed_settings: Mapping[str, Settings],
    report: ReportProgress,
) -> SignalFit:
    """Return the signal whose best detectors have the highest out-of-fold AUC, over all profiles.

    The mappings are by profile name, and `fixed_settings` holds the settings that the user chose.
    `threshold` is the field's. Raise NotApplicable if no signal gives every profile a detector.
    """
    labelled = {
        name: label_windows(windows, slots[name], threshold)
        for name, windows in windows_by_profile.items()
    }

    def priority(name: str) -> tuple[bool, int]:
        """Return a sort key that puts first the best profile for fitting the warps.

        Only the first profile is used for the warps. Point sensors come first, since an integral
        sensor's averaging blurs the warps. Then more rows in the rarer state are better.
        """
        return labelled[name].sampling.kind != "point", -labelled[name].rarer_state_count

    training = TrainingSet({name: labelled[name] for name in sorted(labelled, key=priority)})
    fits = _cross_validate(training, fixed_settings, report)
    best = max(fits, key=lambda fit: sum(outcome.auc for outcome in fit.best_outcomes.values()))
    return replace(best, runners_up=tuple(fit for fit in fits if fit is not best))


def assign_folds(labelled: Mapping[str, LabelledWindows]) -> list[np.ndarray]:
    """Return the window numbers of each fold.

    The folds are runs of consecutive windows. If one run would hold most of a state's windows, the
    folds are interleaved instead: of k folds, each takes every k-th window. Raise UserError if a
    fold still holds most of a state's windows.
    """
    windows = np.unique(np.concatenate([rows.window for rows in labelled.values()]))
    count = min(FOLDS, len(windows))
    consecutive = np.array_split(windows, count)
    interleaved = [windows[first::count] for first in range(count)]
    for folds in (consecutive, interleaved):
        if all(_can_hold_out(rows, fold) for rows in labelled.values() for fold in folds):
            return list(folds)
    raise UserError(
        "Too little data: nearly all of one state falls in a few windows, so no model can be "
        "checked on windows that it has not seen. Log for longer, or move the threshold."
    )


def _can_hold_out(labelled: LabelledWindows, fold: np.ndarray) -> bool:
    """Return whether enough of each state is left to train on, without the fold's windows."""
    needed = max(_MIN_TRAINING_ROWS, labelled.rarer_state_count / 3)
    return labelled.without_windows(fold).rarer_state_count >= needed


def _cross_validate(
    training: TrainingSet, fixed_settings: Mapping[str, Settings], report: ReportProgress
) -> list[SignalFit]:
    """Return a fit for each candidate structure that gives every profile a detector.

    For each structure, a signal is fitted to the whole pilot, and again without each fold. Each
    detector is then tried on each profile. If no structure works, raise NotApplicable with the
    reason why the last detector failed.
    """
    folds = assign_folds(training.labelled)
    fold_trainings = [training.without_windows(fold) for fold in folds]
    report("Fitting warps and kernels", 0)
    structures = training.sample.candidate_structures()
    fits = []
    last_failure = NotApplicable()
    for number, structure in enumerate(structures):
        report("Cross-validating", number / len(structures))
        is_likeliest = number == 0  # the structure with the highest likelihood comes first
        (signal, profiles), fold_models = _fit_models(structure, training, fold_trainings)
        outcomes: dict[str, list[DetectorOutcome]] = {}
        for name, labelled in training.labelled.items():
            fold_simulators = [
                Simulator(fold_signal, fold_profiles[name])
                for fold_signal, fold_profiles in fold_models
            ]
            for settings in _detectors_to_try(fixed_settings[name], is_likeliest):
                profile = profiles[name].model_copy(update=settings)
                try:
                    _check_buildable(signal, profile)
                    # For each fold, the detector's tables before they are made compact.
                    fold_tables = [
                        simulator.with_settings(settings).full_tables(profile.test)
                        for simulator in fold_simulators
                    ]
                    outcome = DetectorOutcome(
                        profile, labelled, list(zip(folds, fold_tables, strict=True))
                    )
                    _check_decides(outcome)
                except NotApplicable as reason:
                    last_failure = NotApplicable(f"profiles.{name}: {reason}")
                else:
                    outcomes.setdefault(name, []).append(outcome)
        every_profile_has_detector = len(outcomes) == len(training.labelled)
        if every_profile_has_detector:
            fits.append(SignalFit(structure, signal, outcomes))
    if not fits:
        raise last_failure
    return fits


def _fit_models(
    structure: Structure, training: TrainingSet, fold_trainings: list[TrainingSet]
) -> tuple[SignalModel, list[SignalModel]]:
    """Return the model fitted to the whole pilot, and those fitted with each fold held out.

    A model is a pair: the signal, and the fitted profiles by name. `fold_trainings` has the
    training set without each fold. A naive estimate ignores the bias from noise and averaging, and
    a corrected estimate removes that bias.
    """
    naive = training.sample.naive_estimate(structure)
    corrected = training.correct_bias(structure, naive)
    model = training.to_model(structure, corrected)
    fold_models = []
    for fold_training in fold_trainings:
        fold_naive = fold_training.sample.naive_estimate(structure, start=naive)
        # The bias depends on the method and not on the fold. So each fold reuses the whole pilot's
        # correction: fold_corrected = fold_naive + (corrected − naive).
        fold_corrected = fold_naive.shifted(structure, plus=corrected, minus=naive)
        fold_models.append(fold_training.to_model(structure, fold_corrected))
    return model, fold_models


def _detectors_to_try(fixed_settings: Settings, is_likeliest: bool) -> list[Settings]:
    """Return the settings of each detector to try with a structure, including the fixed ones.

    `is_likeliest` says whether the structure is the one with the highest likelihood. NLRT's tables
    are slow to make, so NLRT is tried only with that structure, unless the user asks for NLRT.
    """
    if "test" in fixed_settings:
        names = [fixed_settings["test"]]
    elif is_likeliest:
        names = ["wgplrt", "copula", "nlrt"]
    else:
        names = ["wgplrt", "copula"]
    # The copula detector has two entries, with different limits on one reading's evidence.
    return [
        settings | fixed_settings for settings in _DETECTOR_SETTINGS if settings["test"] in names
    ]


def _check_decides(outcome: DetectorOutcome) -> None:
    """Raise NotApplicable if the detector abstains too often in either state."""
    abstaining_shares = [np.isnan(statistics).mean() for statistics in outcome.statistics_by_state]
    if any(share >= _MAX_ABSTAINING_SHARE for share in abstaining_shares):
        raise NotApplicable(f"too many readings are missing for {outcome.profile.test}")


def _check_buildable(signal: Signal, profile: Profile) -> None:
    """Raise NotApplicable if a build could not make this detector, or its tables are too large.

    If there is no limit on size, only WGPLRT is checked: its Laplace approximation does not suit
    every signal.
    """
    simulator = Simulator(signal, profile, _BUILD_CHECK_WINDOWS)
    if profile.max_table_bytes:
        size = best_form(profile.test, simulator).tables.size
        if size > profile.max_table_bytes:
            raise NotApplicable(f"{profile.test} takes {size} bytes; raise max_table_bytes")
    elif profile.test == "wgplrt":
        simulator.full_tables("wgplrt")  # the full form, made only to see whether it raises
