"""The ways of making a map that `evaluate` compares."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from fieldbit.fusion.sblue import Estimate, Fusion
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.model.base import Array

# From a window's bits and the true field at the sites, to each cell's state.
Method = Callable[[Array, Array], np.ndarray]
_JITTER = 1e-8  # as a share of the variance, so that two sensors can share a site


def oracle(fields: SimulatedFields) -> Method:
    """Return the paper's oracle: kriging of the true field at the sites, which no board can see."""
    model, xy = fields.field, fields.sites.xy
    at_sites, at_cells = model.truth_at(xy), model.truth_at(fields.cells)
    covariance = model.processes.covariance(at_sites, at_sites)
    covariance += _JITTER * model.variance * np.eye(len(xy))
    cross_covariance = model.processes.covariance(at_sites, at_cells)
    weights = linalg.cho_solve(linalg.cho_factor(covariance), cross_covariance)

    def states(bits: Array, truths: Array) -> np.ndarray:
        departure = (model.to_gaussian(truths) - at_sites.mean) @ weights
        return at_cells.mean + departure >= model.gaussian_threshold

    return states


def knn(fields: SimulatedFields, k: int) -> Method:
    """Return the method that gives each cell the majority of its k nearest sensors' bits.

    The nearest sensor breaks a tie, and a silent one has no vote.
    """
    tree = KDTree(fields.field.embed(fields.sites.xy))
    _, nearest = tree.query(fields.field.embed(fields.cells), np.arange(1, k + 1))
    weights = np.r_[1.5, np.ones(k - 1)]

    def states(bits: Array, truths: Array) -> np.ndarray:
        votes = np.nan_to_num(bits - 0.5)
        return votes[nearest] @ weights > 0

    return states


class Fused:
    """S-BLUE as a Method. It uses the bits of `sensors`, and the truths at `references`.

    Both are arrays of rows in `sensors.csv`.
    """

    def __init__(
        self, fields: SimulatedFields, sensors: np.ndarray, references: np.ndarray
    ) -> None:
        channels = fields.channels[sensors].with_references(fields.sites.xy[references])
        self._predictor = Fusion(channels).at(fields.cells)
        self._sensors = sensors
        self._references = references
        # The first estimate runs the offline phase, which `evaluate` times apart.
        self._predictor.estimate(np.zeros(len(sensors)), np.zeros(len(references)))

    def estimate(self, bits: Array, truths: Array) -> Estimate:
        """Estimate the field in each cell, from every sensor's bit and the truth at every site."""
        return self._predictor.estimate(bits[self._sensors], truths[self._references])

    def __call__(self, bits: Array, truths: Array) -> np.ndarray:
        return self.estimate(bits, truths).state
