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
        yield from map(field.to_truth, draw_gaussians(field.processes, field.truth_at(points), rng))
        return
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

    The known part of the site effects is in the variables' mean. The static parts stand for the
    unknown rest, so they too are drawn anew each time.
    """
    sites, site_of_variable = _distinct_sites(variables.positions, processes)
    kernels = {SPATIAL: processes.spatial, STATIC_SPATIAL: processes.static}
    spatial_draws = {
        part: _draw_process(kernel.model_copy(update={"std": 1.0}), sites, rng)
        for part, kernel in kernels.items()
    }
    while True:
        # `latent` is (sites, parts, processes). Independent values are right for the two nuggets.
        # The regional part is then made equal at all sites, and the spatial parts are replaced.
        latent = rng.standard_normal((len(sites), *LOADINGS_SHAPE))
        latent[:, REGIONAL] = latent[0, REGIONAL]
        for part, draws in spatial_draws.items():
            latent[:, part] = np.c_[next(draws), next(draws)]
        yield variables.mean + np.einsum("ijk,ijk->i", variables.loadings, latent[site_of_variable])


def _distinct_sites(positions: Array, processes: Processes) -> tuple[Array, np.ndarray]:
    """Return the positions of the distinct sites, and each given position's index among them."""
    pairs = KDTree(positions).query_pairs(processes.same_site_distance, output_type="ndarray")
    # Each pair (i, j), with i < j, is at one site. Give each position the lowest index at its site.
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
    scaled = (positions - positions.mean(axis=0)) / kernel.length
    smoothness = KERNELS[kernel.type].smoothness
    while True:
        # The squared exponential's spectrum is Gaussian. A Matérn kernel's is Student's t.
        frequencies = rng.standard_normal((scaled.shape[1], _WAVES))
        if np.isfinite(smoothness):
            frequencies /= np.sqrt(rng.gamma(smoothness, 1 / smoothness, _WAVES))
        phases = rng.uniform(0, 2 * np.pi, _WAVES)
        sums = [
            np.cos((chunk @ frequencies + phases).astype(np.float32)).sum(axis=1, dtype=float)
            for chunk in np.array_split(scaled, 1 + len(scaled) // _SITES_PER_CHUNK)
        ]
        # A cosine with a random phase has variance ½, so this scale gives the sum variance std².
        yield kernel.std * np.sqrt(2 / _WAVES) * np.concatenate(sums)
