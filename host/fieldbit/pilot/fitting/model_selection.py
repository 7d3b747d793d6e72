"""The candidate models of a pilot, each cross-validated, and the choice among them.

A board's **margin** is its statistic or score minus its threshold. **Alpha** is the highest
false-positive rate that the user allows.

A table of `predictions` has a row for each cross-validated site and window. Its `state` is the true
state, and its `boards` is the chance of state 1 on the map from the boards' bits.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.cross_validation import (
    FitFold,
    correlated_folds,
    cross_validate,
    independent_folds,
)
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.field import fit_field
from fieldbit.pilot.fitting.parametric.selection import DetectorOutcome
from fieldbit.pilot.fitting.scoring import Scorer, Scores
from fieldbit.pilot.fitting.spatial.site_effects import SiteEffectsFit, SiteFacts
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

_WINDOW_BLOCKS = 10  # runs of windows, between which a comparison's standard error is taken
# A correlation counts against the paper's model if it passes both this size and this many standard
# errors.
_MIN_CORRELATION, _STANDARD_ERRORS = 0.15, 3
_MIN_PROBABILITY = 1e-3  # so that no single prediction decides a log loss


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of the pilot: the name of each profile's detector, and a field.

    In a model with site effects, `scores` has the boards' scores. `shifts` then has a number for
    each profile, which is added to its cuts to keep the false-positive rate within alpha. In the
    paper's model, `scores` and `field_fit` are None and `shifts` is empty. `fit_fold` fits the
    model again to a part of the pilot.
    """

    detectors: dict[str, str]
    field: FieldModel
    predictions: pd.DataFrame
    scores: Scores | None
    shifts: dict[str, float]
    fit_fold: FitFold
    field_fit: SiteEffectsFit | None = None

    def __str__(self) -> str:
        names = " and ".join(dict.fromkeys(self.detectors.values()))
        if self.field.site_effects:
            return (
                f"the {names} detector, with a threshold for each site and errors that boards share"
            )
        return f"the {names} detector, with one threshold and independent errors"

    @property
    def log_loss(self) -> pd.Series:
        """The log loss of each prediction from the boards: −log(chance given to the true state)."""
        chance_of_1 = self.predictions["boards"]
        chance_of_true_state = chance_of_1.where(self.predictions["state"], 1 - chance_of_1)
        return -np.log(chance_of_true_state.clip(lower=_MIN_PROBABILITY))

    def margins(self, profile: str) -> tuple[Array, Array]:
        """Return the margins of a profile's boards: in windows of state 0, and of state 1."""
        return _margins_by_state(self.predictions, profile)


def correlated_candidate(
    base_field: FieldModel,
    panel: Panel,
    scorer: Scorer,
    facts: SiteFacts,
    detectors: dict[str, str],
    alpha: float | None,
) -> Candidate:
    """Fit and cross-validate the model with site effects, in which boards' errors are correlated.

    `scorer(sites)` gives every board's scores, from a detector that learned only from those sites.
    `detectors` has the name of each profile's detector.

    With `alpha`, each profile's cuts are shifted so that at most that share of the windows in state
    0 send 1. The model is then cross-validated again.
    """
    scores = scorer(panel.has_truth)
    field_fit = SiteEffectsFit.fit(base_field, panel, scores, facts)
    shifts: dict[str, float] = {}
    fit_fold = correlated_folds(field_fit, scorer, shifts={})
    predictions = cross_validate(panel, fit_fold)
    if alpha:
        for profile in detectors:
            in_state_0, _ = _margins_by_state(predictions, profile)
            if not len(in_state_0):
                raise UserError(
                    f"--alpha needs windows in state 0, and profiles.{profile} has none. Leave the "
                    "option out, or measure until the truth has been below the threshold."
                )
            # Only a share alpha of the margins in state 0 lie above this shift.
            shifts[profile] = float(np.quantile(in_state_0, 1 - alpha, method="higher"))
        fit_fold = correlated_folds(field_fit, scorer, shifts)
        predictions = cross_validate(panel, fit_fold)
    return Candidate(detectors, field_fit.field, predictions, scores, shifts, fit_fold, field_fit)


