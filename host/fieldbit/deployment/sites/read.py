"""Reads lists of sites: `sensors.csv`, a user's own list, or candidates for `place`.

`points` is a PointRows: a `table` with its `rows`, one for each site. Its `row_labels` say where
each row is, like "sites.csv, line 3". `coordinates` is "lonlat" or "planar".
"""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fieldbit.deployment.sites.point_files import read_point_file
from fieldbit.deployment.sites.points import PointRows
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, check_not_swapped
from fieldbit.deployment.state.lorawan_keys import EUI_DIGITS, normalise_hex
from fieldbit.tabular import headers
from fieldbit.tabular.csv_writer import unescape_formula
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array

MAX_ID_LENGTH = 128  # characters in a sensor's id
_CONTROL_CHARACTER = re.compile(r"[\0-\x1f\x7f]")
_AREA_MEDIAN_DEVIATIONS = 4
_AREA_MARGIN_DEGREES = 0.01


class SiteList(NamedTuple):
    """A user's sites, with the `field.coordinates` and `field.crs` that they are in."""

    sites: Sites
    coordinates: str
    crs: str | None


def detect_coordinates(path: Path) -> str:
    """Return "lonlat" or "planar" for a site list, going by the names of its columns."""
    coordinates, _ = read_point_file(path, ReadOptions()).coordinate_system()
    return coordinates


def read_site_list(path: Path, options: ReadOptions) -> SiteList:
    """Read a user's site list that has no deployment yet, in the coordinates that suit it."""
    return site_list_of(read_point_file(path, options), path)


def site_list_of(points: PointRows, path: Path) -> SiteList:
    """Return the sites in the rows of a user's site list. `path` is only named in errors."""
    coordinates, crs = points.coordinate_system()
    sites = _to_sites(points, coordinates, crs)
    if coordinates == "lonlat":  # a site far from the others may have its x and y swapped
        centre, half_size = _area_of_most_sites(sites)
        check_not_swapped(sites, path, centre, half_size)
    return SiteList(sites, coordinates, crs)


def read_sites(path: Path, coordinates: str, profiles: Sequence[str] | None = None) -> Sites:
    """Read a deployment's sensors. If `profiles` is given, each sensor must have one of them."""
    points = read_point_file(path, ReadOptions(), expected_words=profiles or ())
    return _to_sites(points, coordinates, crs=None, known_profiles=profiles)


def read_candidates(path: Path, coordinates: str, crs: str | None, options: ReadOptions) -> Sites:
    """Read the sites that `place` may choose from. If the file has no ids, each id is ""."""
    return _to_sites(read_point_file(path, options), coordinates, crs, require_ids=False)


def _area_of_most_sites(sites: Sites) -> tuple[Array, Array]:
    """Return the centre and half the size of the rectangle that holds most of the sites.

    Both are (x, y) in degrees. The rectangle stands in for the map's grid, which does not exist
    yet. It is based on medians, so that one stray site cannot move it.
    """
    centre = np.median(sites.xy, axis=0)
    median_deviation = np.median(np.abs(sites.xy - centre), axis=0)
    return centre, _AREA_MEDIAN_DEVIATIONS * median_deviation + _AREA_MARGIN_DEGREES


def _to_sites(
    points: PointRows,
    coordinates: str,
    crs: str | None,
    known_profiles: Sequence[str] | None = None,
    require_ids: bool = True,
) -> Sites:
    """Return a sensor for each row, at its site in the deployment's `coordinates` and `crs`."""
    ids = read_ids(points)
    if ids is None and require_ids:
        raise _missing_ids_error(points)
    xy = points.xy(coordinates, crs)
    profiles = _read_profiles(points, known_profiles)
    if ids is None:
        return Sites(("",) * len(points.rows), xy, profiles)
    return Sites(ids, xy, profiles, _read_dev_euis(points, ids))


def read_ids(points: PointRows) -> tuple[str, ...] | None:
    """Return the sensors' ids, and raise UserError if one is not valid.

    Return None if no column has a usual name for ids, and `--station-column` was not given.
    """
    table, options = points.table, points.options
    id_column = headers.first_matching(table.header, headers.SENSOR_COLUMN_NAMES)
    if options.station_column:
        id_column = table.require_column(options.station_column, "--station-column")
    if id_column is None:
        return None
    # Remove the apostrophe that stops a spreadsheet from running an id like '-A1 as a formula. NFC
    # gives each accented letter one spelling, so that ids which look the same are equal.
    ids = tuple(
        unicodedata.normalize("NFC", unescape_formula(row[id_column])) for row in points.rows
    )
    _check_ids(ids, points.row_labels)
    if not options.encoding:
        _warn_if_ids_may_be_garbled(ids, table)
    return ids


