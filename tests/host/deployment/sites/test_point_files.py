"""Site lists from GIS files, and in projected coordinates."""

import csv
import sys
import tomllib
import zipfile

import numpy as np
import openpyxl
import pyogrio
import pytest
import shapely
from pyproj import Transformer

from tests.support.inspecting import options_named

IDS, DEGREES = ["007", "Küche", "=B1"], np.array([(15.1, 60.1), (15.2, 60.3), (15.4, 60.2)])
SCHEDULE = "--start", "2026-01-01T00:00Z", "--period", "1d"
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def projected(crs):
    return np.c_[Transformer.from_crs(4326, crs, always_xy=True).transform(*DEGREES.T)]


def write_gis_file(path, xy=DEGREES, crs="EPSG:4326", **options):
    points = shapely.to_wkb(shapely.points(xy))
    pyogrio.raw.write(
        path, points, [np.array(IDS, object)], ["name"], crs=crs, geometry_type="Point", **options
    )
    return path


def check_init(cli, folder, path, *options, xy=DEGREES, crs=None):
    """Run `init` on a site list, and assert that the deployment has these sites and this `crs`."""
    cli("init", folder, "--sites", path, *SCHEDULE, *options)
    rows = list(csv.reader((folder / "sensors.csv").read_text("utf-8-sig").splitlines()))[1:]
    assert [row[0].lstrip("'") for row in rows] == IDS
    np.testing.assert_allclose(np.array([row[1:3] for row in rows], float), xy, rtol=1e-9)
    field = tomllib.loads((folder / "deployment.toml").read_text())["field"]
    assert (field["coordinates"], field.get("crs")) == ("planar" if crs else "lonlat", crs)


@pytest.mark.parametrize("suffix", ["gpx", "kml", "geojson", "gpkg", "shp"])
def test_each_kind_gives_its_points(cli, tmp_path, suffix):
    driver = "KML" if suffix == "kml" else None
    check_init(cli, tmp_path / "d", write_gis_file(tmp_path / f"sites.{suffix}", driver=driver))


def test_a_projected_file_keeps_its_system_unless_that_stretches_distances(cli, tmp_path):
    write_gis_file(tmp_path / "utm.shp", projected(32633), "EPSG:32633")
    with zipfile.ZipFile(tmp_path / "sites.zip", "w") as archive:
        for part in tmp_path.glob("utm.*"):
            archive.write(part, part.name)
    check_init(cli, tmp_path / "a", tmp_path / "sites.zip", xy=projected(32633), crs="EPSG:32633")
    check_init(
        cli, tmp_path / "b", write_gis_file(tmp_path / "web.gpkg", projected(3857), "EPSG:3857")
    )


def test_crs_places_a_table(cli, tmp_path):
    rows = [f"{name},{y},{x}" for name, (x, y) in zip(IDS, projected(32633), strict=True)]
    (path := tmp_path / "sites.csv").write_text("\n".join(["id,Hoch,Rechts", *rows]), "utf-8")
    assert "--x-column" in cli("init", tmp_path, "--sites", path, *SCHEDULE, ok=False).stderr
    options = "--x-column", "Rechts", "--y-column", 2, "--crs"
    assert (
        "not known"
        in cli("init", tmp_path, "--sites", path, *SCHEDULE, *options, "utm?", ok=False).stderr
    )
    check_init(
        cli, tmp_path / "d", path, *options, "epsg:32633", xy=projected(32633), crs="EPSG:32633"
    )


@pytest.mark.parametrize("ambiguity", ["layers", "no system", "metres as degrees"])
def test_the_option_that_a_refusal_names_settles_it(cli, tmp_path, ambiguity):
    expected = {}
    if ambiguity == "layers":
        path = write_gis_file(
            write_gis_file(tmp_path / "a.gpkg", layer="the sites"), DEGREES + 1, layer="wells"
        )
    elif ambiguity == "no system":
        path = write_gis_file(tmp_path / "a.shp", crs=None)
    else:
        path = write_gis_file(tmp_path / "a.geojson", projected(32633), None)
        expected = {"xy": projected(32633), "crs": "EPSG:32633"}
    [options] = options_named(cli("init", tmp_path, "--sites", path, *SCHEDULE, ok=False).stderr)
    check_init(cli, tmp_path / "d", path, *options, **expected)


