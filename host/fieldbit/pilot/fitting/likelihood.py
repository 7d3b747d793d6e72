"""The Gaussian likelihood of a pilot's windows, and MAP estimates of covariance parameters.

Each window is an independent draw of one zero-mean Gaussian vector, of which any entries may be
missing. A large network is split into neighbourhoods, which count as independent of each other
(a block composite likelihood).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from fieldbit.fusion.solving import inverse_cholesky_factor
from fieldbit_codegen.model.base import Array

_MAX_NEIGHBOURHOOD_SITES = 64
_MAX_NEIGHBOURHOODS = 8
_MAX_WINDOWS = 600
_JITTER = 1e-5  # added to a covariance's diagonal, so that it stays positive definite
_DIFFERENCE_STEP = 1e-6  # in a parameter, for the covariance's forward difference


class _Gaps(NamedTuple):
    """The n windows that each lack exactly m variables. They are solved together, as one batch."""

    windows: np.ndarray  # (n, 1) row numbers
    variables: np.ndarray  # (n, m) column numbers: what each of those windows lacks


class GaussianSample:
    """Independent draws of a zero-mean Gaussian vector, one for each window.

    `residuals` is (windows, variables), with NaN where a variable is missing. Of a long sample,
    only evenly spaced windows are kept. `size` counts the values that remain. `_values` has the
    kept residuals with 0 in each gap, and `_gaps` says where the gaps are.
    """

    def __init__(self, residuals: Array) -> None:
        residuals = residuals[~np.isnan(residuals).all(axis=1)]
        stride = max(1, math.ceil(len(residuals) / _MAX_WINDOWS))
        residuals = residuals[::stride]
        missing = np.isnan(residuals)
        self.size = int((~missing).sum())
        self._values = np.nan_to_num(residuals)
        self._gaps = _group_gaps(missing)

    def negative_log_likelihood(self, covariance: Array) -> tuple[float, Array]:
        """Return the negative log-likelihood, up to a constant, and its gradient.

        `covariance` is (variables, variables), and the gradient is with respect to its entries.

        The covariance is inverted only once, to give the precision P. Let x be a window's values
        with 0 in the gaps, and G the block of P for the missing variables. A window with gaps then
        needs only the inverse of the small G:

        - Given the observed values, the missing ones have the mean −G⁻¹ (P x)[missing] and the
          covariance G⁻¹.
        - The observed values' covariance has the log-determinant log det(covariance) + log det(G).
        - The observed values' quadratic form is fᵀ P f, where f is x with that mean in its gaps.
        """
        n_windows, n_variables = self._values.shape
        whitening = inverse_cholesky_factor(covariance + _JITTER * np.eye(n_variables))
        precision = whitening.T @ whitening
        log_determinants = -2 * n_windows * np.log(np.diag(whitening)).sum()

        # Fill each gap with its conditional mean, and add up the gaps' conditional covariances.
        filled = self._values.copy()
        weighted_values = self._values @ precision  # P x, for each window
        gap_covariance_sum = np.zeros(n_variables**2)  # a flattened (variables, variables) matrix
        # Each group has n windows that lack m variables each. `windows` is (n, 1) row numbers, and
        # `variables` is (n, m) column numbers.
        for windows, variables in self._gaps:
            flat_indices = variables[:, :, None] * n_variables + variables[:, None, :]
            gap_precision = precision.take(flat_indices)  # (n, m, m): each window's G
            gap_covariance = np.linalg.inv(gap_precision)
            log_determinants += np.linalg.slogdet(gap_precision)[1].sum()
            conditional_mean = -(gap_covariance @ weighted_values[windows, variables][..., None])
            filled[windows, variables] = conditional_mean[..., 0]
            # Add each window's G⁻¹ at the rows and columns of its missing variables.
            gap_covariance_sum += np.bincount(
                flat_indices.ravel(), gap_covariance.ravel(), n_variables**2
            )

        weighted_filled = filled @ precision
        quadratic_forms = (weighted_filled * filled).sum()
        # Each window adds P − P G⁻¹ P − (P f)(P f)ᵀ to the gradient. Here G⁻¹ is padded with zeros
        # to the size of P.
        lost_precision = precision @ gap_covariance_sum.reshape(precision.shape) @ precision
        gradient = n_windows * precision - lost_precision - weighted_filled.T @ weighted_filled
        return float(log_determinants + quadratic_forms) / 2, gradient / 2


def _group_gaps(missing: np.ndarray) -> list[_Gaps]:
    """Group the incomplete rows of a (windows, variables) mask by how many variables they lack."""
    counts = missing.sum(axis=1)
    groups = []
    for count in np.unique(counts[counts > 0]):
        windows = np.flatnonzero(counts == count)
        _, variables = np.nonzero(missing[windows])
        groups.append(_Gaps(windows[:, None], variables.reshape(-1, count)))
    return groups


class NormalPrior(NamedTuple):
    """Independent normal priors on a parameter vector, all with the same standard deviation."""

    mean: Array
    std: float

    def negative_log_density(self, parameters: Array) -> float:
        """Return the negative log-density, up to a constant."""
        return float(((parameters - self.mean) ** 2).sum() / (2 * self.std**2))

    def gradient(self, parameters: Array) -> Array:
        """Return the gradient of `negative_log_density`."""
        return (parameters - self.mean) / self.std**2


class MapEstimate(NamedTuple):
    """The parameter vector with the highest posterior density, and how well it fits."""

    parameters: Array
    negative_log_posterior: float  # up to a constant


def map_estimate(
    samples: Sequence[GaussianSample],
    covariances_at: Callable[[Array], Sequence[Array]],
    prior: NormalPrior,
    bounds: Sequence[tuple[float, float]],
    start: Array | None = None,
) -> MapEstimate:
    """Return the maximum a posteriori (MAP) estimate of the samples' covariance parameters.

    `covariances_at(parameters)` returns one covariance matrix for each sample. The search begins
    at `start`, or at the prior's mean if there is none.
    """
    n_values = max(sum(sample.size for sample in samples), 1)

    def objective(parameters: Array) -> tuple[float, Array]:
        """Return the negative log-posterior and its gradient, both per observed value."""
        covariances = covariances_at(parameters)
        likelihoods = [
            sample.negative_log_likelihood(covariance)
            for sample, covariance in zip(samples, covariances, strict=True)
        ]
        total = sum(value for value, _ in likelihoods) + prior.negative_log_density(parameters)
        # The chain rule. `entry_gradient` is exact, and is with respect to a covariance's entries.
        # The entries' derivatives with respect to each parameter come from a forward difference.
        gradient = prior.gradient(parameters)
        for index, step in enumerate(_DIFFERENCE_STEP * np.eye(len(parameters))):
            stepped_covariances = covariances_at(parameters + step)
            for (_, entry_gradient), before, after in zip(
                likelihoods, covariances, stepped_covariances, strict=True
            ):
                gradient[index] += (entry_gradient * (after - before)).sum() / _DIFFERENCE_STEP
        return total / n_values, gradient / n_values

    result = optimize.minimize(
        objective,
        prior.mean if start is None else start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-7, "gtol": 1e-4, "maxiter": 80},
    )
    return MapEstimate(result.x, result.fun * n_values)


def neighbourhoods(positions: Array, max_sites: int = _MAX_NEIGHBOURHOOD_SITES) -> list[np.ndarray]:
    """Split the sites into compact groups that are small enough to model jointly.

    `positions` is (sites, dimensions), and each group holds row numbers of it. Of a very large
    network, only an evenly spaced choice of the groups is returned.
    """
    groups = list(_bisect(positions, np.arange(len(positions)), max_sites))
    stride = math.ceil(len(groups) / _MAX_NEIGHBOURHOODS)
    return groups[::stride]


def _bisect(positions: Array, sites: np.ndarray, max_sites: int) -> Iterator[np.ndarray]:
    """Yield groups of `sites`, halving them along their longest axis until each is small enough."""
    if len(sites) <= max_sites:
        yield sites
        return
    longest_axis = np.ptp(positions[sites], axis=0).argmax()
    order = np.argsort(positions[sites, longest_axis], kind="stable")
    for half in np.array_split(sites[order], 2):
        yield from _bisect(positions, half, max_sites)


def median_spacing(positions: Array) -> float:
    """Return the median distance from a site to its nearest neighbour, or 1 for a single site."""
    distinct = np.unique(positions, axis=0)
    if len(distinct) <= 1:
        return 1.0
    distances, _ = KDTree(distinct).query(distinct, k=2)
    return float(np.median(distances[:, 1]))  # column 0 is the site itself
