"""The score that a detector gives to each of a pilot's windows.

The mappings `windows` and `trainers` are by profile name. A trainer holds the same rows as its
profile's windows, and its mask `is_decided` marks the rows on which a board would not abstain.

A **scorer** is a function. It takes a mask of the sites whose truths a detector may learn from, and
returns the `Scores` of all sites and windows. An **in-sample** score is from the finished detector.
An **out-of-fold** score is from a detector that was made without the window's fold, which is a run
of windows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.selection import SignalFit
from fieldbit_codegen.calibration.selection import Simulator, best_form
from fieldbit_codegen.config.findings import DetectorWeights
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.training import FOLDS, RidgeTrainer

_RESIDUAL_VARIANCE = 0.3  # of a typical detector, in normal scores


@dataclass(frozen=True, eq=False)
class Scores:
    """The boards' scores, as (sites, windows) arrays of the panel with NaN where there is none.

    `in_sample` is from the finished detector, and `out_of_fold` from a detector that was made
    without the window's fold. `transforms` has, by profile, the map from a statistic to its score.
    `weights` has an entry only for the profiles with the learned detector.
    """

    in_sample: Array
    out_of_fold: Array
    transforms: dict[str, NormalScoreTransform]
    weights: dict[str, DetectorWeights]


class Scorer(Protocol):
    """A function from a mask of the panel's training sites to the boards' scores."""

    def __call__(self, train_sites: np.ndarray) -> Scores:
        """Score every window, with a detector that learns only from the truths of `train_sites`."""


def learned_scorer(
    panel: Panel, windows: Mapping[str, Windows], trainers: Mapping[str, RidgeTrainer]
) -> Scorer:
    """Return the scorer that trains each profile's learned detector."""
    truth_scores = panel.truth_scores

    def score(train_sites: np.ndarray) -> Scores:
        in_sample, out_of_fold = np.full((2, *truth_scores.shape), np.nan)
        transforms, weights = {}, {}
        for profile, trainer in trainers.items():
            site, window = panel.positions_of(windows[profile])
            truth = truth_scores[site, window]
            is_training = ~np.isnan(truth) & trainer.is_decided
            # Learn only from the training sites. But if none of those has this profile, learn from
            # all of the profile's sites.
            if (is_training & train_sites[site]).any():
                is_training &= train_sites[site]
            # The trainer does not learn from a row whose truth is NaN.
            trained = trainer.fit(
                np.where(is_training, truth, np.nan),
                fold=_training_folds(panel.fold[window], site, is_training),
                weight=_training_weights(panel.errors[site, window], window, is_training),
                with_prior=True,
            )
            transforms[profile] = NormalScoreTransform.from_sample(trained.statistics)
            weights[profile] = trained.weights
            in_sample[site, window] = transforms[profile].to_score(trained.statistics)
            out_of_fold[site, window] = trained.out_of_fold  # these are normal scores already
        return Scores(in_sample, out_of_fold, transforms, weights)

    return score


def _training_folds(fold: np.ndarray, site: np.ndarray, is_training: np.ndarray) -> np.ndarray:
    """Return each row's fold: its window's, or its site's group if all truths are in one fold."""
    return fold if len(np.unique(fold[is_training])) > 1 else site % FOLDS


def _training_weights(errors: Array, window: np.ndarray, is_training: np.ndarray) -> Array:
    """Return how much each row counts in training.

    A logged truth counts 1. A visit counts less, the larger its error is. The visits of one window
    share its weather, so n of them count only as √n, and a round does not drown an instrument's
    log.
    """
    weights = is_training / (1 + errors**2 / _RESIDUAL_VARIANCE)
    visits_in_window = np.bincount(window, weights * (errors > 0))[window]
    return np.where(errors > 0, weights / np.sqrt(visits_in_window.clip(min=1)), weights)


def parametric_scorer(
    panel: Panel, windows: Mapping[str, Windows], signal_fit: SignalFit
) -> Scorer:
    """Return the scorer for the detectors that are made from the signal: copula, WGPLRT and NLRT.

    `signal_fit.best_outcomes` has each profile's best detector, with its settings (`profile`) and
    its cross-validation.

    These detectors have too few parameters to overfit to one site. So the scorer always returns the
    same scores, whichever sites are for training.
    """
    in_sample, out_of_fold = np.full((2, *panel.truth.shape), np.nan)
    transforms = {}
    for profile, outcome in signal_fit.best_outcomes.items():
        rows = windows[profile]
        positions = panel.positions_of(rows)
        has_truth = ~np.isnan(panel.truth[positions])
        # These are the same tables that the build will make.
        simulator = Simulator(signal_fit.signal, outcome.profile)
        tables = best_form(outcome.profile.test, simulator).tables
        statistics = tables.statistics(rows.readings)
        transforms[profile] = NormalScoreTransform.from_sample(statistics[has_truth])
        in_sample[positions] = transforms[profile].to_score(statistics)
        fold_statistics = outcome.out_of_fold_statistics(rows)
        fold_transform = NormalScoreTransform.from_sample(fold_statistics[has_truth])
        out_of_fold[positions] = fold_transform.to_score(fold_statistics)
    scores = Scores(in_sample, out_of_fold, transforms, weights={})
    return lambda train_sites: scores


def site_summaries(
    panel: Panel, windows: Mapping[str, Windows], trainers: Mapping[str, RidgeTrainer]
) -> list[tuple[float, ...]]:
    """Return the site summaries of each of the panel's sites, or () for a site with no readings.

    Each window has a normal score for each of its summaries. A site's vector holds the means of
    those scores over the site's windows. Two standard deviations follow: of the score for a
    window's mean, and of the score for a window's spread.
    """
    vector_by_site: list[tuple[float, ...]] = [()] * len(panel.sensors)
    for profile, trainer in trainers.items():
        site_of_row, _ = panel.positions_of(windows[profile])
        site_of_row = site_of_row[trainer.is_decided]
        sites = np.unique(site_of_row)
        features = []
        for site in sites:
            summaries = trainer.summary_scores[site_of_row == site]  # (windows, summaries)
            # Summaries 0 and 1 are the window's mean and spread.
            features.append(np.r_[summaries.mean(axis=0), summaries[:, :2].std(axis=0)])
        # Standardise each entry among the profile's sites, and scale each vector to a length near
        # 1.
        standardised = (features - np.mean(features, axis=0)) / np.std(features, axis=0).clip(1e-3)
        vectors = standardised / np.sqrt(standardised.shape[1])
        for site, vector in zip(sites, vectors, strict=True):
            vector_by_site[site] = tuple(vector.round(4).tolist())
    return vector_by_site
