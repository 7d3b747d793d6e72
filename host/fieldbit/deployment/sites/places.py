"""Reads the named places that `--at` is to map."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.point_tables import with_other_advice
from fieldbit.deployment.sites.read import read_ids
from fieldbit.deployment.sites.table import (
    SENSORS_FILE,
    Sites,
    check_not_swapped,
    far_from,
    some_names,
)
from fieldbit.tabular import headers
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.sources import UnusableFile
from fieldbit_codegen.common.errors import Notice
from fieldbit_codegen.config.field import FieldLayout
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.model.covariates import SAME_PLACE_DISTANCE

_NAME_HEADERS = ("place", *headers.SENSOR_COLUMN_NAMES)
_NOTABLE_MOVE = 0.01  # as a share of the grid's width or height


def read_places(path: Path, layout: FieldLayout, sensors: Sites) -> Sites:
    """Return a site list's places, in the file's order and the deployment's coordinates.

    A place that has a sensor's id, or a sensor's coordinates, is put exactly at that sensor's site.
    Warn of places that are far from the grid.
    """
    try:
        points = read_point_file(path, ReadOptions())
    except UnusableFile as error:
        raise with_other_advice(error, "give the coordinates those names") from None
    header = points.table.header
    name_column = headers.first_matching(header, _NAME_HEADERS)
    if name_column is None:
        raise points.table.missing_error("no column with the places' names", "name one `place`")
    names = read_ids(replace(points, options=ReadOptions(station_column=header[name_column])))
    assert names is not None
    listed_xy = points.xy(layout.coordinates, layout.crs)
    places = Sites(names, _snapped_to_sites(names, listed_xy, sensors), ("",) * len(names))

    grid = layout.grid
    centre, size = np.mean([grid.x, grid.y], axis=1), np.ptp([grid.x, grid.y], axis=1)
    if layout.coordinates == "lonlat":
        check_not_swapped(places, path, centre, size / 2)
    has_moved = (np.abs(places.xy - listed_xy) > _NOTABLE_MOVE * size).any(axis=1)
    if has_moved.any():
        message = (
            f"{path}: a place with a sensor's id is mapped at the site in {SENSORS_FILE}, though "
            f"this file puts it elsewhere: {some_names(names, has_moved)}. If it is another "
            "place, rename it."
        )
        warnings.warn(message, Notice, stacklevel=1)
    is_far = far_from(places, centre, size / 2)
    if is_far.any():
        message = (
            f"{path}: far from field.grid, so the boards say little there: "
            f"{some_names(names, is_far)}. Check that the file is in the deployment's coordinates."
        )
        warnings.warn(message, Notice, stacklevel=1)
    return places


def _snapped_to_sites(names: tuple[str, ...], xy: Array, sensors: Sites) -> Array:
    """Return the (n, 2) points, with a sensor's own site for each that has its id or lies at it.

    What the model knows of a site alone holds only exactly there, so rounding must not move it.
    """
    distance, nearest = scipy.spatial.KDTree(sensors.xy).query(xy)
    snapped = np.where((distance <= SAME_PLACE_DISTANCE)[:, None], sensors.xy[nearest], xy)
    for row, name in enumerate(names):
        if name in sensors.index:
            snapped[row] = sensors.xy[sensors.index[name]]
    return snapped
