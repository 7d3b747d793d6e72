"""Reads lists of sites: `sensors.csv`, a user's own list, or candidates for `place`."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.points import Places, read_places
from fieldbit.deployment.sites.table import SENSORS_FILE, Sites, refuse_swapped
from fieldbit.deployment.state.lorawan_keys import hexadecimal
from fieldbit.tabular import headers
from fieldbit.tabular.csv_writer import unguard
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import Notice, UserError

MAX_ID = 128


def coordinates_of(path: Path) -> str:
    """ "lonlat" or "planar", going by the headers."""
    return read_places(path, ReadOptions()).system()[0]


def read_own_sites(path: Path, options: ReadOptions) -> tuple[Sites, str, str | None]:
    """A user's list that has no deployment yet, with the coordinates and `crs` that suit it."""
    places = read_places(path, options)
    coordinates, crs = places.system()
    sites = _sites(places, coordinates, crs, None, need_ids=True)
    if coordinates == "lonlat":
        # With no grid to go by, the area is where most of the sites are.
        centre = np.median(sites.xy, axis=0)
        spread = np.median(np.abs(sites.xy - centre), axis=0)
        refuse_swapped(sites, path, centre, 4 * spread + 0.01)
    return sites, coordinates, crs


def read_sites(path: Path, coordinates: str, profiles: Sequence[str] | None = None) -> Sites:
    """Their profiles must be among `profiles`, if given."""
    places = read_places(path, ReadOptions(), profiles or ())
    return _sites(places, coordinates, None, profiles, need_ids=True)


def read_candidates(path: Path, coordinates: str, crs: str | None, options: ReadOptions) -> Sites:
    return _sites(read_places(path, options), coordinates, crs, None, need_ids=False)


def _sites(
    places: Places,
    coordinates: str,
    crs: str | None,
    profiles: Sequence[str] | None,
    need_ids: bool,
) -> Sites:
    table, rows, options = places.table, places.rows, places.options
    column = headers.first_of(table.header, headers.STATION)
    if options.station_column:
        column = table.named(options.station_column, "--station-column")
    if column is None and need_ids:
        free = [c for c in range(len(table.header)) if c not in places.columns]
        unique = [c for c in free if len({row[c] for row in rows} - {""}) == len(rows)]
        advice = "name one `id`"
        if unique and table.file.path.name != SENSORS_FILE:
            advice += f", or choose one, like --station-column {table.number(unique[0])} here"
        raise table.lacks("no column that surely holds the sensors' ids", advice)
    ids = [unicodedata.normalize("NFC", unguard(row[column])) for row in rows if column is not None]
    _check_ids(ids, places.labels, table, guessed=not options.encoding)
    xy, column = places.xy(coordinates, crs), headers.first_of(table.header, ["profile"])
    named = ["" if column is None else row[column] for row in rows]
    if profiles is not None:
        named = [
            _profile(n, profiles, label) for n, label in zip(named, places.labels, strict=True)
        ]
    return Sites(tuple(ids or [""] * len(rows)), xy, tuple(named), _dev_euis(places, ids))


def _dev_euis(places: Places, ids: list[str]) -> dict[str, str]:
    """A bad one is only warned of, since a list without LoRaWAN may have any such column."""
    column, owners = headers.first_of(places.table.header, ["dev eui"]), dict[str, list[str]]()
    for sensor, row, label in zip(ids, places.rows, places.labels, strict=False):
        if column is None or not row[column]:
            continue
        if eui := hexadecimal(row[column], 16):
            owners.setdefault(eui, []).append(sensor)
        if not eui or len(owners[eui]) > 1:
            why = "is another sensor's too" if eui else "is not 16 hexadecimal digits"
            warnings.warn(f"{label}: the DevEUI {row[column]!r} {why}, and is ignored.", Notice, 1)
    return {eui: sensors[0] for eui, sensors in owners.items() if len(sensors) == 1}


def _check_ids(ids: list[str], places: list[str], table: Table, guessed: bool) -> None:
    first: dict[str, str] = {}
    for sensor, place in zip(ids, places, strict=False):
        if not 0 < len(sensor) <= MAX_ID or re.search(r"[\0-\x1f\x7f]", sensor):
            raise UserError(f"{place}: an id needs 1 to {MAX_ID} characters on one line.")
        if first.setdefault(sensor, place) != place:
            earlier = first[sensor].rpartition(", ")[2]
            raise UserError(f"{place}: duplicate id {sensor!r}, as on {earlier}; rename one.")
    foreign = next((sensor for sensor in ids if not sensor.isascii()), None)
    if foreign and guessed and not table.encoding.startswith("utf"):
        message = (
            f"{table.name} was read as {table.encoding}, which gives the id {foreign!r}; if that "
            "is wrong, save the file as UTF-8."
        )
        warnings.warn(message, Notice, 1)


def _profile(name: str, profiles: Sequence[str], place: str) -> str:
    if not name and len(profiles) == 1:
        return profiles[0]
    for profile in profiles:
        if profile.casefold() == name.casefold():
            return profile
    problem = f"unknown profile {name!r}" if name else "no profile is given"
    raise UserError(
        f"{place}: {problem}; use one of {', '.join(profiles)}, or add it to deployment.toml."
    )
