"""Reads the points of a table or a GIS file, and checks them against `--crs`.

`points` is a PointRows: a table with its `rows`, each of which describes one point. A projected
system is a planar one, in a unit such as metres.
"""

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
    if options.crs and not points.is_in_degrees:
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

    `--crs` overrides the file's own system, since a GeoJSON file may claim degrees but hold metres.
    Raise UserError if the coordinates are too large for a system in degrees. Also raise it if they
    look like degrees, but no system is named, or `--crs` replaces the file's with a planar one.
    """
    gis_points = gis.read_points(path, options.sheet, options.encoding)
    table = gis_points.table
    attributes = table.first_chunk  # a GIS file's table has all its rows in one chunk
    rows = [padded(attributes.row(i), len(table.header)) for i in range(len(attributes))]
    row_labels = [f"{table.name}, feature {number}" for number in attributes.lines]
    crs = options.crs or gis_points.crs
    points = PointRows(table, rows, row_labels, options, gis_xy=gis_points.xy, crs=crs)

    could_be_degrees = (np.abs(gis_points.xy) <= (MAX_LONGITUDE, MAX_LATITUDE)).all()
    if points.is_in_degrees and not could_be_degrees:
        raise UserError(
            f"{table.name}: its coordinates cannot be degrees; swap x and y, or name their system, "
            "like --crs EPSG:32633"
        )
    if could_be_degrees and not crs:
        raise UserError(
            f"{table.name} names no coordinate system; for degrees, give --crs EPSG:4326"
        )
    is_file_crs_overridden = options.crs and gis_points.crs
    if could_be_degrees and is_file_crs_overridden and not points.is_in_degrees:
        raise UserError(f"{table.name} is in degrees, and says so itself; leave --crs out.")
    return points
