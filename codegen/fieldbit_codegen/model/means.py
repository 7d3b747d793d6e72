"""What a field's mean may be, beside a number and a function."""

import base64
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from fieldbit_codegen.model.base import Array, Frozen, Number


class Plane(Frozen):
    """A mean of intercept + x·X + y·Y, in the deployment's own coordinates."""

    intercept: Number = 0.0
    x: Number = 0.0
    y: Number = 0.0

    def __call__(self, xy: Array) -> Array:
        return self.intercept + self.x * xy[:, 0] + self.y * xy[:, 1]


class MeanFile(Frozen):
    """How `deployment.toml` names a CSV or GeoTIFF. Loading the deployment makes it a Surface."""

    file: str
    column: str | None = None


class Surface(Frozen):
    """Values at points: linear between them, and the nearest one's beyond.

    On a grid, `xs` and `ys` are its ascending axes, and `values` its rows. `crs` names the
    deployment's system and then the surface's, where they differ. Arrays are packed as text, so
    that a model stays one value that can be compared and stored.
    """

    xs: str
    ys: str
    values: str
    gridded: bool
    crs: tuple[str, str] | None = None

    @classmethod
    def of(
        cls, xs: Array, ys: Array, values: Array, crs: tuple[str, str] | None = None
    ) -> "Surface":
        """A grid if `values` has two dimensions."""
        gridded = values.ndim == 2
        return cls(xs=_pack(xs), ys=_pack(ys), values=_pack(values), gridded=gridded, crs=crs)

    def __call__(self, xy: Array) -> Array:
        return _interpolator(self)(self._own(xy))

    def reaches(self, xy: Array) -> bool:
        """Whether its bounds meet those of the points."""
        own, axes = self._own(xy), (_unpack(self.xs), _unpack(self.ys))
        low, high = [axis.min() for axis in axes], [axis.max() for axis in axes]
        return bool(((own.max(axis=0) >= low) & (own.min(axis=0) <= high)).all())

    def _own(self, xy: Array) -> Array:
        if not self.crs:
            return xy
        from pyproj import Transformer

        transformer = Transformer.from_crs(*self.crs, always_xy=True)
        return np.c_[transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist())]


def _pack(values: Array) -> str:
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpack(text: str) -> Array:
    return np.frombuffer(base64.b64decode(text), "<f8").copy()


@lru_cache(maxsize=4)
def _interpolator(surface: Surface) -> Callable[[Array], Array]:
    from scipy import interpolate, spatial

    xs, ys, values = _unpack(surface.xs), _unpack(surface.ys), _unpack(surface.values)
    if surface.gridded:
        on_grid = interpolate.RegularGridInterpolator((xs, ys), values.reshape(len(ys), -1).T)
        return lambda xy: on_grid(xy.clip((xs[0], ys[0]), (xs[-1], ys[-1])))
    points = np.c_[xs, ys]
    nearest = interpolate.NearestNDInterpolator(points, values)
    try:
        linear = interpolate.LinearNDInterpolator(points, values)
    except spatial.QhullError:  # they lie on a line, or are fewer than three
        return nearest

    def between(xy: Array) -> Array:
        inside = linear(xy)
        return np.where(np.isnan(inside), nearest(xy), inside)

    return between
