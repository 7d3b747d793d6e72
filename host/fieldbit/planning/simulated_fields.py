"""Simulated truths for a deployment, and the scores of a map against them."""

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

SCORES = ("mse", "f1", "fpr", "tpr")
MOST_CELLS = 3600


def coarsened(grid: Grid, most: int = MOST_CELLS) -> Grid:
    """The grid itself, or one over the same area with no more than about `most` cells."""
    shrink = min(1, (most / (grid.nx * grid.ny)) ** 0.5)
    nx, ny = (max(2, int(n * shrink)) for n in (grid.nx, grid.ny))
    return grid.model_copy(update={"nx": nx, "ny": ny})


def without_sensor(field: FieldModel, sites: Sites, points: Array) -> np.ndarray:
    """Which of the points are no sensor's site."""
    distance, _ = KDTree(field.embed(sites.xy)).query(field.embed(points))
    return distance > field.processes.same_site


@dataclass(frozen=True, eq=False)
class Truth:
    """The field in each of several windows, a row each, and the variable behind each bit."""

    at_sites: Array
    on_grid: Array
    behind_bits: Array


class SimulatedFields:
    def __init__(
        self, deployment: Deployment, channels: Channels, rng: np.random.Generator
    ) -> None:
        """`channels` are those of the deployment's sensors."""
        self.channels = channels
        self.field, self.sites = deployment.config.field, deployment.sites
        self.grid = coarsened(self.field.grid)
        self.cells = self.grid.points()
        unmonitored = without_sensor(self.field, self.sites, self.cells)
        # As in the paper, a map is scored where there is no sensor.
        self.scored = unmonitored if unmonitored.any() else ~unmonitored
        points = np.r_[self.sites.xy, self.cells]
        if self.field.site_effects:
            variables = Gaussians.join([self.field.truth_at(points), channels.variables])
            self._draws: Iterator[Array] = draw_gaussians(self.field.processes, variables, rng)
        else:
            self._draws = draw_fields(self.field, points, rng)

    def draw(self, windows: int) -> Truth:
        values, count = np.array([next(self._draws) for _ in range(windows)]), len(self.sites.ids)
        at_sites, on_grid, scores = np.split(values, [count, count + len(self.cells)], axis=1)
        behind_bits = scores if self.field.site_effects else at_sites
        return Truth(self.field.to_truth(at_sites), self.field.to_truth(on_grid), behind_bits)

    def score(self, states: np.ndarray, latent: Array) -> Array:
        """The four SCORES of a map's states. "mse" is the share of cells in the wrong state."""
        said, true = states[self.scored] > 0, latent[self.scored] >= self.field.threshold
        tn, fp, fn, tp = np.bincount(2 * true + said, minlength=4)
        with np.errstate(invalid="ignore"):
            mse, f1 = (fp + fn) / len(true), 2 * tp / (2 * tp + fp + fn)
            return np.array([mse, f1, fp / (fp + tn), tp / (tp + fn)])


def mean_and_error(values: Array) -> tuple[float | None, float | None]:
    """The mean and its standard error, over the runs in which a score is defined."""
    values = values[~np.isnan(values)]
    mean = float(values.mean()) if len(values) else None
    error = float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else None
    return mean, error
