"""Reads rows that each have a place: from a table's coordinate columns, or a GIS file's points."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from fieldbit.deployment.sites.degrees import LATITUDE, LONGITUDE, check_readable, read_degrees
from fieldbit.tabular import gis, headers
from fieldbit.tabular.chunks import Row, padded
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.parsing.numbers import Numbers, with_thousands
from fieldbit.tabular.sheets import grids_in
from fieldbit.tabular.sources import NotALog, files_in
from fieldbit.tabular.table import SURE, Table, find_table
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array

_X, _Y = ("x", *LONGITUDE, "easting", "east"), ("y", *LATITUDE, "northing", "north")
_DEGREES = "OGC:CRS84"


@dataclass(frozen=True, eq=False)
class Places:
    """`labels` say where each row is in its file. Only a GIS file has `points`."""

    table: Table
    rows: list[Row]
    labels: list[str]
    options: ReadOptions
    columns: tuple[int, ...] = ()  # of x and y
    points: Array | None = None
    crs: str | None = None

    @property
    def in_degrees(self) -> bool:
        if self.crs:
            import pyproj

            return pyproj.CRS(self.crs).is_geographic
        return bool(self.columns) and _names_degrees(self.table.header[self.columns[0]])

    def system(self) -> tuple[str, str | None]:
        """The coordinates and the `crs` for a deployment of these places."""
        if not self.crs or self.in_degrees:
            return "lonlat" if self.in_degrees else "planar", None
        import pyproj

        system = pyproj.CRS(self.crs)
        # The web's Mercator stretches distances, twofold at 60°.
        if system.to_epsg() == 3857:
            return "lonlat", None
        return "planar", ":".join(system.to_authority() or ()) or system.to_wkt()

    def xy(self, coordinates: str, crs: str | None = None) -> Array:
        """In a deployment's coordinates. A table that says nothing else is in those already."""
        target = _DEGREES if coordinates == "lonlat" else crs
        source = self.crs or (_DEGREES if self.in_degrees else None)
        if self.in_degrees and not target:
            raise UserError(
                f"{self.table.name} has longitudes and latitudes, but the field's coordinates are "
                'planar; set coordinates = "lonlat", or name the columns x and y.'
            )
        xy = self.points
        if xy is None:
            as_angles = self.in_degrees or (not source and target == _DEGREES)
            if as_angles:
                xy = read_degrees(self.table.header, self.rows, self.columns, self.labels)
            else:
                xy = self._planar()
        if not source or not target or source == target:
            return xy
        import pyproj

        moved = np.c_[pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*xy.T)]
        if (lost := ~np.isfinite(moved).all(axis=1)).any():
            raise UserError(
                f"{self.labels[lost.argmax()]} has no place in {source}; are x and y swapped?"
            )
        return moved

    def _planar(self) -> Array:
        xs, ys = ([row[column] for row in self.rows] for column in self.columns)
        numbers, table = Numbers(), self.table
        x, y = numbers.parse(xs), numbers.parse(ys)
        check_readable(x.values, xs, self.labels, "x")
        check_readable(y.values, ys, self.labels, "y")
        marks = table.thousands and numbers.thousands_marks(table, self.options.decimal)
        return with_thousands(np.c_[x.values, y.values], np.c_[x.doubt, y.doubt], marks or [])


def read_places(path: Path, options: ReadOptions, expected: Sequence[str] = ()) -> Places:
    """From the first table with coordinates, or the sheets named. It may hold `expected` words."""
    if path.is_dir():
        raise UserError(f"{path} is a folder, not a file.")
    if options.crs:
        _check_crs(options.crs)
    if gis.is_gis(path):
        return _of_points(gis.read_points(path, options.sheet, options.encoding), options)
    errors: list[NotALog] = []
    found: Places | None = None
    for table, columns in _tables(path, options, expected, errors):
        if found is None:
            found = Places(table, *_rows(table), options, columns, crs=options.crs)
        elif options.sheet[1:] and table.header == found.table.header:
            rows, labels = _rows(table)
            found = replace(found, rows=found.rows + rows, labels=found.labels + labels)
        else:
            advice = " For sheets with the same columns, give --sheet once for each."
            message = f"{table.name} has places too, and was left out."
            warnings.warn(message + advice * bool(table.sheet), Notice, 1)
    if found is None:
        raise max(errors, key=lambda error: len(str(error)), default=UserError(f"{path} is empty."))
    if options.crs and not found.in_degrees:
        _check_projected(found)
    return found


