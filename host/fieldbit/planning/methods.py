"""The ways of making a map that `evaluate` compares."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from fieldbit.deployment.rates import sensor_rates
from fieldbit.fusion.sblue import Estimate, SBlue
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest

# From a window's bits and the true field at the sites, to each cell's state.
Method = Callable[[Array, Array], np.ndarray]


def oracle(fields: SimulatedFields) -> Method:
    """Gaussian process regression on the field itself, which no sensor can see."""
    model, xy = fields.field, fields.sites.xy
    covariance = model.covariance(xy, xy) + 1e-8 * model.variance * np.eye(len(xy))
    weights = linalg.cho_solve(linalg.cho_factor(covariance), model.covariance(xy, fields.cells))
    at_sites, at_cells = model.mean_at(xy), model.mean_at(fields.cells)
    return lambda _, latent: at_cells + (latent - at_sites) @ weights >= model.threshold


def knn(fields: SimulatedFields, k: int) -> Method:
    """The majority of the k nearest sensors. The nearest breaks a tie."""
    tree = KDTree(fields.field.embed(fields.sites.xy))
    nearest = tree.query(fields.field.embed(fields.cells), np.arange(1, k + 1))[1]
    votes = np.r_[1.5, np.ones(k - 1)]
    return lambda bits, _: np.nan_to_num(bits - 0.5)[nearest] @ votes > 0


class Fusion:
    """S-BLUE on the chosen sensors, as a Method."""

    def __init__(self, fields: SimulatedFields, manifest: Manifest, chosen: np.ndarray) -> None:
        p01, p11 = sensor_rates(fields.sites, manifest)
        fusion = SBlue(fields.field, fields.sites.xy[chosen], p01[chosen], p11[chosen])
        self._chosen, self._predictor = chosen, fusion.at(fields.cells)
        self._predictor.estimate(np.zeros(len(chosen)))  # the offline phase

    def estimate(self, bits: Array) -> Estimate:
        return self._predictor.estimate(bits[self._chosen])

    def __call__(self, bits: Array, _: Array) -> np.ndarray:
        return self.estimate(bits).state
