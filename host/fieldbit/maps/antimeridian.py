"""Cuts regions where RFC 7946 asks for it: at longitude 180."""

from collections.abc import Sequence

import numpy as np
import shapely.affinity

from fieldbit_codegen.model.base import Array


def pieces(rings: Sequence[Array]) -> list[shapely.Polygon]:
    """Of an outline and its holes, in longitude and latitude, with steps of less than 180°."""
    outline, *holes = map(_enclosed, rings)
    region = shapely.difference(outline, shapely.union_all(holes)) if holes else outline
    return [part for part in shapely.get_parts(region) if part.area > 0]


def _enclosed(ring: Array) -> shapely.Geometry:
    lon, lat = np.unwrap(ring[:, 0], period=360), ring[:, 1]
    points = np.c_[lon, lat]
    if abs(lon[-1] - lon[0]) > 180:  # it goes round a pole
        pole = np.copysign(90, lat.mean())
        points = np.r_[points, [(lon[-1], pole), (lon[0], pole)]]
    whole = shapely.make_valid(shapely.Polygon(points))
    turns = range(int((lon.min() + 180) // 360), int((lon.max() + 180) // 360) + 1)
    parts = []
    for shift in (360 * turn for turn in turns):
        part = shapely.intersection(whole, shapely.box(shift - 180, -90, shift + 180, 90))
        parts += list(shapely.get_parts(shapely.affinity.translate(part, -shift)))
    return shapely.union_all([part for part in parts if part.area > 0], grid_size=1e-10)
