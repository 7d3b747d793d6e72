"""A pilot as a panel: arrays with a row for each site and a column for each window."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldbit.deployment.sites.table import Sites
from fieldbit.logs.windows import Windows
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.offline.training import FOLDS

# A larger pilot is thinned, since more data would slow the fit without changing its result.
_MAX_SENSOR_WINDOWS, _MAX_READINGS = 60_000, 6_000_000
_MIN_AFTER_THINNING = 40  # windows in all, and sensor-windows of each state
_BACKFITTING_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Panel:
    """A pilot's truths, at all its sites and in the windows that are used for fitting.

    For each site there is its row in `sensors.csv` (`sensors`), its `xy` and its profile. For each
    window there is its number (`windows`) and its `fold`. A fold is a run of consecutive windows
    that cross-validation holds out together. `sensors` and `windows` are sorted. `truth` is (sites,
    windows), with NaN where the truth is not known.
    """

    sensors: np.ndarray
    xy: Array
    profiles: np.ndarray
    windows: np.ndarray
    fold: np.ndarray
    truth: Array

    @classmethod
    def of(
        cls,
        sites: Sites,
        windows_by_profile: Mapping[str, Windows],
        truths: Windows,
        threshold: float,
    ) -> "Panel":
        """Make the panel from each profile's windows of readings, and from all the truths.

        A large pilot is thinned to fewer windows. The field's `threshold` is needed so that enough
        windows of each state remain.
        """
        sensors_with_readings = [rows.sensor for rows in windows_by_profile.values()]
        sensors = np.unique(np.concatenate([truths.sensor, *sensors_with_readings]))
        numbers_by_profile = [
            _thinned_windows(rows, threshold, len(sensors)) for rows in windows_by_profile.values()
        ]
        windows = np.unique(np.concatenate(numbers_by_profile))
        fold_count = min(FOLDS, len(windows))
        fold = np.arange(len(windows)) * fold_count // len(windows)  # runs of about equal length
        profiles = np.array(sites.profiles)[sensors]
        truth = np.full((len(sensors), len(windows)), np.nan)
        panel = cls(sensors, sites.xy[sensors], profiles, windows, fold, truth)
        truths = truths[np.isin(truths.window, windows)]
        # The panel holds this same array, so this fills in `panel.truth`.
        truth[panel.positions_of(truths)] = truths.truth
        return panel

    @property
    def has_truth(self) -> np.ndarray:
        """Whether each site has the truth in any window."""
        return np.asarray(~np.isnan(self.truth).all(axis=1))

    def positions_of(self, rows: Windows) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's site and window as indices into the panel's arrays."""
        site = np.searchsorted(self.sensors, rows.sensor)
        window = np.searchsorted(self.windows, rows.window)
        return site, window

    def comparable_rows(self, rows: Windows) -> Windows:
        """Return the rows without those from times when the truth is generally missing.

        A truth is seldom missing at random: for example, soil moisture is not measured while the
        soil is frozen. Readings from such times would make a site look unlike its neighbours.

        A row with a truth is always kept. A row without a truth must meet two conditions. Its
        window must be **well covered**, which means that many sites have the truth then. And its
        site must be one that usually has no truth, even in well-covered windows.
        """
        rows = rows[np.isin(rows.window, self.windows)]
        site, window = self.positions_of(rows)
        has_truth = ~np.isnan(self.truth[site, window])
        truths_per_window = (~np.isnan(self.truth)).sum(axis=0)
        usual_truth_count = np.quantile(truths_per_window, 0.75)
        is_well_covered = truths_per_window[window] >= usual_truth_count / 2
        # For each site, count its well-covered rows, and those of them that have a truth.
        covered_counts = np.bincount(site, is_well_covered)
        covered_truth_counts = np.bincount(site, has_truth & is_well_covered)
        site_mostly_has_truth = 2 * covered_truth_counts > covered_counts
        return rows[has_truth | (is_well_covered & ~site_mostly_has_truth[site])]


def _thinned_windows(rows: Windows, threshold: float, site_count: int) -> np.ndarray:
    """Return the numbers of the windows to fit: all that have a truth, unless they are too many.

    If they are too many, evenly spaced windows are chosen. If a state is rare in the chosen
    windows, more windows with that state are added.
    """
    slot_count = rows.readings.shape[1]
    max_rows = min(_MAX_SENSOR_WINDOWS, _MAX_READINGS // slot_count)
    max_windows = max(max_rows // site_count, _MIN_AFTER_THINNING)
    chosen = _evenly_spaced(rows.window[~np.isnan(rows.truth)], max_windows)
    # `in_state` marks the rows in state 0, and then the rows in state 1.
    for in_state in (rows.truth < threshold, rows.truth >= threshold):
        if np.isin(rows.window[in_state], chosen).sum() < _MIN_AFTER_THINNING:
            chosen = np.union1d(chosen, _evenly_spaced(rows.window[in_state], _MIN_AFTER_THINNING))
    return chosen


def _evenly_spaced(windows: np.ndarray, max_count: int) -> np.ndarray:
    """Return up to `max_count` of the distinct window numbers, from the first to the last."""
    windows = np.unique(windows)
    positions = np.linspace(0, len(windows) - 1, min(max_count, len(windows)))
    return windows[positions.round().astype(int)]


def site_means(values: Array) -> Array:
    """Return each site's mean of a (sites, windows) array with gaps, or NaN for an empty row.

    A plain mean would be too high for a site that was logged only in windows with high values. So
    this fits the model value = site's mean + window's effect, by backfitting: it estimates each of
    the two terms in turn from the other.
    """
    is_present, filled = ~np.isnan(values), np.nan_to_num(values)
    windows_per_site, sites_per_window = is_present.sum(axis=1), is_present.sum(axis=0)
    window_effect = np.zeros(values.shape[1])
    for _ in range(_BACKFITTING_ROUNDS):
        means = (filled.sum(axis=1) - is_present @ window_effect) / windows_per_site.clip(min=1)
        # The 0.1 shrinks the effect towards 0. Without it, the effect of a window that has only
        # one site would absorb that site's whole value.
        window_effect = (filled.sum(axis=0) - means @ is_present) / (sites_per_window + 0.1)
        # Centre the effects on 0, over the windows that have values.
        if sites_per_window.any():
            window_effect -= np.average(window_effect, weights=sites_per_window > 0)
    return np.where(windows_per_site > 0, means, np.nan)


def rounded_mean(truths: Array) -> float:
    """Return the truths' mean, rounded to about a thousandth of their standard deviation."""
    spread = np.nanstd(truths) or 1
    decimals = 3 - int(np.floor(np.log10(spread)))
    return round(float(np.nanmean(truths)), decimals)
