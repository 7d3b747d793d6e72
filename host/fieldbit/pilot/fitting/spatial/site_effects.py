"""Fits a field with site effects: the static part of each site's truth and score.

The anomalies are fitted first. They say how noisy a site's mean over the pilot is. The site effects
are then fitted to those means. They have two **static parts**: a spatial part and a nugget. The
truth's site effect also has a regression on the site summaries, whose coefficients have the prior
standard deviation `summary_std`.

The **trend** is the field's prior mean, as a normal score. A transform gives a quantity's normal
score. A `kind` is an index into the loadings: `TRUTH` (0) for the truth, 1 for the first profile's
score, and so on. An **in-sample** score is from the finished detector, and an **out-of-fold** score
is from a detector that was made without that window.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from fieldbit.pilot.fitting.likelihood import NormalPrior, median_spacing, neighbourhoods
from fieldbit.pilot.fitting.panel import Panel, site_means
from fieldbit.pilot.fitting.scoring import Scores
from fieldbit.pilot.fitting.spatial.anomalies import (
    ANOMALY_PARTS,
    TRUTH,
    AnomalyModel,
    fit_anomalies,
    unpack_loadings,
)
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.model.site_effects import PilotSite, ScoreModel, SiteEffects, SiteMeans

_STATIC_PARTS = 2  # the static spatial part and the static nugget
_KERNEL_TYPE = "matern12"  # a few site means cannot choose a type, and this one assumes the least
_PRIOR_STD = 0.7  # in logs of lengths and standard deviations, and in Fisher's z of correlations
_PRIOR_LENGTH_SPACINGS = 2  # the prior's median length, in distances between neighbouring sites
_PRIOR_STD_OFFSET = 0.02  # in normal scores; keeps the log finite where the site means are equal
_MAX_SHIFT_FROM_PRIOR = 3  # of any parameter from its prior mean
_MIN_EFFECTIVE_SAMPLE_SIZE = 3  # of a site's mean over at least that many windows
_SLOPE_RIDGE = 1e-3  # gives a slope of 0 where the trend is flat
_MAX_SITES = 1000


@dataclass(frozen=True, eq=False)
class SiteEffectsFit:
    """A field with site effects, and what is needed to condition it on only a part of the pilot.

    `field` is conditioned on the whole pilot. `site_summaries` has an entry for each of the
    panel's sites. `anomalies` is the fitted covariance of the part that is new in each window.
    """

    field: FieldModel
    panel: Panel
    site_summaries: list[tuple[float, ...]]
    anomalies: AnomalyModel

    @classmethod
    def fit(
        cls,
        base_field: FieldModel,
        panel: Panel,
        scores: Scores,
        site_summaries: list[tuple[float, ...]],
    ) -> "SiteEffectsFit":
        """Fit the anomalies to the out-of-fold scores, and the site effects to the in-sample ones.

        `base_field` supplies the threshold, the coordinates, and the mean to which the site effects
        are added.
        """
        truth_transform = NormalScoreTransform.from_sample(panel.truth)
        positions = base_field.embed(panel.xy)
        # `scores.transforms` has an entry for each fitted profile.
        kind_of = {profile: kind for kind, profile in enumerate(scores.transforms, 1)}
        # A site whose profile was not fitted has no scores, and so has only the truth's kind.
        kinds = np.array([kind_of.get(profile, TRUTH) for profile in panel.profiles])
        truth_scores = truth_transform.to_score(panel.truth)
        anomalies = fit_anomalies(positions, kinds, panel.fold, truth_scores, scores.out_of_fold)

        trend = truth_transform.to_score(base_field.mean_at(panel.xy))
        score_models = tuple(
            _initial_score_model(
                profile, scores, anomalies.loadings[kind], trend, in_profile=kinds == kind
            )
            for profile, kind in kind_of.items()
        )
        prior_length = _PRIOR_LENGTH_SPACINGS * median_spacing(positions)
        # The static parts begin as placeholders. `conditioned_on` then adds the sites' means, and
        # `_fit_static_parts` fits the static parts to those means.
        initial_effects = SiteEffects(
            transform=truth_transform,
            spread=round_significant(float(np.nanstd(panel.truth))),
            kernel=Kernel(type=_KERNEL_TYPE, length=prior_length),
            local_std=0,
            summary_std=0,
            scores=score_models,
            sites=(),
        )
        initial_field = _assemble_field(base_field, anomalies, initial_effects)
        initial_fit = cls(initial_field, panel, site_summaries, anomalies)

        field = initial_fit.conditioned_on(scores.in_sample, panel.truth)
        assert field.site_effects
        effects = _fit_static_parts(field.site_effects, anomalies)
        return replace(initial_fit, field=field.model_copy(update={"site_effects": effects}))

    def conditioned_on(self, scores: Array, truths: Array) -> FieldModel:
        """Return the field with its site effects conditioned on the site means of these values.

        `scores` and `truths` are (sites, windows), with NaN for what is unknown or held out.
        `scores` are normal scores, and `truths` are in the truth's units. The field's parameters
        are not fitted again.
        """
        field, panel = self.field, self.panel
        effects = field.site_effects
        assert effects
        # `effects.scores` has a model of each profile's score.
        kind_of = {model.profile: kind for kind, model in enumerate(effects.scores, 1)}
        slope_of = {model.profile: model.slope for model in effects.scores}

        positions = field.embed(panel.xy)
        trend = effects.transform.to_score(field.mean_at(panel.xy))
        # A site's expected truth is the trend, and its expected score is the trend times its
        # profile's slope. The site effects explain what remains of the site's means.
        slopes = [slope_of.get(profile, 0) for profile in panel.profiles]
        truth_means = site_means(effects.transform.to_score(truths)) - trend
        score_means = site_means(scores) - trend * slopes

        # Both are (sites, 2): for the truth, and for the score.
        counts = np.c_[(~np.isnan(truths)).sum(axis=1), (~np.isnan(scores)).sum(axis=1)]
        # Successive windows are correlated, so they count as fewer independent ones. The second
        # term is a floor for sites with few windows.
        effective_sample_sizes = np.maximum(
            counts * self.anomalies.effective_sample_ratio,
            counts.clip(1, _MIN_EFFECTIVE_SAMPLE_SIZE),
        )

        def pilot_site(site: int) -> PilotSite:
            """Return the site's two means, with the covariance of their sampling errors."""
            profile = str(panel.profiles[site])
            covariance = self.anomalies.site_covariance(kind_of.get(profile, TRUTH))
            sizes = effective_sample_sizes[site]
            # The (2, 2) covariance of the truth's mean and the score's mean. If one is over n
            # windows and the other over m of those same windows, their covariance is one window's,
            # divided by max(n, m).
            noise = covariance / np.maximum.outer(sizes, sizes)
            return PilotSite(
                position=tuple(positions[site].tolist()),
                profile=profile,
                truth=_round_mean(truth_means[site]),
                score=_round_mean(score_means[site]),
                noise=(noise[0, 0], noise[0, 1], noise[1, 1]),  # the upper triangle
                summaries=self.site_summaries[site],
            )

        sites = tuple(pilot_site(site) for site in _sites_to_keep(counts))
        conditioned = effects.model_copy(update={"sites": sites})
        return field.model_copy(update={"site_effects": conditioned})


