"""The points in a GPX, KML, GeoJSON, GeoPackage or shape file, as a table."""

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

_ENDINGS = (".gpx", ".kml", ".kmz", ".geojson", ".json", ".gpkg", ".shp")


class Points(NamedTuple):
    """`table` has their attributes, and `crs` is None if the file names none."""

    table: Table
    xy: Array
    crs: str | None


def is_gis(path: Path) -> bool:
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return path.suffix.lower() in _ENDINGS


def read_points(path: Path, layers: tuple[str, ...], encoding: str | None) -> Points:
    try:
        import pyogrio
    except ImportError:
        raise UserError(f"{path} needs the `gis` extra: pip install pyogrio.") from None
    import shapely

    for _ in files_in(path):  # which holds an archive to the limit
        pass
    found = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            names = [name for name, _ in pyogrio.list_layers(path.resolve())]
            for name in names:
                meta, _, shapes, fields = pyogrio.raw.read(
                    path.resolve(), layer=name, encoding=encoding, force_2d=True
                )
                if shapes is None or (
                    name in ("route_points", "track_points") and name not in layers
                ):
                    continue
                shapes = shapely.from_wkb(shapes)
                is_point = shapely.get_num_coordinates(shapes) == 1
                if is_point.any():
                    found[name] = meta, fields, shapes, is_point
    except (RuntimeError, UnicodeError) as error:
        problem = str(error).replace(str(path.resolve()), path.name).partition("; It might")[0]
        raise UserError(
            f"{path} cannot be read as a GIS file ({problem}); export it again."
        ) from None
    chosen = [name for name in found if name in layers or not layers]
    if not found:
        raise UserError(f"{path} has no points or waypoints; export the sites as points.")
    systems = {found[name][0]["crs"] for name in chosen}
    if len(systems) != 1 or (chosen[1:] and not layers):
        raise UserError(
            f"{path} has points in the layers {', '.join(map(repr, found))}; choose any "
            f"that are in one system, like --sheet {shlex.quote(next(iter(found)))}"
        )
    shapes, is_point = (np.concatenate([found[name][k] for name in chosen]) for k in (2, 3))
    if not is_point.all():
        warnings.warn(
            f"{path}: {(~is_point).sum():,} features are no points, and were left out.", Notice, 1
        )
    records = []
    for meta, fields, _, points in (found[name] for name in chosen):
        columns = dict(zip(meta["fields"], (own[points].tolist() for own in fields), strict=True))
        records += [{n: _text(c[i]) for n, c in columns.items()} for i in range(points.sum())]
    is_kml = path.suffix.lower() in (".kml", ".kmz")  # whose `id` is the XML element's
    header = [
        field
        for field in dict.fromkeys(field for name in chosen for field in found[name][0]["fields"])
        if any(one.get(field) for one in records)
        and not (is_kml and headers.words(field) == ["id"])
    ]
    rows = [[one.get(field, "") for field in header] for one in records]
    file = File(path, lambda: path.open("rb"), 0, True, "features")
    first = RowChunk(rows, 1 + np.flatnonzero(is_point), 1)
    table = Table(file, "", Format("GIS"), [header], [], "", "utf-8", False, first, iter(()))
    return Points(table, shapely.get_coordinates(shapes[is_point]), *systems)


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if np.isnan(value) else str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else str(value).strip()
