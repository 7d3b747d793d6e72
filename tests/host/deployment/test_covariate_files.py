"""Covariates from tables and GeoTIFFs, and what a fit is given of them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import Transformer

from fieldbit.deployment.covariates import read_covariates
from fieldbit.deployment.layout import read_layout
from fieldbit.pilot import fit_folder
from fieldbit.pilot.fit_folder import read_fit_inputs
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.config.load import read_config
from tests.support.deployments import edit, write_deployment
from tests.support.rasters import write_raster
from tests.support.stored_pilots import without_report
from tests.support.weather import COLUMNS, Weather

TOML = """format = 1
[field]
grid = { x = [0, 10], y = [0, 10], nx = 11, ny = 11 }
[window]
start = 2025-01-01T00:00:00Z
period = "1d"
"""
SENSORS = "id,x,y\na,2.01,2.01\nb,8.01,2.01\nc,2.01,8.01\nd,6.01,6.01\n"
SITES = np.array([[2, 2], [8, 2], [2, 8], [6, 6]]) + 0.01
MAX_BYTES = 400_000


@pytest.fixture
def farm(tmp_path):
    return write_deployment(tmp_path / "farm", TOML, SENSORS)


def read(folder, *paths):
    """Return the covariates in some files, and all that the user is told, as one text."""
    sites, layout = read_layout(folder, read_config(folder, ignore_model=True))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", Notice)
        covariates = read_covariates(paths, layout, sites)
    return covariates, "\n".join(str(one.message) for one in caught if one.category is Notice)


def table(folder, text, name="places.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def raster(folder, bands, west=-1, north=11, pixel=1, **options):
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    write_raster(folder / "hills.tif", np.array(bands), transform, **options)
    return folder / "hills.tif"


def eastings(count=12, west=-1, pixel=1):
    """Return a square band whose value is each pixel's x."""
    return np.tile(west + pixel * (np.arange(count) + 0.5), (count, 1))


@pytest.mark.parametrize("csv_options", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}])
def test_each_listed_place_has_its_own_value_however_far_away(farm, csv_options):
    xy = np.r_[SITES, [[5, 5], [400, -90]]]
    height, canopy = [10, 20, 30, 40, 33.5, 900], [0.5, 0.25, 0, 1, 1, 0]
    columns = {"id": range(6), "x": xy[:, 0], "y": xy[:, 1], "height": height, "canopy": canopy}
    pd.DataFrame(columns).to_csv(farm / "places.csv", index=False, **csv_options)
    (first, second), _ = read(farm, farm / "places.csv")
    assert (first.name, first.low, first.high, first.centre) == ("height", 10, 40, 25)
    assert (first.values_at(xy).tolist(), second.values_at(xy).tolist()) == (height, canopy)


def test_a_table_with_no_coordinates_is_placed_by_the_sensors_ids(farm):
    [height], told = read(farm, table(farm, "Station,height\nc,30\nb,20\nzz,999\na,10\n"))
    assert height.values_at(SITES[:3]).tolist() == [10, 20, 30]
    assert height.values_at(np.array([[5.01, 2.01]])) == pytest.approx(15)
    assert "are left out: 'zz'" in told and "no row for 'd'" in told


def test_the_coordinates_show_that_a_comma_marks_thousands(farm):
    [height], _ = read(farm, table(farm, 'x,y,height\n2.01,2.01,"1,234"\n8.01,2.01,980\n'))
    assert (height.low, height.high) == (980, 1234)


def test_text_constant_columns_and_missing_cells_are_named(farm):
    rows = "id,soil,level,height\na,clay,7,10\nb,sand,7,20\nc,3,7,30\nd,peat,7,-9999\n"
    [height], told = read(farm, table(farm, rows))
    assert height.name == "height" and height.high == 30
    assert "are left out: 'soil'" in told and "'level': the same at all sites" in told
    assert "line 5: '-9999' is no number; 'height' is interpolated" in told


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x,y,soil\na,1,1,clay\n", "no column of numbers"),
        ("x,y,height\n500,500,1\n600,700,2\n", "wholly outside"),
        ("id,height\nq,1\nr,2\n", "none of its ids is in sensors.csv"),
        ("id,height\na,1\na,2\n", "duplicate id 'a'"),
        ("u,v,height\n1,1,1\n", "or give a column `id`"),
        ("id,height,Height\na,1,2\nb,3,4\n", "already a covariate named 'Height'"),
    ],
)
def test_an_unusable_table_is_refused_with_the_reason(farm, content, message):
    with pytest.raises(UserError, match=message):
        read(farm, table(farm, content))


def test_a_missing_file_another_region_and_a_repeated_name_are_refused(farm):
    with pytest.raises(UserError, match="does not exist"):
        read(farm, farm / "none.tif")
    with pytest.raises(UserError, match="wholly outside"):
        read(farm, raster(farm, [eastings()], west=500))
    with pytest.raises(UserError, match=r"named 'hills', in .*hills.tif"):
        read(farm, raster(farm, [eastings()]), table(farm, "id,hills\na,1\nb,2\n"))


def test_each_band_is_a_covariate_and_the_share_beyond_the_range_is_told(farm):
    path = raster(farm, [eastings(), 2 * eastings()])
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.scales = ("height", None), (1, 0.25)
    (first, second), told = read(farm, path)
    assert (first.name, second.name) == ("height", "hills band 2")
    assert second.values_at(SITES) == pytest.approx(SITES[:, 0] / 2)
    assert "'height': 40% of the map lies beyond the sites' range, 2.01 to 8.01" in told


