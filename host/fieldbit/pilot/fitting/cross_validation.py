"""Tries a fit on what it has not seen: other windows, at stations whose truth is left out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fieldbit.fusion.channels import Channels
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.fitting.parametric.field import with_mean
from fieldbit.pilot.fitting.parametric.selection import Outcome
from fieldbit.pilot.fitting.scoring import Scorer
from fieldbit.pilot.fitting.spatial.site_effects import SiteEffectsFit
from fieldbit.pilot.skill import predict_states
from fieldbit_codegen.calibration.sites import best_cuts
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel

_GROUPS = 5  # of stations, whose truths are left out in turn


@dataclass(frozen=True, eq=False)
class Fleet:
    """The season's `sites` that have boards, and by how much each passed its threshold in each
    window: a table with a row for each of them.
    """

    sites: np.ndarray
    channels: Channels
    margins: Array


# Given the sites whose truth may be used: the fleet that results from any choice of windows.
Fitter = Callable[[np.ndarray], Callable[[np.ndarray], Fleet]]


def correlated_folds(
    surveyor: SiteEffectsFit, scorer: Scorer, shifts: Mapping[str, float]
) -> Fitter:
    panel = surveyor.panel

    def fitter(taught: np.ndarray) -> Callable[[np.ndarray], Fleet]:
        scored = scorer(taught)

        def fleet(seen: np.ndarray) -> Fleet:
            truths = np.where(taught[:, None] & seen, panel.truth, np.nan)
            field = surveyor.conditioned_on(np.where(seen, scored.unseen, np.nan), truths)
            members = [np.flatnonzero(panel.profiles == name) for name in scored.scales]
            groups = []
            for name, own in zip(scored.scales, members, strict=True):
                cuts = best_cuts(field, name, panel.xy[own]) + shifts.get(name, 0)
                groups.append(Channels.of_scores(field, panel.xy[own], field, name, cuts))
            sites, channels = np.concatenate(members), Channels.join(groups)
            return Fleet(sites, channels, scored.unseen[sites] - channels.cut[:, None])

        return fleet

    return fitter


def independent_folds(
    field: FieldModel, panel: Panel, statistics: Array, outcomes: Mapping[str, Outcome]
) -> Fitter:
    """`statistics` is a table. Only the field's mean could remember a site, so it is made anew."""
    sites = np.flatnonzero(np.isin(panel.profiles, list(outcomes)))
    own = [outcomes[name] for name in panel.profiles[sites]]
    p01, p11 = np.array([outcome.error_rates for outcome in own]).T
    margins = statistics[sites] - [[outcome.threshold] for outcome in own]

    def fleet(taught: np.ndarray, seen: np.ndarray) -> Fleet:
        refitted = with_mean(field, panel.xy[taught], panel.truth[taught][:, seen].T)
        return Fleet(sites, Channels.of_states(refitted, panel.xy[sites], p01, p11), margins)

    return lambda taught: partial(fleet, taught)


def cross_validate(panel: Panel, fitter: Fitter) -> pd.DataFrame:
    """Return the predictions for each known truth, with their `profile` and `margin`."""
    tables = []
    for turn, (left_out, taught) in enumerate(_station_groups(panel)):
        fleets = fitter(taught)
        for fold in np.unique(panel.fold):
            unseen = panel.fold == fold
            if not np.isnan(panel.truth[taught][:, ~unseen]).all():
                reference = _reference(panel, taught & ~left_out, unseen, turn + fold)
                tables.append(_calls(panel, fleets(~unseen), left_out, unseen, reference))
    return pd.concat(tables, ignore_index=True)


def _station_groups(panel: Panel) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(left out, taught), as masks. A lone station can only be tried on other windows."""
    stations = np.flatnonzero(panel.has_truth)
    for first in range(min(_GROUPS, len(stations))):
        left_out = np.isin(np.arange(len(panel.sensors)), stations[first::_GROUPS])
        yield left_out, panel.has_truth & ~left_out if len(stations) > 1 else left_out


def _reference(panel: Panel, allowed: np.ndarray, windows: np.ndarray, turn: int) -> np.ndarray:
    """No station or one: each in turn of those that have most of these windows' truths."""
    counts = (~np.isnan(panel.truth[:, windows])).sum(axis=1) * allowed
    able = np.flatnonzero(counts > 0.8 * counts.max())
    return np.roll(able, -turn)[:1]


def _calls(
    panel: Panel, fleet: Fleet, left_out: np.ndarray, unseen: np.ndarray, reference: np.ndarray
) -> pd.DataFrame:
    field, truth = fleet.channels.field, panel.truth[:, unseen]
    margins = np.full(truth.shape, np.nan)
    margins[fleet.sites] = fleet.margins[:, unseen]
    bits = np.where(np.isnan(margins), np.nan, margins > 0)
    boards = fleet.channels, bits[fleet.sites].T
    values = Channels.of_references(field, panel.xy[reference]), truth[reference].T
    calls = predict_states(boards, values, panel.xy[left_out], truth[left_out].T)

    site, window = np.flatnonzero(left_out)[calls["site"]], calls["window"].to_numpy()
    return calls.assign(
        site=site,
        window=panel.windows[unseen][window],
        profile=panel.profiles[site],
        margin=margins[site, window],
    )
