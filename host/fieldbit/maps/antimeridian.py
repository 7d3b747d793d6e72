"""Cuts polygons at longitude 180, as RFC 7946 asks of GeoJSON."""

from collections.abc import Sequence

import numpy as np
import shapely.affinity

from fieldbit_codegen.model.base import Array

_PRECISION_DEGREES = 1e-10


def split_polygon(rings: Sequence[Array]) -> list[shapely.Polygon]:
    """Return the pieces of a polygon, none of which crosses the antimeridian.

    `rings` holds the exterior and then the holes, each as rows of (longitude, latitude).
    Neighbouring points of a ring must be less than 180° of longitude apart.
    """
    exterior, *holes = map(_region_cut_at_antimeridian, rings)
    region = shapely.difference(exterior, shapely.union_all(holes)) if holes else exterior
    return [piece for piece in shapely.get_parts(region) if piece.area > 0]


def _region_cut_at_antimeridian(ring: Array) -> shapely.Geometry:
    """Return the region inside a ring, with all its longitudes between -180 and 180.

    `ring` is (points, 2), as longitude and latitude, and its last point repeats its first.
    """
    longitudes = np.unwrap(ring[:, 0], period=360)
    latitudes = ring[:, 1]
    points = np.c_[longitudes, latitudes]
    # Unwrapping removes the jumps at ±180°. A ring around a pole then ends 360° from its start, and
    # is closed by way of the pole.
    circles_a_pole = abs(longitudes[-1] - longitudes[0]) > 180
    if circles_a_pole:
        pole = np.copysign(90, latitudes.mean())
        points = np.r_[points, [(longitudes[-1], pole), (longitudes[0], pole)]]
    unwrapped = shapely.make_valid(shapely.Polygon(points))

    # A turn is 360° of longitude: turn 0 is −180 to 180, and turn 1 is 180 to 540. Cut out the
    # region's part in each turn, and move that part to turn 0. So 170 to 190 becomes two pieces,
    # 170 to 180 and −180 to −170.
    first_turn = int((longitudes.min() + 180) // 360)
    last_turn = int((longitudes.max() + 180) // 360)
    pieces = []
    for turn in range(first_turn, last_turn + 1):
        shift = 360 * turn
        part = shapely.intersection(unwrapped, shapely.box(shift - 180, -90, shift + 180, 90))
        pieces += list(shapely.get_parts(shapely.affinity.translate(part, -shift)))
    polygons = [piece for piece in pieces if piece.area > 0]
    return shapely.union_all(polygons, grid_size=_PRECISION_DEGREES)
