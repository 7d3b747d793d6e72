"""Chooses the model and each profile's test by cross-validation over whole windows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from fieldbit.pilot.fitting.pilot import Pilot
from fieldbit.pilot.fitting.signals import Structure, Training
from fieldbit_codegen.build import Report
from fieldbit_codegen.calibration import rates
from fieldbit_codegen.calibration.choice import Simulator, best_form
from fieldbit_codegen.config.profile import CopulaOptions, Profile
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal
from fieldbit_codegen.offline.tables import NotApplicable

FOLDS = 5
# From the most preferred: WGPLRT leans least on the tails, which move most between seasons.
# The clip is fixed, so that the build makes the very test that was measured.
_TESTS: tuple[dict[str, Any], ...] = (
    {"test": "wgplrt"},
    {"test": "copula", "copula": CopulaOptions(clip=2)},
    {"test": "copula", "copula": CopulaOptions(clip=6)},
    {"test": "nlrt"},
)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A test's out-of-fold statistic for each of a pilot's windows."""

    profile: Profile
    pilot: Pilot
    statistics: Array

    @property
    def by_state(self) -> tuple[Array, Array]:
        return self.statistics[self.pilot.state == 0], self.statistics[self.pilot.state == 1]

    @cached_property
    def misranked(self) -> Array:
        """Each window's share of 1 − AUC, which is far steadier than a count of wrong bits."""
        decided = ~np.isnan(self.statistics)
        statistics, state = self.statistics[decided], self.pilot.state[decided]
        shares = np.full(len(statistics), 0.5)
        for own in (state == 0, state == 1):
            if own.any() and not own.all():
                below = (rankdata(statistics)[own] - rankdata(statistics[own])) / (~own).sum()
                shares[own] = 1 - below if state[own][0] else below
        result = np.full(len(decided), 0.5)  # an abstention is as good as a coin
        result[decided] = shares
        return result / (2 * np.bincount(self.pilot.state)[self.pilot.state])

    @property
    def auc(self) -> float:
        return 1 - float(self.misranked.sum())

    @cached_property
    def threshold(self) -> float:
        under0, under1 = self.by_state
        if self.profile.alpha is None:
            # A few windows make a ragged curve, whose lowest point is mostly luck.
            under0, under1 = map(_smoothed, (under0, under1))
        return float(f"{rates.choose_threshold(under0, under1, self.profile.alpha):.7g}")

    @property
    def error_rates(self) -> tuple[float, float]:
        return rates.error_rates(*self.by_state, self.threshold)


def _smoothed(statistics: Array) -> Array:
    """A sample from a kernel density estimate, with Silverman's bandwidth."""
    spread = min(np.nanstd(statistics), np.ptp(np.nanquantile(statistics, [0.25, 0.75])) / 1.349)
    offsets = 0.9 * spread * len(statistics) ** -0.2 * ndtri((np.arange(25) + 0.5) / 25)
    return (statistics[:, None] + offsets).ravel()


@dataclass(frozen=True, eq=False)
class Candidate:
    structure: Structure
    signal: Signal
    tried: dict[str, list[Outcome]]  # by profile

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        return {
            name: own[_first_as_good([[outcome] for outcome in own])]
            for name, own in self.tried.items()
        }

    def keeps_its_promise(self) -> bool:
        """Whether real windows separate as well as the model's own, as under a true model."""
        for outcome in self.outcomes.values():
            simulator = Simulator(self.signal, outcome.profile, 2000)
            promised = rates.auc(
                *map(simulator.reference(outcome.profile.test).statistics, simulator.fresh)
            )
            if promised - outcome.auc > 0.005 + 1.5 * np.sqrt(
                promised * (1 - promised) / outcome.pilot.rarer
            ):
                return False
        return True


