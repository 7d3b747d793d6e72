"""From a pilot's tables to a field with a survey: what lasts at each site, beside what changes."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from fieldbit.pilot.fitting.likelihood import neighbourhoods, spacing
from fieldbit.pilot.fitting.panel import Panel, site_means
from fieldbit.pilot.fitting.scoring import Scored
from fieldbit.pilot.fitting.spatial.anomalies import AnomalyModel, fit_anomalies, unpack_loadings
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.normal_scores import NormalScoreTransform
from fieldbit_codegen.model.site_effects import PilotSite, ScoreModel, SiteEffects, SiteMeans

_KERNEL = "matern12"  # a few sites' means cannot choose one, and this assumes the least
_PRIOR_WIDTH = 0.7  # in logs of standard deviations, and in Fisher's z of correlations
_LEAST_WORTH = 3  # unrelated windows, in a site's mean over that many or more
_MOST_SITES = 1000


@dataclass(frozen=True, eq=False)
class SiteEffectsFit:
    """`field` is the fit to the whole pilot. `seeing` gives the same, with less of the pilot."""

    field: FieldModel
    panel: Panel
    summaries: list[tuple[float, ...]]
    changes: AnomalyModel

    @classmethod
    def fit(
        cls, given: FieldModel, panel: Panel, scored: Scored, traits: list[tuple[float, ...]]
    ) -> "SiteEffectsFit":
        """`given` has the threshold, the coordinates and the mean that the survey departs from."""
        scale, names = NormalScoreTransform.of(panel.truth), list(scored.scales)
        kind = np.array([names.index(name) + 1 if name in names else 0 for name in panel.profiles])
        truth, positions = scale.to_score(panel.truth), given.embed(panel.xy)
        changes = fit_anomalies(positions, kind, panel.fold, truth, scored.unseen)

        trend = scale.to_score(given.mean_at(panel.xy))
        blank = SiteEffects(
            scale=scale,
            spread=significant(float(np.nanstd(panel.truth))),
            kernel=Kernel(type=_KERNEL, length=2 * spacing(positions)),
            local_std=0,
            summary_std=0,
            scores=tuple(
                _score(name, scored, changes.loadings[k], trend[kind == k], kind == k)
                for k, name in enumerate(names, 1)
            ),
            sites=(),
        )
        unfitted = cls(_with_changes(given, changes, blank), panel, traits, changes)
        field = unfitted.conditioned_on(scored.final, panel.truth)
        assert field.site_effects
        survey = _with_lasting_parts(field.site_effects, changes)
        return replace(unfitted, field=field.model_copy(update={"site_effects": survey}))

    def conditioned_on(self, scores: Array, truths: Array) -> FieldModel:
        """With these tables' site means in its survey. Its parameters stay as they are."""
        field, panel, survey = self.field, self.panel, self.field.site_effects
        assert survey
        trend, positions = survey.scale.to_score(field.mean_at(panel.xy)), field.embed(panel.xy)
        kinds = {score.profile: kind for kind, score in enumerate(survey.scores, 1)}
        slopes = {score.profile: score.slope for score in survey.scores}
        truth = site_means(survey.scale.to_score(truths)) - trend
        score = site_means(scores) - trend * [slopes.get(name, 0) for name in panel.profiles]
        counts = np.c_[(~np.isnan(truths)).sum(axis=1), (~np.isnan(scores)).sum(axis=1)]
        worth = np.maximum(
            counts * self.changes.effective_sample_ratio, counts.clip(1, _LEAST_WORTH)
        )

        def site(i: int) -> PilotSite:
            profile = str(panel.profiles[i])
            own = self.changes.own_covariance(kinds.get(profile, 0))
            noise = own / np.maximum.outer(worth[i], worth[i])
            return PilotSite(
                position=tuple(positions[i].tolist()),
                profile=profile,
                truth=_rounded(truth[i]),
                score=_rounded(score[i]),
                noise=(noise[0, 0], noise[0, 1], noise[1, 1]),
                summaries=self.summaries[i],
            )

        truths_first = np.argsort(counts[:, 0] == 0, kind="stable")
        seen = np.sort(truths_first[counts[truths_first].any(axis=1)][:_MOST_SITES])
        survey = survey.model_copy(update={"sites": tuple(map(site, seen))})
        return field.model_copy(update={"site_effects": survey})


