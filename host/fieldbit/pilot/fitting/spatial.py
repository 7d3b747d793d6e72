"""The field's model, from each window's truth at each site, by MAP over all windows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldbit.pilot.fitting.signals import significant
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import FieldModel, Plane
from fieldbit_codegen.model.kernels import KERNELS, Kernel

_GROUP = 64  # sites that are modelled jointly; groups count as independent
_MOST_PATTERNS = 240
_PRIOR_WIDTH = 1.5  # of the lognormal priors on the length and the three standard deviations


@dataclass(frozen=True, eq=False)
class _Group:
    """Neighbouring sites. For each pattern of missing sites: its windows' count and scatter."""

    distance: Array
    present: np.ndarray
    counts: np.ndarray
    scatter: Array

    def cost(self, model: FieldModel) -> float:
        both = self.present[:, :, None] & self.present[:, None, :]
        identity = np.eye(len(self.distance))
        covariance = np.where(both, model.covariance_at(self.distance) + 1e-4 * identity, identity)
        misfit = (np.linalg.inv(covariance) * self.scatter).sum()
        return 0.5 * float(self.counts @ np.linalg.slogdet(covariance)[1] + misfit)


def _neighbours(positions: Array, sites: np.ndarray) -> Iterator[np.ndarray]:
    if len(sites) <= _GROUP:
        yield sites
        return
    order = np.argsort(positions[sites, np.ptp(positions[sites], axis=0).argmax()], kind="stable")
    for half in np.array_split(sites[order], 2):
        yield from _neighbours(positions, half)


def _groups(positions: Array, residuals: Array) -> list[_Group]:
    chosen = list(_neighbours(positions, np.arange(len(positions))))
    chosen = chosen[:: -(-len(chosen) // 32)]
    groups = []
    for sites in chosen:
        values = residuals[:, sites]
        patterns, which, counts = np.unique(
            ~np.isnan(values), axis=0, return_inverse=True, return_counts=True
        )
        kept = np.argsort(-counts * patterns.sum(axis=1), kind="stable")[
            : _MOST_PATTERNS // len(chosen)
        ]
        scatter = [(own := np.nan_to_num(values[which.ravel() == k])).T @ own for k in kept]
        groups.append(
            _Group(
                cdist(positions[sites], positions[sites]),
                patterns[kept],
                counts[kept],
                np.array(scatter),
            )
        )
    return groups


def _mean(xy: Array, truths: Array) -> float | Plane:
    """A plane only where the sites' own means clearly lie on one. Each site counts once."""
    by_site = np.nanmean(truths - np.nanmean(truths, axis=1, keepdims=True), axis=0)
    centre, level = xy.mean(axis=0), float(np.nanmean(truths))
    slopes, misfit, *_ = np.linalg.lstsq(np.c_[xy - centre, np.ones(len(xy))], by_site)
    free = len(xy) - 3
    if free >= 5 and len(misfit) and misfit[0] > 0:
        explained = len(xy) * by_site.var() - misfit[0]
        # And only if it matters, since neighbours are alike, which flatters the F test.
        if stats.f.sf(explained / 2 / (misfit[0] / free), 2, free) < 1e-3 and explained / len(
            xy
        ) > 0.03 * np.nanvar(truths):
            x, y = (significant(slope, 5) for slope in slopes[:2])
            return Plane(intercept=significant(level - centre @ [x, y], 10), x=x, y=y)
    return round(level, 3 - int(np.floor(np.log10(np.nanstd(truths)))))


def fit_field(xy: Array, truths: Array, threshold: float, coordinates: str) -> FieldModel:
    """`truths` has a row for each window and a column for each site, with NaN where unknown."""
    unit = Kernel(type="matern52", length=1)
    outline = FieldModel.model_validate(
        {
            "kernel": unit,
            "mean": _mean(xy, truths),
            "threshold": threshold,
            "coordinates": coordinates,
        }
    )
    positions, residuals = outline.embed(xy), truths - outline.mean_at(xy)
    scale = float(np.sqrt(np.nanmean(residuals**2)))
    groups = _groups(positions, residuals / scale)
    apart = np.unique(positions, axis=0)
    spacing = float(np.median(KDTree(apart).query(apart, 2)[0][:, 1])) if len(apart) > 1 else 1.0
    # Weak priors. They settle what a few sites cannot, such as a length far below their spacing.
    prior = np.log([2 * spacing, 0.7, 0.3, 0.2])

    def model(kernel: str, length: float, std: float, shared: float, local: float) -> FieldModel:
        parts = {
            "kernel": Kernel(type=kernel, length=length, std=std),
            "shared_std": shared,
            "local_std": local,
        }
        return outline.model_copy(update=parts)

    def cost(u: Array, kernel: str) -> float:
        trial = model(kernel, *np.exp(u))
        return (
            sum(group.cost(trial) for group in groups)
            + 0.5 * float(((u - prior) ** 2).sum()) / _PRIOR_WIDTH**2
        )

    bounds = [(prior[0] - 4, prior[0] + 5), *[(-5, 2)] * 3]
    fits = {
        kernel: optimize.minimize(
            cost, prior, (kernel,), "L-BFGS-B", bounds=bounds, options={"eps": 1e-5, "ftol": 1e-7}
        )
        for kernel in KERNELS
    }
    kernel = min(fits, key=lambda name: fits[name].fun)
    rounded = [significant(value) for value in np.exp(fits[kernel].x) * [1, scale, scale, scale]]
    return model(kernel, *rounded)
