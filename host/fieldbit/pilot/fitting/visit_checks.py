"""Checks the maps against a pilot's visits, each of which is hidden from the fit that predicts it.

A **tour** is a run of rounds in which no site is visited twice, so a walk around the sites is one
tour even if it takes several days. Masks of truths are (sites, windows) of the panel.

The detector, the site effects and the sites' cuts are fitted again for each check. The kernels and
variances stay as they are. Visits at a site that had an instrument are not checked, since the map
knows that site better than any other.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import probabilities
from fieldbit.pilot.fitting.cross_validation import fleet_of_scores, site_splits
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.scoring import learned_scorer
from fieldbit.pilot.predictions import INSTRUMENT_METHODS, METHODS, Sources
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.offline.training import RidgeTrainer

_MAX_TOURS = 12  # the latest ones are checked
_MIN_TRUTHS = 5  # that each profile's detector must have to learn from
# The instrument is compared only if it was there for this share of the checked visits. The other
# visits are then left out, so that all methods are scored on the same ones.
_MIN_SHARE_WITH_INSTRUMENT = 0.75
_METHOD_OF_SOURCES = {sources: method for method, sources in METHODS.items()}


class _Split(NamedTuple):
    """The visits to predict, the truths to learn from, and the windows whose readings are known."""

    is_tested: np.ndarray
    is_known: np.ndarray
    recorded_windows: np.ndarray


def predict_later_rounds(fit: Fit) -> pd.DataFrame | None:
    """Predict each tour but the first from what came before it. Return None if there is none."""
    panel = fit.pilot.panel
    splits = []
    for tour in _tours(panel)[1:][-_MAX_TOURS:]:
        is_earlier = panel.windows < panel.windows[tour[0]]
        is_tested = _is_checkable(panel) & np.isin(np.arange(len(panel.windows)), tour)
        splits.append(_Split(is_tested, ~np.isnan(panel.truth) & is_earlier, is_earlier))
    return _predict(fit, splits)


def predict_within_rounds(fit: Fit) -> pd.DataFrame | None:
    """Predict each site's visits from the other sites' truths. Return None if that cannot be done.

    The other sites' visits in the same window count, so this says nothing of other windows.
    """
    panel = fit.pilot.panel
    is_checkable, all_windows = _is_checkable(panel), np.ones(len(panel.windows), bool)
    splits = []
    for test_sites, _ in site_splits(np.count_nonzero(is_checkable, axis=1) > 0):
        is_tested = is_checkable & test_sites[:, None]
        splits.append(_Split(is_tested, ~np.isnan(panel.truth) & ~is_tested, all_windows))
    return _predict(fit, splits)


def _is_checkable(panel: Panel) -> np.ndarray:
    """Return a mask of the visits at sites that never had an instrument."""
    return np.asarray(panel.is_visit & ~panel.is_logged.any(axis=1, keepdims=True))


def _tours(panel: Panel) -> list[list[int]]:
    """Return the panel's columns of each tour's rounds, from the earliest on."""
    tours: list[list[int]] = []
    for column in np.flatnonzero(panel.is_round).tolist():
        if not tours or panel.is_visit[panel.is_visit[:, column]][:, tours[-1]].any():
            tours.append([])
        tours[-1].append(column)
    return tours


def _predict(fit: Fit, splits: list[_Split]) -> pd.DataFrame | None:
    """Return the predictions of all the splits that leave enough to learn from, or None."""
    splits = [split for split in splits if split.is_tested.any()]
    if not (splits and fit.winner.field_fit):
        return None
    refit = _Refit(fit)
    parts = [refit.predict(split) for split in splits if refit.can_learn_from(split.is_known)]
    if not parts:
        return None
    predictions = pd.concat(parts, ignore_index=True)
    has_instrument = predictions.filter(INSTRUMENT_METHODS).notna().any(axis=1)
    if has_instrument.mean() < _MIN_SHARE_WITH_INSTRUMENT:
        predictions = predictions.drop(columns=INSTRUMENT_METHODS, errors="ignore")
    # A method that only some splits could try is not scored, and one with the boards must be.
    has_boards = predictions.filter(["boards", "boards_visits"]).notna().all().any()
    return predictions if has_boards else None


class _Refit:
    """Fits a fit's winner again to a part of the pilot, and maps other visits by each method."""

    def __init__(self, fit: Fit) -> None:
        pilot, winner = fit.pilot, fit.winner
        assert winner.scores and winner.field_fit
        self._panel, self._windows, self._shifts = pilot.panel, pilot.windows, winner.shifts
        self._scores, self._field_fit = winner.scores, winner.field_fit
        self._trainers = {}
        for profile in winner.scores.weights:  # those with the learned detector
            slots, readings = pilot.slots[profile], pilot.windows[profile].readings
            self._trainers[profile] = RidgeTrainer(readings, slots.bare_profile(), slots.cycle)

    def can_learn_from(self, is_known: np.ndarray) -> bool:
        """Return whether each profile has enough of these truths in windows with readings."""
        counts = (is_known & ~np.isnan(self._scores.in_sample)).sum(axis=1)
        return all(
            counts[self._panel.profiles == profile].sum() >= _MIN_TRUTHS
            for profile in self._scores.transforms
        )

    def predict(self, split: _Split) -> pd.DataFrame:
        """Return the predictions of a split's visits, with NaN for an instrument that was away."""
        panel = self._panel
        site, column = np.nonzero(split.is_tested)
        columns, row = np.unique(column, return_inverse=True)
        state = panel.truth[site, column] >= self._field_fit.field.threshold
        predictions = pd.DataFrame({"site": site, "window": panel.windows[column], "state": state})
        has_instrument = panel.is_logged[:, column].any(axis=0)
        sites, point = np.unique(site, return_inverse=True)
        for sources, observations in self._observations(split, columns):
            chances = probabilities(observations, panel.xy[sites])[row, point]
            is_possible = has_instrument | (not sources.instrument)
            predictions[_METHOD_OF_SOURCES[sources]] = np.where(is_possible, chances, np.nan)
        return predictions

    def _observations(
        self, split: _Split, columns: np.ndarray
    ) -> Iterator[tuple[Sources, Observations]]:
        """Yield what each method observes in these columns of the panel.

        A method has a fit of its own. One without visits learns nothing from any visit, and one
        without boards has none of their scores in its history.
        """
        panel = self._panel
        windows = panel.windows[columns]
        instruments = panel.is_logged[:, columns].any(axis=1)
        references = np.where(panel.is_logged, panel.truth, np.nan)[instruments][:, columns]
        known_truths = {False: split.is_known & panel.is_logged}
        if (split.is_known & panel.is_visit).any():
            known_truths[True] = split.is_known
        for visits, is_known in known_truths.items():
            if not self.can_learn_from(is_known):
                continue
            scores = self._scores_learned_from(is_known)
            for boards in (False, True):
                known_scores = np.where(split.recorded_windows & boards, scores, np.nan)
                field = _aimed_at(self._field_fit.conditioned_on(known_scores, is_known), windows)
                channels = Channels.empty(field)
                bits: Array = np.empty((0, len(columns)))
                if boards:
                    profiles = self._scores.transforms
                    fleet = fleet_of_scores(field, panel, scores, profiles, self._shifts)
                    channels, bits = fleet.channels, fleet.bits[:, columns]
                channels = channels.with_references(panel.xy[instruments])
                observations = Observations.of(channels, bits.T, references.T, windows)
                yield Sources(boards, False, visits), observations.bits_only()
                if instruments.any():
                    yield Sources(boards, True, visits), observations

    def _scores_learned_from(self, is_known: np.ndarray) -> Array:
        """Return all the boards' scores, from a detector that learns only from these truths.

        A parametric detector is slow to fit again, so it gives its out-of-fold scores.
        """
        if not self._trainers:
            return self._scores.out_of_fold
        panel = self._panel
        known = replace(
            panel,
            measured=np.where(is_known, panel.measured, np.nan),
            truth=np.where(is_known, panel.truth, np.nan),
            truth_scores=np.where(is_known, panel.truth_scores, np.nan),
            is_visit=panel.is_visit & is_known,
        )
        return learned_scorer(known, self._windows, self._trainers)(known.has_truth).in_sample


def _aimed_at(field: FieldModel, windows: np.ndarray) -> FieldModel:
    """Return the field with its sites' cuts made for the first of these windows."""
    effects = field.site_effects
    assert effects and effects.history
    history = effects.history.model_copy(update={"target": int(windows[0])})
    return field.model_copy(
        update={"site_effects": effects.model_copy(update={"history": history})}
    )