def _sites_to_keep(counts: np.ndarray) -> np.ndarray:
    """Return the indices of the sites that have any values.

    If there are too many, the sites with a truth are preferred. `counts` is (sites, 2): how many
    truths and how many scores each site has.
    """
    lacks_truth = counts[:, 0] == 0
    truths_first = np.argsort(lacks_truth, kind="stable")
    with_values = truths_first[counts[truths_first].any(axis=1)]
    return np.sort(with_values[:_MAX_SITES])


def _round_mean(mean: float) -> float | None:
    """Return a site's mean as it is stored: rounded, or None if it is unknown."""
    return None if np.isnan(mean) else round(float(mean), 5)


def _initial_score_model(
    profile: str, scores: Scores, anomaly_loadings: Array, trend: Array, in_profile: np.ndarray
) -> ScoreModel:
    """Return a profile's score model, with its loadings on the static parts still zero.

    The model's slope comes from regressing the sites' mean scores on the trend. `anomaly_loadings`
    is (3 parts, 2 processes). `trend` and the mask `in_profile` have an entry for each of the
    panel's sites.
    """
    means = site_means(scores.in_sample[in_profile])
    known = ~np.isnan(means)
    known_trend = trend[in_profile][known]
    x = known_trend - known_trend.mean()
    y = means[known] - means[known].mean()
    # The least-squares slope. The small ridge makes it 0 where the trend is flat.
    slope = round(float(x @ y / (x @ x + _SLOPE_RIDGE)), 4)
    loadings = np.r_[anomaly_loadings, np.zeros((_STATIC_PARTS, 2))].round(6).tolist()
    return ScoreModel(
        profile=profile, transform=scores.transforms[profile], loadings=loadings, slope=slope
    )


def _assemble_field(
    base_field: FieldModel, anomalies: AnomalyModel, effects: SiteEffects
) -> FieldModel:
    """Return `base_field` with the site effects and the covariance of the truth's anomalies."""
    # `loadings` is (kinds, parts, processes). The truth loads only on process 0, so those loadings
    # are its standard deviations. `spread` converts them from normal scores to the truth's units.
    stds = effects.spread * anomalies.loadings[TRUTH, :, 0]
    regional_std, spatial_std, nugget_std = map(round_significant, stds)
    return base_field.model_copy(
        update={
            "kernel": anomalies.kernel.model_copy(update={"std": spatial_std}),
            "shared_std": regional_std,
            "local_std": nugget_std,
            "site_effects": effects,
        }
    )


