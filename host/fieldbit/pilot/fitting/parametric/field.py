"""Fits the paper's Gaussian field (its equation 1) to the truths of a pilot.

As in Section 7.2 of the paper, the covariance parameters are MAP estimates under lognormal priors.
The paper fits each window alone and takes the medians. Here all windows are fitted together.
"""

from functools import partial

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.likelihood import (
    GaussianSample,
    NormalPrior,
    map_estimate,
    median_spacing,
    neighbourhoods,
)
from fieldbit.pilot.fitting.panel import rounded_mean
from fieldbit_codegen.model.base import Array, round_significant
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import KERNELS, Kernel
from fieldbit_codegen.model.means import Plane, Surface

# The priors are weak. They matter only where the data say little, as for a kernel's length that is
# far below the spacing of the sites.
_PRIOR_STD = 1.5  # of each parameter's logarithm
_PRIOR_LENGTH_SPACINGS = 2  # the prior's median length, in distances between neighbouring sites
_PRIOR_MEDIAN_STDS = 0.7, 0.3, 0.2  # spatial part, regional effect, nugget; the residuals' RMS is 1

# What a plane needs before it replaces a constant mean.
_MIN_DEGREES_OF_FREEDOM = 5
_MAX_P_VALUE = 1e-3
_MIN_EXPLAINED_SHARE = 0.03  # of the truths' variance


def fit_field(base_field: FieldModel, xy: Array, truths: Array) -> FieldModel:
    """Return `base_field` with a fitted mean, kernel, regional effect and nugget.

    `xy` is (sites, 2), and `truths` is (windows, sites), with NaN where unknown. The threshold and
    the coordinates stay as they are, and so does a mean from the user's file.
    """
    field = with_fitted_mean(base_field, xy, truths)
    residuals = truths - field.mean_at(xy)
    rms = float(np.sqrt(np.nanmean(residuals**2)))
    kernel_type, parameters = _fit_covariance(field.embed(xy), residuals / rms)
    # The parameters are the logs of a length and of three standard deviations. Only the standard
    # deviations were divided by `rms`.
    in_truth_units = np.exp(parameters) * [1, rms, rms, rms]
    length, spatial_std, regional_std, nugget_std = map(round_significant, in_truth_units)
    kernel = Kernel(type=kernel_type, length=length, std=spatial_std)
    return field.model_copy(
        update={"kernel": kernel, "shared_std": regional_std, "local_std": nugget_std}
    )


def _fit_covariance(positions: Array, residuals: Array) -> tuple[str, Array]:
    """Return the most probable type of kernel, and the MAP parameter vector that goes with it.

    The vector holds the logs of the kernel's length and of three standard deviations: the spatial
    part's, the regional effect's and the nugget's. `positions` is (sites, dimensions), and
    `residuals` is (windows, sites), scaled to a root mean square of 1.
    """
    groups = neighbourhoods(positions)
    samples = [GaussianSample(residuals[:, sites]) for sites in groups]
    group_distances = [cdist(positions[sites], positions[sites]) for sites in groups]

    prior_length = _PRIOR_LENGTH_SPACINGS * median_spacing(positions)
    prior = NormalPrior(np.log([prior_length, *_PRIOR_MEDIAN_STDS]), _PRIOR_STD)
    prior_log_length = prior.mean[0]
    log_length_bounds = prior_log_length - 4, prior_log_length + 5
    log_std_bounds = [(-5, 2)] * len(_PRIOR_MEDIAN_STDS)
    bounds = [log_length_bounds, *log_std_bounds]

    def covariances_at(kernel_type: str, parameters: Array) -> list[Array]:
        length, spatial_std, regional_std, nugget_std = np.exp(parameters)
        kernel = Kernel(type=kernel_type, length=length, std=spatial_std)
        return [
            kernel(distances) + regional_std**2 + np.where(distances == 0, nugget_std**2, 0)
            for distances in group_distances
        ]

    estimates = {
        kernel_type: map_estimate(samples, partial(covariances_at, kernel_type), prior, bounds)
        for kernel_type in KERNELS
    }
    best_type = min(estimates, key=lambda name: estimates[name].negative_log_posterior)
    return best_type, estimates[best_type].parameters


def with_fitted_mean(field: FieldModel, xy: Array, truths: Array) -> FieldModel:
    """Return `field` with its mean fitted to the (windows, sites) truths: a plane or a constant.

    A mean that is a `Surface` comes from the user's file, and is kept.
    """
    if isinstance(field.mean, Surface):
        return field
    return field.model_copy(update={"mean": _fit_plane(xy, truths) or rounded_mean(truths)})


def _fit_plane(xy: Array, truths: Array) -> Plane | None:
    """Return the least-squares plane through the sites' means, or None if there is no clear slope.

    `xy` is (sites, 2), and `truths` is (windows, sites) with NaN where unknown. Each site counts
    once, however many windows it has.

    The plane must pass an F test. That test is too lenient, since neighbouring sites are alike. So
    the plane must also explain a large enough share of the truths' variance.
    """
    has_truth = ~np.isnan(truths).all(axis=0)
    xy = xy[has_truth]
    truths = truths[~np.isnan(truths).all(axis=1)][:, has_truth]
    n_sites = len(xy)
    window_means = np.nanmean(truths, axis=1, keepdims=True)
    # How far each site lies, on average, above the mean of all sites in the same window.
    site_offsets = np.nanmean(truths - window_means, axis=0)

    centroid = xy.mean(axis=0)
    design = np.c_[xy - centroid, np.ones(n_sites)]
    coefficients, residual_sums, *_ = np.linalg.lstsq(design, site_offsets)
    degrees_of_freedom = n_sites - design.shape[1]
    # `residual_sums` is empty if the sites lie on one line.
    if degrees_of_freedom < _MIN_DEGREES_OF_FREEDOM or not len(residual_sums):
        return None
    residual_squares = residual_sums[0]
    if residual_squares <= 0:
        return None

    explained_squares = n_sites * site_offsets.var() - residual_squares
    n_slopes = 2
    f_statistic = explained_squares / n_slopes / (residual_squares / degrees_of_freedom)
    is_significant = scipy.stats.f.sf(f_statistic, n_slopes, degrees_of_freedom) < _MAX_P_VALUE
    is_negligible = explained_squares / n_sites <= _MIN_EXPLAINED_SHARE * np.nanvar(truths)
    if not is_significant or is_negligible:
        return None

    slope_x, slope_y = (round_significant(slope, digits=5) for slope in coefficients[:2])
    intercept = round_significant(np.nanmean(truths) - centroid @ [slope_x, slope_y], digits=10)
    return Plane(intercept=intercept, x=slope_x, y=slope_y)
