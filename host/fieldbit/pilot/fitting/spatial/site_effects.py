"""Fits a field with site effects, and gives it the pilot's history.

The **trend** is the field's prior mean, as a normal score. A transform gives a quantity's normal
score. A `kind` is 0 for the truth, 1 for the first profile's score, and so on. An **in-sample**
score is from the finished detector, and an **out-of-fold** score is from a detector that was made
without that window.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fieldbit.pilot.fitting.panel import Panel, site_means
from fieldbit.pilot.fitting.scoring import Scores
from fieldbit.pilot.fitting.spatial.blocks import MIN_LOGGED_WINDOWS, Layers
from fieldbit.pilot.fitting.spatial.components import DRIFT, Parameters, trust_of
from fieldbit.pilot.fitting.spatial.covariance import ANOMALY_KERNEL, STATIC_KERNEL, fit_covariance
from fieldbit_codegen.config.schedule import DAY_SECONDS
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.coregionalization import NUGGET, SPATIAL
from fieldbit_codegen.model.covariates import Covariate, design
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.history import (
    TRUTH,
    CovariateDrift,
    History,
    LogMean,
    Persistence,
    RoundRow,
    Site,
    pack_mask,
    remembered,
)
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.site_effects import ScoreModel, SiteEffects, last_cholesky_row

_QUICK_WINDOWS = 2  # the shortest timescale that lasts at all
_WEATHER_DAYS, _SEASON_DAYS = 2, 60  # the other timescales
_MIN_TIMESCALE_RATIO = 4  # between one timescale and the next
_YEAR_DAYS = 365
_HORIZON_DAYS = 730  # how long visits are remembered
_TARGET_DAYS = 15  # the cuts are made for this long after the pilot: midway to a monthly refit
_WINDOWS_FOR_HALF_TRUST = 30
_SLOPE_RIDGE = 1e-3  # gives a slope of 0 where the trend is flat
_MAX_SITES = 1000
_DECIMALS = 5  # of a stored normal score


@dataclass(frozen=True, eq=False)
class SiteFacts:
    """What is known of the panel's sites besides their truths and scores.

    `summaries` has each site's site summaries, or ().
    """

    summaries: list[tuple[float, ...]]
    covariates: tuple[Covariate, ...]

    def summary_matrix(self) -> Array:
        """Return the site summaries with a row for each site, which is zero if it has none."""
        matrix = np.zeros((len(self.summaries), max(map(len, self.summaries))))
        for row, summaries in zip(matrix, self.summaries, strict=True):
            row[: len(summaries)] = summaries
        return matrix


@dataclass(frozen=True, eq=False)
class SiteEffectsFit:
    """A field with site effects, and what is needed to condition it on only a part of the pilot.

    `field` is conditioned on the whole pilot. `kinds` has the kind of each site's score, or TRUTH
    if its profile was not fitted. `trends` is (2, sites): the truth's, and the score's.
    """

    field: FieldModel
    panel: Panel
    facts: SiteFacts
    kinds: np.ndarray
    trends: Array

    @classmethod
    def fit(
        cls, base_field: FieldModel, panel: Panel, scores: Scores, facts: SiteFacts
    ) -> "SiteEffectsFit":
        """Fit the covariance of the truths and the scores, and keep their history.

        `base_field` supplies the threshold, the coordinates, and the mean to which the site effects
        are added. Each profile is fitted beside the truth in turn, and the truth's own parameters
        are those from the profile that has the most scores.
        """
        kinds = np.zeros(len(panel.sensors), int)
        trends = np.array([panel.transform.to_score(base_field.mean_at(panel.xy))] * 2)
        windows_a_day = DAY_SECONDS / panel.period_seconds
        timescales = _timescales(windows_a_day)
        unseen_share = _unseen_share(panel.windows / windows_a_day)
        summaries, (covariates, _) = facts.summary_matrix(), design(facts.covariates, panel.xy)
        slopes, fitted = [], []
        for kind, profile in enumerate(scores.transforms, 1):
            sites = panel.profiles == profile
            kinds[sites] = kind
            slopes.append(_slope_on_trend(scores.in_sample[sites], trends[0, sites]))
            trends[1, sites] *= slopes[-1]
            own_scores = np.where(sites[:, None], _scores_to_fit(panel, scores), np.nan)
            layers = Layers(
                values=np.array([panel.truth_scores, own_scores]) - trends[..., None],
                errors=np.array([panel.errors, np.zeros_like(panel.errors)]),
                windows=panel.windows,
                is_round=panel.is_round,
                positions=base_field.embed(panel.xy),
            )
            fitted.append(fit_covariance(layers, timescales, summaries, covariates, unseen_share))

        score_counts = np.bincount(kinds, (~np.isnan(scores.in_sample)).sum(axis=1))
        main = fitted[int(score_counts[1:].argmax())]
        score_models = tuple(
            ScoreModel(
                profile=profile,
                transform=transform,
                loadings=_stored(_loadings_in_one_window(main, own)),
                slope=slope,
            )
            for (profile, transform), own, slope in zip(
                scores.transforms.items(), fitted, slopes, strict=True
            )
        )
        history = _empty_history(panel, main, fitted, timescales, facts.covariates)
        field = _assemble_field(base_field, panel, main, score_models, history)
        unconditioned = cls(field, panel, facts, kinds, trends)
        is_known = np.ones(panel.truth.shape, bool)
        return replace(
            unconditioned, field=unconditioned.conditioned_on(scores.in_sample, is_known)
        )

    def conditioned_on(self, scores: Array, is_known: np.ndarray) -> FieldModel:
        """Return the field with a history of these scores, and of the truths that are known.

        Both are (sites, windows), and `scores` is NaN for what is unknown or held out. The field's
        parameters are not fitted again.
        """
        panel, effects = self.panel, self.field.site_effects
        assert effects and effects.history
        truths = np.where(is_known, panel.truth_scores, np.nan)
        values = (np.array([truths, scores]) - self.trends[..., None]).round(_DECIMALS)
        sites = _sites_to_keep(values)
        values, is_visit = values[:, sites], (panel.is_visit & is_known)[sites]
        kinds = np.array([np.full(len(sites), TRUTH), self.kinds[sites]])

        # A round keeps its truths apart, with the scores at their sites. All else is averaged, but
        # for visits that are too old to be remembered.
        round_windows = remembered(panel.windows[is_visit.any(axis=0)], effects.history.horizon)
        in_round = ~np.isnan(values + values[0]) & np.isin(panel.windows, round_windows)
        in_log = ~np.isnan(values) & ~in_round
        in_log[0] &= ~is_visit

        def log_means() -> Iterator[LogMean]:
            for layer, site in np.argwhere(in_log.any(axis=2)).tolist():
                mask = in_log[layer, site]
                mean = round(float(values[layer, site, mask].mean()), _DECIMALS)
                yield LogMean(site, int(kinds[layer, site]), mean, pack_mask(mask))

        layer, site, window = np.nonzero(in_round)
        is_truth = layer == 0
        round_columns = (
            panel.windows[window],
            site,
            kinds[layer, site],
            values[layer, site, window],
            is_truth * panel.errors[sites[site], window].round(_DECIMALS),
            is_truth & is_visit[site, window],
            is_truth * panel.measured[sites[site], window],
        )
        pilot = {
            "sites": tuple(
                Site(x, y, self.facts.summaries[i])
                for i, (x, y) in zip(sites, panel.xy[sites].tolist(), strict=True)
            ),
            "windows": tuple(panel.windows.tolist()),
            "log_means": tuple(log_means()),
            "rounds": tuple(map(RoundRow, *(column.tolist() for column in round_columns))),
        }
        conditioned = effects.model_copy(
            update={"history": effects.history.model_copy(update=pilot)}
        )
        return self.field.model_copy(update={"site_effects": conditioned})


def _scores_to_fit(panel: Panel, scores: Scores) -> Array:
    """Return the scores whose covariance with the truth is fitted.

    In-sample scores flatter a detector that learned from one instrument, or in few windows.
    Out-of-fold scores wrong one that learned from many, since leaving out a fold leaves out a part
    of the season too. So the two are mixed.
    """
    trust = trust_of(int((panel.is_logged.sum(axis=1) >= MIN_LOGGED_WINDOWS).sum()))
    in_sample_share = trust * len(panel.windows) / (len(panel.windows) + _WINDOWS_FOR_HALF_TRUST)
    return in_sample_share * scores.in_sample + (1 - in_sample_share) * scores.out_of_fold


def _unseen_share(days: Array) -> float:
    """Return the share of a year that a pilot missed, from the ascending days of its windows."""
    years = (days - days[0]) / _YEAR_DAYS
    months_seen = len(np.unique((12 * years).astype(int) % 12))
    return 1 - min(float(years[-1]), months_seen / 12)


def _timescales(windows_a_day: float) -> Array:
    """Return the anomaly's timescales in windows: none, a few windows, weather, and a season."""
    timescales = [0.0, _QUICK_WINDOWS]
    if _WEATHER_DAYS * windows_a_day >= _MIN_TIMESCALE_RATIO * _QUICK_WINDOWS:
        timescales.append(_WEATHER_DAYS * windows_a_day)
    season = max(_SEASON_DAYS * windows_a_day, _MIN_TIMESCALE_RATIO * timescales[-1])
    return np.array([*timescales, season])