def _fit_static_parts(effects: SiteEffects, anomalies: AnomalyModel) -> SiteEffects:
    """Return `effects` with the MAP estimate of its parameters, fitted to its sites' means.

    The parameters are those of the static parts, and `summary_std`. The sites are split into groups
    of neighbours, which count as independent of each other.
    """
    positions = np.array([site.position for site in effects.sites])
    groups = []
    for members in neighbourhoods(positions):
        sites = tuple(effects.sites[index] for index in members)
        groups.append(SiteMeans(effects.model_copy(update={"sites": sites})))
    prior = NormalPrior(_prior_mean(effects, anomalies), _PRIOR_STD)

    def negative_log_posterior(parameters: Array) -> float:
        trial_effects = _with_parameters(effects, parameters)
        total = prior.negative_log_density(parameters)
        for group in groups:
            root = group.cholesky_factor(trial_effects)
            whitened = linalg.solve_triangular(root, group.values, lower=True, check_finite=False)
            # The Gaussian negative log-likelihood: (log det C + vᵀ C⁻¹ v) / 2, where C = root rootᵀ
            # is the covariance of the group's site means, v.
            total += np.log(np.diag(root)).sum() + whitened @ whitened / 2
        return float(total)

    result = optimize.minimize(
        negative_log_posterior,
        prior.mean,
        method="L-BFGS-B",
        bounds=np.c_[prior.mean - _MAX_SHIFT_FROM_PRIOR, prior.mean + _MAX_SHIFT_FROM_PRIOR],
        options={"ftol": 1e-6, "eps": 1e-6},
    )
    return _with_parameters(effects, result.x)


def _with_parameters(effects: SiteEffects, parameters: Array) -> SiteEffects:
    """Return `effects` with the static parts that a parameter vector stands for.

    The vector holds the static kernel's log length and the log of `summary_std`. The rest gives the
    loadings on the two static parts: first the truth's, and then those of each profile's score.
    """
    length, summary_std = np.exp(parameters[:2]).tolist()
    truth_loadings, *score_loadings = unpack_loadings(parameters[2:], _STATIC_PARTS).tolist()
    # The truth loads only on the first of each part's two processes.
    (spatial_std, _), (nugget_std, _) = truth_loadings
    score_models = []
    for score_model, static_loadings in zip(effects.scores, score_loadings, strict=True):
        # Keep the loadings on the anomaly's parts, and replace those on the static parts after
        # them.
        loadings = (*score_model.loadings[:ANOMALY_PARTS], *map(tuple, static_loadings))
        score_models.append(score_model.model_copy(update={"loadings": loadings}))
    return effects.model_copy(
        update={
            "kernel": Kernel(type=_KERNEL_TYPE, length=length, std=spatial_std),
            "local_std": nugget_std,
            "summary_std": summary_std,
            "scores": tuple(score_models),
        }
    )


def _prior_mean(effects: SiteEffects, anomalies: AnomalyModel) -> Array:
    """Return the prior mean of the site effects' parameter vector.

    The vector holds the logs of the kernel's length, of `summary_std`, and of the truth's standard
    deviation in each static part. Each profile's score parameters follow. The prior assumes this:

    - Half of the variance between the sites' means is spatial, and half is nugget.
    - A score follows the truth from site to site as closely as it does from window to window.
    - The more of the truth a score leaves unexplained, the more the site summaries may add.
    """
    # With dtype=float, a mean that is None becomes NaN.
    means = np.array([(site.truth, site.score) for site in effects.sites], dtype=float)
    truth_means, score_means = means.T
    truth_means = truth_means[~np.isnan(truth_means)]
    profiles = np.array([site.profile for site in effects.sites])

    # A few truths understate the variance between sites, and a single truth shows none. So add the
    # scores' variance, with a weight that falls as more sites have the truth.
    truth_variance = truth_means.var() + float(np.nanvar(score_means)) / len(truth_means)
    truth_log_std = _log_std_of_half(truth_variance)

    score_parameters = []
    unexplained_share = 0.0
    for kind, score_model in enumerate(effects.scores, 1):
        covariance = anomalies.site_covariance(kind)  # (2, 2), of the truth and this score
        correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
        log_std = _log_std_of_half(float(np.nanvar(score_means[profiles == score_model.profile])))
        # A log standard deviation for each static part, and then a correlation for each, as
        # Fisher's z (the artanh).
        score_parameters += [log_std] * _STATIC_PARTS + [np.arctanh(correlation)] * _STATIC_PARTS
        unexplained_share = max(unexplained_share, 1 - correlation**2)

    log_length = np.log(effects.kernel.length)
    # summary_std = the truth's standard deviation in one part × √unexplained_share.
    log_summary_std = truth_log_std + np.log(unexplained_share) / 2
    return np.r_[log_length, log_summary_std, [truth_log_std] * _STATIC_PARTS, score_parameters]


def _log_std_of_half(variance: float) -> float:
    """Return the log standard deviation of a part that has half of this variance."""
    return float(np.log(np.sqrt(variance / 2) + _PRIOR_STD_OFFSET))
