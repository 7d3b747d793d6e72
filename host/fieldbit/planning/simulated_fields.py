"""Simulates the truth for a deployment, and scores maps against it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import Sites
from fieldbit.fusion.channels import Channels
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.coregionalization import Gaussians
from fieldbit_codegen.model.draws import draw_fields, draw_gaussians
from fieldbit_codegen.model.field import FieldModel, Grid

# A map's scores, as in the paper: the share of cells in the wrong state, the F1 score, and the
# false- and true-positive rates.
SCORES = ("mse", "f1", "fpr", "tpr")
_MAX_CELLS = 3600


def coarsen_grid(grid: Grid) -> Grid:
    """Return a grid over the same area, with fewer cells if this one has too many to simulate."""
    shrink = min(1, (_MAX_CELLS / (grid.nx * grid.ny)) ** 0.5)  # the factor for each axis
    nx = max(2, int(grid.nx * shrink))
    ny = max(2, int(grid.ny * shrink))
    return grid.model_copy(update={"nx": nx, "ny": ny})


def is_unmonitored(field: FieldModel, sites: Sites, points: Array) -> np.ndarray:
    """Return a mask that is true for each of the points, (m, 2), at which no sensor stands."""
    # `embed` turns points into coordinates in which distance is Euclidean.
    distance_to_sensor, _ = KDTree(field.embed(sites.xy)).query(field.embed(points))
    return distance_to_sensor > field.processes.same_site_distance


@dataclass(frozen=True, eq=False)
class Truth:
    """The simulated field in several windows. Each array has a row for each window.

    `at_sites` and `on_grid` are in the truth's units. `channel_variables` has the variable that
    each sensor's channel compares with its cut: the board's score if the field has site effects,
    and otherwise the field itself.
    """

    at_sites: Array  # (windows, sensors)
    on_grid: Array  # (windows, cells)
    channel_variables: Array  # (windows, sensors)


class SimulatedFields:
    """Draws a deployment's field at its sites and on its grid, and scores maps against the draws.

    `grid` is the deployment's, coarsened if it is large, and `cells`, (m, 2), are its points.
    `scored_cells` is the mask of the cells that count in a map's scores.

    `_draws` yields one vector of Gaussian values for each window: the field at the sites, then at
    the cells, and then, only if the field has site effects, each board's score.
    """

    def __init__(
        self, deployment: Deployment, channels: Channels, rng: np.random.Generator
    ) -> None:
        """`channels` has one channel for each of the deployment's sensors."""
        self.channels = channels
        self.field = deployment.config.field
        self.sites = deployment.sites
        self.grid = coarsen_grid(self.field.grid)
        self.cells = self.grid.points()

        # As in the paper, a map is scored where there is no sensor, unless every cell has one.
        has_no_sensor = is_unmonitored(self.field, self.sites, self.cells)
        self.scored_cells = has_no_sensor if has_no_sensor.any() else np.ones_like(has_no_sensor)

        points = np.r_[self.sites.xy, self.cells]
        if self.field.site_effects:
            # The channels' variables are the boards' scores. They are correlated with the field, so
            # both are drawn together.
            variables = Gaussians.join([self.field.truth_at(points), channels.variables])
            self._draws: Iterator[Array] = draw_gaussians(self.field.processes, variables, rng)
        else:
            self._draws = draw_fields(self.field, points, rng)

    def draw(self, windows: int) -> Truth:
        """Draw the field for this many further windows.

        The result's `channel_variables` are what the sensors' channels compare with their cuts.
        """
        draws = np.array([next(self._draws) for _ in range(windows)])
        sites_end = len(self.sites.ids)
        cells_end = sites_end + len(self.cells)
        at_sites, on_grid, board_scores = np.split(draws, [sites_end, cells_end], axis=1)
        return Truth(
            at_sites=self.field.to_truth(at_sites),  # from the Gaussian scale to the truth's units
            on_grid=self.field.to_truth(on_grid),
            channel_variables=board_scores if self.field.site_effects else at_sites,
        )

    def score(self, states: np.ndarray, truth_on_grid: Array) -> Array:
        """Return the MSE, F1, and false- and true-positive rates of a map's states.

        Both arguments are (cells,). A score is NaN where it is undefined: for example, the
        true-positive rate if no cell is truly in state 1.
        """
        predicted = states[self.scored_cells] > 0
        actual = truth_on_grid[self.scored_cells] >= self.field.threshold
        # An outcome is 0 for a true negative, 1 for a false positive, 2 for a false negative, and 3
        # for a true positive.
        outcomes = np.where(actual, 2, 0) + predicted
        true_neg, false_pos, false_neg, true_pos = np.bincount(outcomes, minlength=4)
        with np.errstate(invalid="ignore"):
            mse = (false_pos + false_neg) / len(actual)
            f1 = 2 * true_pos / (2 * true_pos + false_pos + false_neg)
            fpr = false_pos / (false_pos + true_neg)
            tpr = true_pos / (true_pos + false_neg)
        return np.array([mse, f1, fpr, tpr])


def mean_and_standard_error(values: Array) -> tuple[float | None, float | None]:
    """Return the mean of the values that are not NaN, and its standard error.

    The mean is None if there is no such value. The standard error is None with fewer than two.
    """
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else None
    standard_error = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
    return mean, standard_error