def _slope_on_trend(scores: Array, trend: Array) -> float:
    """Return the slope of the sites' mean scores on the trend. `scores` is (sites, windows)."""
    means = site_means(scores)
    is_known = ~np.isnan(means)
    x, y = (values[is_known] - values[is_known].mean() for values in (trend, means))
    return round(float(x @ y / (x @ x + _SLOPE_RIDGE)), 4)


def _sites_to_keep(values: Array) -> np.ndarray:
    """Return the indices of the sites that have any of the values, (2, sites, windows).

    If there are too many, the sites with a truth are preferred.
    """
    has_truth, has_score = (~np.isnan(values)).sum(axis=2) > 0
    truths_first = np.r_[np.flatnonzero(has_truth), np.flatnonzero(has_score & ~has_truth)]
    return np.sort(truths_first[:_MAX_SITES])


def _stored(values: Array) -> Any:
    """Return an array as nested lists of rounded numbers."""
    return values.round(7).tolist()


def _loadings_in_one_window(main: Parameters, own: Parameters) -> Array:
    """Return a score's loadings on the model's five parts, with the timescales summed.

    `main` gives the truth's loadings, and `own` the score's.
    """
    anomalies = np.array([main.truth_loadings[1:], own.score_loadings[1:]])
    by_part = np.einsum("atpk,btpk->pab", anomalies, anomalies)
    return np.r_[last_cholesky_row(by_part), own.score_loadings[0, [SPATIAL, NUGGET]]]


