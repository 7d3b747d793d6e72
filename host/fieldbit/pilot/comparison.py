"""Decides whether a new fit may replace the deployment's current model.

Both models map the same windows from the same boards' readings, and are scored against the same
truths. A window is **new** if it lies outside the current model's pilot. Arrays are (sites,
windows) of the new fit's panel, with NaN where there is no value.
"""

import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit
from threadpoolctl import threadpool_limits

import fieldbit_edge
from fieldbit.deployment.folder import Deployment, load
from fieldbit.deployment.sensor_tables import SensorTables, channels_of
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.observations import Observations
from fieldbit.fusion.sblue import probabilities
from fieldbit.logs.series import Series, without_glitches
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import cut_by_profile
from fieldbit.pilot.fitting.cross_validation import Fleet, fleet_of_scores
from fieldbit.pilot.fitting.fit import Fit
from fieldbit.pilot.fitting.panel import Panel
from fieldbit.pilot.spoilt_data import CHANCE, MIN_WINDOWS, far_truths, lost_link
from fieldbit_codegen.build import build, current_manifest
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.model.base import Array

_WINDOW_BLOCKS = 10  # runs of windows, between which the standard error of a difference is taken
_MIN_EXCESS_LOSS = 0.05  # a Brier score that is higher by a smaller share is as good
_MIN_SHARED_BITS = 0.5  # the share of the new fit's bits that the current model must also decide


class Errors(NamedTuple):
    """The share of wrong states on each model's map, among `predictions` in `windows` windows.

    `is_clearly_worse` is true if the new fit is worse by more than chance would explain.
    """

    current: float
    new: float
    predictions: int
    windows: int
    is_clearly_worse: bool


@dataclass(frozen=True)
class Comparison:
    """How a new fit does beside the current model.

    With `is_held_out`, neither model had seen the truths that it was scored on. Otherwise the
    current model had seen nearly all, and so the new fit is scored on those that it has seen too.
    `errors` is None if the current model cannot map these data, and `obstacle` then says why.
    `spoilt` says why the data look spoilt, if they do. `current_threshold` is None unless the new
    fit has another threshold.
    """

    is_held_out: bool = False
    errors: Errors | None = None
    obstacle: str = ""
    spoilt: str = ""
    current_threshold: float | None = None

    @property
    def is_worse(self) -> bool:
        """Whether the current model should stay."""
        return bool(self.spoilt or (self.errors and self.errors.is_clearly_worse))


class _Boards(NamedTuple):
    """One model's boards in some windows. `sites` has the panel's row of each of `channels`."""

    sites: np.ndarray
    channels: Channels
    windows: np.ndarray  # a mask of the panel's windows
    margins: Array  # each statistic minus its threshold, for all the panel's sites and windows


def compare_with_current(
    folder: Path, fit: Fit, series_by_sensor: Mapping[int, Series], report: ReportProgress
) -> Comparison | None:
    """Compare a fit to these series with the folder's model, or return None if it has none.

    Nothing in the folder is changed.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are about the model that may be replaced
        try:
            if not read_config(folder).has_model:
                return None
        except UserError as error:
            return Comparison(obstacle=str(error))
        deployment = load(folder)
    report("Comparing with the current model", 0)
    try:
        tables = _current_tables(deployment, report)
    except UserError as error:
        return Comparison(obstacle=str(error))
    with threadpool_limits(1):
        current = _current_boards(deployment, tables, fit, series_by_sensor)
        return _compare(deployment.config, current, fit)


def _compare(config: Config, current: _Boards, fit: Fit) -> Comparison:
    """Compare a fit with the current model, which has this config and these boards."""
    panel, threshold = fit.pilot.panel, fit.winner.field.threshold
    is_new = _new_windows(config, panel)
    is_held_out = bool(is_new.sum() >= MIN_WINDOWS or is_new.all())
    windows = is_new if is_held_out else np.ones_like(is_new)

    held_out = _held_out_boards(fit, windows)
    held_out_margins = np.full(panel.truth.shape, np.nan)
    for boards in held_out:
        held_out_margins[:, boards.windows] = boards.margins[:, boards.windows]
    has_new_bit = ~np.isnan(held_out_margins)
    current_margins = np.where(has_new_bit, current.margins, np.nan)
    spoilt = lost_link(config, fit.pilot, current_margins, held_out_margins)
    spoilt = spoilt or far_truths(config, fit.pilot, windows)

    has_both_bits = ~np.isnan(current_margins)
    is_scored = has_both_bits.any(axis=0) & ~np.isnan(panel.truth)
    if has_both_bits.sum() <= _MIN_SHARED_BITS * has_new_bit.sum() or not is_scored.any():
        obstacle = "Its test cannot decide most of these windows, as when it has other slots."
        return Comparison(is_held_out, obstacle=obstacle, spoilt=spoilt)
    new = held_out if is_held_out else [_finished_boards(fit)]
    errors = compare_errors(
        _chances(panel, [current], has_both_bits),
        _chances(panel, new, has_both_bits),
        panel.truth,
        threshold,
    )
    current_threshold = None if config.field.threshold == threshold else config.field.threshold
    return Comparison(is_held_out, errors, spoilt=spoilt, current_threshold=current_threshold)


def _new_windows(config: Config, panel: Panel) -> np.ndarray:
    """Return a mask of the panel's windows that lie outside the current model's pilot."""
    is_new = np.ones(len(panel.windows), bool)
    for profile in config.profiles.values():
        if profile.measured and profile.measured.span:
            first, last = profile.measured.span
            is_new &= (panel.windows < first) | (panel.windows > last)
    return is_new


def _current_tables(deployment: Deployment, report: ReportProgress) -> SensorTables:
    """Return the current model's tables. If they are out of date, build them in another folder."""
    if manifest := current_manifest(deployment.folder, deployment.config):
        return SensorTables(deployment, manifest)
    with tempfile.TemporaryDirectory() as scratch:
        manifest = build(Path(scratch), deployment.config, report)
        return SensorTables(replace(deployment, folder=Path(scratch)), manifest)


