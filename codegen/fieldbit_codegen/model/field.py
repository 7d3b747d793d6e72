"""The latent spatial field g, whose excursions above a threshold are the state to be mapped."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from fieldbit_codegen.model.base import Array, Frozen, NonNegative, Number, Whole
from fieldbit_codegen.model.coregionalization import (
    LOADINGS_SHAPE,
    STATIC_SPATIAL,
    Gaussians,
    Processes,
)
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.means import MeanFile, Plane, Surface
from fieldbit_codegen.model.site_effects import SiteEffects, posterior_of

WGS84_RADIUS_KM = 6378.137
WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


def _kind_of_mean(mean: Any) -> str:
    if isinstance(mean, Plane | MeanFile | Surface):
        return f"<{type(mean).__name__}>"
    if not isinstance(mean, dict):
        return "<function>" if callable(mean) else "<number>"
    if "gridded" in mean:
        return "<Surface>"
    return "<MeanFile>" if mean.keys() & MeanFile.model_fields else "<Plane>"


Mean = Annotated[
    Annotated[Number, Tag("<number>")]
    | Annotated[Plane, Tag("<Plane>")]
    | Annotated[MeanFile, Tag("<MeanFile>")]
    | Annotated[Surface, Tag("<Surface>")]
    | Annotated[Callable[[Array], ArrayLike], Tag("<function>")],
    Discriminator(_kind_of_mean),
]


class Grid(Frozen):
    """The cells of the map. `x` and `y` are the first and last cell centres."""

    x: tuple[Number, Number]
    y: tuple[Number, Number]
    nx: Whole = Field(ge=2)
    ny: Whole = Field(ge=2)

    @model_validator(mode="after")
    def _ascending(self) -> Self:
        for name, (low, high) in (("x", self.x), ("y", self.y)):
            if low >= high:
                raise ValueError(f"{name} = [{low:g}, {high:g}] must go from low to high")
        return self

    def axes(self) -> tuple[Array, Array]:
        return np.linspace(*self.x, self.nx), np.linspace(*self.y, self.ny)

    def points(self) -> Array:
        """All cells as (ny · nx, 2), x varying fastest, so values reshape to (ny, nx)."""
        return np.stack(np.meshgrid(*self.axes()), axis=-1).reshape(-1, 2)


class FieldModel(Frozen):
    """A Gaussian field: mean + a part from `kernel` + a shift shared by all + a part per site.

    The state is 1 where the field is at least `threshold` (the paper's c). With "lonlat"
    coordinates, points are (longitude, latitude) in degrees and the kernel's length is in km.

    With a `survey`, it is the truth's normal scores that are Gaussian, and each place also has a
    lasting departure from the mean. `mean` and `threshold` are always in the truth's units.
    """

    kernel: Kernel
    mean: Mean = 0.0
    threshold: Number = 0.0
    shared_std: NonNegative = 0.0
    local_std: NonNegative = 0.0
    coordinates: Literal["planar", "lonlat"] = "planar"
    site_effects: SiteEffects | None = Field(None, alias="survey", repr=False)

    @property
    def variance(self) -> float:
        """Of what changes from window to window."""
        return self.kernel.std**2 + self.shared_std**2 + self.local_std**2

    @property
    def processes(self) -> Processes:
        return Processes(
            self.kernel, self.site_effects.kernel if self.site_effects else self.kernel
        )

    @property
    def gaussian_threshold(self) -> float:
        if not self.site_effects:
            return self.threshold
        return self.site_effects.spread * float(
            self.site_effects.scale.score_reaching(self.threshold)
        )

    def to_gaussian(self, truths: Array) -> Array:
        return (
            self.site_effects.spread * self.site_effects.scale.to_score(truths)
            if self.site_effects
            else truths
        )

    def to_truth(self, values: Array) -> Array:
        return (
            self.site_effects.scale.to_value(values / self.site_effects.spread)
            if self.site_effects
            else values
        )

    def mean_at(self, points: ArrayLike) -> Array:
        xy = np.asarray(points, dtype=float)
        if isinstance(self.mean, MeanFile):
            raise ValueError("a mean from a file is for deployments; here, give a function")
        if not callable(self.mean):
            return np.full(xy.shape[:-1], self.mean, dtype=float)
        flat = xy.reshape(-1, 2)
        values = np.asarray(self.mean(flat) if len(flat) else [], dtype=float)
        if values.shape != (len(flat),) or not np.isfinite(values).all():
            raise ValueError(
                "the mean must give one finite number for each row of its (n, 2) points"
            )
        return values.reshape(xy.shape[:-1])

    def truth_at(self, points: Array) -> Gaussians:
        """The field at (n, 2) points, on the scale where it is Gaussian."""
        positions, mean = self.embed(points), self.to_gaussian(self.mean_at(points))
        afresh = np.zeros(LOADINGS_SHAPE)
        afresh[:STATIC_SPATIAL, 0] = self.shared_std, self.kernel.std, self.local_std
        loadings = np.broadcast_to(afresh, (len(points), *LOADINGS_SHAPE))
        if not self.site_effects:
            return Gaussians(positions, mean, loadings)
        lasting, spread = posterior_of(self.site_effects).at(positions), self.site_effects.spread
        loadings = np.concatenate([loadings[:, :STATIC_SPATIAL], spread * lasting.loadings], 1)
        return Gaussians(positions, mean + spread * lasting.mean, loadings)

    def score_at(self, points: Array, profile: str) -> Gaussians:
        """The normal score of a surveyed profile's statistic, for boards at (n, 2) points."""
        assert self.site_effects
        score, positions = self.site_effects.score_of(profile), self.embed(points)
        lasting = posterior_of(self.site_effects).at(positions, profile)
        loadings = np.tile(score.loadings, (len(points), 1, 1))
        loadings[:, STATIC_SPATIAL:] = lasting.loadings
        trend = score.slope * self.site_effects.scale.to_score(self.mean_at(points))
        return Gaussians(positions, trend + lasting.mean, loadings)

    def embed(self, points: ArrayLike) -> Array:
        """Positions between which distance is Euclidean.

        Longitude and latitude become earth-centred km. Chords keep every kernel positive
        definite, which great circles do not, and have no seam at the antimeridian.
        """
        xy = np.asarray(points, dtype=float)
        if self.coordinates == "planar":
            return xy
        lon, lat = np.radians(xy[..., 0]), np.radians(xy[..., 1])
        radius = WGS84_RADIUS_KM / np.sqrt(1 - WGS84_ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        ring = radius * np.cos(lat)
        height = radius * (1 - WGS84_ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)

    def covariance(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Cov[g(a_i), g(b_j)] for (n, 2) and (m, 2) points."""
        first, second = (self.truth_at(np.asarray(points, dtype=float)) for points in (a, b))
        return self.processes.covariance(first, second)
