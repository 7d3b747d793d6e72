"""The field's mean, or trend, where it is neither a number nor a Python function."""

import base64
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from fieldbit_codegen.model.base import Array, Frozen, Number

if TYPE_CHECKING:
    from pyproj import Transformer


class Plane(Frozen):
    """A linear trend: intercept + x·X + y·Y at the point (X, Y) in the deployment's coordinates."""

    intercept: Number = 0.0
    x: Number = 0.0
    y: Number = 0.0

    def __call__(self, xy: Array) -> Array:
        """Return the mean at (n, 2) points."""
        return self.intercept + self.x * xy[:, 0] + self.y * xy[:, 1]


class MeanFile(Frozen):
    """A mean in a CSV or GeoTIFF file. Loading the deployment replaces it with a Surface."""

    file: str
    column: str | None = None


class Surface(Frozen):
    """A mean that is known at some points. It is linear between them, and the nearest value beyond.

    If `gridded`, `xs` and `ys` are the grid's ascending axes, and `values` is (len(ys), len(xs)),
    row by row. Otherwise all three have an entry for each point. `crs` is (the deployment's
    coordinate system, the surface's), or None if they are the same. Arrays are packed as text, so
    that a model stays one value that can be compared and stored.
    """

    xs: str
    ys: str
    values: str
    gridded: bool
    crs: tuple[str, str] | None = None

    @classmethod
    def from_arrays(
        cls, xs: Array, ys: Array, values: Array, crs: tuple[str, str] | None = None
    ) -> "Surface":
        """Return a surface from arrays. It is a grid if `values` has two dimensions."""
        gridded = values.ndim == 2
        return cls(xs=_pack(xs), ys=_pack(ys), values=_pack(values), gridded=gridded, crs=crs)

    def arrays(self) -> tuple[Array, Array, Array]:
        """Return `xs`, `ys` and `values` as flat arrays."""
        return _unpack(self.xs), _unpack(self.ys), _unpack(self.values)

    def __call__(self, xy: Array) -> Array:
        """Return the mean at (n, 2) points."""
        return _cached_interpolator(self)(self.to_surface_crs(xy))

    def overlaps(self, xy: Array) -> bool:
        """Return whether the surface's bounding box overlaps that of the (n, 2) points."""
        points = self.to_surface_crs(xy)
        xs, ys = _unpack(self.xs), _unpack(self.ys)
        low, high = [xs.min(), ys.min()], [xs.max(), ys.max()]
        overlaps_by_axis = (points.max(axis=0) >= low) & (points.min(axis=0) <= high)
        return bool(overlaps_by_axis.all())

    def to_surface_crs(self, xy: Array) -> Array:
        """Convert points from the deployment's coordinate system to the surface's."""
        return reproject(xy, self.crs)


def reproject(xy: Array, crs: tuple[str, str] | None) -> Array:
    """Convert (n, 2) points from the first coordinate system to the second. None changes nothing.

    A point that has no place in the second system becomes infinite.
    """
    if not crs:
        return xy
    return np.c_[_transformer(*crs).transform(xy[:, 0].tolist(), xy[:, 1].tolist())]


@lru_cache(maxsize=16)
def _transformer(source_crs: str, target_crs: str) -> "Transformer":
    """Return the transformer between two coordinate systems. It is cached, being slow to make."""
    from pyproj import Transformer

    return Transformer.from_crs(source_crs, target_crs, always_xy=True)


def _pack(values: Array) -> str:
    """Return the values as little-endian doubles in base64."""
    return base64.b64encode(values.astype("<f8").tobytes()).decode()


def _unpack(text: str) -> Array:
    """Return the flat array that `_pack` made this text from."""
    return np.frombuffer(base64.b64decode(text), "<f8").copy()


def interpolator(surface: Surface) -> Callable[[Array], Array]:
    """Return a function that gives the surface's value at (n, 2) points in the surface's CRS.

    The function is linear between the known points, and takes the nearest value beyond them.
    """
    from scipy import interpolate, spatial

    xs, ys, values = surface.arrays()
    if surface.gridded:
        # `xs` and `ys` are the grid's ascending axes, and `values` has a row for each y.
        on_grid = interpolate.RegularGridInterpolator((xs, ys), values.reshape(len(ys), -1).T)
        low_corner, high_corner = (xs[0], ys[0]), (xs[-1], ys[-1])
        return lambda xy: on_grid(xy.clip(low_corner, high_corner))
    points = np.c_[xs, ys]
    nearest = interpolate.NearestNDInterpolator(points, values)
    try:
        linear = interpolate.LinearNDInterpolator(points, values)
    except spatial.QhullError:  # the points lie on a line, or are fewer than three
        return nearest

    def linear_or_nearest(xy: Array) -> Array:
        interpolated = linear(xy)  # NaN outside the convex hull of the known points
        is_outside = np.isnan(interpolated)
        interpolated[is_outside] = nearest(xy[is_outside])
        return interpolated

    return linear_or_nearest


_cached_interpolator = lru_cache(maxsize=4)(interpolator)  # few, since a mean may take 20 MB
