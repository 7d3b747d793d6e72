"""Chooses a profile's detector, and the size of its tables, on simulated windows.

A form is one size of a detector's tables. The full form is the paper's exact detector, and a
compact form must be about as accurate. The copula detector's tables have only one size. Its forms
differ in the clip, which limits the effect of one reading, and the loosest clip counts as its full
form.

The tuning windows are the simulated windows that thresholds are set on. A trial is a form with its
results on those windows. A profile's `alpha`, if set, is the false-positive rate to aim for.
"""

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

# Each yields a detector's full form, then its compact forms from the most preferred on.
DETECTORS = {
    "copula": copula.candidate_tables,
    "wgplrt": wgplrt.candidate_tables,
    "nlrt": nlrt.candidate_tables,
}
# How many windows of each state set a threshold. As many again measure its error rates.
CALIBRATION_WINDOWS = {"point": 40_000, "integral": 20_000}

_SEED = 0xF1E1D
_EXAMPLE_STREAM, _TUNING_STREAM, _HOLDOUT_STREAM = range(3)
_MAX_READINGS = 8_000_000  # in one draw of one state's windows
_MIN_WINDOW_LIMIT = 2000

# How far a compact form may fall short of the full form.
_MAX_CHANGED_DECISIONS = 2e-4  # WGPLRT: as a share of the windows
_MAX_STATISTIC_DRIFT = 1e-3  # WGPLRT: as a share of the typical distance from the threshold
_MAX_EXCESS_ERROR = 0.004  # the others: in p01 + (1 − p11)
_TIE_STANDARD_ERRORS = 1.5


