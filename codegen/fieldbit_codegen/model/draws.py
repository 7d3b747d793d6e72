"""Unconditional simulation of the field, and of any variables of its coregionalization model."""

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

MAX_CHOLESKY_SITES = 6000  # more sites than this are drawn by the spectral method
_RELATIVE_JITTER = 1e-8  # on the diagonal, so that a nearly singular covariance has a factor
_DRAWS_PER_BATCH = 16
_WAVES = 512
_SITES_PER_CHUNK = 1024  # bounds the memory of the spectral method


def draw_fields(field: FieldModel, points: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield independent draws of the field at `points`, in the truth's units, without end."""
    if field.site_effects:
        # Such a field is Gaussian only on another scale. Draw on that scale, and convert back.
        gaussian_draws = draw_gaussians(field.processes, field.truth_at(points), rng)
        yield from map(field.to_truth, gaussian_draws)
        return
    # Points that coincide are one site, and must get the same draw.
    sites, site_of_point = _distinct_sites(field.embed(points), field.processes)
    mean = field.mean_at(points)
    for spatial in _draw_process(field.kernel, sites, rng):
        nugget = field.local_std * rng.standard_normal(len(sites))
        regional = field.shared_std * rng.standard_normal()
        yield mean + (spatial + nugget)[site_of_point] + regional


def draw_gaussians(
    processes: Processes, variables: Gaussians, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield independent joint draws of `variables`, without end.

    Each variable is its mean plus its loadings times the model's processes. The model has five
    parts (regional, spatial, nugget, static spatial and static nugget), with two processes each.

    The two static parts stand for the kriging error of the site effects, whose estimate is already
    in the mean. So the static parts too are drawn anew each time.
    """
    sites, site_of_variable = _distinct_sites(variables.positions, processes)
    kernel_by_part = {SPATIAL: processes.spatial, STATIC_SPATIAL: processes.static}
    draws_by_part = {
        part: _draw_process(kernel.model_copy(update={"std": 1.0}), sites, rng)
        for part, kernel in kernel_by_part.items()
    }
    while True:
        # The shape is (sites, 5 parts, 2 processes). Begin with independent values, as the two
        # nuggets need. Then make the regional part equal at all sites, and replace both spatial
        # parts by correlated draws.
        process_values = rng.standard_normal((len(sites), *LOADINGS_SHAPE))
        process_values[:, REGIONAL] = process_values[0, REGIONAL]
        for part, draws in draws_by_part.items():
            process_values[:, part] = np.c_[next(draws), next(draws)]
        at_variables = process_values[site_of_variable]
        yield variables.mean + np.einsum("ijk,ijk->i", variables.loadings, at_variables)


def _distinct_sites(positions: Array, processes: Processes) -> tuple[Array, np.ndarray]:
    """Return the positions of the distinct sites, and the site's index for each given position.

    Positions that nearly coincide are one site. So [A, B, A] gives [A, B] and [0, 1, 0].
    """
    pairs = KDTree(positions).query_pairs(processes.same_site_distance, output_type="ndarray")
    # Each pair (i, j), with i < j, is two positions at one site. For each position, find the lowest
    # index of any position at the same site.
    first_at_site = np.arange(len(positions))
    np.minimum.at(first_at_site, pairs[:, 1], pairs[:, 0])
    distinct, site_index = np.unique(first_at_site, return_inverse=True)
    return positions[distinct], site_index


def _draw_process(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Return endless draws of a process with mean 0 and this kernel, at these positions.

    The draws are exact, unless there are too many positions for a Cholesky factor.
    """
    if len(positions) <= MAX_CHOLESKY_SITES:
        return _cholesky_draws(kernel, positions, rng)
    return _spectral_draws(kernel, positions, rng)


def _cholesky_draws(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield exact Gaussian draws: white noise times the covariance's Cholesky factor."""
    covariance = kernel(cdist(positions, positions))
    covariance.flat[:: len(positions) + 1] *= 1 + _RELATIVE_JITTER  # the diagonal
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True)
    while True:
        yield from rng.standard_normal((_DRAWS_PER_BATCH, len(positions))) @ factor.T


def _spectral_draws(kernel: Kernel, positions: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Yield draws by the spectral (randomization) method, in time linear in the positions.

    Each draw is a sum of cosine waves, with new frequencies from the kernel's spectral density. It
    has the kernel's covariance exactly, and is nearly Gaussian.
    """
    scaled_positions = (positions - positions.mean(axis=0)) / kernel.length
    smoothness = KERNELS[kernel.type].smoothness
    while True:
        # The squared exponential's spectrum is Gaussian. A Matérn kernel's is Student's t.
        frequencies = rng.standard_normal((scaled_positions.shape[1], _WAVES))
        if np.isfinite(smoothness):
            frequencies /= np.sqrt(rng.gamma(smoothness, 1 / smoothness, _WAVES))
        phases = rng.uniform(0, 2 * np.pi, _WAVES)
        # Sum the waves at each position. The positions are taken in chunks, to bound the memory.
        sums = [
            np.cos((chunk @ frequencies + phases).astype(np.float32)).sum(axis=1, dtype=float)
            for chunk in np.array_split(
                scaled_positions, 1 + len(scaled_positions) // _SITES_PER_CHUNK
            )
        ]
        # A cosine with a random phase has variance ½, so this scale gives the sum variance std².
        yield kernel.std * np.sqrt(2 / _WAVES) * np.concatenate(sums)
