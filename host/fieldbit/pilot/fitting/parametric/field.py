"""The paper's Gaussian field, from each window's truth at each site, by MAP over all windows."""

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.likelihood import (
    Sample,
    most_probable,
    neighbourhoods,
    spacing,
)
from fieldbit.pilot.fitting.panel import level_of
from fieldbit_codegen.model.base import Array, significant
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import KERNELS, Kernel
from fieldbit_codegen.model.means import Plane, Surface

_PRIOR_WIDTH = 1.5  # of the lognormal priors on the length and the three standard deviations


def fit_field(given: FieldModel, xy: Array, truths: Array) -> FieldModel:
    """`truths` has a row for each window and a column for each site, with NaN where unknown.

    The threshold and coordinates are `given`, and so is a mean that is a surface.
    """
    given = with_mean(given, xy, truths)
    positions, residuals = given.embed(xy), truths - given.mean_at(xy)
    scale, groups = float(np.sqrt(np.nanmean(residuals**2))), neighbourhoods(positions)
    samples = [Sample(residuals[:, sites] / scale) for sites in groups]
    distances = [cdist(positions[sites], positions[sites]) for sites in groups]
    # Weak priors. They settle what a few sites cannot, such as a length far below their spacing.
    centre = np.log([2 * spacing(positions), 0.7, 0.3, 0.2])
    bounds, fits = [(centre[0] - 4, centre[0] + 5), *[(-5, 2)] * 3], {}
    for name in KERNELS:

        def covariances(u: Array, name: str = name) -> list[Array]:
            length, std, shared, local = np.exp(u)
            kernel = Kernel(type=name, length=length, std=std)
            return [kernel(d) + shared**2 + local**2 * (d == 0) for d in distances]

        fits[name] = most_probable(samples, covariances, (centre, _PRIOR_WIDTH), bounds)
    name = min(fits, key=lambda name: fits[name][1])
    length, std, shared, local = map(significant, np.exp(fits[name][0]) * [1, scale, scale, scale])
    kernel = Kernel(type=name, length=length, std=std)
    return given.model_copy(update={"kernel": kernel, "shared_std": shared, "local_std": local})


def with_mean(field: FieldModel, xy: Array, truths: Array) -> FieldModel:
    if isinstance(field.mean, Surface):
        return field
    return field.model_copy(update={"mean": _plane(xy, truths) or level_of(truths)})


def _plane(xy: Array, truths: Array) -> Plane | None:
    """Only where the sites' own means clearly lie on one. Each site counts once."""
    sites = ~np.isnan(truths).all(axis=0)
    xy, truths = xy[sites], truths[~np.isnan(truths).all(axis=1)][:, sites]
    by_site = np.nanmean(truths - np.nanmean(truths, axis=1, keepdims=True), axis=0)
    centre, free = xy.mean(axis=0), len(xy) - 3
    slopes, misfit, *_ = np.linalg.lstsq(np.c_[xy - centre, np.ones(len(xy))], by_site)
    if free < 5 or not len(misfit) or misfit[0] <= 0:
        return None
    explained = len(xy) * by_site.var() - misfit[0]
    clear = stats.f.sf(explained / 2 / (misfit[0] / free), 2, free) < 1e-3
    # And only if it matters, since neighbours are alike, which flatters the F test.
    if not clear or explained / len(xy) <= 0.03 * np.nanvar(truths):
        return None
    x, y = (significant(slope, 5) for slope in slopes[:2])
    return Plane(intercept=significant(np.nanmean(truths) - centre @ [x, y], 10), x=x, y=y)
