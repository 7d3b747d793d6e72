"""Tries a model on what it has not seen: other windows, at sites whose truth was left out.

Sets of sites and of windows are boolean masks over the panel's rows and columns.

A **fold** is a run of consecutive windows that are held out together. A board's **margin** in a
window is its statistic or score minus its threshold, so the bit is 1 if the margin is positive.

A `Fleet` is the boards' channels and margins under one fit. A `FitFold` makes a fleet in two calls:
`fit_fold(train_sites)(train_windows)`. The first call is the costly one, so the folds share it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.field import with_fitted_mean
from fieldbit.pilot.fitting.parametric.selection import DetectorOutcome
from fieldbit.pilot.fitting.scoring import Scorer
from fieldbit.pilot.fitting.spatial.site_effects import SiteEffectsFit
from fieldbit.pilot.predictions import predict_states
from fieldbit_codegen.calibration.sites import best_cuts
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

_SITE_GROUPS = 5  # whose truths are left out in turn


@dataclass(frozen=True, eq=False)
class Fleet:
    """The boards as one fold's fit would have set them up.

    `sites` has the panel's row of each board, in the order of `channels`. `margins` is (boards,
    windows), with NaN where a board gave no bit.
    """

    sites: np.ndarray
    channels: Channels
    margins: Array

    @property
    def bits(self) -> Array:
        """Each board's bit in each window, or NaN."""
        return np.where(np.isnan(self.margins), np.nan, self.margins > 0)


FitWindows = Callable[[np.ndarray], Fleet]
FitFold = Callable[[np.ndarray], FitWindows]


def correlated_folds(
    field_fit: SiteEffectsFit, scorer: Scorer, shifts: Mapping[str, float]
) -> FitFold:
    """Return the function that fits the model with site effects to a fold.

    The detector and the site effects are fitted again. The kernels and variances stay as they are.

    `scorer(train_sites)` gives every board's scores, from a detector that learned only from those
    sites. `shifts` has, by profile, a number that is added to every board's cut.
    """
    panel = field_fit.panel

    def fit_sites(train_sites: np.ndarray) -> FitWindows:
        scores = scorer(train_sites)

        def fit_windows(train_windows: np.ndarray) -> Fleet:
            train_scores = np.where(train_windows, scores.out_of_fold, np.nan)
            field = field_fit.conditioned_on(train_scores, train_sites[:, None] & train_windows)
            return fleet_of_scores(field, panel, scores.out_of_fold, scores.transforms, shifts)

        return fit_windows

    return fit_sites


def fleet_of_scores(
    field: FieldModel,
    panel: Panel,
    scores: Array,
    profiles: Iterable[str],
    shifts: Mapping[str, float],
) -> Fleet:
    """Return the boards of the profiles that have a detector, each with its site's best cut.

    `field` has site effects, and `scores` is (sites, windows).
    """
    sites_by_profile, channels_by_profile = [], []
    for profile in profiles:
        rows = np.flatnonzero(panel.profiles == profile)
        cuts = best_cuts(field, profile, panel.xy[rows]) + shifts.get(profile, 0)
        sites_by_profile.append(rows)
        channels_by_profile.append(
            Channels.of_scores(field, panel.xy[rows], fitted_field=field, profile=profile, cut=cuts)
        )
    sites, channels = np.concatenate(sites_by_profile), Channels.join(channels_by_profile)
    return Fleet(sites, channels, scores[sites] - channels.cut[:, None])


def independent_folds(
    field: FieldModel, panel: Panel, statistics: Array, outcomes: Mapping[str, DetectorOutcome]
) -> FitFold:
    """Return the function that fits the paper's model to a fold.

    `statistics` is (sites, windows), and is out of fold already. `outcomes` has, by profile, the
    detector's threshold and its (p01, p11). Only the field's mean could overfit to a site's truths,
    so only the mean is fitted again.
    """
    sites = np.flatnonzero(np.isin(panel.profiles, list(outcomes)))  # those with a detector
    site_outcomes = [outcomes[profile] for profile in panel.profiles[sites]]
    p01, p11 = np.array([outcome.error_rates for outcome in site_outcomes]).T
    margins = statistics[sites] - [[outcome.threshold] for outcome in site_outcomes]

    def fit_fold(train_sites: np.ndarray, train_windows: np.ndarray) -> Fleet:
        train_truths = panel.truth[train_sites][:, train_windows]
        refitted = with_fitted_mean(field, panel.xy[train_sites], train_truths.T)
        return Fleet(sites, Channels.of_states(refitted, panel.xy[sites], p01, p11), margins)

    return lambda train_sites: partial(fit_fold, train_sites)


