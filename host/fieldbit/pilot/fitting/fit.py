"""Fits a model to a pilot's data, and measures its errors on windows that the fit never saw.

The **parametric** detectors (copula, WGPLRT and NLRT) are made from a fitted signal. The learned
detector needs no signal. A **candidate** is one model that is tried: a field, and a detector for
each profile. The option `test` names a detector, or is "auto" or None to leave the choice open.
"""

from collections.abc import Iterator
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
    may_follow_the_papers_model,
)
from fieldbit.pilot.fitting.panel import Panel, rounded_mean
from fieldbit.pilot.fitting.parametric.selection import SignalFit, fit_signal
from fieldbit.pilot.fitting.scoring import learned_scorer, parametric_scorer, site_summaries
from fieldbit.pilot.fitting.spatial.site_effects import SiteFacts
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.offline.training import RidgeTrainer

_LEARNED_IS_ALLOWED = ("auto", "learned", None)  # values of the option `test`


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

    `signal_fit` has the paper's model of the readings, or is None if that model was not fitted.
    """

    pilot: Pilot
    signal_fit: SignalFit | None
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
        candidates, signal_fit = _fit_candidates(pilot, report)
    winner = choose(candidates)
    warnings += data_checks.few_sites_warning(int(pilot.panel.has_truth.sum()))
    for profile in pilot.windows:
        in_state_0, in_state_1 = _out_of_fold_by_state(pilot, winner, profile)
        warnings += data_checks.no_separation_warning(
            profile, data.columns.value, in_state_0, in_state_1
        )
    return Fit(pilot, signal_fit, candidates, winner, warnings)


def _prepare(inputs: FitInputs, data: PilotData, warnings: list[str]) -> Pilot:
    """Settle the threshold, drop profiles and windows with too little data, and make the panel.

    `data.windows` has each profile's rows of readings. Any warnings are appended to `warnings`.
    """
    for rows in data.windows.values():
        warnings += mostly_undecided(inputs.sites.ids, rows.sensor, data_checks.is_too_gappy(rows))
    truths = np.concatenate([rows.truth for rows in data.windows.values()])
    threshold = data_checks.choose_threshold(inputs.threshold, truths[~np.isnan(truths)], warnings)
    needs_signal = inputs.options.test not in _LEARNED_IS_ALLOWED
    usable_rows = {}
    for profile in data_checks.usable_profiles(data.windows, threshold, needs_signal, warnings):
        rows = data.windows[profile]
        usable_rows[profile] = rows[~data_checks.is_too_gappy(rows)]
    panel = Panel.of(inputs, data, usable_rows, threshold)
    base_field = FieldModel.model_validate(
        {
            "mean": rounded_mean(panel.truth) if inputs.mean is None else inputs.mean,
            "threshold": threshold,
            "coordinates": inputs.coordinates,
            "kernel": Kernel(type="matern52", length=1),  # a placeholder, until it is fitted
        }
    )
    # Drop readings from times when the truth is generally missing, such as when the soil is frozen.
    windows = {profile: panel.comparable_rows(rows) for profile, rows in usable_rows.items()}
    return Pilot(inputs, data.columns, data.slots, base_field, panel, windows)


def _fit_candidates(
    pilot: Pilot, report: ReportProgress
) -> tuple[list[Candidate], SignalFit | None]:
    """Fit and cross-validate each of three models that may win. Return those, and any signal.

    The first is the learned detector with site effects. The second is the best parametric detector
    with site effects, and the third is that same detector in the paper's model. The last two need a
    signal, which is slow to fit.
    """
    panel, windows, options = pilot.panel, pilot.windows, pilot.inputs.options
    # A trainer fits the learned detector. Every model with site effects also needs the trainers,
    # since they compute the windows' summaries.
    trainers = {}
    for profile, rows in windows.items():
        slots = pilot.slots[profile]
        trainers[profile] = RidgeTrainer(rows.readings, slots.bare_profile(), slots.cycle)
    facts = SiteFacts(site_summaries(panel, windows, trainers), pilot.inputs.covariates)

    candidates = []
    size_problem = None
    if options.test in _LEARNED_IS_ALLOWED:
        report("Learning from the readings", 0)
        scorer = learned_scorer(panel, windows, trainers)
        detectors = dict.fromkeys(windows, "learned")
        learned = correlated_candidate(
            pilot.base_field, panel, scorer, facts, detectors, options.alpha
        )
        size_problem = _size_problem(pilot, learned)
        if not size_problem:
            candidates.append(learned)
        elif options.test == "learned":
            raise UserError(f"No test suits these logs ({size_problem}).")

    tries_parametric = not candidates or _parametric_may_win(pilot, candidates[0])
    # A borrower is a profile with too little data, and uses the signal of the other profiles.
    borrowers = sorted(pilot.slots.keys() - windows.keys())
    if not (tries_parametric or borrowers):
        return candidates, None
    try:
        signal_fit = _fit_signal(pilot, report)
    except NotApplicable as obstacle:
        if borrowers and candidates:
            raise data_checks.nothing_to_borrow(borrowers, str(obstacle)) from None
        if not candidates:
            raise UserError(f"No test suits these logs ({size_problem or obstacle}).") from None
        return candidates, None
    if tries_parametric:
        report("Fitting the field", 0.5)
        candidates += _parametric_candidates(pilot, signal_fit, facts)
    return candidates, signal_fit


def _parametric_may_win(pilot: Pilot, learned: Candidate) -> bool:
    """Return whether a parametric detector is allowed, and has a chance against the learned one.

    It learns from states, so it needs both, logged by instruments at more than one site.
    """
    assert learned.scores
    panel, threshold = pilot.panel, pilot.base_field.threshold
    return (
        pilot.inputs.options.test != "learned"
        and int(panel.is_logged.any(axis=1).sum()) > 1
        and may_follow_the_papers_model(panel, learned.scores.in_sample, threshold)
    )


def _fit_signal(pilot: Pilot, report: ReportProgress) -> SignalFit:
    """Fit the paper's model of the readings. Raise NotApplicable if none suits the data."""
    threshold = pilot.base_field.threshold
    if not all(data_checks.shows_both_states(rows, threshold) for rows in pilot.windows.values()):
        raise NotApplicable("too few windows of one state were measured")
    fixed_settings = {name: pilot.inputs.fixed_detector_settings(name) for name in pilot.windows}
    return fit_signal(pilot.windows, pilot.slots, threshold, fixed_settings, report)


