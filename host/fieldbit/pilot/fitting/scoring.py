"""What a test makes of each of a pilot's windows."""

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
from fieldbit_codegen.offline.training import RidgeTrainer


@dataclass(frozen=True, eq=False)
class Scored:
    """Normal scores, as tables of the season: from the finished test, and from one that had not
    seen the window's fold. Each profile has its own scale, and a lesson if its test is learned.
    """

    final: Array
    unseen: Array
    scales: dict[str, NormalScoreTransform]
    weights: dict[str, DetectorWeights]


class Scorer(Protocol):
    def __call__(self, taught: np.ndarray) -> Scored:
        """`taught` marks the sites whose truth the test may learn from."""


def learned_scorer(
    panel: Panel, logged: Mapping[str, Windows], teachers: Mapping[str, RidgeTrainer]
) -> Scorer:
    truth = NormalScoreTransform.of(panel.truth).to_score(panel.truth)

    def score(taught: np.ndarray) -> Scored:
        final, unseen = np.full((2, *truth.shape), np.nan)
        scales, lessons = {}, {}
        for name, teacher in teachers.items():
            cells = site, window = panel.cells(logged[name])
            known = ~np.isnan(truth[cells]) & teacher.decided
            if (known & taught[site]).any():  # or else this profile has no other site
                known &= taught[site]
            result = teacher.fit(np.where(known, truth[cells], np.nan), panel.fold[window])
            scales[name], lessons[name] = (
                NormalScoreTransform.of(result.statistics[known]),
                result.weights,
            )
            final[cells], unseen[cells] = scales[name].to_score(result.statistics), result.unseen
        return Scored(final, unseen, scales, lessons)

    return score


def parametric_scorer(panel: Panel, logged: Mapping[str, Windows], signal: SignalFit) -> Scorer:
    """These tests have too few parameters to remember a site, so none is left out of them."""
    final, unseen = np.full((2, *panel.truth.shape), np.nan)
    scales = {}
    for name, outcome in signal.outcomes.items():
        cells, windows = panel.cells(logged[name]), logged[name]
        known = ~np.isnan(panel.truth[cells])
        # The very tables that the build will make.
        tables = best_form(outcome.profile.test, Simulator(signal.signal, outcome.profile)).tables
        statistics, out_of_fold = tables.statistics(windows.readings), outcome.unseen(windows)
        scales[name] = NormalScoreTransform.of(statistics[known])
        final[cells] = scales[name].to_score(statistics)
        unseen[cells] = NormalScoreTransform.of(out_of_fold[known]).to_score(out_of_fold)
    return lambda taught: Scored(final, unseen, scales, {})


def site_summaries(
    panel: Panel, logged: Mapping[str, Windows], teachers: Mapping[str, RidgeTrainer]
) -> list[tuple[float, ...]]:
    """For each site, its summaries' means, and how much its level and spread vary. Each is in
    standard deviations among the profile's sites, and scaled so that a site's have a length near 1.
    """
    traits: list[tuple[float, ...]] = [()] * len(panel.sensors)
    for name, teacher in teachers.items():
        site, summaries = panel.cells(logged[name])[0][teacher.decided], teacher.summary_scores
        sites = np.unique(site)
        each = [summaries[site == one] for one in sites]
        found = np.array([np.r_[own.mean(axis=0), own[:, :2].std(axis=0)] for own in each])
        found = (found - found.mean(axis=0)) / found.std(axis=0).clip(min=1e-3)
        for one, row in zip(sites, found / np.sqrt(found.shape[1]), strict=True):
            traits[one] = tuple(row.round(4).tolist())
    return traits