def test_sites_and_cells_outside_a_raster_are_unknown_and_told(farm):
    [hills], told = read(farm, raster(farm, [eastings()[:, :8]]))  # it ends at x = 7
    assert hills.excess_at(np.array([[6.0, 5], [7.1, 5]])).tolist() == [0, 1]
    assert hills.high == pytest.approx(6.01)
    assert "no value at 'b'" in told and "30% of the map lies outside the raster" in told


def test_a_small_hole_is_filled_and_a_large_one_is_unknown(farm):
    band = eastings(48, pixel=0.25)
    band[4, 4] = band[24:, 24:] = -9999  # the file does not declare this mark
    [hills], _ = read(farm, raster(farm, [band], pixel=0.25))
    in_small_hole, in_large_hole = hills.values_at(np.array([[0.125, 9.875], [9, 1]]))
    assert in_small_hole == pytest.approx(0.125, abs=0.25) and np.isnan(in_large_hole)


def test_a_fine_raster_is_cropped_and_averaged_but_the_sites_keep_their_pixels(farm):
    band = eastings(600, west=-10, pixel=0.05)
    band[::7, ::5] = -9999
    band[359, 240] = 77  # the pixel under sensor a
    [hills], _ = read(farm, raster(farm, [band.astype("f4")], west=-10, north=20, pixel=0.05))
    assert len(hills.model_dump_json()) < MAX_BYTES
    assert hills.values_at(SITES)[0] == hills.high == 77
    points = np.array([[0, 0], [4.4, 9], [10.5, 10.5], [15, 5]])
    assert hills.values_at(points) == pytest.approx([0, 4.4, 10.5, np.nan], abs=0.03, nan_ok=True)


def test_a_raster_in_another_system_lands_in_the_right_place(singapore):
    band = eastings(300, west=0, pixel=200).astype("f4")
    [hills], _ = read(singapore, raster(singapore, [band], 0, 60_000, 200, crs="EPSG:3414"))
    points = np.array([[103.8, 1.35], [103.9, 1.33]])
    expected, _ = Transformer.from_crs(4326, 3414, always_xy=True).transform(*points.T)
    assert hills.values_at(points) == pytest.approx(expected, abs=60)


@pytest.mark.soak
def test_a_huge_table_is_resampled_but_the_sites_keep_their_values(farm):
    xy = np.r_[SITES, np.random.default_rng(0).uniform(-2, 12, (15_000, 2))]
    height = np.r_[[1, 2, 3, 4], xy[4:, 0]]
    pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "height": height}).to_csv(farm / "big.csv")
    [covariate], told = read(farm, farm / "big.csv")
    assert len(covariate.model_dump_json()) < MAX_BYTES and "resampled" in told
    assert covariate.values_at(np.r_[SITES, [[5, 3]]]) == pytest.approx([1, 2, 3, 4, 5])


@pytest.mark.soak
def test_a_refit_keeps_the_covariates_and_measures_them_at_todays_sites(cli, farm):
    def fitted_covariates(*options):
        with without_report():
            cli("fit", farm, logs, *COLUMNS, "--threshold", 60, *options)
        return read_config(farm).field.history.drift.covariates

    rows = Weather(stations=5, days=30).logs(truth_at=slice(3))
    logs = farm / "logs.csv"
    names = {f"s{number}": name for number, name in enumerate("abcde")}
    rows.assign(station=rows.station.map(names)).to_csv(logs, index=False)
    path = raster(farm, [eastings()])
    [first] = fitted_covariates("--covariates", path)
    path.unlink()

    table(farm, SENSORS + "e,9.5,9.5\n", "sensors.csv")
    [kept] = fitted_covariates()
    assert (first.high, kept.high) == pytest.approx((8.01, 9.5))

    edit(farm / "deployment.toml", '"planar"', '"lonlat"')
    assert "for other coordinates" in cli("fit", farm, logs, *COLUMNS, ok=False).stderr
    edit(farm / "deployment.toml", '"lonlat"', '"planar"')
    assert fitted_covariates("--no-covariates") == ()


def test_lost_findings_do_not_stop_a_refit_but_are_told(farm):
    edit(farm / "deployment.toml", "format = 1", 'format = 1\nfindings = "findings/lost.json"')
    with pytest.warns(Notice, match="give --covariates again"):
        assert read_fit_inputs(farm, FitOptions()).covariates == ()


def test_the_options_of_fit_choose_the_files(cli, farm, monkeypatch):
    def refuse(folder, options):
        raise UserError(f"files: {options.covariate_files and len(options.covariate_files)}")

    def said(*options):
        return cli("fit", farm, *options, ok=False).stderr

    monkeypatch.setattr(fit_folder, "read_fit_inputs", refuse)
    assert "files: None" in said() and "files: ()" in said("--no-covariates")
    assert "files: 2" in said("--covariates", "a.tif", "--covariates", "b.csv")
    assert "not both" in said("--covariates", "a.tif", "--no-covariates")


def test_init_points_to_covariates_only_if_the_list_has_further_numbers(cli, tmp_path):
    schedule = "--start", "2025-01-01T00:00Z", "--period", "1d"
    rich = table(tmp_path, "id,x,y,soil,height\n1,0,0,clay,10\n2,5,5,sand,20\n")
    told = cli("init", tmp_path / "rich", "--sites", rich, *schedule).stderr
    assert "'height'" in told and "soil" not in told and f"--covariates {rich}" in told
    plain = table(tmp_path, "Stn No,x,y,soil\n1,0,0,clay\n2,5,5,sand\n")
    assert not cli("init", tmp_path / "plain", "--sites", plain, *schedule).stderr