def _empty_history(
    panel: Panel,
    main: Parameters,
    fitted: list[Parameters],
    timescales: Array,
    covariates: tuple[Covariate, ...],
) -> History:
    """Return the history's parameters, with no measurements yet."""
    loadings = np.array([main.truth_loadings, *(own.score_loadings for own in fitted)])
    windows_a_day = DAY_SECONDS / panel.period_seconds
    return History(
        persistence=Persistence(
            timescales=_stored(timescales),
            loadings=_stored(loadings[:, 1:]),
            own_error_share=round(main.own_error_share, 4),
        ),
        drift=CovariateDrift(
            covariates=covariates,
            scales=_stored(main.covariate_scales),
            loadings=_stored(loadings[:, 0, DRIFT]),
        ),
        spots=panel.spots,
        horizon=math.ceil(_HORIZON_DAYS * windows_a_day),
        target=int(panel.windows[-1]) + math.ceil(_TARGET_DAYS * windows_a_day),
        sites=(),
        windows=(),
        log_means=(),
        rounds=(),
    )


def _assemble_field(
    base_field: FieldModel,
    panel: Panel,
    main: Parameters,
    score_models: tuple[ScoreModel, ...],
    history: History,
) -> FieldModel:
    """Return `base_field` with the site effects and the covariance of the truth's anomalies."""
    spread = round_significant(float(np.nanstd(panel.measured)))
    anomaly_length, static_length = map(round_significant, main.lengths)
    static_stds = _stored(main.truth_std[0])
    effects = SiteEffects(
        transform=panel.transform,
        spread=spread,
        kernel=Kernel(type=STATIC_KERNEL, length=static_length, std=static_stds[SPATIAL]),
        local_std=static_stds[NUGGET],
        summary_std=round_significant(main.summary_std),
        scores=score_models,
        history=history,
    )
    # `spread` converts from normal scores to the field's Gaussian scale.
    stds = spread * np.linalg.norm(main.truth_std[1:], axis=0)
    regional_std, spatial_std, nugget_std = map(round_significant, stds)
    return base_field.model_copy(
        update={
            "kernel": Kernel(type=ANOMALY_KERNEL, length=anomaly_length, std=spatial_std),
            "shared_std": regional_std,
            "local_std": nugget_std,
            "site_effects": effects,
        }
    )
