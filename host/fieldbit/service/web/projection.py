"""How the page lays the deployment's coordinates on the screen."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.field import Grid

_RADIUS, _LAST_LATITUDE = 6378137, 85  # of the web's Mercator projection
_DEGREE = 6
_TOLERANCE = 2e-5  # of the map's size: a pixel, at fifty times the first zoom


@lru_cache(maxsize=2)
def frame_of(coordinates: str, crs: str | None, grid: Grid) -> dict[str, Any]:
    """The kinds "lonlat" and "projected" go on the web's Mercator map, and "plain" as it is.

    So that the page needs no library of projections, it gets polynomials for each way. Where none
    fits, as around a pole, the map is plain.
    """
    if coordinates == "lonlat":
        return {"kind": "lonlat" if max(map(abs, grid.y)) <= _LAST_LATITUDE else "plain"}
    if crs is None:
        return {"kind": "plain"}
    from pyproj import Transformer

    # Beyond the grid too, for the outer cells and for sensors nearby.
    size, steps = max(np.ptp(grid.x), np.ptp(grid.y)), np.linspace(-0.7, 0.7, 25)
    own = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2) * size
    own += np.mean([grid.x, grid.y], axis=1)
    lon, lat = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform(*own.T)
    if not (np.abs(lat) <= _LAST_LATITUDE).all():
        return {"kind": "plain"}
    middle = lon[len(lon) // 2]
    lon = (lon - middle + 180) % 360 - 180 + middle
    view = _RADIUS * np.c_[np.radians(lon), np.arcsinh(np.tan(np.radians(lat)))]
    forward, back = _polynomial(own, view), _polynomial(view, own)
    return (
        {"kind": "projected", "forward": forward, "back": back}
        if forward and back
        else {"kind": "plain"}
    )


def _polynomial(source: Array, target: Array) -> dict[str, Any] | None:
    centre, scale = source.mean(axis=0), np.ptp(source, axis=0).max() / 2
    u, v = ((source - centre) / scale).T
    powers = polyvander2d(u, v, [_DEGREE, _DEGREE])
    terms = np.linalg.lstsq(powers, target)[0]
    if np.abs(powers @ terms - target).max() > _TOLERANCE * np.ptp(target, axis=0).max():
        return None
    return {"centre": centre.tolist(), "scale": scale, "degree": _DEGREE, "terms": terms.tolist()}
