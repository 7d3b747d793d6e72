"""Reads the points in a GPX, KML, GeoJSON, GeoPackage or shape file, as a table."""

import shlex
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.chunks import RowChunk
from fieldbit.tabular.logger_formats import Format
from fieldbit.tabular.sources import File, files_in
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.model.base import Array

_GIS_SUFFIXES = (".gpx", ".kml", ".kmz", ".geojson", ".json", ".gpkg", ".shp")
_GPX_PATH_LAYERS = ("route_points", "track_points")  # read only when they are asked for


class Points(NamedTuple):
    """The point features of a GIS file."""

    table: Table  # a row of attributes for each point
    xy: Array  # shape (points, 2)
    crs: str | None  # None if the file names no coordinate system


class _Layer(NamedTuple):
    """One layer of a GIS file. Each array has an entry for each feature."""

    crs: str | None
    attributes: dict[str, np.ndarray]
    geometries: np.ndarray
    is_point: np.ndarray


def is_gis(path: Path) -> bool:
    """Return whether the file has a GIS format's suffix, or is a zip with a shapefile in it."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return path.suffix.lower() in _GIS_SUFFIXES


def read_points(path: Path, layer_names: tuple[str, ...], encoding: str | None) -> Points:
    """Return the points of the named layers, or of the only layer that has any.

    Features that are not points are left out with a warning.
    """
    layers_by_name = _read_point_layers(path, layer_names, encoding)
    layers = _choose_layers(path, layers_by_name, layer_names)
    import shapely

    geometries = np.concatenate([layer.geometries for layer in layers])
    is_point = np.concatenate([layer.is_point for layer in layers])
    if not is_point.all():
        warnings.warn(
            f"{path}: {(~is_point).sum():,} features are no points, and were left out.", Notice, 1
        )
    table = _attribute_table(path, layers, feature_numbers=1 + np.flatnonzero(is_point))
    crs = layers[0].crs  # the chosen layers all have the same coordinate system
    return Points(table, shapely.get_coordinates(geometries[is_point]), crs)


def _read_point_layers(
    path: Path, layer_names: tuple[str, ...], encoding: str | None
) -> dict[str, _Layer]:
    """Return each layer that has at least one point, by its name.

    The points along a GPX route or track are left out, unless `layer_names` names their layer.
    """
    try:
        import pyogrio
    except ImportError:
        raise UserError(f"{path} needs the `gis` extra: pip install pyogrio.") from None
    import shapely

    # Listing the files is a check: it raises UserError if an archive unpacks to too many bytes.
    for _ in files_in(path):
        pass
    layers = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for name, _ in pyogrio.list_layers(path.resolve()):
                metadata, _, wkb, columns = pyogrio.raw.read(
                    path.resolve(), layer=name, encoding=encoding, force_2d=True
                )
                is_unwanted_gpx_path = name in _GPX_PATH_LAYERS and name not in layer_names
                if wkb is None or is_unwanted_gpx_path:  # `wkb` is None if there is no geometry
                    continue
                geometries = shapely.from_wkb(wkb)
                is_point = shapely.get_num_coordinates(geometries) == 1
                if is_point.any():
                    attributes = dict(zip(metadata["fields"], columns, strict=True))
                    layers[name] = _Layer(metadata["crs"], attributes, geometries, is_point)
    except (RuntimeError, UnicodeError) as error:
        # Shorten GDAL's message: drop the full path, and its advice to programmers at the end.
        problem = str(error).replace(str(path.resolve()), path.name).partition("; It might")[0]
        raise UserError(
            f"{path} cannot be read as a GIS file ({problem}); export it again."
        ) from None
    return layers


def _choose_layers(path: Path, layers: dict[str, _Layer], names: tuple[str, ...]) -> list[_Layer]:
    """Return the layers in `names`, or the only layer if `names` is empty.

    Raise UserError if there is no such layer, if several layers need a choice, or if the chosen
    layers are in different coordinate systems.
    """
    if not layers:
        raise UserError(f"{path} has no points or waypoints; export the sites as points.")
    chosen = [layer for name, layer in layers.items() if name in names or not names]
    needs_choice = len(chosen) > 1 and not names
    has_one_crs = len({layer.crs for layer in chosen}) == 1  # False too if nothing was chosen
    if needs_choice or not has_one_crs:
        raise UserError(
            f"{path} has points in the layers {', '.join(map(repr, layers))}; choose any "
            f"that are in one system, like --sheet {shlex.quote(next(iter(layers)))}"
        )
    return chosen


def _attribute_table(path: Path, layers: list[_Layer], feature_numbers: np.ndarray) -> Table:
    """Return a table with a row for each point, and a column for each attribute that has any text.

    `feature_numbers` has each point's number in the file, from 1. Messages use these numbers in
    place of line numbers. All the rows go into the table's first chunk.
    """
    records = []
    for layer in layers:
        columns = {
            name: values[layer.is_point].tolist() for name, values in layer.attributes.items()
        }
        for point in range(layer.is_point.sum()):
            records.append({name: _as_text(values[point]) for name, values in columns.items()})

    names = dict.fromkeys(name for layer in layers for name in layer.attributes)
    header = [name for name in names if any(record.get(name) for record in records)]
    if path.suffix.lower() in (".kml", ".kmz"):  # in KML, `id` names an XML element, not a site
        header = [name for name in header if headers.words(name) != ["id"]]
    rows = [[record.get(name, "") for name in header] for record in records]
    # The rows have all been read, so the file's size is not needed to measure progress.
    file = File(path, lambda: path.open("rb"), size=0, is_named_by_user=True, kind="features")
    return Table(
        file,
        sheet="",
        format=Format("GIS"),
        header_variants=[header],
        titles=[],
        delimiter="",
        encoding="utf-8",
        may_have_thousands_marks=False,
        first_chunk=RowChunk(rows, feature_numbers, progress=1),
        later_chunks=iter(()),
    )


def _as_text(value: object) -> str:
    """Return an attribute as a cell's text: 7.0 becomes "7", and NaN or None becomes ""."""
    if isinstance(value, float):
        if np.isnan(value):
            return ""
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else str(value).strip()
