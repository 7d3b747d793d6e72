"""The likelihood of Gaussian vectors, one a window, with any of their entries missing."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from fieldbit.fusion.solving import inverse_root
from fieldbit_codegen.model.base import Array

_GROUP = 64  # sites that are modelled jointly; groups count as independent
_MOST_GROUPS, _MOST_WINDOWS = 8, 600
_JITTER, _STEP = 1e-5, 1e-6


class Sample:
    """`residuals` has a row for each window, with NaN where a variable is missing."""

    def __init__(self, residuals: Array) -> None:
        residuals = residuals[~np.isnan(residuals).all(axis=1)]
        residuals = residuals[:: max(1, -(-len(residuals) // _MOST_WINDOWS))]
        missing, self._values = np.isnan(residuals), np.nan_to_num(residuals)
        self.size, lacking = int((~missing).sum()), missing.sum(axis=1)
        # Windows that lack equally many are solved together.
        self._gaps = [
            (
                np.flatnonzero(lacking == n)[:, None],
                np.nonzero(missing[lacking == n])[1].reshape(-1, n),
            )
            for n in np.unique(lacking[lacking > 0])
        ]

    def cost(self, covariance: Array) -> tuple[float, Array]:
        """The negative log-likelihood, bar a constant, and its gradient in the covariance.

        A window's own precision is the whole one, corrected in the corner that it lacks.
        """
        count, width = self._values.shape
        root = inverse_root(covariance + _JITTER * np.eye(width))
        precision, log_determinant = root.T @ root, -2 * count * np.log(np.diag(root)).sum()
        filled, pulled, corners = self._values.copy(), self._values @ precision, np.zeros(width**2)
        for rows, columns in self._gaps:
            cells = columns[:, :, None] * width + columns[:, None, :]
            corner = precision.take(cells)
            inverse = np.linalg.inv(corner)
            log_determinant += np.linalg.slogdet(corner)[1].sum()
            filled[rows, columns] = -(inverse @ pulled[rows, columns][..., None])[..., 0]
            corners += np.bincount(cells.ravel(), inverse.ravel(), width**2)
        solved = filled @ precision
        lost = precision @ corners.reshape(width, width) @ precision
        gradient = count * precision - lost - solved.T @ solved
        return float(log_determinant + (solved * filled).sum()) / 2, gradient / 2


def most_probable(
    samples: Sequence[Sample],
    covariances: Callable[[Array], Sequence[Array]],
    prior: tuple[Array, float],
    bounds: Sequence[tuple[float, float]],
    start: Array | None = None,
) -> tuple[Array, float]:
    """The parameters with the highest posterior, and their cost. `covariances` gives each sample's
    under them, and `prior` is their normal prior's centre and width.
    """
    (centre, width), size = prior, max(sum(sample.size for sample in samples), 1)

    def cost(u: Array) -> tuple[float, Array]:
        here = covariances(u)
        costs = [sample.cost(matrix) for sample, matrix in zip(samples, here, strict=True)]
        total = sum(value for value, _ in costs) + ((u - centre) ** 2).sum() / (2 * width**2)
        gradient = (u - centre) / width**2
        for index, step in enumerate(_STEP * np.eye(len(u))):
            for (_, along), near, far in zip(costs, here, covariances(u + step), strict=True):
                gradient[index] += (along * (far - near)).sum() / _STEP
        return total / size, gradient / size

    first = centre if start is None else start
    options = {"ftol": 1e-7, "gtol": 1e-4, "maxiter": 80}
    best = optimize.minimize(
        cost, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return best.x, best.fun * size


def neighbourhoods(positions: Array) -> list[np.ndarray]:
    """Groups of sites, each few enough to be modelled jointly."""
    groups = list(_halved(positions, np.arange(len(positions))))
    return groups[:: -(-len(groups) // _MOST_GROUPS)]


def _halved(positions: Array, sites: np.ndarray) -> Iterator[np.ndarray]:
    if len(sites) <= _GROUP:
        yield sites
        return
    order = np.argsort(positions[sites, np.ptp(positions[sites], axis=0).argmax()], kind="stable")
    for half in np.array_split(sites[order], 2):
        yield from _halved(positions, half)


def spacing(positions: Array) -> float:
    """The usual distance from a site to its nearest neighbour."""
    apart = np.unique(positions, axis=0)
    return float(np.median(KDTree(apart).query(apart, 2)[0][:, 1])) if len(apart) > 1 else 1.0