def _current_boards(
    deployment: Deployment, tables: SensorTables, fit: Fit, series_by_sensor: Mapping[int, Series]
) -> _Boards:
    """Run the current tables on the series, which are cut into the current model's own slots.

    The channels give the chance that the truth reaches the new fit's threshold.
    """
    config, sites, panel = deployment.config, deployment.sites, fit.pilot.panel
    series_by_sensor = without_glitches(series_by_sensor, None, ReadSummary())  # as the fit did
    margins = np.full(panel.truth.shape, np.nan)
    windows_by_profile = cut_by_profile(
        series_by_sensor, sites.profiles, config.profiles, config.window, ReadSummary()
    )
    for profile, rows in windows_by_profile.items():
        rows = rows[np.isin(rows.window, panel.windows) & np.isin(rows.sensor, panel.sensors)]
        detector = fieldbit_edge.load(tables.of_profile[profile])
        statistics = np.array([detector.statistic(readings.tolist()) for readings in rows.readings])
        margins[panel.positions_of(rows)] = statistics - tables.thresholds[rows.sensor]

    channels = channels_of(
        config.with_field(threshold=fit.winner.field.threshold).field,
        {record.tables: record for record in tables.records.values()},
        [tables.ids[sensor] for sensor in panel.sensors],
        panel.xy,
        field_thresholds=[config.field.threshold] * len(panel.sensors),
    )
    all_windows = np.ones(len(panel.windows), bool)
    return _Boards(np.arange(len(panel.sensors)), channels, all_windows, margins)


def _held_out_boards(fit: Fit, windows: np.ndarray) -> list[_Boards]:
    """Return the new fit's boards in these windows, from fits that each left out one fold.

    No site is left out, because the current model knows its sites too.
    """
    panel = fit.pilot.panel
    fit_windows = fit.winner.fit_fold(panel.has_truth)

    def training_windows(fold: int) -> np.ndarray:
        """Return the other folds' windows, or all windows if only this fold has truths."""
        others = panel.fold != fold
        return np.asarray(others | np.isnan(panel.truth[:, others]).all())

    return [
        _boards_of(panel, fit_windows(training_windows(fold)), windows & (panel.fold == fold))
        for fold in np.unique(panel.fold[windows])
    ]


def _finished_boards(fit: Fit) -> _Boards:
    """Return the new fit's boards in all windows, as the finished fit sets them up."""
    panel, winner = fit.pilot.panel, fit.winner
    all_windows = np.ones(len(panel.windows), bool)
    if winner.scores:
        scores = winner.scores
        fleet = fleet_of_scores(
            winner.field, panel, scores.in_sample, scores.transforms, winner.shifts
        )
    else:  # the paper's model keeps only out-of-fold statistics, but has little to overfit
        fleet = winner.fit_fold(panel.has_truth)(all_windows)
    return _boards_of(panel, fleet, all_windows)


def _boards_of(panel: Panel, fleet: Fleet, windows: np.ndarray) -> _Boards:
    """Return a fleet's boards, for use in these windows."""
    margins = np.full(panel.truth.shape, np.nan)
    margins[fleet.sites] = fleet.margins
    return _Boards(fleet.sites, fleet.channels, windows, margins)


def _chances(panel: Panel, parts: list[_Boards], has_bit: np.ndarray) -> Array:
    """Return the map's chance of state 1 at each site, from the bits that `has_bit` marks."""
    chances = np.full(panel.truth.shape, np.nan)
    for boards in parts:
        windows = boards.windows & has_bit.any(axis=0)
        if windows.any():
            bits = np.where(has_bit, boards.margins > 0, np.nan)[boards.sites][:, windows]
            chances[:, windows] = probabilities(Observations(boards.channels, bits.T), panel.xy).T
    return chances


def compare_errors(current: Array, new: Array, truth: Array, threshold: float) -> Errors:
    """Score two maps' chances of state 1, wherever both have one and the truth is known.

    The new map is clearly worse if it has more wrong states, its Brier score is higher by a margin,
    and either difference is more than chance. Sites share a window's weather, and so do windows
    that follow one another, so chance is judged between runs of whole windows.
    """
    site, window = np.nonzero(~np.isnan(current + new + truth))
    state = truth[site, window] >= threshold
    chances = np.array([current[site, window], new[site, window]])
    current_wrong, new_wrong = ((chances > 0.5) != state).astype(float)
    current_loss, new_loss = (chances - state) ** 2

    windows, window_rank = np.unique(window, return_inverse=True)
    block = window_rank * min(_WINDOW_BLOCKS, len(windows)) // len(windows)
    is_beyond_chance = any(
        _is_clearly_positive(np.bincount(block, excess))
        for excess in (new_wrong - current_wrong, new_loss - current_loss)
    )
    has_more_wrong = new_wrong.sum() > current_wrong.sum()
    has_higher_loss = new_loss.sum() > (1 + _MIN_EXCESS_LOSS) * current_loss.sum()
    return Errors(
        current=float(current_wrong.mean()),
        new=float(new_wrong.mean()),
        predictions=len(state),
        windows=len(windows),
        is_clearly_worse=bool(has_more_wrong and has_higher_loss and is_beyond_chance),
    )


def _is_clearly_positive(values: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of independent values to be above 0."""
    if len(values) < 2:
        return False
    standard_error = values.std(ddof=1) / np.sqrt(len(values))
    return bool(values.mean() > stdtrit(len(values) - 1, 1 - CHANCE) * standard_error)
