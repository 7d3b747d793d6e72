"""A pilot as a panel: arrays with a row for each site and a column for each window."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fieldbit.fusion.visits import SpotModel
from fieldbit.logs.windows import Windows
from fieldbit.pilot.fitting.inputs import FitInputs, PilotData
from fieldbit.pilot.fitting.pilot_visits import find_visits, sample_logs
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.history import MAX_ROUNDS, SpotSample
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.offline.training import FOLDS

# A larger pilot is thinned, since more data would slow the fit without changing its result.
_MAX_SENSOR_WINDOWS, _MAX_READINGS = 60_000, 6_000_000
_MAX_WINDOWS = 1000  # the covariance in time has an entry for each pair of them
_MIN_AFTER_THINNING = 40  # windows in all, and sensor-windows of each state
_BACKFITTING_ROUNDS = 20
# Visits whose error, in normal scores, is larger than this do not shape the truth's transform.
_MAX_SHAPING_ERROR = 1


@dataclass(frozen=True, eq=False)
class Panel:
    """A pilot's truths, at all its sites and in the windows that are used for fitting.

    For each site there is its row in `sensors.csv` (`sensors`), its `xy` and its profile. For each
    window there is its number (`windows`) and its `fold`. A fold is a run of consecutive windows
    that cross-validation holds out together. `sensors` and `windows` are sorted.

    The other arrays are (sites, windows). `measured` has the truths as they were given, or NaN.
    `truth` has each window's mean, which for a visit is an estimate. `truth_scores` has the same as
    normal scores, by `transform`, and `errors` has the standard deviations of those scores' errors.
    `spots` is the sample of the logs that the visits' errors come from.
    """

    sensors: np.ndarray
    xy: Array
    profiles: np.ndarray
    windows: np.ndarray
    fold: np.ndarray
    period_seconds: int
    measured: Array
    is_visit: np.ndarray
    truth: Array
    truth_scores: Array
    errors: Array
    transform: NormalScoreTransform
    spots: SpotSample | None

    @classmethod
    def of(
        cls,
        inputs: FitInputs,
        data: PilotData,
        windows_by_profile: Mapping[str, Windows],
        threshold: float,
    ) -> "Panel":
        """Make the panel from all the data's truths, and from the usable profiles' windows.

        A large pilot is thinned to fewer windows. The field's `threshold` is needed so that enough
        windows of each state remain.
        """
        sites, truths, timed = inputs.sites, data.truths, data.timed
        row_is_visit = find_visits(timed) if timed else np.zeros(len(truths.window), bool)
        sensors_with_readings = [rows.sensor for rows in windows_by_profile.values()]
        sensors = np.unique(np.concatenate([truths.sensor, *sensors_with_readings]))
        logged_windows = truths.window[~row_is_visit]
        numbers_by_profile = [
            _thinned_windows(rows, logged_windows, threshold, len(sensors))
            for rows in windows_by_profile.values()
        ]
        rounds = np.unique(truths.window[row_is_visit])[-MAX_ROUNDS:]
        windows = np.unique(np.concatenate([rounds, *numbers_by_profile]))

        rows = np.flatnonzero(np.isin(truths.window, windows))
        site = np.searchsorted(sensors, truths.sensor[rows])
        window = np.searchsorted(windows, truths.window[rows])
        measured = np.full((len(sensors), len(windows)), np.nan)
        measured[site, window] = truths.truth[rows]
        is_visit = np.zeros(measured.shape, bool)
        is_visit[site, window] = row_is_visit[rows]

        period = inputs.config.window.period_seconds
        spots = sample_logs(timed, period) if timed else None
        in_round = np.isin(windows, rounds)[window]
        in_rounds = [timed.measurement(row) for row in rows[in_round]] if timed else []

        def estimates(transform: NormalScoreTransform) -> Array:
            """Return the windows' means as normal scores, and their errors."""
            of_visits = np.zeros((2, *measured.shape))
            spot_model = SpotModel(spots, transform)
            of_visits[:, site[in_round], window[in_round]] = spot_model.estimate(in_rounds)
            return np.where(is_visit, of_visits, [transform.to_score(measured), 0 * is_visit])

        # Visits show how far sites lie apart, so the transform is fitted to them too. But where
        # they are too rough, as of rain, they would give it another shape than windows' means have.
        transform = NormalScoreTransform.from_sample(measured, threshold)
        scores, errors = estimates(transform)
        if is_visit.any() and np.median(errors[is_visit]) > _MAX_SHAPING_ERROR:
            transform = NormalScoreTransform.from_sample(measured[~is_visit], threshold)
            scores, errors = estimates(transform)
        return cls(
            sensors=sensors,
            xy=sites.xy[sensors],
            profiles=np.array(sites.profiles)[sensors],
            windows=windows,
            fold=np.arange(len(windows)) * min(FOLDS, len(windows)) // len(windows),
            period_seconds=period,
            measured=measured,
            is_visit=is_visit,
            truth=np.where(is_visit, transform.to_value(scores), measured),
            truth_scores=scores,
            errors=errors,
            transform=transform,
            spots=spots,
        )

    @property
    def is_round(self) -> np.ndarray:
        """Whether each window has a visit."""
        return np.asarray(self.is_visit.any(axis=0))

    @property
    def is_logged(self) -> np.ndarray:
        """Whether each site and window has a truth that is no visit."""
        return np.asarray(~np.isnan(self.truth) & ~self.is_visit)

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
        window must be **well covered**, which means that many sites log the truth then. And its
        site must be one that usually logs none, even in well-covered windows.
        """
        rows = rows[np.isin(rows.window, self.windows)]
        site, window = self.positions_of(rows)
        has_truth = self.is_logged[site, window]
        truths_per_window = self.is_logged.sum(axis=0)
        usual_truth_count = np.quantile(truths_per_window, 0.75)
        is_well_covered = truths_per_window[window] >= usual_truth_count / 2
        # For each site, count its well-covered rows, and those of them that have a truth.
        covered_counts = np.bincount(site, is_well_covered)
        covered_truth_counts = np.bincount(site, has_truth & is_well_covered)
        site_mostly_has_truth = 2 * covered_truth_counts > covered_counts
        is_comparable = is_well_covered & ~site_mostly_has_truth[site]
        return rows[has_truth | self.is_visit[site, window] | is_comparable]


def _thinned_windows(
    rows: Windows, logged_windows: np.ndarray, threshold: float, site_count: int
) -> np.ndarray:
    """Return the numbers of the windows to fit: all that have a truth, unless they are too many.

    If no truth was logged, the windows with readings alone count too. If they are too many, evenly
    spaced windows are chosen. If a state is rare in those, more windows with that state are added.
    """
    slot_count = rows.readings.shape[1]
    max_rows = min(_MAX_SENSOR_WINDOWS, _MAX_READINGS // slot_count)
    max_windows = min(max(max_rows // site_count, _MIN_AFTER_THINNING), _MAX_WINDOWS)
    is_wanted = (
        ~np.isnan(rows.truth) | np.isin(rows.window, logged_windows) | (not len(logged_windows))
    )
    chosen = _evenly_spaced(rows.window[is_wanted], max_windows)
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
