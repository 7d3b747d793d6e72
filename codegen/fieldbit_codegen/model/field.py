"""The Gaussian random field g, whose excursion set above a threshold is to be mapped.

This is the paper's (BSF1) and (BSF2), equations (1) and (2).
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Discriminator, Field, Tag, model_validator

from fieldbit_codegen.model.base import Array, Frozen, Integer, NonNegative, Number
from fieldbit_codegen.model.coregionalization import (
    LOADINGS_SHAPE,
    NUGGET,
    REGIONAL,
    SPATIAL,
    STATIC_SPATIAL,
    Gaussians,
    Processes,
)
from fieldbit_codegen.model.history import TRUTH, History
from fieldbit_codegen.model.kernels import Kernel
from fieldbit_codegen.model.means import MeanFile, Plane, Surface
from fieldbit_codegen.model.posterior import pilot_posterior_of
from fieldbit_codegen.model.site_effects import (
    SiteEffect,
    SiteEffects,
    last_cholesky_row,
    posterior_of,
)

WGS84_RADIUS_KM = 6378.137
WGS84_ECCENTRICITY_SQUARED = 6.69437999014e-3


def _kind_of_mean(mean: Any) -> str:
    """Return the tag that tells pydantic which kind of mean to validate this value as.

    The value is a finished object, or raw data from a file. For example, 2.5 gives "<number>",
    {"x": 0.1} gives "<Plane>", and {"file": "hills.csv"} gives "<MeanFile>".
    """
    if isinstance(mean, Plane | MeanFile | Surface):
        return f"<{type(mean).__name__}>"
    if not isinstance(mean, dict):
        return "<function>" if callable(mean) else "<number>"
    if "gridded" in mean:  # only a Surface has this key
        return "<Surface>"
    has_file_keys = bool(mean.keys() & MeanFile.model_fields)
    return "<MeanFile>" if has_file_keys else "<Plane>"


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
    nx: Integer = Field(ge=2)
    ny: Integer = Field(ge=2)

    @model_validator(mode="after")
    def _check_ascending(self) -> Self:
        """Raise ValueError unless both axes go from low to high."""
        for name, (low, high) in (("x", self.x), ("y", self.y)):
            if low >= high:
                raise ValueError(f"{name} = [{low:g}, {high:g}] must go from low to high")
        return self

    def axes(self) -> tuple[Array, Array]:
        """Return the cell centres' x values and y values."""
        return np.linspace(*self.x, self.nx), np.linspace(*self.y, self.ny)

    def points(self) -> Array:
        """Return all cell centres, (ny · nx, 2). x varies fastest, so values reshape to a map."""
        return np.stack(np.meshgrid(*self.axes()), axis=-1).reshape(-1, 2)