def cross_validate(panel: Panel, fit_fold: FitFold) -> pd.DataFrame:
    """Predict each known truth from a fit that saw no truth of the same site or the same fold.

    The result has a row for each truth. `site` is the panel's row, `window` the window's number,
    and `state` the true state. Each method of mapping, such as "boards", has a column with its
    chance of state 1. `profile` and `margin` are those of the site's board. `is_fold_hidden` is
    false where the fit had to keep the other sites' truths of that fold, having no others.
    """
    parts = []
    for group, (test_sites, train_sites) in enumerate(site_splits(panel.has_truth)):
        fit_windows = fit_fold(train_sites)
        for fold in np.unique(panel.fold):
            test_windows = panel.fold == fold
            if np.isnan(panel.truth[test_sites][:, test_windows]).all():
                continue  # there is nothing to test
            # If the other folds have no truth to train on, only the sites are held out.
            has_others = not np.isnan(panel.truth[train_sites][:, ~test_windows]).all()
            fleet = fit_windows(~test_windows | (not has_others))
            # One training site acts as the reference. `turn` varies that site from fit to fit.
            reference = _reference_site(
                panel, train_sites & ~test_sites, test_windows, turn=group + fold
            )
            predictions = _predict_fold(panel, fleet, test_sites, test_windows, reference)
            parts.append(predictions.assign(is_fold_hidden=has_others))
    return pd.concat(parts, ignore_index=True)


def site_splits(has_truth: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield masks of (test sites, training sites), so that each site with truths is tested once.

    If only one site has truths, that site is in both masks, and only windows are held out.
    """
    sites = np.flatnonzero(has_truth)
    # Deal the sites into groups like cards. With 5 groups, the first has sites 0, 5, 10 and so on.
    for first in range(min(_SITE_GROUPS, len(sites))):
        test_sites = np.isin(np.arange(len(has_truth)), sites[first::_SITE_GROUPS])
        train_sites = has_truth & ~test_sites if len(sites) > 1 else test_sites
        yield test_sites, train_sites


def _reference_site(
    panel: Panel, allowed_sites: np.ndarray, windows: np.ndarray, turn: int
) -> np.ndarray:
    """Choose a site to act as the reference. Return an array of its panel row, or an empty array.

    The candidates are the allowed sites with over 80% as many truths in these windows as the best
    allowed site. The result is candidate number `turn`, modulo the number of candidates.
    """
    truth_counts = np.where(allowed_sites, panel.is_logged[:, windows].sum(axis=1), 0)
    candidates = np.flatnonzero(truth_counts > 0.8 * truth_counts.max())
    return np.roll(candidates, -turn)[:1]


def _predict_fold(
    panel: Panel,
    fleet: Fleet,
    test_sites: np.ndarray,
    test_windows: np.ndarray,
    reference: np.ndarray,
) -> pd.DataFrame:
    """Predict the test sites' states in the test windows, from all the bits and the reference.

    `reference` holds the panel's row of the reference site, or is empty. The result has a row for
    each known truth, with each method's chance of state 1.
    """
    truth = panel.truth[:, test_windows]
    margins = np.full(truth.shape, np.nan)
    margins[fleet.sites] = fleet.margins[:, test_windows]
    channels = fleet.channels.with_references(panel.xy[reference])
    observations = Observations.of(channels, fleet.bits[:, test_windows].T, truth[reference].T)
    predictions = predict_states(observations, panel.xy[test_sites], truth[test_sites].T)

    # In `predictions`, site 0 is the first test site and window 0 the first test window. Convert
    # these to the panel's rows and to window numbers.
    site = np.flatnonzero(test_sites)[predictions["site"]]
    window = predictions["window"].to_numpy()
    return predictions.assign(
        site=site,
        window=panel.windows[test_windows][window],
        profile=panel.profiles[site],
        margin=margins[site, window],
    )
