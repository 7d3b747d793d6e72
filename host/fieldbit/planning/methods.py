"""The ways of making a map that `evaluate` compares.

A Method is a function that takes a window's bits and the truths at the sites, both (sensors,), and
returns each cell's state, (cells,). It may ignore either argument. `fields` holds the deployment's
field model, its sites, its channels and the cells of the map.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from fieldbit.fusion.sblue import Estimate, Fusion
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.model.base import Array

Method = Callable[[Array, Array], np.ndarray]
_JITTER = 1e-8  # times the variance: keeps the covariance invertible if two sensors share a site


def oracle(fields: SimulatedFields) -> Method:
    """Return the paper's oracle: kriging of the true field at the sites, which no board can see."""
    model, xy = fields.field, fields.sites.xy
    # These are the field's random variables, on the scale where the field is Gaussian.
    at_sites, at_cells = model.truth_at(xy), model.truth_at(fields.cells)
    covariance = model.processes.covariance(at_sites, at_sites)
    covariance += _JITTER * model.variance * np.eye(len(xy))  # in case two sensors share a site
    cross_covariance = model.processes.covariance(at_sites, at_cells)
    # The simple kriging weights, (sensors, cells).
    kriging_weights = linalg.cho_solve(linalg.cho_factor(covariance), cross_covariance)

    def states(bits: Array, truths: Array) -> np.ndarray:
        """Krige the truths on the Gaussian scale, and compare each cell with the threshold."""
        departure_from_mean = (model.to_gaussian(truths) - at_sites.mean) @ kriging_weights
        return at_cells.mean + departure_from_mean >= model.gaussian_threshold

    return states


def knn(fields: SimulatedFields, k: int) -> Method:
    """Return the method that gives each cell the majority of its k nearest sensors' bits.

    The nearest sensor breaks a tie, and a sensor that abstains has no vote.
    """
    # `embed` turns points into coordinates in which distance is Euclidean.
    tree = KDTree(fields.field.embed(fields.sites.xy))
    # `nearest` is (cells, k): the indices of each cell's sensors, the nearest first.
    _, nearest = tree.query(fields.field.embed(fields.cells), np.arange(1, k + 1))
    vote_sizes = np.r_[1.5, np.ones(k - 1)]  # the nearest sensor's extra half vote breaks ties

    def states(bits: Array, truths: Array) -> np.ndarray:
        """Return whether the votes of each cell's nearest sensors add up in favour of state 1."""
        votes = np.nan_to_num(bits - 0.5)  # +0.5 for a 1, -0.5 for a 0, and 0 for no bit
        return votes[nearest] @ vote_sizes > 0

    return states


class Fused:
    """S-BLUE as a Method, which is called with a window's bits and truths and returns the states.

    It uses the bits of `sensors`, and the truths at the sites of `reference_sensors`. Both are
    arrays of indices into the deployment's sensors.
    """

    def __init__(
        self, fields: SimulatedFields, sensors: np.ndarray, reference_sensors: np.ndarray
    ) -> None:
        channels = fields.channels[sensors].with_references(fields.sites.xy[reference_sensors])
        self._predictor = Fusion(channels).at(fields.cells)
        self._sensors = sensors
        self._reference_sensors = reference_sensors
        # The first estimate runs the offline phase. A dummy one is made here, so that `evaluate`
        # does not count that work as online time.
        self._predictor.estimate(np.zeros(len(sensors)), np.zeros(len(reference_sensors)))

    def estimate(self, bits: Array, truths: Array) -> Estimate:
        """Estimate the field in each cell.

        `bits` and `truths` have an entry for each of the deployment's sensors, used or not.
        """
        return self._predictor.estimate(bits[self._sensors], truths[self._reference_sensors])

    def __call__(self, bits: Array, truths: Array) -> np.ndarray:
        return self.estimate(bits, truths).state