def _rounded(mean: float) -> float | None:
    return None if np.isnan(mean) else round(float(mean), 5)


def _score(name: str, scored: Scored, afresh: Array, trend: Array, sites: np.ndarray) -> ScoreModel:
    """With no lasting parts yet. Its slope is that of the sites' own means on the field's mean."""
    means = site_means(scored.final[sites])
    known = ~np.isnan(means)
    x, y = trend[known] - trend[known].mean(), means[known] - means[known].mean()
    slope = round(float(x @ y / (x @ x + 1e-3)), 4)
    loadings = np.r_[afresh, np.zeros((2, 2))].round(6).tolist()
    return ScoreModel(profile=name, scale=scored.scales[name], loadings=loadings, slope=slope)


def _with_changes(given: FieldModel, changes: AnomalyModel, survey: SiteEffects) -> FieldModel:
    shared, spatial, local = map(significant, survey.spread * changes.loadings[0, :, 0])
    kernel = changes.kernel.model_copy(update={"std": spatial})
    parts = {"kernel": kernel, "shared_std": shared, "local_std": local, "site_effects": survey}
    return given.model_copy(update=parts)


def _with_lasting_parts(survey: SiteEffects, changes: AnomalyModel) -> SiteEffects:
    """By MAP, on the sites' means."""
    positions = np.array([site.position for site in survey.sites])
    subsets = [tuple(survey.sites[i] for i in group) for group in neighbourhoods(positions)]
    groups = [SiteMeans(survey.model_copy(update={"sites": sites})) for sites in subsets]
    centre = _prior(survey, changes)

    def unpacked(u: Array) -> SiteEffects:
        truth, *lasting = unpack_loadings(u[2:], 2).tolist()
        scores = tuple(
            score.model_copy(update={"loadings": (*score.loadings[:3], *map(tuple, own))})
            for score, own in zip(survey.scores, lasting, strict=True)
        )
        length, trait_std = np.exp(u[:2]).tolist()
        kernel = Kernel(type=_KERNEL, length=length, std=truth[0][0])
        parts = {"kernel": kernel, "local_std": truth[1][0], "summary_std": trait_std}
        return survey.model_copy(update=parts | {"scores": scores})

    def cost(u: Array) -> float:
        total, trial = ((u - centre) ** 2).sum() / (2 * _PRIOR_WIDTH**2), unpacked(u)
        for group in groups:
            root = group.root(trial)
            whitened = linalg.solve_triangular(root, group.values, lower=True, check_finite=False)
            total += np.log(np.diag(root)).sum() + whitened @ whitened / 2
        return float(total)

    bounds, options = np.c_[centre - 3, centre + 3], {"ftol": 1e-6, "eps": 1e-6}
    return unpacked(
        optimize.minimize(cost, centre, method="L-BFGS-B", bounds=bounds, options=options).x
    )


def _prior(survey: SiteEffects, changes: AnomalyModel) -> Array:
    """The sites' spread is half spatial and half local, and a score follows the truth from site to
    site as closely as it does from window to window.
    """

    def half(variance: float) -> float:
        return float(np.log(np.sqrt(variance / 2) + 0.02))

    means = np.array([(site.truth, site.score) for site in survey.sites], dtype=float)
    profiles = np.array([site.profile for site in survey.sites])
    # The scores' spread counts as one more site's truth, since one site alone shows no spread.
    truths = means[~np.isnan(means[:, 0]), 0]
    truth = half(truths.var() + float(np.nanvar(means[:, 1])) / len(truths))
    scores, unexplained = [], 0.0
    for kind, score in enumerate(survey.scores, 1):
        own = changes.own_covariance(kind)
        rho = own[0, 1] / np.sqrt(own[0, 0] * own[1, 1])
        spread = half(float(np.nanvar(means[profiles == score.profile, 1])))
        scores += [spread, spread, np.arctanh(rho), np.arctanh(rho)]
        unexplained = max(unexplained, 1 - rho**2)
    return np.r_[
        np.log(survey.kernel.length), truth + np.log(unexplained) / 2, truth, truth, scores
    ]
