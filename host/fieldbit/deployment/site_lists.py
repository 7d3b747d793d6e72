"""Reads lists of sites: `sensors.csv`, a user's own list, or candidates for `place`."""

import re
import unicodedata
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites import Sites, refuse_swapped
from fieldbit.tabular import headers
from fieldbit.tabular.numbers import Numbers, parse_angle, with_thousands
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.source import Row, Table, clean, open_tables
from fieldbit.tabular.writing import unguard
from fieldbit_codegen.errors import Notice, UserError
from fieldbit_codegen.model.base import Array

MAX_ID = 128
_LONGITUDE, _LATITUDE = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_X, _Y = ("x", *_LONGITUDE, "easting", "east"), ("y", *_LATITUDE, "northing", "north")


def _lacks(_: Row) -> str:
    return "no columns named x and y, or lon and lat"


def _is_header(row: Row) -> bool:
    return headers.first_of(row, _X) is not None and headers.first_of(row, _Y) is not None


def _in_degrees(header: Row) -> bool:
    return headers.first_of(header, _X) == headers.first_of(header, _LONGITUDE)


def open_site_tables(
    path: Path, encoding: str | None = None, expected: Sequence[str] = ()
) -> Generator[Table]:
    """The tables in a file that have coordinates."""
    return open_tables(path, _is_header, _lacks, encoding, expected)


def coordinate_columns(header: Row) -> tuple[int, int]:
    x, y = headers.first_of(header, _X), headers.first_of(header, _Y)
    assert x is not None and y is not None
    return x, y


def site_coordinates(
    table: Table, rows: list[Row], places: list[str], coordinates: str, decimal: str | None = None
) -> Array:
    if coordinates == "planar" and _in_degrees(table.header):
        raise UserError(
            f"{table.name} has longitudes and latitudes, but the field's coordinates are planar; "
            'set coordinates = "lonlat", or name the columns x and y.'
        )
    xs, ys = ([row[column] for row in rows] for column in coordinate_columns(table.header))
    if coordinates == "lonlat":
        return _degrees(xs, ys, places)
    return _planar(xs, ys, places, table, decimal)


def coordinates_of(path: Path, options: ReadOptions) -> str:
    """ "lonlat" or "planar", going by the headers."""
    with closing(open_site_tables(path, options.encoding)) as tables:
        return "lonlat" if _in_degrees(next(tables).header) else "planar"


def read_own_sites(path: Path, options: ReadOptions) -> tuple[Sites, str]:
    """A user's list that has no deployment yet, and the coordinates that it is in."""
    coordinates = coordinates_of(path, options)
    sites = read_sites(path, coordinates, options=options)
    if coordinates == "lonlat":
        # With no grid to go by, the area is where most of the sites are.
        centre = np.median(sites.xy, axis=0)
        spread = np.median(np.abs(sites.xy - centre), axis=0)
        refuse_swapped(sites, path, centre, 4 * spread + 0.01)
    return sites, coordinates


def read_sites(
    path: Path,
    coordinates: str,
    profiles: Sequence[str] | None = None,
    options: ReadOptions = ReadOptions(),  # noqa: B008 - it is immutable
    need_ids: bool = True,
) -> Sites:
    """The sites in a file's first table. Their profiles must be among `profiles`, if given."""
    with closing(open_site_tables(path, options.encoding, profiles or ())) as found:
        table = next(found)
        rows, places = site_rows(table)
    header = table.header

    def cells(names: Sequence[str]) -> list[str] | None:
        column = headers.first_of(header, names)
        return None if column is None else [row[column] for row in rows]

    ids = cells([options.station_column] if options.station_column else headers.STATION)
    if ids is None and need_ids:
        raise UserError(f"{table.name}: no column holds the sensors' ids; name one `id`.")
    ids = [unicodedata.normalize("NFC", unguard(sensor)) for sensor in ids or ()]
    _check_ids(ids, places, table, guessed=not options.encoding)
    xy = site_coordinates(table, rows, places, coordinates, options.decimal)
    named = cells(["profile"]) or [""] * len(rows)
    if profiles is not None:
        named = [_profile(name, profiles, place) for name, place in zip(named, places, strict=True)]
    return Sites(tuple(ids or [""] * len(rows)), xy, tuple(named))


def site_rows(table: Table) -> tuple[list[Row], list[str]]:
    """The rows that are sites, and where each is in the file."""
    rows: list[Row] = []
    places = []
    for chunk in table.chunks:
        for raw, line, overfull in zip(chunk.rows, chunk.lines, chunk.overfull, strict=True):
            row, place = list(map(clean, raw)), f"{table.name}, line {line}"
            filled = [cell for cell in row if cell]
            if not filled or row[: len(table.header)] == table.header:
                continue
            units = (
                not rows and not re.search(r"\d", "".join(row)) and len(filled) < len(table.header)
            )
            if units or len(filled) == 1 or re.match(r"#\s", filled[0]):
                warnings.warn(f"{place}: {filled[0]!r} is no site, and was left out.", Notice, 1)
            elif overfull:
                raise UserError(
                    f"{place} has more cells than the header; quote cells that hold a "
                    f"{table.delimiter!r}, or use decimal points."
                )
            else:
                rows.append(row)
                places.append(place)
    if not rows:
        raise UserError(f"{table.name} lists no sites; add a row for each.")
    return rows, places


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


def _check_readable(values: Array, texts: list[str], places: list[str], axis: str) -> None:
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise UserError(f"{places[row]}: {axis} is {texts[row]!r}; write a number there.")


def _planar(
    xs: list[str], ys: list[str], places: list[str], table: Table, decimal: str | None
) -> Array:
    numbers = Numbers()
    x, y = numbers.parse(xs), numbers.parse(ys)
    _check_readable(x.values, xs, places, "x")
    _check_readable(y.values, ys, places, "y")
    marks = numbers.thousands_marks(table.name, table.delimiter, decimal)
    return with_thousands(np.c_[x.values, y.values], np.c_[x.doubt, y.doubt], marks)


def _degrees(xs: list[str], ys: list[str], places: list[str]) -> Array:
    columns = []
    for axis, texts, sides, limit in (("longitude", xs, "EW", 360), ("latitude", ys, "NS", 90)):
        parsed = [parse_angle(text) for text in texts]
        values = np.array([angle for angle, _ in parsed])
        _check_readable(values, texts, places, f"the {axis}")
        wrong = (np.abs(values) > limit) | [letter not in sides for _, letter in parsed]
        if wrong.any():
            row = int(wrong.argmax())
            raise UserError(
                f"{places[row]}: {texts[row]!r} cannot be a {axis}; are latitude and longitude "
                "swapped? x is longitude and y is latitude, in degrees."
            )
        columns.append(values)
    return np.stack(columns, axis=1)
