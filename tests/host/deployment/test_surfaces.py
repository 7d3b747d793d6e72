"""A field's mean from a CSV or a GeoTIFF."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import Transformer

from fieldbit.deployment.folder import load
from fieldbit_codegen.common.errors import Notice, UserError
from tests.support.deployments import edit
from tests.support.rasters import write_raster
from tests.support.services import Server
from tests.support.weather import COLUMNS, Weather

X, Y = (axis.ravel() for axis in np.meshgrid(np.arange(5.0), np.arange(4.0)))
POINTS = np.array([(0.3, 0.4), (3.5, 2.25), (2, 1)])


def slope(x, y):
    return 1.5 + 0.5 * x - 2 * y


def set_mean(folder, setting):
    edit(folder / "deployment.toml", "[field]", f"[field]\nmean = {setting}")


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), [0, 4, 15, 19, 7, 7]])
@pytest.mark.parametrize("csv_options", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_a_table_is_linear_between_its_points_and_level_beyond(small, rows, csv_options):
    table = pd.DataFrame({"Y": Y, "x": X, "damp (%)": slope(X, Y)}).iloc[rows]
    table.to_csv(small / "mean.csv", index=False, **csv_options)
    set_mean(small, '{ file = "mean.csv" }')
    field = load(small).config.field
    np.testing.assert_allclose(field.mean_at(POINTS), slope(*POINTS.T))
    assert field.mean_at([9, 9]) == slope(4, 3)


@pytest.mark.parametrize("cell", ["about 3", "-9999"])
def test_a_cell_that_is_no_number_is_named(small, cell):
    (small / "mean.csv").write_text(f"x,y,mean\n0,0,1\n4,0,{cell}\n0,3,1\n4,3,1\n")
    set_mean(small, '{ file = "mean.csv" }')
    with pytest.warns(Notice, match=f"line 3: '{cell}' is no number"):
        assert load(small).config.field.mean_at([4, 0]) == 1


def test_a_mean_that_the_fit_did_not_see_is_warned_of(learned):
    (learned / "mean.csv").write_text("x,y,height\n0,0,10\n9,0,250\n0,9,40\n")
    old = f"mean = {load(learned).config.field.mean}"
    edit(learned / "deployment.toml", old, 'mean = { file = "mean.csv" }')
    with pytest.warns(Notice, match="not the mean that `fit` saw"):
        load(learned)


def test_a_raster_is_read_at_its_pixels_centres_with_its_scale_and_gaps(small):
    values = (100 * slope(X, Y)).reshape(1, 4, 5)[:, ::-1].astype("int16")
    values[0, 0, :2] = -9999
    write_raster(small / "mean.tif", values, rasterio.Affine(1, 0, -0.5, 0, -1, 3.5), nodata=-9999)
    with rasterio.open(small / "mean.tif", "r+") as file:
        file.scales = [0.01]
    set_mean(small, '{ file = "mean.tif" }')
    field = load(small).config.field
    np.testing.assert_allclose(field.mean_at(POINTS), slope(*POINTS.T))
    assert field.mean_at([0, 3]) == pytest.approx(slope(0, 2))


def test_a_raster_in_another_system_lands_in_the_right_place(singapore):
    east, north = np.meshgrid(np.arange(500, 60_000, 1000), np.arange(59_500, 0, -1000))
    transform = rasterio.Affine(1000, 0, 0, 0, -1000, 60_000)
    write_raster(singapore / "m.tif", np.array([east / 1e3, north / 1e3]), transform, "EPSG:3414")
    edit(singapore / "deployment.toml", "75.0566", '{ file = "m.tif" }')
    with pytest.raises(UserError, match=r"which band.*1, 2"):
        load(singapore)
    edit(singapore / "deployment.toml", '"m.tif"', '"m.tif", column = "2"')
    deployment = load(singapore)
    _, expected = Transformer.from_crs(4326, 3414, always_xy=True).transform(*deployment.sites.xy.T)
    np.testing.assert_allclose(deployment.config.field.mean_at(deployment.sites.xy), expected / 1e3)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("none.csv", None, "does not exist"),
        ("mean.csv", "x,y,a,b\n0,0,1,2\n", "which column.*'a', 'b'"),
        ("mean.csv", "x,y,mean\n0,0,high\n", "holds no numbers"),
        ("mean.csv", "lon,lat,mean\n0,0,1\n", "coordinates are planar"),
        ("mean.csv", "x,y,mean\n500,500,1\n600,700,2\n", "wholly outside"),
        ("mean.tif", "not a picture", "cannot be read as a GeoTIFF"),
    ],
)
def test_an_unusable_file_is_refused_with_the_reason(small, name, content, message):
    if content:
        (small / name).write_text(content)
    set_mean(small, f'{{ file = "{name}" }}')
    with pytest.raises(UserError, match=message):
        load(small)


def test_the_service_maps_with_the_mean_and_follows_an_edit(small):
    edit(small / "deployment.toml", "length = 1.5", "length = 0.01")
    set_mean(small, '{ file = "mean.csv" }')
    table = pd.DataFrame({"x": X, "y": Y, "mean": slope(X, Y)})
    table.to_csv(small / "mean.csv", index=False)
    with Server(small) as server:
        server.post(("a", 1, 1))
        assert server.get("/v1/windows/1/point", x=3, y=2)["latent"] == pytest.approx(slope(3, 2))
        table.assign(mean=7).to_csv(small / "mean.csv", index=False)
        assert server.get("/v1/windows/1/point", x=3, y=2)["latent"] == pytest.approx(7)


@pytest.mark.soak
def test_fit_keeps_the_mean_and_learns_only_the_site_effects(cli, tmp_path):
    def stripes(xy):
        return 60 + 8 * np.sin(2 * xy[:, 0])

    weather = Weather(stations=10, days=40)
    weather.damp += stripes(weather.xy)[:, None] - 60
    folder = weather.write_unfitted(tmp_path / "pilot")
    xy = np.stack(np.meshgrid(np.linspace(0, 10, 101), [0, 10]), axis=-1).reshape(-1, 2)
    pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "mean": stripes(xy)}).to_csv(
        folder / "m.csv", index=False
    )
    edit(folder / "deployment.toml", "[window]", '[field]\nmean = { file = "m.csv" }\n\n[window]')
    cli("fit", folder, weather.write_logs(tmp_path / "logs.csv"), *COLUMNS, "--test", "learned")
    field = load(folder).config.field
    expected = field.to_truth(field.truth_at(field.grid.points()).mean)
    assert np.corrcoef(expected, stripes(field.grid.points()))[0, 1] > 0.85
    assert 'mean = { file = "m.csv" }' in (folder / "deployment.toml").read_text()