class Simulator:
    """Simulates a profile's windows from fixed seeds, in three independent sets.

    `examples` are for making tables, `tuning` for setting thresholds and choosing among detectors,
    and `holdout` for measuring error rates. Each is a list with an array (windows, samples) for
    each state. `windows` is how many of each state `tuning` and `holdout` ask for.
    """

    def __init__(self, signal: Signal, profile: Profile, windows: int | None = None) -> None:
        self.signal = signal
        self.profile = profile
        self.windows = windows or CALIBRATION_WINDOWS[profile.kind]
        self.centring = Centring.of(signal, profile)
        self._examples_by_count: dict[int, list[Array]] = {}

    def with_settings(self, settings: dict[str, Any]) -> "Simulator":
        """Return a copy whose profile has these settings. The copy reuses the same windows.

        `settings` maps the profile's keys to new values, and should change only the detector.
        """
        simulator = copy(self)
        simulator.profile = self.profile.model_copy(update=settings)
        simulator.centring = Centring.of(self.signal, simulator.profile)
        return simulator

    def _draw(self, stream: int, count: int) -> list[Array]:
        """Return up to `count` windows of each state, in the signal's units.

        `stream` selects the random seed, and so which of the three independent sets is drawn.
        """
        # Very long windows are drawn in smaller numbers, so that memory and time stay bounded.
        max_count = max(_MIN_WINDOW_LIMIT, _MAX_READINGS // self.profile.samples)
        count = min(count, max_count)
        by_state = []
        for state, hypothesis in enumerate(self.signal.hypotheses):
            rng = np.random.default_rng([_SEED, stream, state])
            by_state.append(simulate_windows(hypothesis, self.profile, count, rng))
        return by_state

    def examples(self, count: int) -> list[Array]:
        """Return the windows that tables are made from, as centred readings."""
        if count not in self._examples_by_count:
            by_state = self._draw(_EXAMPLE_STREAM, count)
            self._examples_by_count[count] = list(map(self.centring.from_signal, by_state))
        return self._examples_by_count[count]

    @cached_property
    def tuning(self) -> list[Array]:
        """Return the windows that thresholds are set on, as raw readings."""
        return list(map(self.profile.to_readings, self._draw(_TUNING_STREAM, self.windows)))

    @cached_property
    def holdout(self) -> list[Array]:
        """Return the held-out windows that error rates are measured on, as raw readings."""
        return list(map(self.profile.to_readings, self._draw(_HOLDOUT_STREAM, self.windows)))

    def full_tables(self, detector: str) -> Tables:
        """Return the tables of the named detector's full form, with no threshold set."""
        forms = DETECTORS[detector](self.signal, self.centring, self.examples)
        return next(forms)  # the full form always comes first


@dataclass(frozen=True, eq=False)
class Trial:
    """Tables with their threshold set, and their statistics on the tuning windows.

    `statistics` has shape (2, windows), with a row for each state. NaN is an abstention.
    """

    tables: Tables
    statistics: Array

    @classmethod
    def run(cls, tables: Tables, simulator: Simulator) -> "Trial":
        """Score the tuning windows with these tables, and set their threshold.

        Raise NotApplicable if the detector abstains on most windows of either state.
        """
        statistics = np.array([tables.statistics(windows) for windows in simulator.tuning])
        abstention_rates = np.isnan(statistics).mean(axis=1)
        if abstention_rates.max() > 0.5:
            raise NotApplicable(
                f"{tables.test} cannot decide most windows of this model; check the warps' "
                'scale and tails, or use test = "auto"'
            )
        threshold = choose_threshold(statistics[0], statistics[1], simulator.profile.alpha)
        return cls(replace(tables, threshold=threshold), statistics)

    @cached_property
    def is_wrong(self) -> np.ndarray:
        """Return which tuning windows get the wrong bit, with shape (2, windows).

        An abstention counts as wrong, so that a detector cannot win by abstaining.
        """
        under0, under1 = self.statistics
        # NaN fails both comparisons.
        is_right = np.array([under0 <= self.tables.threshold, under1 > self.tables.threshold])
        return ~is_right

    @property
    def error(self) -> float:
        """Return the share of wrong bits, which is the mean of p01 and 1 − p11."""
        return float(self.is_wrong.mean())

    def can_replace(self, full_form: "Trial") -> bool:
        """Return whether this compact form is as good as the same detector's full form.

        WGPLRT must give nearly the same statistics. The other detectors need only make nearly as
        few errors.
        """
        if self.tables.test == "wgplrt":
            return self._reproduces(full_form)
        # For each state, how much larger this form's share of wrong bits is than the full form's.
        excess_by_state = self.is_wrong.mean(axis=1) - full_form.is_wrong.mean(axis=1)
        if self.tables.centring.profile.alpha is not None:
            # With alpha set, fewer false positives (state 0) must not excuse more misses (state 1).
            excess_by_state[0] = max(excess_by_state[0], 0)
        # Where the full form makes very few errors, the allowance shrinks with its error rate.
        allowed_excess = min(_MAX_EXCESS_ERROR, 0.0005 + 0.2 * full_form.error)
        return excess_by_state.sum() <= allowed_excess

    def _reproduces(self, full_form: "Trial") -> bool:
        """Return whether this form gives nearly the same bits and statistics as the full form.

        The statistics must agree so that a threshold from a pilot is valid for either form.
        """
        changed_share = (self.is_wrong != full_form.is_wrong).mean()
        # A window's margin is the distance of its statistic from the threshold. Its drift is the
        # distance between the two forms' statistics, and must be small beside the typical margin.
        typical_margin = np.nanmedian(np.abs(full_form.statistics - full_form.tables.threshold))
        drift = np.nanmedian(np.abs(self.statistics - full_form.statistics))
        return (
            changed_share <= _MAX_CHANGED_DECISIONS
            and drift <= _MAX_STATISTIC_DRIFT * typical_margin
        )

    def ties_with(self, best: "Trial") -> bool:
        """Return whether this trial's error is within sampling noise of the best trial's.

        Both trials ran on the same windows, so this is a paired test. A window's `difference` is 1
        if only this trial is wrong, −1 if only the best trial is wrong, and otherwise 0.
        """
        difference = self.is_wrong.astype(float) - best.is_wrong
        tolerance = _TIE_STANDARD_ERRORS * difference.std() / np.sqrt(difference.size)
        return difference.mean() <= tolerance


def best_form(detector: str, simulator: Simulator) -> Trial:
    """Return the trial of the first compact form that is as good as the full form.

    The compact forms are tried in order of preference, which is mostly by rising size. If they
    outgrow the profile's `max_table_bytes` before one is good enough, return the most accurate so
    far.
    """
    profile = simulator.profile
    # `forms` yields the full form's tables first, and then those of the compact forms.
    forms = DETECTORS[detector](simulator.signal, simulator.centring, simulator.examples)
    full_form = Trial.run(next(forms), simulator)
    # The setting form = "full" asks for the paper's exact detector. It does not apply to the copula
    # detector, which is not in the paper.
    if profile.form == "full" and detector != "copula":
        return full_form
    max_bytes = profile.max_table_bytes or np.inf
    best_compact = None
    for tables in forms:
        if best_compact and tables.size > max_bytes:
            return best_compact
        trial = Trial.run(tables, simulator)
        if trial.can_replace(full_form):
            return trial
        if best_compact is None or trial.error < best_compact.error:
            best_compact = trial
    # No compact form is good enough, so use the full form unless it is too large.
    return best_compact if best_compact and full_form.tables.size > max_bytes else full_form


def compare_detectors(
    simulator: Simulator, on_start: Callable[[str, float], None]
) -> tuple[Trial, dict[str, Trial | str]]:
    """Try each detector that the profile allows, and return the winner and all the results.

    The results are keyed by the detector's name. Each is the trial of the detector's best form, or
    a text that says why the detector does not apply. Before each detector is tried, `on_start` is
    called with the detector's name and the share of the work that is done.
    """
    profile = simulator.profile
    detectors = list(DETECTORS) if profile.test == "auto" else [profile.test]
    if profile.kind == "integral" and "wgplrt" in detectors:
        detectors.remove("wgplrt")  # it is only for point sensors
    results: dict[str, Trial | str] = {}
    for index, detector in enumerate(detectors):
        on_start(detector, index / len(detectors))
        try:
            results[detector] = best_form(detector, simulator)
        except NotApplicable as reason:
            results[detector] = str(reason)
    return _choose_winner(results, profile.max_table_bytes), results


def _choose_winner(results: dict[str, Trial | str], max_bytes: int | None) -> Trial:
    """Return the trial with the smallest tables, among the most accurate that fit `max_bytes`.

    If none fits, return the smallest of all. `results` maps each detector's name to its trial, or
    to a text that says why it does not apply. Raise NotApplicable if there is no trial.
    """
    trials = [result for result in results.values() if isinstance(result, Trial)]
    if not trials:
        raise NotApplicable("; ".join(map(str, results.values())))
    small_enough = [trial for trial in trials if trial.tables.size <= (max_bytes or np.inf)]
    if small_enough:
        most_accurate = min(small_enough, key=lambda trial: trial.error)
        # A trial ties if its extra errors are within sampling noise.
        trials = [trial for trial in small_enough if trial.ties_with(most_accurate)]
    return min(trials, key=lambda trial: trial.tables.size)
