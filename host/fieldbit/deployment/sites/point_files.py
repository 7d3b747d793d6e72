"""Reads the points of a table or a GIS file, and checks them against `--crs`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.degrees import MAX_LATITUDE, MAX_LONGITUDE
from fieldbit.deployment.sites.point_tables import read_point_table
from fieldbit.deployment.sites.points import PointRows, is_longitude_header
from fieldbit.tabular import gis, headers
from fieldbit.tabular.chunks import padded
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

_UTM_ZONE = re.compile(r"(\d\d) ?[C-X]")  # a zone's number and its latitude band, like 32N


def read_point_file(
    path: Path, options: ReadOptions, expected_words: Sequence[str] = ()
) -> PointRows:
    """Return the rows and points of a GIS file, or of a table that has coordinate columns.

    `expected_words` are words that a table may hold. They help to guess its encoding.
    """
    if path.is_dir():
        raise UserError(f"{path} is a folder, not a file.")
    if options.crs:
        _check_crs_is_known(options.crs)
    if gis.is_gis(path):
        return _read_gis_file(path, options)
    points = read_point_table(path, options, expected_words)
    if options.crs and not points.in_degrees:
        _check_table_fits_projection(points)
    return points


def _check_crs_is_known(crs: str) -> None:
    """Raise UserError if PROJ does not know the system that `--crs` names."""
    import pyproj

    try:
        pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise UserError(f"--crs {crs} is not known; write it like EPSG:32633.") from None


def _check_table_fits_projection(points: PointRows) -> None:
    """Raise UserError if a table contradicts a projected `--crs`.

    That is so if the x column is in degrees or in km, or if the rows are in several UTM zones.
    """
    table = points.table
    x_name = table.header[points.xy_columns[0]]
    if is_longitude_header(x_name):
        raise UserError(
            f"{table.name} has longitudes and latitudes, and --crs {points.crs} is projected; "
            "leave --crs out, or name others with --x-column and --y-column."
        )
    if "km" in headers.words(x_name):
        raise UserError(f"{table.name}: {x_name!r} is in km; give it in the unit of {points.crs}.")
    zones = _utm_zones(points)
    if len(zones) > 1:
        raise UserError(
            f"{table.name} has places in the UTM zones {' and '.join(map(str, zones))}; "
            "give them all in one system, such as degrees."
        )


def _utm_zones(points: PointRows) -> list[int]:
    """Return the sorted, distinct numbers in the column of UTM zones, or [] if there is none."""
    zone_column = headers.first_matching(points.table.header, ("utm zone", "zone"))
    if zone_column is None:
        return []
    matches = (_UTM_ZONE.fullmatch(row[zone_column]) for row in points.rows)
    return sorted({int(match[1]) for match in matches if match})


def _read_gis_file(path: Path, options: ReadOptions) -> PointRows:
    """Return a GIS file's points, each with a row of its attributes.

    `--crs` overrides the file's own system, since GeoJSON in metres claims to be in degrees.
    Raise UserError if the size of the coordinates casts doubt on the system.
    """
    layer = gis.read_points(path, options.sheet, options.encoding)
    table = layer.table
    attributes = table.first_chunk  # a GIS file's table has all its rows in one chunk
    rows = [padded(attributes.row(i), len(table.header)) for i in range(len(attributes))]
    row_labels = [f"{table.name}, feature {number}" for number in attributes.lines]
    crs = options.crs or layer.crs
    points = PointRows(table, rows, row_labels, options, gis_xy=layer.xy, crs=crs)

    could_be_degrees = (np.abs(layer.xy) <= (MAX_LONGITUDE, MAX_LATITUDE)).all()
    if points.in_degrees and not could_be_degrees:
        raise UserError(
            f"{table.name}: its coordinates cannot be degrees; swap x and y, or name their system, "
            "like --crs EPSG:32633"
        )
    if could_be_degrees and not crs:
        raise UserError(
            f"{table.name} names no coordinate system; for degrees, give --crs EPSG:4326"
        )
    option_overrides_file = options.crs and layer.crs
    if could_be_degrees and option_overrides_file and not points.in_degrees:
        raise UserError(f"{table.name} is in degrees, and says so itself; leave --crs out.")
    return points
