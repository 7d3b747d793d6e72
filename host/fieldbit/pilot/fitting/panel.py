"""A pilot as tables, with a row for each site and a column for each window."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.windows import Windows
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.training import FOLDS

_MOST_CELLS, _MOST_READINGS = 60_000, 6_000_000  # more would take longer and change nothing
_FEW = 40


@dataclass(frozen=True, eq=False)
class Panel:
    """The windows in which the truth is known somewhere. `sensors` are places in `sensors.csv`."""

    sensors: np.ndarray
    xy: Array
    profiles: np.ndarray
    windows: np.ndarray
    fold: np.ndarray
    truth: Array

    @classmethod
    def of(
        cls, sites: Sites, logged: Mapping[str, Windows], truths: Windows, threshold: float
    ) -> "Panel":
        """`truths` also has the stations and windows that have no readings."""
        sensors = np.unique(np.concatenate([truths.sensor, *(w.sensor for w in logged.values())]))
        chosen = [_thinned(own, threshold, len(sensors)) for own in logged.values()]
        windows = np.unique(np.concatenate(chosen))
        count = min(FOLDS, len(windows))
        fold = np.arange(len(windows)) * count // len(windows)
        profiles = np.array(sites.profiles)[sensors]
        panel = cls(sensors, sites.xy[sensors], profiles, windows, fold, np.empty(0))
        truths = truths[np.isin(truths.window, windows)]
        return replace(panel, truth=panel.table(truths, truths.truth))

    @property
    def has_truth(self) -> np.ndarray:
        """For each site."""
        return np.asarray(~np.isnan(self.truth).all(axis=1))

    def cells(self, rows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """Where each row is in the tables."""
        return np.searchsorted(self.sensors, rows.sensor), np.searchsorted(
            self.windows, rows.window
        )

    def table(self, rows: Windows, values: Array) -> Array:
        table = np.full((len(self.sensors), len(self.windows)), np.nan)
        table[self.cells(rows)] = values
        return table

    def comparable(self, rows: Windows) -> Windows:
        """The windows of readings that stand for the same times as the truths do.

        A truth is seldom missing at random: soil has no moisture reading while it is frozen.
        Readings from such times would make a site look unlike its neighbours.
        """
        rows = rows[np.isin(rows.window, self.windows)]
        site, window = self.cells(rows)
        known, counts = ~np.isnan(self.truth[site, window]), (~np.isnan(self.truth)).sum(axis=0)
        covered = counts[window] >= np.quantile(counts, 0.75) / 2
        mostly_known = 2 * np.bincount(site, known & covered) > np.bincount(site, covered)
        return rows[known | (covered & ~mostly_known[site])]


def _thinned(logged: Windows, threshold: float, sites: int) -> np.ndarray:
    """The windows with a truth: all, or evenly spaced ones and enough of each state."""
    most = max(min(_MOST_CELLS, _MOST_READINGS // logged.readings.shape[1]) // sites, _FEW)
    known = ~np.isnan(logged.truth)
    chosen = _evenly(logged.window[known], most)
    for state in (logged.truth < threshold, logged.truth >= threshold):
        if np.isin(logged.window[state], chosen).sum() < _FEW:
            chosen = np.union1d(chosen, _evenly(logged.window[state], _FEW))
    return chosen


def _evenly(windows: np.ndarray, most: int) -> np.ndarray:
    windows = np.unique(windows)
    return windows[np.linspace(0, len(windows) - 1, min(most, len(windows))).round().astype(int)]


def site_means(table: Array) -> Array:
    """Each row's mean, allowing for which windows it has. NaN for a row with none."""
    present, values = ~np.isnan(table), np.nan_to_num(table)
    windows, sites = present.sum(axis=1), present.sum(axis=0)
    shift = np.zeros(table.shape[1])
    for _ in range(20):
        means = (values.sum(axis=1) - present @ shift) / windows.clip(min=1)
        # A little less than all of it, or a window with one site would explain that site away.
        shift = (values.sum(axis=0) - means @ present) / (sites + 0.1)
        shift -= np.average(shift, weights=sites > 0) if sites.any() else 0
    return np.where(windows > 0, means, np.nan)


def level_of(truths: Array) -> float:
    """Their mean, to a thousandth of their spread."""
    spread = np.nanstd(truths) or 1
    return round(float(np.nanmean(truths)), 3 - int(np.floor(np.log10(spread))))