def independent_candidate(
    base_field: FieldModel,
    panel: Panel,
    windows: Mapping[str, Windows],
    outcomes: Mapping[str, DetectorOutcome],
) -> Candidate:
    """Fit and cross-validate the paper's model, in which each board errs independently.

    The mappings are by profile name. An outcome is a detector that has been cross-validated on the
    profile's windows already.
    """
    field = fit_field(base_field, panel.xy[panel.has_truth], panel.truth[panel.has_truth].T)
    statistics = np.full(panel.truth.shape, np.nan)
    for profile, outcome in outcomes.items():
        rows = windows[profile]
        statistics[panel.positions_of(rows)] = outcome.out_of_fold_statistics(rows)
    fit_fold = independent_folds(field, panel, statistics, outcomes)
    predictions = cross_validate(panel, fit_fold)
    detectors: dict[str, str] = {
        profile: outcome.profile.test for profile, outcome in outcomes.items()
    }
    return Candidate(detectors, field, predictions, scores=None, shifts={}, fit_fold=fit_fold)


def may_follow_the_papers_model(panel: Panel, scores: Array, threshold: float) -> bool:
    """Return whether the readings may depend on the state alone, as in the paper's model.

    The parametric detectors and the paper's fusion win only where that is so. Then what is left of
    a score after its state's mean is independent noise. It follows neither the truth within a
    state, nor the other boards' in its window. `scores` is (sites, windows).
    """
    is_pair = panel.is_logged & ~np.isnan(scores)
    states = panel.truth[is_pair] >= threshold
    within_state = np.array([scores[is_pair], panel.truth_scores[is_pair]])
    for state in np.unique(states):
        within_state[:, states == state] -= within_state[:, states == state].mean(axis=1)[:, None]
    noise, truths = within_state
    window_sums = np.bincount(np.nonzero(is_pair)[1], noise)
    counts = is_pair.sum(axis=0)
    # Each is a sum of products, the number of those products, and what the sum would be if the
    # correlation were 1.
    with_truth = noise @ truths, len(noise), np.sqrt((noise @ noise) * (truths @ truths))
    pair_count = (counts * (counts - 1)).sum() / 2
    between_boards = (
        (window_sums @ window_sums - noise @ noise) / 2,
        pair_count,
        pair_count * noise.var(),
    )
    return all(
        total <= greatest * max(_MIN_CORRELATION, _STANDARD_ERRORS / np.sqrt(max(count, 1)))
        for total, count, greatest in (with_truth, between_boards)
    )


def choose(candidates: list[Candidate]) -> Candidate:
    """Return the candidate whose map from the boards has the lowest log loss.

    The paper's model has no site effects, and takes the boards' errors to be independent. If the
    errors are correlated, its map is far too sure. So the paper's model must win clearly: its mean
    gain in log loss must exceed one standard error. That is tested twice, with the gains summed by
    site and by runs of windows.
    """
    correlated = [candidate for candidate in candidates if candidate.field.site_effects]
    independent = [candidate for candidate in candidates if not candidate.field.site_effects]
    best = min(correlated, key=lambda candidate: candidate.log_loss.mean())
    # Number the runs of consecutive windows from 1 to _WINDOW_BLOCKS.
    window_rank = best.predictions["window"].rank(method="dense", pct=True)
    window_block = np.ceil(window_rank * _WINDOW_BLOCKS)
    for challenger in independent:
        gain = best.log_loss - challenger.log_loss  # for each prediction
        by_block = gain.groupby(window_block).sum()
        by_site = gain.groupby(best.predictions["site"]).sum()
        # `sem` is the standard error of the mean. With only one group it is NaN, and counts as 0.
        if all(gains.mean() > np.nan_to_num(gains.sem()) for gains in (by_block, by_site)):
            return challenger
    return best


def _margins_by_state(predictions: pd.DataFrame, profile: str) -> tuple[Array, Array]:
    """Return the margins of a profile's bits where the state was 0, and where it was 1."""
    rows = predictions[(predictions["profile"] == profile) & predictions["margin"].notna()]
    return rows["margin"][~rows["state"]].to_numpy(), rows["margin"][rows["state"]].to_numpy()
