"""Rows that each have a point, and the conversion of those points to a deployment's coordinates."""

import re
from dataclasses import dataclass

import numpy as np

from fieldbit.deployment.sites.degrees import check_readable, read_degrees
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.parsing.numbers import NumberParser, apply_thousands_marks
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

LONLAT_CRS = "OGC:CRS84"  # WGS 84, with the longitude first
_WEB_MERCATOR_EPSG = 3857


@dataclass(frozen=True, eq=False)
class PointRows:
    """The rows of a site list or of a mean's file, each of which describes one point.

    A table has its coordinates in `xy_columns`, and a GIS file has them in `gis_xy`. `crs` is the
    file's coordinate system, from `--crs` or from a GIS file itself, or None if none is named.
    """

    table: Table
    rows: list[Row]
    row_labels: list[str]  # where each row is in its file, like "sites.csv, line 3"
    options: ReadOptions
    xy_columns: tuple[int, ...] = ()
    gis_xy: Array | None = None  # shape (rows, 2)
    crs: str | None = None  # from --crs, or from the GIS file

    @property
    def is_in_degrees(self) -> bool:
        """Return whether the points are in degrees, by the CRS or else by the x column's name."""
        if self.crs:
            import pyproj

            return pyproj.CRS(self.crs).is_geographic
        if not self.xy_columns:
            return False
        return is_longitude_header(self.table.header[self.xy_columns[0]])

    def coordinate_system(self) -> tuple[str, str | None]:
        """Return the `field.coordinates` and `field.crs` for a new deployment at these points.

        The result is like ("lonlat", None), ("planar", "EPSG:32633") or ("planar", None).
        """
        if self.is_in_degrees:
            return "lonlat", None
        if not self.crs:
            return "planar", None
        import pyproj

        projection = pyproj.CRS(self.crs)
        # Web Mercator stretches distances (twofold at latitude 60°), so degrees are used instead.
        if projection.to_epsg() == _WEB_MERCATOR_EPSG:
            return "lonlat", None
        authority_and_code = projection.to_authority()  # like ("EPSG", "32633")
        if authority_and_code:
            return "planar", ":".join(authority_and_code)
        return "planar", projection.to_wkt()

    def xy(self, coordinates: str, crs: str | None = None) -> Array:
        """Return the points in a deployment's `coordinates` and `crs`, with shape (rows, 2).

        `coordinates` is "lonlat" or "planar". A table that names no coordinate system of its own
        is assumed to be in the deployment's system already.
        """
        target_crs = LONLAT_CRS if coordinates == "lonlat" else crs
        source_crs = self.crs or (LONLAT_CRS if self.is_in_degrees else None)
        if self.is_in_degrees and not target_crs:
            raise UserError(
                f"{self.table.name} has longitudes and latitudes, but the field's coordinates are "
                'planar; set coordinates = "lonlat", or name the columns x and y.'
            )

        is_assumed_in_degrees = not source_crs and target_crs == LONLAT_CRS
        if self.gis_xy is not None:
            xy = self.gis_xy
        elif self.is_in_degrees or is_assumed_in_degrees:
            xy = read_degrees(self.table.header, self.rows, self.xy_columns, self.row_labels)
        else:
            xy = self._parse_planar()

        if source_crs and target_crs and source_crs != target_crs:
            return self._reproject(xy, source_crs, target_crs)
        return xy

    def _parse_planar(self) -> Array:
        """Return the x and y columns as plain numbers, with shape (rows, 2)."""
        x_column, y_column = self.xy_columns
        x_texts = [row[x_column] for row in self.rows]
        y_texts = [row[y_column] for row in self.rows]
        # One parser reads both columns, so that either can show which mark is the decimal one.
        parser = NumberParser()
        x, y = parser.parse(x_texts), parser.parse(y_texts)
        check_readable(x.values, x_texts, self.row_labels, "x")
        check_readable(y.values, y_texts, self.row_labels, "y")
        xy = np.c_[x.values, y.values]
        if not self.table.may_have_thousands_marks:
            return xy
        # "1,234" was read as 1.234. Make it 1234 if the comma turns out to mark thousands.
        thousands_marks = parser.thousands_marks(self.table, self.options.decimal)
        return apply_thousands_marks(xy, np.c_[x.ambiguous_mark, y.ambiguous_mark], thousands_marks)

    def _reproject(self, xy: Array, source_crs: str, target_crs: str) -> Array:
        """Return `xy` in `target_crs`. Raise UserError if a point cannot be transformed."""
        import pyproj

        transformer = pyproj.Transformer.from_crs(source_crs, target_crs, always_xy=True)
        reprojected = np.c_[transformer.transform(*xy.T)]
        has_failed = ~np.isfinite(reprojected).all(axis=1)
        if has_failed.any():
            label = self.row_labels[has_failed.argmax()]
            raise UserError(f"{label} has no place in {source_crs}; are x and y swapped?")
        return reprojected


def is_longitude_header(column_name: str) -> bool:
    """Return whether a column's name says that it holds longitudes.

    Words in brackets do not count, so "X (longitude)" is a plain x.
    """
    words_outside_brackets = " ".join(headers.unbracketed_words(column_name))
    return bool(re.search(r"\b(?:longitude|(?:lon|long|lng)\b)", words_outside_brackets))