def _missing_ids_error(points: PointRows) -> UserError:
    """Return the error for a list without ids. It suggests a column to use as the ids."""
    table, rows = points.table, points.rows

    def could_be_ids(column: int) -> bool:
        distinct_cells = {row[column] for row in rows} - {""}
        return column not in points.xy_columns and len(distinct_cells) == len(rows)

    candidates = [column for column in range(len(table.header)) if could_be_ids(column)]
    advice = "name one `id`"
    # sensors.csv is read without options, so --station-column would not help there.
    if candidates and table.file.path.name != SENSORS_FILE:
        advice += (
            f", or choose one, like --station-column {table.column_argument(candidates[0])} here"
        )
    return table.missing_error("no column that surely holds the sensors' ids", advice)


def _check_ids(ids: Sequence[str], row_labels: list[str]) -> None:
    """Raise UserError if an id is empty, too long or repeated, or has a control character."""
    first_label_by_id: dict[str, str] = {}
    for sensor, label in zip(ids, row_labels, strict=True):
        if not 0 < len(sensor) <= MAX_ID_LENGTH or _CONTROL_CHARACTER.search(sensor):
            raise UserError(f"{label}: an id needs 1 to {MAX_ID_LENGTH} characters on one line.")
        first_label = first_label_by_id.setdefault(sensor, label)
        if first_label != label:  # an earlier row has the same id
            first_line = first_label.rpartition(", ")[2]  # "line 3" of "sites.csv, line 3"
            raise UserError(f"{label}: duplicate id {sensor!r}, as on {first_line}; rename one.")


def _warn_if_ids_may_be_garbled(ids: Sequence[str], table: Table) -> None:
    """Warn if an id is not all ASCII, and the file's encoding was guessed to be other than UTF.

    Such a guess may be wrong: one byte is "é" in cp1252, but "й" in cp1251.
    """
    non_ascii_id = next((sensor for sensor in ids if not sensor.isascii()), None)
    if non_ascii_id and not table.encoding.startswith("utf"):
        message = (
            f"{table.name} was read as {table.encoding}, which gives the id {non_ascii_id!r}; if "
            "that is wrong, save the file as UTF-8."
        )
        warnings.warn(message, Notice, stacklevel=1)


def _read_profiles(points: PointRows, known_profiles: Sequence[str] | None) -> tuple[str, ...]:
    """Return each row's profile, which must be among `known_profiles` if those are given.

    Without `known_profiles`, the profile is the cell's text, or "" if there is no profile column.
    """
    column = headers.first_matching(points.table.header, ["profile"])
    names = ["" if column is None else row[column] for row in points.rows]
    if known_profiles is None:
        return tuple(names)
    return tuple(
        _match_profile(name, known_profiles, label)
        for name, label in zip(names, points.row_labels, strict=True)
    )


def _match_profile(name: str, known_profiles: Sequence[str], row_label: str) -> str:
    """Return the known profile with this name in any letter case, or raise UserError.

    The name may be empty if there is only one profile.
    """
    if not name and len(known_profiles) == 1:
        return known_profiles[0]
    for profile in known_profiles:
        if profile.casefold() == name.casefold():
            return profile
    problem = f"unknown profile {name!r}" if name else "no profile is given"
    raise UserError(
        f"{row_label}: {problem}; use one of {', '.join(known_profiles)}, or add it to "
        "deployment.toml."
    )


def _read_dev_euis(points: PointRows, ids: Sequence[str]) -> dict[str, str]:
    """Return the sensor's id for each LoRaWAN DevEUI in the list.

    A DevEUI that is malformed, or that several sensors share, is left out with a warning. That is
    not an error, since a list for boards without LoRaWAN may have anything in the DevEUI column.
    """
    column = headers.first_matching(points.table.header, ["dev eui"])
    if column is None:
        return {}
    sensors_by_eui: dict[str, list[str]] = {}
    for sensor, row, label in zip(ids, points.rows, points.row_labels, strict=True):
        text = row[column]
        if not text:
            continue
        eui = normalise_hex(text, EUI_DIGITS)
        if eui is None:
            _warn_dev_eui_ignored(label, text, f"is not {EUI_DIGITS} hexadecimal digits")
            continue
        if eui in sensors_by_eui:
            _warn_dev_eui_ignored(label, text, "is another sensor's too")
        sensors_by_eui.setdefault(eui, []).append(sensor)
    return {eui: sensors[0] for eui, sensors in sensors_by_eui.items() if len(sensors) == 1}


def _warn_dev_eui_ignored(row_label: str, text: str, problem: str) -> None:
    message = f"{row_label}: the DevEUI {text!r} {problem}, and is ignored."
    warnings.warn(message, Notice, stacklevel=1)