def _tables(
    path: Path, options: ReadOptions, expected: Sequence[str], errors: list[NotALog]
) -> Iterator[tuple[Table, tuple[int, int]]]:
    """Those that have coordinates, and their columns. The others go to `errors`."""
    for file in files_in(path):
        try:
            grids = list(grids_in(file, options, expected))
        except NotALog as error:
            errors.append(error)
            continue
        for grid in grids:
            try:
                table = find_table(grid, partial(_rank, options))
                yield table, _columns(table, options)
            except NotALog as error:
                errors.append(error)


def _check_projected(places: Places) -> None:
    """That the table says nothing against --crs."""
    table, x = places.table, places.table.header[places.columns[0]]
    if _names_degrees(x):
        raise UserError(
            f"{table.name} has longitudes and latitudes, and --crs {places.crs} is projected; "
            "leave --crs out, or name others with --x-column and --y-column."
        )
    if "km" in headers.words(x):
        raise UserError(f"{table.name}: {x!r} is in km; give it in the unit of {places.crs}.")
    column = headers.first_of(table.header, ("utm zone", "zone"))
    cells = [] if column is None else [row[column] for row in places.rows]
    zones = {int(match[1]) for cell in cells if (match := re.fullmatch(r"(\d\d) ?[C-X]", cell))}
    if len(zones) > 1:
        raise UserError(
            f"{table.name} has places in the UTM zones {' and '.join(map(str, sorted(zones)))}; "
            "give them all in one system, such as degrees."
        )


def _check_crs(crs: str) -> None:
    import pyproj

    try:
        pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise UserError(f"--crs {crs} is not known; write it like EPSG:32633.") from None


def _of_points(points: gis.Points, options: ReadOptions) -> Places:
    """--crs overrides the file's own, since GeoJSON in metres claims to be in degrees."""
    table, crs = points.table, options.crs or points.crs
    rows = [padded(table.first.row(i), len(table.header)) for i in range(len(table.first))]
    labels = [f"{table.name}, feature {number}" for number in table.first.lines]
    places = Places(table, rows, labels, options, (), points.xy, crs)
    could_be_degrees = (np.abs(points.xy) <= (360, 90)).all()
    if places.in_degrees and not could_be_degrees:
        raise UserError(
            f"{table.name}: its coordinates cannot be degrees; swap x and y, or name their system, "
            "like --crs EPSG:32633"
        )
    if could_be_degrees and not crs:
        raise UserError(
            f"{table.name} names no coordinate system; for degrees, give --crs EPSG:4326"
        )
    if could_be_degrees and options.crs and points.crs and not places.in_degrees:
        raise UserError(f"{table.name} is in degrees, and says so itself; leave --crs out.")
    return places


def _names_degrees(header: str) -> bool:
    """ "X (longitude)" is as plain an x as it always was."""
    return bool(re.search(r"\b(?:longitude|(?:lon|long|lng)\b)", " ".join(headers.bare(header))))


def _rank(options: ReadOptions, row: Row) -> int:
    names = (
        [options.x_column] if options.x_column else _X,
        [options.y_column] if options.y_column else _Y,
    )
    found = sum(headers.first_of(row, own) is not None for own in names)
    return SURE if found == 2 else found


def _columns(table: Table, options: ReadOptions) -> tuple[int, int]:
    x, y = (
        table.named(given, option) if given else headers.first_of(table.header, names)
        for given, option, names in (
            (options.x_column, "--x-column", _X),
            (options.y_column, "--y-column", _Y),
        )
    )
    if x is None or y is None:
        advice = "name them with --x-column and --y-column"
        raise table.lacks("no columns named x and y, or lon and lat", advice)
    return x, y


def _rows(table: Table) -> tuple[list[Row], list[str]]:
    """The rows that are places, and where each is in the file."""
    rows: list[Row] = []
    labels, width = [], len(table.header)
    for chunk in table.chunks():
        for index, line in enumerate(chunk.lines):
            row, label = chunk.row(index), f"{table.name}, line {line}"
            filled = [cell for cell in row if cell]
            if not filled or row[:width] == table.header:
                continue
            units = not rows and not re.search(r"\d", "".join(row)) and len(filled) < width
            if units or len(filled) == 1 or re.match(r"#\s", filled[0]):
                warnings.warn(f"{label}: {filled[0]!r} is no site, and was left out.", Notice, 1)
            elif len(row) > width and table.file.kind == "text":
                raise UserError(
                    f"{label} has more cells than the header; quote cells that hold a "
                    f"{table.delimiter!r}, or use decimal points."
                )
            else:
                rows.append(padded(row, width))
                labels.append(label)
    if not rows:
        raise UserError(f"{table.name} lists no sites; add a row for each.")
    return rows, labels
