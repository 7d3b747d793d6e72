"""Checks the geography and the times in the map files, by reading them with other libraries."""

import io
import warnings

import numpy as np
import pytest
import rasterio
import shapely
import xarray
from matplotlib import font_manager
from matplotlib.figure import Figure
from PIL import Image

from fieldbit.maps import drawing
from fieldbit_codegen.common.errors import Notice
from tests.support.deployments import edit
from tests.support.needs import require
from tests.support.places import REGIONS, box, feature, write_geography
from tests.support.services import Server

BITS = {2: "110001", 3: "001110", 5: "101010", 9: "111111"}


def post_bits(server):
    server.post(
        *((s, n, int(b)) for n, bits in BITS.items() for s, b in zip("abcdef", bits, strict=True))
    )


def cells_within(ring, field):
    """Return a mask of the field's cells whose centres lie inside the ring."""
    return shapely.contains_xy(shapely.Polygon(ring), *np.meshgrid(field["x"], field["y"]))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("kind", REGIONS)
def test_netcdf_has_the_right_times_and_places(cli, small, kind):
    site, outline = REGIONS[kind], [(0.1, 0.1), (3.9, 0.1), (0.1, 2.93), (0.1, 0.1)]
    site.write(small, 'unit = "%"\nstates = ["dry", "very wet"]')
    edit(small / "deployment.toml", "2026-01-01T00:00:00Z", "2026-01-01T08:00:00+08:00")
    write_geography(small, feature("outline", site.in_degrees(outline)))
    with Server(small) as server:
        post_bits(server)
        fields = [server.get(f"/v1/windows/{n}/field") for n in (2, 3, 5)]
    cli("map", small, "--from", "2026-01-01T09:00", "--to", 9, "--out", small / "m.nc")
    inside = cells_within(site.at(outline), fields[0])
    expected = np.where(inside, [field["probability"] for field in fields], np.nan)
    with xarray.open_dataset(small / "m.nc") as data:
        assert list(data.time.values) == [np.datetime64(f"2026-01-01T0{n}:00") for n in (2, 3, 5)]
        assert data.time_bounds.values[0, 1] == np.datetime64("2026-01-01T03:00")
        np.testing.assert_allclose(data.probability, expected, atol=1e-6)
        for name, axis in zip(data.probability.dims[1:], "yx", strict=True):
            np.testing.assert_allclose(data[name], fields[0][axis])
        assert (data.latent.units, data.state.flag_meanings) == ("%", "dry very_wet")
        assert (
            data.window.values.tolist() == [2, 3, 5]
            and data.frequency.isnull().values[~inside].all()
        )
    with rasterio.open(f"netcdf:{small / 'm.nc'}:probability") as raster:
        assert (raster.crs and raster.crs.to_string()) == site.crs
        places = site.at([(0.4, 0.6), (3, 0.2), (4, 3)])
        sampled = np.array(list(raster.sample(places)))
    np.testing.assert_allclose(sampled.T, expected[:, [3, 1, 15], [2, 15, 20]], atol=1e-6)


def test_nothing_is_drawn_or_counted_outside_the_outline(cli, small):
    outline, pond, west = box(0.2, 0.2, 2.7, 2.7), box(0.8, 0.8, 1.2, 1.2), box(-5, -5, 0.7, 9)
    tiny, away = box(2.05, 0.55, 2.1, 0.6), box(3.2, 0, 4, 3)
    areas = feature("$west^", west), feature("tiny", tiny), feature("away", away)
    write_geography(small, feature("outline", outline, pond), *areas)
    with Server(small) as server:
        post_bits(server)
        field, regions = (
            server.get("/v1/windows/2/field"),
            server.get("/v1/windows/9/field.geojson"),
        )
        files = {
            k: server.http.get(f"/v1/windows/9/field.{k}").content for k in ("csv", "tif", "png")
        }
        map_point, west_point, away_point = (
            server.get("/v1/series", to=3, **area)["windows"][0]
            for area in ({}, {"area": "$west^"}, {"area": "away"})
        )
    state, inside = (
        np.array(field["state"]),
        cells_within(outline, field) & ~cells_within(pond, field),
    )
    assert field["inside"] == inside.tolist() and away_point["share"] is None
    assert map_point["share"] == pytest.approx(state[inside].mean()) != state.mean()
    assert west_point["share"] == pytest.approx(state[inside & cells_within(west, field)].mean())
    assert {n: a["share"] for n, a in field["areas"].items()} == {
        "$west^": west_point["share"],
        "tiny": state[1, 4],
    }
    assert len(files["csv"].splitlines()) == 1 + inside.sum()
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(io.BytesIO(files["tif"])) as raster,
    ):
        np.testing.assert_array_equal(raster.read(1, masked=True).mask[::-1], ~inside)
    [region] = [f["geometry"] for f in regions["features"] if f["properties"]["kind"] == "region"]
    assert shapely.geometry.shape(region).equals(shapely.Polygon(outline, [pond]))
    assert "$west^" in cli("map", small, "--out", small / "m.png").stdout

    def orange_pixel_count(content):
        return (
            (np.array(Image.open(io.BytesIO(content)).convert("RGB")) == (244, 164, 96))
            .all(2)
            .sum()
        )

    edit(small / "deployment.toml", 'geography = "land.geojson"', "")
    cli("map", small, "--out", small / "m.png")
    assert (
        0.3
        < orange_pixel_count(files["png"]) / orange_pixel_count((small / "m.png").read_bytes())
        < 0.5
    )


def test_a_periods_map_says_how_often_each_cell_was_in_state_1(cli, small):
    edit(small / "deployment.toml", "length = 1.5", "length = 0.7")
    with Server(small) as server:
        post_bits(server)
        fields = [server.get(f"/v1/windows/{n}/field") for n in (2, 3, 9)]
    cli("exclude", small, "--from", 5, "--to", 6)
    for kind in ("csv", "png", "tif"):
        assert "3 windows" in cli("map", small, "--from", 0, "--out", small / f"m.{kind}").stdout
    cells = np.genfromtxt(small / "m.csv", delimiter=",", names=True)
    state, unknown, chance = (
        [np.ravel(f[k]) for f in fields] for k in ("state", "unknown", "probability")
    )
    expected = np.where(np.any(unknown, axis=0), np.nan, np.mean(state, axis=0))
    assert 0 < np.isnan(expected).sum() < 50
    np.testing.assert_allclose(cells["frequency"], expected)
    np.testing.assert_allclose(cells["expected_frequency"], np.mean(chance, axis=0))
    assert "No window" in cli("map", small, "--from", 10, "--out", small / "n.nc", ok=False).stderr
    assert ".nc" in cli("map", small, "--to", 9, "--out", small / "n.geojson", ok=False).stderr
    assert not list(small.glob("*n.*"))


def test_a_name_is_drawn_with_a_font_that_has_it_or_that_font_is_named(monkeypatch):
    def picture(name):
        figure = Figure(figsize=(1, 1))
        figure.text(0, 0.5, name)
        return drawing.encode(figure)

    fonts = font_manager.findSystemFonts()
    require(any("Tamil" in path for path in fonts), "a Tamil font (Debian's fonts-lohit-taml)")
    with warnings.catch_warnings(action="error", category=Notice):
        assert picture("வயல") != picture("கடல")  # as boxes, they would be the same
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with pytest.warns(Notice, match="installed: Noto Sans CJK, Noto Sans Tamil"):
        picture("வயல 田 ひ")
