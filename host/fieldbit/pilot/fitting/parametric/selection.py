"""Chooses the signal's model and each profile's test by cross-validation over whole windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.inputs import Slots
from fieldbit.pilot.fitting.parametric.labelled import Labelled
from fieldbit.pilot.fitting.parametric.signal import Structure, Training
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.selection import Simulator, best_form
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.profile import CopulaOptions, Profile
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.model.signal import Sampling, Signal
from fieldbit_codegen.offline.tables import NotApplicable, Tables
from fieldbit_codegen.offline.training import FOLDS

_MOST_READINGS = 200_000  # of a profile; more would take longer and change nothing
# The clip is fixed, so that the build makes the very test that was measured.
_TESTS: tuple[dict[str, Any], ...] = (
    {"test": "wgplrt"},
    {"test": "copula", "copula": CopulaOptions(clip=2)},
    {"test": "copula", "copula": CopulaOptions(clip=6)},
    {"test": "nlrt"},
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A test, with the tables of each fold, which were made without that fold's windows."""

    profile: Profile
    pilot: Labelled
    folds: list[tuple[np.ndarray, Tables]]

    def unseen(self, windows: Labelled | Windows) -> Array:
        """Each window's statistic, by its fold's tables, or the next window's if it has no fold."""
        numbers = np.concatenate([fold for fold, _ in self.folds])
        owners = np.repeat(np.arange(len(self.folds)), [len(fold) for fold, _ in self.folds])
        order = np.argsort(numbers)
        owner = owners[order].take(np.searchsorted(numbers[order], windows.window), mode="clip")
        statistics = np.empty(len(owner))
        for number, (_, tables) in enumerate(self.folds):
            statistics[owner == number] = tables.statistics(windows.readings[owner == number])
        return statistics

    @cached_property
    def statistics(self) -> Array:
        return self.unseen(self.pilot)

    @property
    def by_state(self) -> tuple[Array, Array]:
        return self.statistics[self.pilot.state == 0], self.statistics[self.pilot.state == 1]

    @cached_property
    def auc(self) -> float:
        """Far steadier than a count of wrong bits. An abstention is as good as a coin."""
        decided = np.mean(~np.isnan(self.statistics))
        return float(0.5 + decided * (rates.auc(*self.by_state) - 0.5))

    @cached_property
    def threshold(self) -> float:
        under0, under1 = self.by_state
        if self.profile.alpha is None:
            # A few windows make a ragged curve, whose lowest point is mostly luck.
            under0, under1 = map(_smoothed, (under0, under1))
        return significant(rates.choose_threshold(under0, under1, self.profile.alpha), 7)

    @cached_property
    def error_rates(self) -> tuple[float, float]:
        return rates.error_rates(*self.by_state, self.threshold)


def _smoothed(statistics: Array) -> Array:
    """A sample from a kernel density estimate, with Silverman's bandwidth."""
    spread = min(np.nanstd(statistics), np.ptp(np.nanquantile(statistics, [0.25, 0.75])) / 1.349)
    offsets = 0.9 * spread * len(statistics) ** -0.2 * ndtri((np.arange(25) + 0.5) / 25)
    return (statistics[:, None] + offsets).ravel()


@dataclass(frozen=True, eq=False)
class SignalFit:
    """A model of the signal, and by profile how each test did with it. `others` did worse."""

    structure: Structure
    signal: Signal
    tried: dict[str, list[Outcome]]
    others: tuple["SignalFit", ...] = ()

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        return {name: max(own, key=lambda one: one.auc) for name, own in self.tried.items()}

    def lent_to(self, sampling: Sampling) -> Profile:
        """A profile that has too little data of its own, with the first one's noise and level."""
        lead = next(iter(self.outcomes.values())).profile
        level = (float(np.mean(lead.baseline)),) if lead.baseline else ()
        borrowed = {"noise_std": lead.noise_std, "gain": lead.gain, "baseline": level}
        return Profile(**sampling.model_dump() | borrowed)


def fit_signal(
    logged: Mapping[str, Windows],
    slots: Mapping[str, Slots],
    threshold: float,
    options: Mapping[str, dict[str, Any]],
    report: ReportProgress,
) -> SignalFit:
    """The best, or else raises NotApplicable. `wishes` holds the settings that the user fixed."""
    pilots = {name: _labelled(own, slots[name], threshold) for name, own in logged.items()}
    # Point sensors first, since the first profile gives the warps and they see them unblurred.
    order = sorted(pilots, key=lambda n: (pilots[n].sampling.kind != "point", -pilots[n].rarer))
    fits = _cross_validate(Training({name: pilots[name] for name in order}), options, report)
    best = max(fits, key=lambda one: sum(outcome.auc for outcome in one.outcomes.values()))
    return replace(best, others=tuple(one for one in fits if one is not best))


