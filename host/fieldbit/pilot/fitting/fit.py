"""From logs to a deployment's model, with its errors measured on windows that it never saw."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fieldbit.logs.series import LogQuery, read_series, without_glitches
from fieldbit.logs.summary import Tally
from fieldbit.logs.windows import Windows, cut, cut_truths, nothing_to_use
from fieldbit.pilot.diagnostics import mostly_undecided
from fieldbit.pilot.fitting import data_checks, model_selection
from fieldbit.pilot.fitting.inputs import Givens, Slots, Wishes
from fieldbit.pilot.fitting.model_selection import Candidate
from fieldbit.pilot.fitting.panel import Season
from fieldbit.pilot.fitting.parametric.selection import SignalFit, fit_signal
from fieldbit.pilot.fitting.scoring import learned_scorer, paper_scorer, site_traits
from fieldbit_codegen.build import Report
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.offline.learned import tables_of
from fieldbit_codegen.offline.tables import NotApplicable
from fieldbit_codegen.offline.training import Teacher


@dataclass(frozen=True, eq=False)
class Pilot:
    """The logs, ready for fitting. `logged` has the windows of each profile that has enough."""

    givens: Givens
    query: LogQuery
    tally: Tally
    slots: dict[str, Slots]
    given: FieldModel  # the threshold, coordinates and mean, with no fitted parts yet
    season: Season
    logged: dict[str, Windows]


@dataclass(frozen=True, eq=False)
class Fit:
    pilot: Pilot
    signal: SignalFit | None
    candidates: list[Candidate]
    winner: Candidate
    warnings: list[str]


def fit(folder: Path, query: LogQuery, wishes: Wishes, report: Report) -> Fit:
    warnings: list[str] = []
    pilot = _read_pilot(Givens.read(folder, wishes), query, report, warnings)
    signal = _fit_signal(pilot, report)
    tried = _candidates(pilot, signal, report)
    winner = model_selection.choose(tried)
    warnings += data_checks.few_stations(int(pilot.season.has_truth.sum()))
    for name in pilot.logged:
        warnings += data_checks.no_separation(
            name, query.value, *_unseen_by_state(pilot, winner, name)
        )
    return Fit(pilot, signal, tried, winner, warnings)


def _read_pilot(givens: Givens, query: LogQuery, report: Report, warnings: list[str]) -> Pilot:
    schedule, sites = givens.file.window, givens.sites
    series, tally = read_series(query, sites, schedule, report, givens.threshold)
    series = without_glitches(series, query.value, tally)
    slots, logged = {}, {}
    for name in givens.profile_names:
        own = {sensor: one for sensor, one in series.items() if sites.profiles[sensor] == name}
        slots[name] = givens.slots(name, own or series)
        sampling = slots[name].sampling
        logged[name] = cut(
            own, schedule, sampling.kind, sampling.samples, tally, sampling.slot_shares()
        )
        warnings += mostly_undecided(
            sites.ids, logged[name].sensor, data_checks.too_gappy(logged[name])
        )
    if not any(len(windows.sensor) for windows in logged.values()):
        raise nothing_to_use(series, schedule, tally)

    truths = np.concatenate([windows.truth for windows in logged.values()])
    threshold = data_checks.settle_threshold(givens.threshold, truths[~np.isnan(truths)], warnings)
    usable = {
        name: logged[name] for name in data_checks.usable_profiles(logged, threshold, warnings)
    }
    usable = {name: own[~data_checks.too_gappy(own)] for name, own in usable.items()}
    season = Season.of(sites, usable, cut_truths(series, schedule), threshold)
    comparable = {name: season.comparable(own) for name, own in usable.items()}
    given = givens.field(threshold, season.truth)
    return Pilot(givens, query, tally, slots, given, season, comparable)


def _fit_signal(pilot: Pilot, report: Report) -> SignalFit | None:
    """The paper's model of the readings, unless it neither can be had nor is needed."""
    givens, borrowers = pilot.givens, pilot.slots.keys() - pilot.logged.keys()
    if givens.wishes.test == "learned" and not borrowers:
        return None
    settings = {name: givens.fixed(name) for name in pilot.logged}
    try:
        return fit_signal(pilot.logged, pilot.slots, pilot.given.threshold, settings, report)
    except NotApplicable as obstacle:
        if givens.wishes.test in ("auto", None) and not borrowers:
            return None
        raise UserError(f"No test suits these logs ({obstacle}).") from None


def _candidates(pilot: Pilot, signal: SignalFit | None, report: Report) -> list[Candidate]:
    season, logged, wishes, found = pilot.season, pilot.logged, pilot.givens.wishes, []
    teachers = {
        name: Teacher(own.readings, pilot.slots[name].bare_profile(), pilot.slots[name].cycle)
        for name, own in logged.items()
    }
    traits = site_traits(season, logged, teachers)
    if wishes.test in ("auto", "learned", None):
        report("Teaching the learned test", 0)
        scorer, tests = learned_scorer(season, logged, teachers), dict.fromkeys(logged, "learned")
        learned = model_selection.surveyed(pilot.given, season, scorer, traits, tests, wishes.alpha)
        too_large = _too_large(pilot, learned)
        if too_large and (wishes.test == "learned" or not signal):
            raise UserError(f"No test suits these logs ({too_large}).")
        found += [] if too_large else [learned]
    if signal and wishes.test != "learned":
        report("Fitting the field", 0.5)
        scorer = paper_scorer(season, logged, signal)
        tests = {name: outcome.profile.test for name, outcome in signal.outcomes.items()}
        found.append(
            model_selection.surveyed(pilot.given, season, scorer, traits, tests, wishes.alpha)
        )
        found.append(model_selection.papers(pilot.given, season, logged, signal.outcomes))
    return found


def _too_large(pilot: Pilot, learned: Candidate) -> str | None:
    assert learned.scored
    for name, lesson in learned.scored.lessons.items():
        size = tables_of(lesson, pilot.slots[name].bare_profile()).size
        if size > pilot.givens.fixed(name).get("max_table_bytes", size):
            return f"profiles.{name}: learned takes {size} bytes; raise max_table_bytes"
    return None


def _unseen_by_state(pilot: Pilot, winner: Candidate, profile: str) -> tuple[Array, Array]:
    """The test's own scores. A site's threshold would add what the pilot knows of the site."""
    if not winner.scored:
        return winner.margins(profile)
    own = pilot.season.profiles == profile
    scores, truth = winner.scored.unseen[own], pilot.season.truth[own]
    return scores[truth < pilot.given.threshold], scores[truth >= pilot.given.threshold]
