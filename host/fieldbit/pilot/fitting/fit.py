"""Fits a model to a pilot's data, and measures its errors on windows that the fit never saw.

The **parametric** detectors (copula, WGPLRT and NLRT) are made from a fitted signal. The learned
detector needs no signal.
"""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from fieldbit.logs.windows import Windows
from fieldbit.pilot.diagnostics import mostly_undecided
from fieldbit.pilot.fitting import data_checks
from fieldbit.pilot.fitting.inputs import FitInputs, PilotData, Slots
from fieldbit.pilot.fitting.model_selection import (
    Candidate,
    choose,
    correlated_candidate,
    independent_candidate,
)
from fieldbit.pilot.fitting.panel import Panel, rounded_mean
from fieldbit.pilot.fitting.parametric.selection import SignalFit, fit_signal
from fieldbit.pilot.fitting.scoring import learned_scorer, parametric_scorer, site_summaries
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.offline.training import RidgeTrainer


@dataclass(frozen=True, eq=False)
class Pilot:
    """A pilot's data, checked and ready for fitting.

    `slots` has every profile, and `windows` only those with enough data to be fitted. `base_field`
    has the threshold, the coordinates and the mean, but a placeholder for its kernel.
    """

    inputs: FitInputs
    columns: Columns
    slots: dict[str, Slots]
    base_field: FieldModel
    panel: Panel
    windows: dict[str, Windows]


@dataclass(frozen=True, eq=False)
class Fit:
    """The models that were tried on a pilot, and the one that won.

    `signal` is the paper's model of the readings, or None if that model was not fitted.
    """

    pilot: Pilot
    signal: SignalFit | None
    candidates: list[Candidate]
    winner: Candidate
    warnings: list[str]


def fit(inputs: FitInputs, data: PilotData, report: ReportProgress) -> Fit:
    """Fit each candidate model to a pilot, and choose among them by cross-validation.

    No file is read or written. Raise UserError if the data are too few, or suit no detector.
    """
    warnings: list[str] = []
    with threadpool_limits(1):  # the matrices are small, and threads would get in each other's way
        pilot = _prepare(inputs, data, warnings)
        signal = _fit_signal(pilot, report)
        candidates = _fit_candidates(pilot, signal, report)
    winner = choose(candidates)
    warnings += data_checks.few_sites_warning(int(pilot.panel.has_truth.sum()))
    for profile in pilot.windows:
        scores = _out_of_fold_by_state(pilot, winner, profile)
        warnings += data_checks.no_separation_warning(profile, data.columns.value, *scores)
    return Fit(pilot, signal, candidates, winner, warnings)


def _prepare(inputs: FitInputs, data: PilotData, warnings: list[str]) -> Pilot:
    """Settle the threshold, drop profiles and windows with too little data, and make the panel."""
    for rows in data.windows.values():
        warnings += mostly_undecided(inputs.sites.ids, rows.sensor, data_checks.is_too_gappy(rows))
    truths = np.concatenate([rows.truth for rows in data.windows.values()])
    threshold = data_checks.choose_threshold(inputs.threshold, truths[~np.isnan(truths)], warnings)
    usable = {}
    for profile in data_checks.usable_profiles(data.windows, threshold, warnings):
        rows = data.windows[profile]
        usable[profile] = rows[~data_checks.is_too_gappy(rows)]
    panel = Panel.of(inputs.sites, usable, data.truths, threshold)
    base_field = FieldModel.model_validate(
        {
            "mean": rounded_mean(panel.truth) if inputs.mean is None else inputs.mean,
            "threshold": threshold,
            "coordinates": inputs.coordinates,
            "kernel": Kernel(type="matern52", length=1),
        }
    )
    windows = {profile: panel.comparable(rows) for profile, rows in usable.items()}
    return Pilot(inputs, data.columns, data.slots, base_field, panel, windows)


def _fit_signal(pilot: Pilot, report: ReportProgress) -> SignalFit | None:
    """Fit the paper's model of the readings.

    Return None if only the learned detector will be used: because the user asked for it, or because
    no signal suits the logs and the user left the choice open.

    A profile with too little data is a **borrower**: it takes the signal and the noise that were
    fitted to other profiles. So if there are borrowers, a signal is always needed.
    """
    inputs, detector = pilot.inputs, pilot.inputs.options.test
    has_borrowers = bool(pilot.slots.keys() - pilot.windows.keys())
    if detector == "learned" and not has_borrowers:
        return None
    fixed = {profile: inputs.fixed_detector_settings(profile) for profile in pilot.windows}
    try:
        return fit_signal(pilot.windows, pilot.slots, pilot.base_field.threshold, fixed, report)
    except NotApplicable as obstacle:
        if detector in ("auto", None) and not has_borrowers:
            return None
        raise UserError(f"No test suits these logs ({obstacle}).") from None


def _fit_candidates(
    pilot: Pilot, signal: SignalFit | None, report: ReportProgress
) -> list[Candidate]:
    """Fit and cross-validate each of three models that the options and the data allow.

    They are the learned detector with site effects, the best parametric detector with site effects,
    and that same parametric detector in the paper's model.
    """
    panel, windows, options = pilot.panel, pilot.windows, pilot.inputs.options
    trainers = {}
    for profile, rows in windows.items():
        slots = pilot.slots[profile]
        trainers[profile] = RidgeTrainer(rows.readings, slots.bare_profile(), slots.cycle)
    summaries = site_summaries(panel, windows, trainers)

    candidates = []
    if options.test in ("auto", "learned", None):
        report("Teaching the learned test", 0)
        scorer = learned_scorer(panel, windows, trainers)
        detectors = dict.fromkeys(windows, "learned")
        learned = correlated_candidate(
            pilot.base_field, panel, scorer, summaries, detectors, options.alpha
        )
        obstacle = _size_obstacle(pilot, learned)
        if not obstacle:
            candidates.append(learned)
        elif options.test == "learned" or not signal:  # no other detector can take its place
            raise UserError(f"No test suits these logs ({obstacle}).")
    if signal and options.test != "learned":
        report("Fitting the field", 0.5)
        scorer = parametric_scorer(panel, windows, signal)
        detectors = {
            profile: outcome.profile.test for profile, outcome in signal.best_outcomes.items()
        }
        candidates += [
            correlated_candidate(
                pilot.base_field, panel, scorer, summaries, detectors, options.alpha
            ),
            independent_candidate(pilot.base_field, panel, windows, signal.best_outcomes),
        ]
    return candidates


def _size_obstacle(pilot: Pilot, learned: Candidate) -> str | None:
    """Return a message if a profile's learned tables exceed its `max_table_bytes`, or else None."""
    assert learned.scores
    for profile, weights in learned.scores.weights.items():
        size = tables_of(weights, pilot.slots[profile].bare_profile()).size
        limit = pilot.inputs.profile_settings(profile).max_table_bytes
        if limit and size > limit:
            return f"profiles.{profile}: learned takes {size} bytes; raise max_table_bytes"
    return None


def _out_of_fold_by_state(pilot: Pilot, winner: Candidate, profile: str) -> tuple[Array, Array]:
    """Return a profile's out-of-fold scores in the windows of state 0, and in those of state 1.

    The scores ignore the sites' own thresholds, so they show what the readings alone can tell,
    without what the pilot knows of each site.
    """
    if not winner.scores:  # the paper's model won, in which all sites have one threshold
        return winner.margins(profile)
    sites = pilot.panel.profiles == profile
    scores, truth = winner.scores.out_of_fold[sites], pilot.panel.truth[sites]
    threshold = pilot.base_field.threshold
    return scores[truth < threshold], scores[truth >= threshold]