def _parametric_candidates(
    pilot: Pilot, signal_fit: SignalFit, facts: SiteFacts
) -> Iterator[Candidate]:
    """Yield the best parametric detector with site effects, and then in the paper's model.

    The paper's model has no place for visits or covariates, so it is not tried if there are any.
    """
    panel, windows, outcomes = pilot.panel, pilot.windows, signal_fit.best_outcomes
    scorer = parametric_scorer(panel, windows, signal_fit)
    detectors: dict[str, str] = {name: outcome.profile.test for name, outcome in outcomes.items()}
    alpha = pilot.inputs.options.alpha
    yield correlated_candidate(pilot.base_field, panel, scorer, facts, detectors, alpha)
    if not (panel.is_visit.any() or facts.covariates):
        yield independent_candidate(pilot.base_field, panel, windows, outcomes)


def _size_problem(pilot: Pilot, learned: Candidate) -> str | None:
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

    The sites' own thresholds are not subtracted, so the scores show what the readings alone can
    tell.
    """
    if not winner.scores:
        # The paper's model won, and has no scores. Its margins (statistic − threshold) serve as
        # well, since all sites have the same threshold.
        return winner.margins(profile)
    sites = pilot.panel.profiles == profile
    scores, truth = winner.scores.out_of_fold[sites], pilot.panel.truth[sites]
    threshold = pilot.base_field.threshold
    return scores[truth < threshold], scores[truth >= threshold]
