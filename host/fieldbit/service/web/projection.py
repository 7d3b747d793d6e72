"""Tells the page how to project the deployment's coordinates onto the screen."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

# These two belong to the Web Mercator projection.
_EARTH_RADIUS_METRES = 6378137
_MAX_LATITUDE_DEGREES = 85

_POLYNOMIAL_DEGREE = 6
_MAX_RELATIVE_ERROR = 2e-5  # of the map's size, which is about a pixel when zoomed in 50 times
# The polynomials are fitted to a square of points, which reaches this many times the grid's size
# from its centre. That is beyond the grid, to cover the outer cells and sensors nearby.
_SAMPLE_REACH = 0.7
_SAMPLES_PER_SIDE = 25


@lru_cache(maxsize=2)
def describe_projection(coordinates: str, crs: str | None, grid: Grid) -> dict[str, Any]:
    """Return the description from which static/projection.js builds its projection.

    `crs` is the coordinate reference system, if the deployment names one. The description has one
    of three kinds. "plain" is drawn without a projection. "lonlat" and "projected" are drawn on a
    Web Mercator map.

    "projected" comes with two polynomials, which convert points to Web Mercator ("forward") and
    from it ("back"). So the page needs no library of projections. If no polynomial fits, as around
    a pole, the kind is "plain".
    """
    if coordinates == "lonlat":
        fits_mercator = max(map(abs, grid.y)) <= _MAX_LATITUDE_DEGREES
        return {"kind": "lonlat" if fits_mercator else "plain"}
    if crs is None:
        return {"kind": "plain"}
    points = _sample_points(grid)
    mercator_points = _to_web_mercator(points, crs)
    if mercator_points is None:
        return {"kind": "plain"}
    forward = _fit_polynomial(points, mercator_points)
    back = _fit_polynomial(mercator_points, points)
    if forward is None or back is None:
        return {"kind": "plain"}
    return {"kind": "projected", "forward": forward, "back": back}


def _sample_points(grid: Grid) -> Array:
    """Return evenly spaced points, of shape (n, 2), in a square that covers the grid."""
    # `grid.x` and `grid.y` each hold the first and the last cell centre on that axis.
    size = max(np.ptp(grid.x), np.ptp(grid.y))
    centre = np.mean([grid.x, grid.y], axis=1)
    offsets = np.linspace(-_SAMPLE_REACH, _SAMPLE_REACH, _SAMPLES_PER_SIDE)  # in units of `size`
    return np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2) * size + centre


def _to_web_mercator(points: Array, crs: str) -> Array | None:
    """Convert points of shape (n, 2) from `crs` to Web Mercator metres, in the same shape.

    Return None if any point is too near a pole for Web Mercator.
    """
    from pyproj import Transformer

    transformer = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True)  # to lon and lat
    longitudes, latitudes = transformer.transform(*points.T)
    if not (np.abs(latitudes) <= _MAX_LATITUDE_DEGREES).all():
        return None
    # Keep the longitudes within 180° of the middle one, so they do not jump at the antimeridian.
    middle = longitudes[len(longitudes) // 2]
    longitudes = (longitudes - middle + 180) % 360 - 180 + middle
    # Mercator's formulas on the unit sphere.
    x = np.radians(longitudes)
    y = np.arcsinh(np.tan(np.radians(latitudes)))
    return _EARTH_RADIUS_METRES * np.c_[x, y]


def _fit_polynomial(source: Array, target: Array) -> dict[str, Any] | None:
    """Fit a polynomial that takes the source points to the target points, by least squares.

    `source` and `target` have the shape (n, 2). The polynomial's variables are (u, v) = (point -
    centre) / scale. Row i * (degree + 1) + j of `terms` holds the coefficients of u^i v^j for the
    target's x and y. Return None if the fit is not close enough.
    """
    centre = source.mean(axis=0)
    scale = np.ptp(source, axis=0).max() / 2
    u, v = ((source - centre) / scale).T
    powers = polyvander2d(u, v, [_POLYNOMIAL_DEGREE, _POLYNOMIAL_DEGREE])
    terms = np.linalg.lstsq(powers, target)[0]
    largest_error = np.abs(powers @ terms - target).max()
    if largest_error > _MAX_RELATIVE_ERROR * np.ptp(target, axis=0).max():
        return None
    return {
        "centre": centre.tolist(),
        "scale": scale,
        "degree": _POLYNOMIAL_DEGREE,
        "terms": terms.tolist(),
    }