def _first_as_good(options: list[list[Outcome]]) -> int:
    """The first option that trails the best by less than a standard error, and by little.

    Stations share a window's weather, so the error is taken between windows, not stations.
    """
    window = np.unique(np.concatenate([o.pilot.window for o in options[0]]), return_inverse=True)[1]
    losses = np.array(
        [
            np.bincount(window, np.concatenate([o.misranked for o in own])) / len(own)
            for own in options
        ]
    )
    behind = losses - losses[losses.sum(axis=1).argmin()]
    margin = behind.std(axis=1) * np.sqrt(behind.shape[1])
    return int(np.argmax(behind.sum(axis=1) <= margin.clip(max=0.01) + 1e-12))


def assign_folds(pilots: Mapping[str, Pilot]) -> list[np.ndarray]:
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


def cross_validate(
    training: Training, wishes: Mapping[str, dict[str, Any]], report: Report
) -> tuple[Candidate, list[Candidate]]:
    """The winner, and all candidates. `wishes` holds the settings that the user fixed."""
    pilots = training.pilots
    folds = assign_folds(pilots)
    parts = [
        Training({name: p[~np.isin(p.window, fold)] for name, p in pilots.items()}, training)
        for fold in folds
    ]
    report("Fitting warps and kernels", 0)
    structures, candidates, obstacle = training.structures(), [], ""
    for number, structure in enumerate(structures):
        report("Cross-validating", number / len(structures))
        plain = training.sample.estimate(structure)
        corrected = training.corrected(structure, plain)
        signal, profiles = training.model(structure, corrected)
        # The correction belongs to the estimator, so the folds share it.
        models = [
            part.model(
                structure, part.sample.estimate(structure, plain).moved(corrected, plain, structure)
            )
            for part in parts
        ]
        tried: dict[str, list[Outcome]] = {}
        for name, pilot in pilots.items():
            teachers = [
                (fold, Simulator(s, own[name]))
                for fold, (s, own) in zip(folds, models, strict=True)
            ]
            for settings in _tests(wishes[name], likeliest=structure == structures[-1]):
                try:
                    profile = profiles[name].model_copy(update=settings)
                    _check_buildable(signal, profile)
                    outcome = Outcome(profile, pilot, _out_of_fold(pilot, teachers, settings))
                    tried.setdefault(name, []).append(outcome)
                except NotApplicable as reason:
                    obstacle = f"profiles.{name}: {reason}"
        if len(tried) == len(pilots):
            candidates.append(Candidate(structure, signal, tried))
    if not candidates:
        raise UserError(f"No test suits these logs ({obstacle}).")
    if candidates[-1].structure == structures[-1] and candidates[-1].keeps_its_promise():
        candidates.insert(0, candidates.pop())
    return candidates[_first_as_good([list(c.outcomes.values()) for c in candidates])], candidates


def _tests(wishes: dict[str, Any], likeliest: bool) -> list[dict[str, Any]]:
    # NLRT is slow to teach, so unless it is asked for, only the likeliest structure tries it.
    names = [wishes["test"]] if "test" in wishes else ["wgplrt", "copula", *["nlrt"] * likeliest]
    return [test | wishes for test in _TESTS if test["test"] in names]


def _out_of_fold(
    pilot: Pilot, teachers: list[tuple[np.ndarray, Simulator]], settings: dict[str, Any]
) -> Array:
    """Each window's statistic, from the tables of the fold that left it out."""
    statistics = np.empty(len(pilot.state))
    for fold, simulator in teachers:
        rows = np.isin(pilot.window, fold)
        tables = simulator.changed(settings).reference(settings["test"])
        statistics[rows] = tables.statistics(pilot.readings[rows])
    if any(np.isnan(statistics[pilot.state == state]).mean() >= 0.5 for state in (0, 1)):
        raise NotApplicable(f"too many readings are missing for {settings['test']}")
    return statistics


def _check_buildable(signal: Signal, profile: Profile) -> None:
    simulator = Simulator(signal, profile, 2000)
    if profile.max_table_bytes:
        size = best_form(profile.test, simulator).tables.size
        if size > profile.max_table_bytes:
            raise NotApplicable(f"{profile.test} takes {size} bytes; raise max_table_bytes")
    elif profile.test == "wgplrt":
        simulator.reference("wgplrt")
