"""Chooses a profile's test and that test's form, on simulated windows."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fieldbit_codegen.calibration.rates import choose_threshold
from fieldbit_codegen.config.profile import Profile
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.signal import Signal, simulate_windows
from fieldbit_codegen.offline import copula, nlrt, wgplrt
from fieldbit_codegen.offline.centring import Centring
from fieldbit_codegen.offline.tables import NotApplicable, Tables

# Each yields a test's reference form, then its smaller forms from the most preferred on.
DETECTORS = {
    "copula": copula.candidate_tables,
    "wgplrt": wgplrt.candidate_tables,
    "nlrt": nlrt.candidate_tables,
}
# Windows of each state to set a threshold, and as many again to measure it.
WINDOWS = {"point": 40_000, "integral": 20_000}
_EXAMPLES, _TUNING, _FRESH = range(3)


class Simulator:
    """Three independent sets of windows of each state: to make tables, to tune, and to measure."""

    def __init__(self, signal: Signal, profile: Profile, windows: int | None = None) -> None:
        self.signal, self.profile = signal, profile
        self.windows = windows or WINDOWS[profile.kind]
        self.frame = Centring.of(signal, profile)
        self._examples: dict[int, list[Array]] = {}

    def changed(self, settings: dict[str, Any]) -> "Simulator":
        """For other settings of the test, with the same windows."""
        other = copy(self)
        other.profile = self.profile.model_copy(update=settings)
        other.frame = Centring.of(self.signal, other.profile)
        return other

    def _draw(self, purpose: int, count: int) -> list[Array]:
        # Memory and time stay bounded for very long windows.
        count = min(count, max(2000, 8_000_000 // self.profile.samples))
        return [
            simulate_windows(
                hypothesis, self.profile, count, np.random.default_rng([0xF1E1D, purpose, state])
            )
            for state, hypothesis in enumerate(self.signal.hypotheses)
        ]

    def examples(self, count: int) -> list[Array]:
        """In the tests' frame."""
        if count not in self._examples:
            self._examples[count] = list(map(self.frame.from_signal, self._draw(_EXAMPLES, count)))
        return self._examples[count]

    @cached_property
    def tuning(self) -> list[Array]:
        return list(map(self.profile.to_readings, self._draw(_TUNING, self.windows)))

    @cached_property
    def fresh(self) -> list[Array]:
        return list(map(self.profile.to_readings, self._draw(_FRESH, self.windows)))

    def reference(self, test: str) -> Tables:
        """A test's reference form, which for the paper's two tests is the full one."""
        return next(DETECTORS[test](self.signal, self.frame, self.examples))


@dataclass(frozen=True, eq=False)
class Trial:
    """Tables with their threshold set, and their statistics on the tuning windows, (2, n)."""

    tables: Tables
    statistics: Array

    @classmethod
    def run(cls, tables: Tables, simulator: Simulator) -> "Trial":
        statistics = np.array([tables.statistics(windows) for windows in simulator.tuning])
        if np.isnan(statistics).mean(axis=1).max() > 0.5:
            raise NotApplicable(
                f"{tables.test} cannot decide most windows of this model; check the warps' "
                'scale and tails, or use test = "auto"'
            )
        threshold = choose_threshold(statistics[0], statistics[1], simulator.profile.alpha)
        return cls(replace(tables, threshold=threshold), statistics)

    @cached_property
    def wrong(self) -> np.ndarray:
        """An abstention counts as wrong, so that a test cannot win by abstaining."""
        under0, under1 = self.statistics
        return ~np.array([under0 <= self.tables.threshold, under1 > self.tables.threshold])

    @property
    def error(self) -> float:
        return float(self.wrong.mean())

    def stands_in_for(self, reference: "Trial") -> bool:
        if self.tables.test == "wgplrt":
            # The same statistic too, so that a threshold from real windows carries over.
            spread = np.nanmedian(np.abs(reference.statistics - reference.tables.threshold))
            drift = np.nanmedian(np.abs(self.statistics - reference.statistics))
            return (self.wrong != reference.wrong).mean() <= 2e-4 and drift <= 1e-3 * spread
        excess = self.wrong.mean(axis=1) - reference.wrong.mean(axis=1)
        if self.tables.frame.profile.alpha is not None:
            excess[0] = max(excess[0], 0)  # staying under alpha makes up for no lost detection
        return excess.sum() <= min(0.004, 0.0005 + 0.2 * reference.error)

    def ties_with(self, best: "Trial") -> bool:
        difference = self.wrong.astype(float) - best.wrong
        return difference.mean() <= 1.5 * difference.std() / np.sqrt(difference.size)


def best_form(test: str, simulator: Simulator) -> Trial:
    """The smallest form that keeps the reference's accuracy, or the best that fits the limit."""
    profile = simulator.profile
    candidates = DETECTORS[test](simulator.signal, simulator.frame, simulator.examples)
    reference = Trial.run(next(candidates), simulator)
    if profile.form == "full" and test != "copula":  # which is not the paper's, and has one size
        return reference
    limit = profile.max_table_bytes or np.inf
    best = None
    for tables in candidates:
        if best and tables.size > limit:
            return best
        trial = Trial.run(tables, simulator)
        if trial.stands_in_for(reference):
            return trial
        if best is None or trial.error < best.error:
            best = trial
    return best if best and reference.tables.size > limit else reference


def compare(
    simulator: Simulator, started: Callable[[str, float], None]
) -> tuple[Trial, dict[str, Trial | str]]:
    """The winner, and each test's best form or the reason why it does not apply."""
    profile = simulator.profile
    names = [profile.test] if profile.test != "auto" else list(DETECTORS)
    if profile.kind == "integral" and "wgplrt" in names:
        names.remove("wgplrt")
    results: dict[str, Trial | str] = {}
    for position, name in enumerate(names):
        started(name, position / len(names))
        try:
            results[name] = best_form(name, simulator)
        except NotApplicable as reason:
            results[name] = str(reason)
    return _winner(results, profile.max_table_bytes), results


def _winner(results: dict[str, Trial | str], max_bytes: int | None) -> Trial:
    """The smallest of those that fit and tie for the fewest errors, or else the smallest."""
    trials = [result for result in results.values() if isinstance(result, Trial)]
    if not trials:
        raise NotApplicable("; ".join(map(str, results.values())))
    fitting = [t for t in trials if t.tables.size <= (max_bytes or np.inf)]
    if fitting:
        best = min(fitting, key=lambda trial: trial.error)
        trials = [trial for trial in fitting if trial.ties_with(best)]
    return min(trials, key=lambda trial: trial.tables.size)
