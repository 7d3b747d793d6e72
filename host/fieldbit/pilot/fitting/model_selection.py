"""The ways to model a pilot, each tried on what it has not seen, and the choice among them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.cross_validation import (
    correlated_folds,
    cross_validate,
    independent_folds,
)
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.field import fit_field
from fieldbit.pilot.fitting.parametric.selection import Outcome
from fieldbit.pilot.fitting.scoring import Scored, Scorer
from fieldbit.pilot.fitting.spatial.site_effects import SiteEffectsFit
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

_RUNS = 10  # of windows, between which the error of a comparison is taken


@dataclass(frozen=True, eq=False)
class Candidate:
    """Each profile's test, with a field. `scored` and `shifts` go with a survey."""

    tests: dict[str, str]
    field: FieldModel
    calls: pd.DataFrame
    scored: Scored | None
    shifts: dict[str, float]

    def __str__(self) -> str:
        tests = " and ".join(dict.fromkeys(self.tests.values()))
        if self.field.site_effects:
            return f"the {tests} test, with a threshold for each site and errors that boards share"
        return f"the {tests} test, with one threshold and independent errors"

    @property
    def log_loss(self) -> pd.Series:
        """Each call's log loss, which is hard on a map that is sure and wrong."""
        chance = self.calls["boards"].where(self.calls["state"], 1 - self.calls["boards"])
        return -np.log(chance.clip(lower=1e-3))

    def margins(self, profile: str) -> tuple[Array, Array]:
        """By how much the profile's boards passed their thresholds, in state 0 and in state 1."""
        return _margins(self.calls, profile)


def correlated_candidate(
    given: FieldModel,
    panel: Panel,
    scorer: Scorer,
    traits: list[tuple[float, ...]],
    tests: dict[str, str],
    alpha: float | None,
) -> Candidate:
    scored = scorer(panel.has_truth)
    surveyor = SiteEffectsFit.fit(given, panel, scored, traits)
    calls, shifts = cross_validate(panel, correlated_folds(surveyor, scorer, {})), {}
    if alpha:
        for name in tests:
            shifts[name] = float(np.quantile(_margins(calls, name)[0], 1 - alpha, method="higher"))
        calls = cross_validate(panel, correlated_folds(surveyor, scorer, shifts))
    return Candidate(tests, surveyor.field, calls, scored, shifts)


def independent_candidate(
    given: FieldModel,
    panel: Panel,
    logged: Mapping[str, Windows],
    outcomes: Mapping[str, Outcome],
) -> Candidate:
    field = fit_field(given, panel.xy[panel.has_truth], panel.truth[panel.has_truth].T)
    statistics = np.full(panel.truth.shape, np.nan)
    for name, outcome in outcomes.items():
        statistics[panel.cells(logged[name])] = outcome.unseen(logged[name])
    calls = cross_validate(panel, independent_folds(field, panel, statistics, outcomes))
    tests: dict[str, str] = {name: outcome.profile.test for name, outcome in outcomes.items()}
    return Candidate(tests, field, calls, None, {})


def choose(candidates: list[Candidate]) -> Candidate:
    """By the log loss of the boards' map.

    Where errors are taken for independent and are not, the map is far too sure. So that model must
    win by a standard error, both between stations and between runs of windows.
    """
    best = min(
        (one for one in candidates if one.field.site_effects), key=lambda one: one.log_loss.mean()
    )
    run = best.calls["window"].rank(method="dense", pct=True).mul(_RUNS).apply(np.ceil)
    for independent in (one for one in candidates if not one.field.site_effects):
        gain = best.log_loss - independent.log_loss
        totals = [gain.groupby(key).sum() for key in (run, best.calls["site"])]
        if all(own.mean() > np.nan_to_num(own.sem()) for own in totals):
            return independent
    return best


def _margins(calls: pd.DataFrame, profile: str) -> tuple[Array, Array]:
    own = calls[(calls["profile"] == profile) & calls["margin"].notna()]
    return own["margin"][~own["state"]].to_numpy(), own["margin"][own["state"]].to_numpy()
