"""A field with a effects, made up and not fitted, and windows drawn from it."""

from itertools import islice

import numpy as np

from fieldbit import FieldModel, Kernel
from fieldbit.fusion.channels import Channels
from fieldbit_codegen.calibration.sites import best_cuts
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.draws import draw_gaussians
from fieldbit_codegen.model.normal_scores import SCORES, NormalScoreTransform
from fieldbit_codegen.model.site_effects import PilotSite, ScoreModel, SiteEffects


def field_with_site_effects(
    skew=0.4, threshold=50.0, side=6, length=2.0, shared_error=0.35, sites=8
):
    """Its truth is about 50 ± 10. The pilot's sites lie in a square of this side."""
    rng = np.random.default_rng(0)
    truths = (
        50 + 10 * np.expm1(skew * SCORES.clip(-3, 3)) / skew + 3 * (SCORES - SCORES.clip(-3, 3))
    )
    loadings = (0.6, shared_error), (0.4, 0.2), (0.15, 0.2), (0.3, 0.1), (0.15, 0.15)
    pilot = [
        PilotSite(
            position=tuple(rng.uniform(0, side, 2)),
            profile="point",
            truth=None if i % 2 else rng.normal(0, 0.4),
            score=rng.normal(0, 0.4),
            noise=(0.02, 0.01, 0.02),
            summaries=tuple(rng.normal(0, 0.7, 2)),
        )
        for i in range(sites)
    ]
    effects = SiteEffects(
        transform=NormalScoreTransform(values=tuple(truths)),
        spread=10,
        kernel=Kernel(type="matern12", length=length, std=0.35),
        local_std=0.2,
        summary_std=0.15,
        scores=(
            ScoreModel(
                profile="point",
                transform=NormalScoreTransform(values=tuple(SCORES)),
                loadings=loadings,
            ),
        ),
        sites=tuple(pilot),
    )
    kernel = Kernel(type="matern32", length=length, std=5)
    parts = {"kernel": kernel, "shared_std": 7, "local_std": 2, "site_effects": effects}
    return FieldModel(mean=50, threshold=threshold, **parts)


def boards(field, sites, fitted=None):
    fitted = fitted or field
    return Channels.of_scores(field, sites, fitted, "point", best_cuts(fitted, "point", sites))


def draw_windows(channels, points, count, rng):
    """Each channel's bit or value, and the truth at the points, with a row for each window."""
    field = channels.field
    variables = Gaussians.join([channels.variables, field.truth_at(points)])
    drawn = np.array(list(islice(draw_gaussians(field.processes, variables, rng), count)))
    hidden, truth = np.split(drawn, [len(channels)], axis=1)
    bits = rng.random(hidden.shape) < np.where(hidden > channels.cut, channels.p11, channels.p01)
    return np.where(channels.is_reference, field.to_truth(hidden), bits), field.to_truth(truth)