def _labelled(windows: Windows, slots: Slots, threshold: float) -> Labelled:
    if slots.sampling.times:
        raise NotApplicable("from logs with uneven times, only the learned test can be made")
    windows = windows[~np.isnan(windows.truth)]
    state, kept = (windows.truth >= threshold).astype(int), []
    for own in (np.flatnonzero(state == 0), np.flatnonzero(state == 1)):
        if np.ptp(np.nanquantile(windows.readings[own], [0.16, 0.84])) == 0:
            raise NotApplicable("most readings of one state are the same number")
        most = max(_MOST_READINGS // (2 * slots.sampling.samples), 100)
        kept.append(np.random.default_rng(0).permutation(own)[:most])
    every = Labelled(
        slots.sampling, slots.per_day, windows.sensor, windows.window, windows.readings, state
    )
    return every[np.sort(np.concatenate(kept))]


def assign_folds(pilots: Mapping[str, Labelled]) -> list[np.ndarray]:
    """The windows of each fold: runs, or dealt in turn if a run holds most of a state."""
    windows = np.unique(np.concatenate([pilot.window for pilot in pilots.values()]))
    count = min(FOLDS, len(windows))
    for folds in (np.array_split(windows, count), [windows[k::count] for k in range(count)]):
        if all(
            p[~np.isin(p.window, fold)].rarer >= max(3, p.rarer / 3)
            for p in pilots.values()
            for fold in folds
        ):
            return list(folds)
    raise UserError(
        "Too little data: nearly all of one state falls in a few windows, so no model can be "
        "checked on windows that it has not seen. Log for longer, or move the threshold."
    )


def _cross_validate(
    training: Training, options: Mapping[str, dict[str, Any]], report: ReportProgress
) -> list[SignalFit]:
    folds = assign_folds(training.pilots)
    parts = [
        Training(
            {name: p[~np.isin(p.window, fold)] for name, p in training.pilots.items()}, training
        )
        for fold in folds
    ]
    report("Fitting warps and kernels", 0)
    structures, fits, obstacle = training.structures(), [], NotApplicable()
    for number, structure in enumerate(structures):
        report("Cross-validating", number / len(structures))
        (signal, profiles), *models = _models(structure, training, parts)
        tried: dict[str, list[Outcome]] = {}
        for name, pilot in training.pilots.items():
            simulators = [Simulator(own_signal, own[name]) for own_signal, own in models]
            for settings in _tests(options[name], likeliest=number == 0):
                profile = profiles[name].model_copy(update=settings)
                try:
                    _check_buildable(signal, profile)
                    tables = [one.changed(settings).reference(profile.test) for one in simulators]
                    outcome = Outcome(profile, pilot, list(zip(folds, tables, strict=True)))
                    _check_decides(outcome)
                    tried.setdefault(name, []).append(outcome)
                except NotApplicable as reason:
                    obstacle = NotApplicable(f"profiles.{name}: {reason}")
        if len(tried) == len(training.pilots):
            fits.append(SignalFit(structure, signal, tried))
    if not fits:
        raise obstacle
    return fits


def _models(
    structure: Structure, whole: Training, parts: list[Training]
) -> list[tuple[Signal, dict[str, Profile]]]:
    """The whole pilot's, and then each part's."""
    plain = whole.sample.estimate(structure)
    corrected = whole.corrected(structure, plain)
    models = [whole.model(structure, corrected)]
    for part in parts:
        # The correction belongs to the estimator, so the folds share it.
        own = part.sample.estimate(structure, plain).moved(corrected, plain, structure)
        models.append(part.model(structure, own))
    return models


def _tests(options: dict[str, Any], likeliest: bool) -> list[dict[str, Any]]:
    # NLRT is slow to teach, so unless it is asked for, only the likeliest structure tries it.
    names = ["wgplrt", "copula", "nlrt"] if likeliest else ["wgplrt", "copula"]
    names = [options["test"]] if "test" in options else names
    return [test | options for test in _TESTS if test["test"] in names]


def _check_decides(outcome: Outcome) -> None:
    if any(np.isnan(own).mean() >= 0.5 for own in outcome.by_state):
        raise NotApplicable(f"too many readings are missing for {outcome.profile.test}")


def _check_buildable(signal: Signal, profile: Profile) -> None:
    simulator = Simulator(signal, profile, 2000)
    if profile.max_table_bytes:
        size = best_form(profile.test, simulator).tables.size
        if size > profile.max_table_bytes:
            raise NotApplicable(f"{profile.test} takes {size} bytes; raise max_table_bytes")
    elif profile.test == "wgplrt":
        simulator.reference("wgplrt")
