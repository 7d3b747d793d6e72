"""A fit's verdict on the boards, the instrument and visits, from what its pilot lets it check.

A **check** compares maps with truths that were hidden from them. The pilot decides which are made:

- With instruments at several sites, each site's log is hidden in turn.
- With visits in several rounds, each round is predicted from what came before it.
- With neither, each site's visit is hidden in turn, which speaks only of the day of the visits.
- With one instrument and no visits, only the board beside the instrument can be checked.
- If only one state was measured, nothing is checked.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from fieldbit.pilot.fitting.cross_validation import site_splits
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.visit_checks import predict_later_rounds, predict_within_rounds
from fieldbit.pilot.skill import Skill
from fieldbit.pilot.skill_advice import NO_VERDICT, Advice
from fieldbit_codegen.config.schedule import DAY_SECONDS

_ALL_SEASONS_DAYS = 330  # checks that span less have missed some of the year
_MANY_WINDOWS = 30
_MAX_EXCESS_ERROR = 0.1  # the share of wrong states, minus the share that the map expected
_SPOT_READINGS = (
    "The check is against spot readings, which have errors of their own, so even a perfect map "
    "would seem wrong at times."
)
_NEXT_ROUND = "Take a spot reading at each site {when}, while the boards run, and fit again."


@dataclass(frozen=True, eq=False)
class Check:
    """The methods' skill in one check, and the sentences that say `how` it was made.

    `caution` says how far the figures can be trusted in other windows.
    """

    skill: Skill
    how: str
    caution: str


@dataclass(frozen=True, eq=False)
class Verdict:
    """The advice, and the checks. The advice follows from the first check, if there is any."""

    advice: Advice
    checks: tuple[Check, ...] = ()


@lru_cache(maxsize=1)
def verdict_of(fit: Fit) -> Verdict:
    """Make the checks that a fit's pilot allows. It is cached, for the report and the terminal."""
    if one_state := _only_one_state(fit):
        return Verdict(Advice(NO_VERDICT, (one_state,)))
    checks = []
    if (later_rounds := predict_later_rounds(fit)) is not None:
        checks.append(_check_of_later_rounds(fit, later_rounds))
    if fit.pilot.panel.is_logged.any(axis=1).sum() > 1:
        checks.append(_check_of_logs(fit, tried_visits=bool(checks)))
    if checks:
        # The rounds compare more methods, so they come first unless they are too few to judge by.
        checks.sort(key=lambda check: not check.skill.advice.is_judged)
        advice = checks[0].skill.advice
    elif (within_rounds := predict_within_rounds(fit)) is not None:
        checks.append(_check_within_rounds(fit, within_rounds))
        reason = "No site has a later visit to check the map against."
        advice = Advice(NO_VERDICT, (reason, _NEXT_ROUND.format(when="again in a few weeks")))
    else:
        advice = _advice_without_checks(fit)
    return Verdict(advice, tuple(checks))


def _only_one_state(fit: Fit) -> str:
    """Return what to say if all of a pilot's measurements are in one state, or else ""."""
    measured = fit.pilot.panel.measured
    states = np.unique(measured[~np.isnan(measured)] >= fit.winner.field.threshold)
    if len(states) > 1:
        return ""
    seen = int(states[0])
    next_round = _NEXT_ROUND.format(when=f"when you expect state {1 - seen}")
    return (
        f"Only state {seen} was measured. A map that never changes gets none of that wrong, so "
        f"even 0% wrong means nothing. {next_round}"
    )


def _advice_without_checks(fit: Fit) -> Advice:
    """Return the advice for a pilot in which the map could not be checked at any site."""
    panel, predictions = fit.pilot.panel, fit.winner.predictions
    if panel.has_truth.sum() > 1:
        reasons = ["There are too few true values to hide any, so the map could not be checked."]
    else:
        reasons = ["The truth was measured at one site, so the map could not be checked elsewhere."]
        bits = predictions[predictions["margin"].notna() & predictions["is_fold_hidden"]]
        if len(bits):
            wrong = ((bits["margin"] > 0) != bits["state"]).sum()
            rarer = min(bits["state"].sum(), (~bits["state"]).sum())
            reasons.append(
                f"The board there sent the wrong bit on {wrong:,} of {_windows(fit, len(bits))}, "
                "each hidden from its detector in turn. Guessing the commoner state would have "
                f"been wrong on {rarer:,}. Other sites and other seasons may be much worse."
            )
    return Advice(NO_VERDICT, (*reasons, _NEXT_ROUND.format(when="now and in a few weeks")))


