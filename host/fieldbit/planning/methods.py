"""The ways of making a map that `evaluate` compares."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from fieldbit.fusion.channels import Channels
from fieldbit.fusion.sblue import Estimate, Fusion
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.model.base import Array

# From a window's bits and the true field at the sites, to each cell's state.
Method = Callable[[Array, Array], np.ndarray]


def oracle(fields: SimulatedFields) -> Method:
    """Gaussian process regression on the field itself, which no sensor can see."""
    model, xy = fields.field, fields.sites.xy
    at_sites, at_cells = model.truth_at(xy), model.truth_at(fields.cells)
    covariance = model.processes.covariance(at_sites, at_sites)
    covariance += 1e-8 * model.variance * np.eye(len(xy))
    cross = model.processes.covariance(at_sites, at_cells)
    weights = linalg.cho_solve(linalg.cho_factor(covariance), cross)

    def states(_: Array, truths: Array) -> np.ndarray:
        departure = (model.to_gaussian(truths) - at_sites.mean) @ weights
        return at_cells.mean + departure >= model.gaussian_threshold

    return states


def knn(fields: SimulatedFields, k: int) -> Method:
    """The majority of the k nearest sensors. The nearest breaks a tie."""
    tree = KDTree(fields.field.embed(fields.sites.xy))
    nearest = tree.query(fields.field.embed(fields.cells), np.arange(1, k + 1))[1]
    votes = np.r_[1.5, np.ones(k - 1)]
    return lambda bits, _: np.nan_to_num(bits - 0.5)[nearest] @ votes > 0


class Fused:
    """S-BLUE on the chosen sensors, with the truth at those that are `references`, as a Method."""

    def __init__(self, fields: SimulatedFields, chosen: np.ndarray, references: np.ndarray) -> None:
        values = Channels.of_references(fields.field, fields.sites.xy[references])
        self._predictor = Fusion(Channels.join([fields.channels[chosen], values])).at(fields.cells)
        self._chosen, self._references = chosen, references
        # The offline phase.
        self._predictor.estimate(np.zeros(len(chosen)), np.zeros(len(references)))

    def estimate(self, bits: Array, truths: Array) -> Estimate:
        return self._predictor.estimate(bits[self._chosen], truths[self._references])

    def __call__(self, bits: Array, truths: Array) -> np.ndarray:
        return self.estimate(bits, truths).state
