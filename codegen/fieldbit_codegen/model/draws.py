"""Simulation of the field."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import (
    LOADINGS_SHAPE,
    REGIONAL,
    SPATIAL,
    STATIC_SPATIAL,
    Gaussians,
    Processes,
)
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.model.kernels import KERNELS, Kernel

MOST_EXACT = 6000
_WAVES = 512


def draw_fields(field: FieldModel, points: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Independent draws of the field at `points`, in the truth's units, without end."""
    if field.site_effects:
        yield from map(field.to_truth, draw_gaussians(field.processes, field.truth_at(points), rng))
    distinct, site = _distinct_sites(field.embed(points), field.processes)
    mean = field.mean_at(points)
    for smooth in _smooth(field.kernel, distinct, rng):
        own = field.local_std * rng.standard_normal(len(distinct))
        yield mean + (smooth + own)[site] + field.shared_std * rng.standard_normal()


def draw_gaussians(
    processes: Processes, variables: Gaussians, rng: np.random.Generator
) -> Iterator[Array]:
    """Independent joint draws, without end. What is unknown of the lasting parts is drawn too."""
    distinct, site = _distinct_sites(variables.positions, processes)
    smooth = {
        part: _smooth(kernel.model_copy(update={"std": 1.0}), distinct, rng)
        for part, kernel in ((SPATIAL, processes.spatial), (STATIC_SPATIAL, processes.static))
    }
    while True:
        hidden = rng.standard_normal((len(distinct), *LOADINGS_SHAPE))
        hidden[:, REGIONAL] = hidden[0, REGIONAL]
        for part, draws in smooth.items():
            hidden[:, part] = np.c_[next(draws), next(draws)]
        yield variables.mean + np.einsum("ijk,ijk->i", variables.loadings, hidden[site])


def _distinct_sites(positions: Array, processes: Processes) -> tuple[Array, np.ndarray]:
    """Their positions, and which of them each given position is."""
    pairs = KDTree(positions).query_pairs(processes.same_site, output_type="ndarray")
    site = np.arange(len(positions))
    np.minimum.at(site, pairs[:, 1], pairs[:, 0])
    distinct, site = np.unique(site, return_inverse=True)
    return positions[distinct], site


def _smooth(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    draw = _by_cholesky if len(positions) <= MOST_EXACT else _by_waves
    return draw(kernel, positions, rng)


def _by_cholesky(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    covariance = kernel(cdist(positions, positions))
    covariance.flat[:: len(positions) + 1] *= 1 + 1e-8
    root = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    while True:
        yield from rng.standard_normal((16, len(positions))) @ root.T


def _by_waves(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Sums of waves drawn afresh from the kernel's spectrum: its covariance, in linear time."""
    scaled = (positions - positions.mean(axis=0)) / kernel.length
    smoothness = KERNELS[kernel.type].smoothness
    while True:
        frequencies = rng.standard_normal((scaled.shape[1], _WAVES))
        if np.isfinite(smoothness):
            frequencies /= np.sqrt(rng.gamma(smoothness, 1 / smoothness, _WAVES))
        phases = rng.uniform(0, 2 * np.pi, _WAVES)
        sums = [
            np.cos((part @ frequencies + phases).astype(np.float32)).sum(axis=1, dtype=float)
            for part in np.array_split(scaled, 1 + len(scaled) // 1024)
        ]
        yield kernel.std * np.sqrt(2 / _WAVES) * np.concatenate(sums)
