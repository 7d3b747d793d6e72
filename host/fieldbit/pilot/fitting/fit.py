"""From logs to a deployment's model, with its errors measured on windows that it never saw."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.logs.series import LogQuery, read_series, without_glitches
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import Windows, cut_truths, cut_windows, no_windows_error
from fieldbit.pilot.diagnostics import mostly_undecided
from fieldbit.pilot.fitting import data_checks, model_selection
from fieldbit.pilot.fitting.inputs import FitInputs, FitOptions, Slots
from fieldbit.pilot.fitting.model_selection import Candidate
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.selection import SignalFit, fit_signal
from fieldbit.pilot.fitting.scoring import learned_scorer, parametric_scorer, site_summaries
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.offline.training import RidgeTrainer


@dataclass(frozen=True, eq=False)
class Pilot:
    """The logs, ready for fitting. `logged` has the windows of each profile that has enough."""

    inputs: FitInputs
    query: LogQuery
    read_summary: ReadSummary
    slots: dict[str, Slots]
    given: FieldModel  # the threshold, coordinates and mean, with no fitted parts yet
    panel: Panel
    logged: dict[str, Windows]


@dataclass(frozen=True, eq=False)
class Fit:
    pilot: Pilot
    signal: SignalFit | None
    candidates: list[Candidate]
    winner: Candidate
    warnings: list[str]


def fit(folder: Path, query: LogQuery, options: FitOptions, report: ReportProgress) -> Fit:
    warnings: list[str] = []
    pilot = _read_pilot(FitInputs.read(folder, options), query, report, warnings)
    signal = _fit_signal(pilot, report)
    tried = _candidates(pilot, signal, report)
    winner = model_selection.choose(tried)
    warnings += data_checks.few_stations(int(pilot.panel.has_truth.sum()))
    for name in pilot.logged:
        warnings += data_checks.no_separation(
            name, query.value, *_unseen_by_state(pilot, winner, name)
        )
    return Fit(pilot, signal, tried, winner, warnings)


def _read_pilot(
    inputs: FitInputs, query: LogQuery, report: ReportProgress, warnings: list[str]
) -> Pilot:
    schedule, sites = inputs.file.window, inputs.sites
    series, read_summary = read_series(query, sites, schedule, report, inputs.threshold)
    series = without_glitches(series, query.value, read_summary)
    slots, logged = {}, {}
    for name in inputs.profile_names:
        own = {sensor: one for sensor, one in series.items() if sites.profiles[sensor] == name}
        slots[name] = inputs.slots(name, own or series)
        sampling = slots[name].sampling
        logged[name] = cut_windows(
            own, schedule, sampling.kind, sampling.samples, read_summary, sampling.slot_shares()
        )
        warnings += mostly_undecided(
            sites.ids, logged[name].sensor, data_checks.too_gappy(logged[name])
        )
    if not any(len(windows.sensor) for windows in logged.values()):
        raise no_windows_error(series, schedule, read_summary)

    truths = np.concatenate([windows.truth for windows in logged.values()])
    threshold = data_checks.settle_threshold(inputs.threshold, truths[~np.isnan(truths)], warnings)
    usable = {
        name: logged[name] for name in data_checks.usable_profiles(logged, threshold, warnings)
    }
    usable = {name: own[~data_checks.too_gappy(own)] for name, own in usable.items()}
    panel = Panel.of(sites, usable, cut_truths(series, schedule), threshold)
    comparable = {name: panel.comparable(own) for name, own in usable.items()}
    given = inputs.field(threshold, panel.truth)
    return Pilot(inputs, query, read_summary, slots, given, panel, comparable)


def _fit_signal(pilot: Pilot, report: ReportProgress) -> SignalFit | None:
    """The paper's model of the readings, unless it neither can be had nor is needed."""
    inputs, borrowers = pilot.inputs, pilot.slots.keys() - pilot.logged.keys()
    if inputs.options.test == "learned" and not borrowers:
        return None
    settings = {name: inputs.fixed(name) for name in pilot.logged}
    try:
        return fit_signal(pilot.logged, pilot.slots, pilot.given.threshold, settings, report)
    except NotApplicable as obstacle:
        if inputs.options.test in ("auto", None) and not borrowers:
            return None
        raise UserError(f"No test suits these logs ({obstacle}).") from None


def _candidates(pilot: Pilot, signal: SignalFit | None, report: ReportProgress) -> list[Candidate]:
    panel, logged, options, found = pilot.panel, pilot.logged, pilot.inputs.options, []
    teachers = {
        name: RidgeTrainer(own.readings, pilot.slots[name].bare_profile(), pilot.slots[name].cycle)
        for name, own in logged.items()
    }
    traits = site_summaries(panel, logged, teachers)
    if options.test in ("auto", "learned", None):
        report("Teaching the learned test", 0)
        scorer, tests = learned_scorer(panel, logged, teachers), dict.fromkeys(logged, "learned")
        learned = model_selection.correlated_candidate(
            pilot.given, panel, scorer, traits, tests, options.alpha
        )
        too_large = _too_large(pilot, learned)
        if too_large and (options.test == "learned" or not signal):
            raise UserError(f"No test suits these logs ({too_large}).")
        found += [] if too_large else [learned]
    if signal and options.test != "learned":
        report("Fitting the field", 0.5)
        scorer = parametric_scorer(panel, logged, signal)
        tests = {name: outcome.profile.test for name, outcome in signal.outcomes.items()}
        found.append(
            model_selection.correlated_candidate(
                pilot.given, panel, scorer, traits, tests, options.alpha
            )
        )
        found.append(
            model_selection.independent_candidate(pilot.given, panel, logged, signal.outcomes)
        )
    return found


def _too_large(pilot: Pilot, learned: Candidate) -> str | None:
    assert learned.scored
    for name, lesson in learned.scored.weights.items():
        size = tables_of(lesson, pilot.slots[name].bare_profile()).size
        if size > pilot.inputs.fixed(name).get("max_table_bytes", size):
            return f"profiles.{name}: learned takes {size} bytes; raise max_table_bytes"
    return None


def _unseen_by_state(pilot: Pilot, winner: Candidate, profile: str) -> tuple[Array, Array]:
    """The test's own scores. A site's threshold would add what the pilot knows of the site."""
    if not winner.scored:
        return winner.margins(profile)
    own = pilot.panel.profiles == profile
    scores, truth = winner.scored.unseen[own], pilot.panel.truth[own]
    return scores[truth < pilot.given.threshold], scores[truth >= pilot.given.threshold]