@pytest.mark.parametrize("kind", ["csv", "geojson"])
def test_a_projection_for_degrees_is_refused_until_it_is_left_out(cli, tmp_path, kind):
    rows = [f"{name},{x},{y}" for name, (x, y) in zip(IDS, DEGREES, strict=True)]
    path = tmp_path / f"a.{kind}"
    if kind == "csv":
        path.write_text("\n".join(["id,lon,lat", *rows]), "utf-8")
    else:
        write_gis_file(path)
    command = "init", tmp_path, "--sites", path, *SCHEDULE, "--crs", "EPSG:32633"
    assert "leave --crs out" in cli(*command, ok=False).stderr
    check_init(cli, tmp_path / "d", path)


def test_several_layers_or_sheets_are_read_when_each_is_named(cli, tmp_path):
    book = openpyxl.Workbook()
    for k, name in enumerate(IDS):
        sheet = book.create_sheet(f"part{k}")
        sheet.append(["id", "lon", "lat"])
        sheet.append([name, *DEGREES[k]])
        sheet["A2"].data_type = "s"  # and no formula
        shapes = shapely.to_wkb(shapely.points(DEGREES[k : k + 1]))
        pyogrio.raw.write(
            tmp_path / "a.gpkg",
            shapes,
            [np.array([name], object), np.array([k])],
            ["id", f"only {k}"],
            layer=f"part{k}",
            geometry_type="Point",
            crs="EPSG:4326",
        )
    book.save(tmp_path / "a.xlsx")
    stderr = cli("init", tmp_path / "first", "--sites", tmp_path / "a.xlsx", *SCHEDULE).stderr
    assert stderr.count("has places too") == len(IDS) - 1
    for kind in ("xlsx", "gpkg"):
        check_init(
            cli, tmp_path / kind, tmp_path / f"a.{kind}", *(f"--sheet=part{k}" for k in range(3))
        )


@pytest.mark.parametrize(
    ("header", "row", "sign"),
    [
        ("Lon_deg,Lon_min,Lat_deg,Lat_min", "{0:.0f},{1},{2:.0f},{3}", 1),
        ("Lon,min,Lon_dir,Lat,min,NS", "{0:.0f},{1},W,{2:.0f},{3},S", -1),
        ("Lon,EW,Lat,NS", "{x}W,W,{y}S,S", -1),
        ("Lon,Lat,Aspect,min", "{x},{y},S,7", 1),
    ],
)
def test_an_angle_may_span_columns(cli, tmp_path, header, row, sign):
    rows = [
        f"{name}," + row.format(x // 1, x % 1 * 60, y // 1, y % 1 * 60, x=x, y=y)
        for name, (x, y) in zip(IDS, DEGREES, strict=True)
    ]
    (path := tmp_path / "a.csv").write_text("\n".join([f"id,{header}", *rows]), "utf-8")
    check_init(cli, tmp_path / "d", path, xy=sign * DEGREES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,x,y,Zone\nA,735000,5300000,32N\nB,265000,5300100,33N", "UTM zones 32 and 33"),
        ("id,x (km),y (km)\nA,435.1,5300.4\nB,435.2,5300.9", "is in km"),
    ],
)
def test_a_table_that_contradicts_its_crs_is_refused(cli, tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    command = "init", tmp_path, "--sites", path, *SCHEDULE, "--crs", "EPSG:32632"
    assert message in cli(*command, ok=False).stderr


def test_a_broken_file_and_a_missing_extra_are_named(cli, tmp_path, monkeypatch):
    (path := tmp_path / "a.gpx").write_text("<gpx><wpt")
    command = "init", tmp_path, "--sites", path, *SCHEDULE
    assert "a.gpx" in cli(*command, ok=False).stderr
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    assert "`gis` extra" in cli(*command, ok=False).stderr


def test_a_hemisphere_in_the_header_gives_the_sign(cli, tmp_path):
    rows = [f"{name},{x},{y}" for name, (x, y) in zip(IDS, DEGREES, strict=True)]
    (path := tmp_path / "a.csv").write_text("\n".join(["id,Lon (°W),Lat (S)", *rows]), "utf-8")
    check_init(cli, tmp_path / "d", path, xy=-DEGREES)
