"""Reads the map files back with libraries that had no part in writing them."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
import shapely
import tifffile
from PIL import Image
from pyproj import Transformer

from tests.support.deployments import SENSORS, SMALL, edit, write_deployment
from tests.support.lengths import soak
from tests.support.services import Server

FORMULA = "=HYPERLINK(1)"
# The settings, how far the sites and grid are moved, and the GeoTIFF's key with its EPSG code.
PLACES = {
    "lonlat": ('coordinates = "lonlat"', (11, 47), ("GeographicTypeGeoKey", 4326)),
    "antimeridian": ('coordinates = "lonlat"', (178.1, -18), ("GeographicTypeGeoKey", 4326)),
    "projected": ('crs = "EPSG:32633"', (500_000, 5_000_000), ("ProjectedCSTypeGeoKey", 32633)),
}


@pytest.mark.parametrize("place", [soak("lonlat"), "antimeridian", soak("projected")])
def test_each_format_has_the_cells_in_the_right_places(cli, small, place):
    field_setting, (x0, y0), (key, code) = PLACES[place]
    toml = SMALL.replace("[field]", f"[field]\n{field_setting}").replace(
        "nx = 9, ny = 7", "nx = 41, ny = 25"
    )
    toml = toml.replace("x = [0, 4], y = [0, 3]", f"x = [{x0}, {x0 + 4}], y = [{y0}, {y0 + 3}]")
    toml = toml.replace("length = 1.5", "length = 0.9" if place == "projected" else "length = 100")
    rows = [line.split(",") for line in SENSORS.replace("\nb,", f"\n{FORMULA},").splitlines()[1:]]
    sensors = "".join(f"{s},{float(x) + x0},{float(y) + y0},{p}\n" for s, x, y, p in rows)
    write_deployment(small, toml, "id,x,y,profile\n" + sensors)
    with Server(small) as server:
        # A ring of state 1 around the middle, open to the north-east.
        server.post(("a", 3, 1), (FORMULA, 3, 1), ("c", 3, 0), ("d", 3, 1), ("f", 3, 0))
        field = server.get("/v1/windows/3/field")
        files = {
            kind: server.http.get(f"/v1/windows/3/field.{kind}").content
            for kind in ("csv", "geojson", "tif", "png")
        }
        history = server.http.get("/v1/decisions.csv").text
    x, y = np.meshgrid(field["x"], field["y"])
    state = np.array(field["state"])
    assert 0.2 < state.mean() < 0.9

    cells = np.genfromtxt(io.BytesIO(files["csv"]), delimiter=",", names=True)
    for name, expected in (("x", x), ("y", y), ("state", state), ("risk", field["risk"])):
        np.testing.assert_array_equal(cells[name], np.ravel(expected))

    with tifffile.TiffFile(io.BytesIO(files["tif"])) as tiff:
        pixels, geo = tiff.asarray(), tiff.geotiff_metadata
    (dx, dy, _), (*_, west, north, _) = geo["ModelPixelScale"], geo["ModelTiepoint"]
    assert geo[key] == code
    np.testing.assert_allclose(west + dx * (np.arange(41) + 0.5), field["x"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(
        north - dy * (np.arange(25) + 0.5), field["y"][::-1], atol=1e-6, rtol=0
    )
    np.testing.assert_allclose(pixels[::-1, :, 0], field["probability"], atol=1e-6)

    collection = json.loads(files["geojson"])
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in collection["features"]]
    regions = [shape for shape in shapes if shape.geom_type == "Polygon"]
    lon, lat = Transformer.from_crs(code, 4326, always_xy=True).transform(x, y)
    inside = shapely.intersects_xy(shapely.union_all(regions), (lon + 180) % 360 - 180, lat)
    np.testing.assert_array_equal(inside, state)
    assert all(
        r.is_valid and r.exterior.is_ccw and not any(h.is_ccw for h in r.interiors) for r in regions
    )
    assert "crs" not in collection and max(abs(v) for s in shapes for v in s.bounds) <= 180
    bits = {
        f["properties"]["sensor"]: f["properties"]["bit"]
        for f in collection["features"][len(regions) :]
    }
    assert (bits[FORMULA], bits["c"], bits["e"]) == (1, 0, None)

    assert Image.open(io.BytesIO(files["png"])).width > 1000
    assert next(csv.DictReader(history.splitlines()))["sensor"] == f"'{FORMULA}"
    for kind in ("csv", "geojson", "tif"):
        cli("map", small, "--out", small / f"map.{kind}")
        assert (small / f"map.{kind}").read_bytes() == files[kind]
    cli("map", small, "--history", "--out", small / "history.csv")
    assert (small / "history.csv").read_text() == history


def test_map_says_what_is_missing(cli, small):
    assert "No decisions are stored" in cli("map", small, "--out", small / "m.png", ok=False).stderr
    assert not (small / "decisions.db").exists()
    assert ".geojson" in cli("map", small, "--out", small / "m.shp", ok=False).stderr
    edit(small / "deployment.toml", '"small"', '"$x^$ 地图"')
    with Server(small) as server:
        server.post(("a", 3, 1))
    shutil.rmtree(small / "tables")  # the store has its own copy of the rates
    assert (
        "Window 2 has no"
        in cli("map", small, "--window", 2, "--out", small / "m.png", ok=False).stderr
    )
    stderr = cli("map", small, "--out", small / "m.png").stderr
    assert stderr == "" or stderr.endswith("installed: Noto Sans CJK.\n")
    assert "field.crs" in cli("map", small, "--out", small / "m.tif").stderr


@pytest.mark.parametrize(
    ("crs", "centre"),
    [("EPSG:3460", (180, -16.8)), ("EPSG:3413", (0, 90)), soak("EPSG:3031", (0, -90))],
)
def test_projected_regions_are_cut_at_the_antimeridian(small, crs, centre):
    forward = Transformer.from_crs(4326, crs, always_xy=True)
    x0, y0 = np.round(forward.transform(*centre)) - (21_000, 14_000)
    toml = SMALL.replace("[field]", f'[field]\ncrs = "{crs}"').replace("h = 1.5", "h = 20000")
    grid = f"x = [{x0}, {x0 + 40_000}], y = [{y0}, {y0 + 30_000}], nx = 41, ny = 31"
    rows = [line.split(",") for line in SENSORS.splitlines()[1:]]
    sensors = "".join(
        f"{s},{1e4 * float(x) + x0},{1e4 * float(y) + y0},{p}\n" for s, x, y, p in rows
    )
    toml = toml.replace("x = [0, 4], y = [0, 3], nx = 9, ny = 7", grid)
    write_deployment(small, toml, "id,x,y,profile\n" + sensors)
    with Server(small) as server:
        server.post(("a", 3, 0), ("b", 3, 1), ("c", 3, 1), ("d", 3, 1), ("e", 3, 0))
        field, collection = (server.get(f"/v1/windows/3/field.{k}") for k in ("json", "geojson"))
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in collection["features"]]
    regions = [shape for shape in shapes if shape.geom_type == "Polygon"]
    x, y = np.meshgrid(np.add(field["x"], 1), np.add(field["y"], 2))  # just off the pole
    lon, lat = forward.transform(x, y, direction="INVERSE")
    inside = shapely.intersects_xy(shapely.union_all(regions), lon, lat)
    assert (inside == field["state"]).mean() > 0.99 and 0.2 < inside.mean() < 0.9
    assert all(region.is_valid and region.exterior.is_ccw for region in regions)
    assert shapely.total_bounds(regions)[::2].tolist() == [-180, 180]
    far = shapely.points(np.arange(-170, 171, 20), -16.8)
    assert not shapely.intersects(shapely.union_all(regions), far).any()