def _check_of_logs(fit: Fit, tried_visits: bool) -> Check:
    """Return the cross-validation's check, at the sites that had an instrument."""
    panel, predictions = fit.pilot.panel, fit.winner.predictions
    columns = np.searchsorted(panel.windows, predictions["window"])
    predictions = predictions[panel.is_logged[predictions["site"], columns]]
    skill = Skill.of(predictions, window_word=_window_word(fit))
    how = [f"Checked against {_extent(fit, skill, 'logged value')}."]
    if predictions["is_fold_hidden"].all():
        how.append(
            "Each site's true values were hidden in turn, and the fit saw none from the same run "
            f"of {_window_word(fit)}s."
        )
    else:
        how.append("Each site's true values were hidden in turn.")
    if _detector_knows_hidden_sites(fit):
        how.append("The boards' detector had still learned from that site.")
    if skill.references:
        how.append("One other site's log stood for the instrument.")
    if not tried_visits:
        how.append("What visits would add was not tried.")
    return Check(skill, " ".join(how), _caution(fit, skill, predictions))


def _detector_knows_hidden_sites(fit: Fit) -> bool:
    """Return whether, in the cross-validation, a detector learned from the sites that it scored.

    A parametric one always does. A learned one does if its profile has no other site with truths.
    """
    panel, detectors = fit.pilot.panel, fit.winner.detectors
    return not _is_learned(fit) or any(
        not detectors.keys() <= set(panel.profiles[train_sites])
        for _, train_sites in site_splits(panel.has_truth)
    )


def _check_of_later_rounds(fit: Fit, predictions: pd.DataFrame) -> Check:
    """Return the check of the rounds that were predicted from what came before them."""
    skill = _skill_at_visits(fit, predictions)
    word = _window_word(fit)
    how = [
        f"Checked against {_extent(fit, skill, 'spot reading')}.",
        f"Each round of visits was mapped from what came before it, and from that {word}'s "
        + ("bits and instrument." if skill.references else "bits."),
        _SPOT_READINGS,
    ]
    if skill.references:
        how.append(f"Maps without the instrument still learned from it on earlier {word}s.")
    else:
        how.append(f"Too few of those {word}s had an instrument to show what one would add.")
    if not _is_learned(fit):
        how.append("The boards' detector was not fitted again, and may know of later rounds.")
    return Check(skill, " ".join(how), _caution(fit, skill, predictions))


def _check_within_rounds(fit: Fit, predictions: pd.DataFrame) -> Check:
    """Return the check of each site's visit against the other sites' truths."""
    skill = _skill_at_visits(fit, predictions)
    word = _window_word(fit)
    how = [
        f"Checked against {_extent(fit, skill, 'spot reading')}.",
        "Each was hidden in turn, and mapped from all else.",
        _SPOT_READINGS,
    ]
    if not _is_learned(fit):
        how.append("The boards' detector was not fitted again, and may know of the hidden ones.")
    caution = (
        f"These figures say nothing about other {word}s, and another season may be much worse. "
        f"The maps with visits had that same {word}'s visits at other sites, which flatters them."
    )
    return Check(skill, " ".join(how), caution)


def _skill_at_visits(fit: Fit, predictions: pd.DataFrame) -> Skill:
    """Score predictions of visits, in which all the instruments of a window were references."""
    panel = fit.pilot.panel
    instruments = panel.is_logged[:, np.isin(panel.windows, predictions["window"])].sum(axis=0)
    return Skill.of(predictions, int(instruments.max()), _window_word(fit))


def _caution(fit: Fit, skill: Skill, predictions: pd.DataFrame) -> str:
    """Return a warning not to take a check's figures, or the map's, for those of times to come."""
    span = np.ptp(predictions["window"].to_numpy()) + 1
    windows = _windows(fit, skill.windows)
    if span * fit.pilot.panel.period_seconds < _ALL_SEASONS_DAYS * DAY_SECONDS:
        caution = (
            f"These figures are no forecast. They come from only {windows}, and in another season "
            "the map may be wrong several times as often. Keep checking it with visits."
        )
    elif skill.windows < _MANY_WINDOWS:
        caution = f"These figures come from only {windows}, and other times may be much worse."
    else:
        caution = "These figures are the pilot's. A single season, or another year, may be worse."
    errors = skill.methods[skill.boards_method]
    if skill.advice.is_judged and errors.wrong > errors.stated + _MAX_EXCESS_ERROR:
        caution += (
            " The boards' map was wrong much more often than it expected, so its probabilities "
            "may be too sure."
        )
    return caution


def _is_learned(fit: Fit) -> bool:
    """Return whether every profile has the learned detector."""
    return set(fit.winner.detectors.values()) == {"learned"}


def _extent(fit: Fit, skill: Skill, noun: str) -> str:
    """Return how much was checked, like "48 spot readings at 24 sites, on 2 days"."""
    values, sites = _count(skill.predictions, noun), _count(skill.sites, "site")
    return f"{values} at {sites}, on {_windows(fit, skill.windows)}"


def _windows(fit: Fit, count: int) -> str:
    """Return a number of windows in words, like "30 days"."""
    return _count(count, _window_word(fit))


def _window_word(fit: Fit) -> str:
    return "day" if fit.pilot.panel.period_seconds == DAY_SECONDS else "window"


def _count(count: int, noun: str) -> str:
    return f"one {noun}" if count == 1 else f"{count:,} {noun}s"
