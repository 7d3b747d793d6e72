"""Tries a model on what it has not seen: other windows, at sites whose truth was left out.

Sets of sites and of windows are boolean masks over the panel's rows and columns.
"""

from collections.abc import Callable, Iterator, Mapping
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
from fieldbit.pilot.skill import predict_states
from fieldbit_codegen.calibration.sites import best_cuts
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

_SITE_GROUPS = 5  # whose truths are left out in turn


@dataclass(frozen=True, eq=False)
class Fleet:
    """The boards as one fold's fit would have set them up.

    `sites` has the panel's row of each board, in the order of `channels`. `margins`, (boards,
    windows), says by how much each passed its threshold, so its bit is 1 where that is positive.
    """

    sites: np.ndarray
    channels: Channels
    margins: Array


# A model is fitted to a fold in two steps, so that the costly first one is shared between folds:
# `fit_fold(train_sites)(train_windows)` gives the fleet.
FitWindows = Callable[[np.ndarray], Fleet]
FitFold = Callable[[np.ndarray], FitWindows]


def correlated_folds(
    field_fit: SiteEffectsFit, scorer: Scorer, shifts: Mapping[str, float]
) -> FitFold:
    """Return the function that fits the model with site effects to a fold.

    The detector and the site effects are fitted again. The kernels and variances stay as they are.
    """
    panel = field_fit.panel

    def fit_sites(train_sites: np.ndarray) -> FitWindows:
        scores = scorer(train_sites)

        def fit_windows(train_windows: np.ndarray) -> Fleet:
            train_scores = np.where(train_windows, scores.out_of_fold, np.nan)
            train_truths = np.where(train_sites[:, None] & train_windows, panel.truth, np.nan)
            field = field_fit.conditioned_on(train_scores, train_truths)
            members, groups = [], []
            for profile in scores.transforms:
                rows = np.flatnonzero(panel.profiles == profile)
                cuts = best_cuts(field, profile, panel.xy[rows]) + shifts.get(profile, 0)
                members.append(rows)
                groups.append(Channels.of_scores(field, panel.xy[rows], field, profile, cuts))
            sites, channels = np.concatenate(members), Channels.join(groups)
            return Fleet(sites, channels, scores.out_of_fold[sites] - channels.cut[:, None])

        return fit_windows

    return fit_sites


def independent_folds(
    field: FieldModel, panel: Panel, statistics: Array, outcomes: Mapping[str, DetectorOutcome]
) -> FitFold:
    """Return the function that fits the paper's model to a fold.

    `statistics`, (sites, windows), are out of fold already. Only the field's mean could remember a
    site, so only that is fitted again.
    """
    sites = np.flatnonzero(np.isin(panel.profiles, list(outcomes)))
    site_outcomes = [outcomes[profile] for profile in panel.profiles[sites]]
    p01, p11 = np.array([outcome.error_rates for outcome in site_outcomes]).T
    margins = statistics[sites] - [[outcome.threshold] for outcome in site_outcomes]

    def fit_fold(train_sites: np.ndarray, train_windows: np.ndarray) -> Fleet:
        train_truths = panel.truth[train_sites][:, train_windows]
        refitted = with_fitted_mean(field, panel.xy[train_sites], train_truths.T)
        return Fleet(sites, Channels.of_states(refitted, panel.xy[sites], p01, p11), margins)

    return lambda train_sites: partial(fit_fold, train_sites)


def cross_validate(panel: Panel, fit_fold: FitFold) -> pd.DataFrame:
    """Predict each known truth from a fit that saw neither its site's truths nor its fold's.

    The columns are those of `predict_states`, with `site` as the panel's row and `window` as the
    window's number. There is also the `profile` of the site's board, and that board's `margin`.
    """
    parts = []
    for group, (test_sites, train_sites) in enumerate(_site_splits(panel)):
        fit_windows = fit_fold(train_sites)
        for fold in np.unique(panel.fold):
            test_windows = panel.fold == fold
            if np.isnan(panel.truth[train_sites][:, ~test_windows]).all():
                continue  # there is nothing to train on
            fleet = fit_windows(~test_windows)
            reference = _reference_site(
                panel, train_sites & ~test_sites, test_windows, group + fold
            )
            parts.append(_predict_fold(panel, fleet, test_sites, test_windows, reference))
    return pd.concat(parts, ignore_index=True)


def _site_splits(panel: Panel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield (test sites, training sites). A lone site is both, and is tried on other windows."""
    sites = np.flatnonzero(panel.has_truth)
    for first in range(min(_SITE_GROUPS, len(sites))):
        test_sites = np.isin(np.arange(len(panel.sensors)), sites[first::_SITE_GROUPS])
        train_sites = panel.has_truth & ~test_sites if len(sites) > 1 else test_sites
        yield test_sites, train_sites


def _reference_site(
    panel: Panel, allowed_sites: np.ndarray, windows: np.ndarray, turn: int
) -> np.ndarray:
    """Return an array with the row of the site that stands for an instrument, or an empty one.

    The allowed sites that have most of these windows' truths take turns.
    """
    truth_counts = np.where(allowed_sites, (~np.isnan(panel.truth[:, windows])).sum(axis=1), 0)
    candidates = np.flatnonzero(truth_counts > 0.8 * truth_counts.max())
    return np.roll(candidates, -turn)[:1]


def _predict_fold(
    panel: Panel,
    fleet: Fleet,
    test_sites: np.ndarray,
    test_windows: np.ndarray,
    reference: np.ndarray,
) -> pd.DataFrame:
    """Return one fold's rows of `cross_validate`, from all the boards' bits and the reference."""
    truth = panel.truth[:, test_windows]
    margins = np.full(truth.shape, np.nan)
    margins[fleet.sites] = fleet.margins[:, test_windows]
    bits = np.where(np.isnan(margins), np.nan, margins > 0)
    channels = fleet.channels.with_references(panel.xy[reference])
    observations = Observations.of(channels, bits[fleet.sites].T, truth[reference].T)
    predictions = predict_states(observations, panel.xy[test_sites], truth[test_sites].T)

    site = np.flatnonzero(test_sites)[predictions["site"]]
    window = predictions["window"].to_numpy()
    return predictions.assign(
        site=site,
        window=panel.windows[test_windows][window],
        profile=panel.profiles[site],
        margin=margins[site, window],
    )