class FieldModel(Frozen):
    """A Gaussian random field: g = mean + spatial part + regional effect + nugget.

    `kernel` is the covariance of the spatial part. `shared_std` is the standard deviation of the
    regional effect, which all points share. `local_std` is that of the nugget, which each site has
    alone. All three are drawn anew in each window.

    The state is 1 where the field is at least `threshold` (the paper's c). With "lonlat"
    coordinates, points are (longitude, latitude) in degrees and the kernel's length is in km.

    With `site_effects`, each point also has a static site effect, and the field is Gaussian only on
    another scale: the truth's normal score times `site_effects.spread`. `site_effects.transform` is
    that normal-score transform. `mean` and `threshold` are always in the truth's units.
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
        """Return the variance of the anomaly, which is the sill without the site effects."""
        return self.kernel.std**2 + self.shared_std**2 + self.local_std**2

    @property
    def history(self) -> History | None:
        """Return the pilot's history. Only a model that has one remembers visits."""
        return self.site_effects.history if self.site_effects else None

    @property
    def regional_std(self) -> float:
        """Return the standard deviation of all that points share, with the doubt in their mean."""
        if not (self.site_effects and self.history):
            return self.shared_std
        doubt = pilot_posterior_of(self).shared_error(TRUTH)[0, 0]
        return float(np.sqrt(self.shared_std**2 + self.site_effects.spread**2 * doubt))

    @property
    def processes(self) -> Processes:
        """Return the independent processes of the field's coregionalization model."""
        static_kernel = self.site_effects.kernel if self.site_effects else self.kernel
        return Processes(self.kernel, static_kernel)

    @property
    def gaussian_threshold(self) -> float:
        """Return `threshold` on the scale where the field is Gaussian."""
        effects = self.site_effects
        if not effects:
            return self.threshold
        # If many truths tie at the threshold, take their lowest score, so that all are in state 1.
        return effects.spread * float(effects.transform.score_reaching(self.threshold))

    def to_gaussian(self, truths: Array) -> Array:
        """Convert values from the truth's units to the scale where the field is Gaussian."""
        effects = self.site_effects
        if not effects:
            return truths
        return effects.spread * effects.transform.to_score(truths)

    def to_truth(self, values: Array) -> Array:
        """Convert values from the scale where the field is Gaussian to the truth's units."""
        effects = self.site_effects
        if not effects:
            return values
        return effects.transform.to_value(values / effects.spread)

    def mean_at(self, points: ArrayLike) -> Array:
        """Return the mean, in the truth's units, at points of shape (..., 2).

        Raise ValueError if the mean is a file that was not loaded, or a function whose result is
        not one finite number for each point.
        """
        xy = np.asarray(points, dtype=float)
        if isinstance(self.mean, MeanFile):
            raise ValueError("a mean from a file is for deployments; here, give a function")
        if not callable(self.mean):
            return np.full(xy.shape[:-1], self.mean, dtype=float)
        rows = xy.reshape(-1, 2)
        values = np.asarray(self.mean(rows) if len(rows) else [], dtype=float)
        if values.shape != (len(rows),) or not np.isfinite(values).all():
            raise ValueError(
                "the mean must give one finite number for each row of its (n, 2) points"
            )
        return values.reshape(xy.shape[:-1])

    def truth_at(self, points: Array) -> Gaussians:
        """Return the field at (n, 2) points, as Gaussian variables on the field's Gaussian scale.

        A variable's loadings have shape (5 parts, 2 processes). The first three parts make the
        anomaly: REGIONAL, SPATIAL and NUGGET. The last two make the site effect: STATIC_SPATIAL and
        STATIC_NUGGET. The truth depends only on process 0 of each part, so its loadings on process
        1 are zero. That process exists for the boards' scores, whose error it carries.
        """
        positions = self.embed(points)
        mean = self.to_gaussian(self.mean_at(points))
        anomaly_loadings = np.zeros(LOADINGS_SHAPE)
        anomaly_loadings[REGIONAL, 0] = self.regional_std
        anomaly_loadings[SPATIAL, 0] = self.kernel.std
        anomaly_loadings[NUGGET, 0] = self.local_std
        loadings = np.broadcast_to(anomaly_loadings, (len(points), *LOADINGS_SHAPE))
        if not self.site_effects:
            return Gaussians(positions, mean, loadings)
        kriged = self._site_effect_at(points, profile=None)
        spread = self.site_effects.spread
        # The kriged site effect adds its estimate to the mean, and its kriging error fills the two
        # static parts. Both are in normal scores, which `spread` converts to the Gaussian scale.
        loadings = np.concatenate([loadings[:, :STATIC_SPATIAL], spread * kriged.loadings], axis=1)
        return Gaussians(positions, mean + spread * kriged.mean, loadings)

    def score_at(self, points: Array, profile: str) -> Gaussians:
        """Return the scores of a profile's boards at (n, 2) points, as Gaussian variables.

        The field must have site effects, from a pilot that included this profile.
        """
        assert self.site_effects
        score_model = self.site_effects.score_model(profile)
        positions = self.embed(points)
        kriged = self._site_effect_at(points, profile)
        loadings = np.tile(score_model.loadings, (len(points), 1, 1))
        if self.history:
            # Add the doubt in the means of the truth and the score to their regional effects.
            truth_loadings = self.shared_std / self.site_effects.spread, 0
            regional = np.array([truth_loadings, score_model.loadings[REGIONAL]])
            doubt = pilot_posterior_of(self).shared_error(self.site_effects.kind_of(profile))
            loadings[:, REGIONAL] = last_cholesky_row((regional @ regional.T + doubt)[None])
        # `loadings` is (points, 5 parts, 2 processes). The last two parts, from STATIC_SPATIAL on,
        # describe the site effect. After kriging, only its kriging error is still random.
        loadings[:, STATIC_SPATIAL:] = kriged.loadings
        # The score's trend is linear in the field's mean. `slope` is the coefficient of that
        # regression, with the field's mean taken as a normal score.
        trend = score_model.slope * self.site_effects.transform.to_score(self.mean_at(points))
        return Gaussians(positions, trend + kriged.mean, loadings)

    def _site_effect_at(self, points: Array, profile: str | None) -> SiteEffect:
        """Return the kriged site effect of a profile's score, or of the truth if that is None."""
        effects = self.site_effects
        assert effects
        if not self.history:
            return posterior_of(effects).at(self.embed(points), profile)
        kind = TRUTH if profile is None else effects.kind_of(profile)
        return pilot_posterior_of(self).site_effect(points, kind)

    def embed(self, points: ArrayLike) -> Array:
        """Return points, (..., 2), as positions between which distance is Euclidean.

        Planar points are unchanged. Longitude and latitude become earth-centred (ECEF) coordinates
        in km, (..., 3), so distances are chords. Chords keep every kernel positive definite, which
        great circles do not, and have no seam at the antimeridian.
        """
        xy = np.asarray(points, dtype=float)
        if self.coordinates == "planar":
            return xy
        lon, lat = np.radians(xy[..., 0]), np.radians(xy[..., 1])
        # The ellipsoid's radius of curvature in the prime vertical.
        radius = WGS84_RADIUS_KM / np.sqrt(1 - WGS84_ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        from_axis = radius * np.cos(lat)
        z = radius * (1 - WGS84_ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.stack([from_axis * np.cos(lon), from_axis * np.sin(lon), z], axis=-1)

    def covariance(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Return the matrix of Cov[g(a[i]), g(b[j])], for (n, 2) and (m, 2) points."""
        at_a = self.truth_at(np.asarray(a, dtype=float))
        at_b = self.truth_at(np.asarray(b, dtype=float))
        return self.processes.covariance(at_a, at_b)
