"""`fieldbit build`: its output, its mistakes, and what it keeps."""

import json
import runpy
import shutil
import subprocess
import sys

import pytest

from fieldbit.deployment.folder import load
from fieldbit_codegen.build import build, ensure_built
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.output.manifest import read_manifest, tables_path
from fieldbit_codegen.output.registry import read_registry
from tests.support.deployments import SMALL, edit

WARP = '{ type = "tukey_gh", g = 0.1, h = 0.2, loc = 1 }'


def snapshot(folder):
    return {
        path: path.read_bytes()
        for name in ("build", "tables")
        for path in (folder / name).rglob("*.*")
    }


def test_the_paper_example_has_the_reference_rates(built):
    point, integral = read_manifest(built("paper")).profiles.values()
    assert -177.5 < point.threshold < -174.5
    assert (point.p01, point.p11) == pytest.approx((0.1, 0.825), abs=0.008)
    assert (integral.p01, integral.p11) == pytest.approx((0.1, 0.88), abs=0.012)


@pytest.mark.soak
def test_the_singapore_example_has_the_reference_rates(built):
    [singapore] = read_manifest(built("singapore")).profiles.values()
    assert singapore.threshold == pytest.approx(6.59, abs=0.15)
    assert singapore.p11 == pytest.approx(0.921, abs=0.008)


@pytest.mark.soak
def test_the_synthetic_example_is_nearly_faultless_in_a_kilobyte(built):
    for profile in read_manifest(built("synthetic")).profiles.values():
        assert (profile.p01 + 1 - profile.p11) / 2 <= 0.002
        assert profile.table_bytes <= 1024


@pytest.mark.usefixtures("rebuilds")
def test_a_build_is_repeatable_and_its_manifest_describes_its_modules(small, cli):
    cli("build", small)
    before = snapshot(small)
    shutil.rmtree(small / "build")
    assert "copula" in cli("build", small).stdout
    assert snapshot(small) == before
    for name, entry in json.loads((small / "build/manifest.json").read_text())["profiles"].items():
        module = runpy.run_path(str(tables_path(small, name)))
        assert module["ID"] == entry["tables"]
        assert sum(len(v) for v in module.values() if isinstance(v, bytes)) == entry["table_bytes"]


@pytest.mark.soak
def test_another_process_builds_the_same_bytes(small):
    before = snapshot(small)
    shutil.rmtree(small / "build")
    subprocess.run([sys.executable, "-m", "fieldbit", "build", small], check=True)
    assert snapshot(small) == before


@pytest.mark.usefixtures("rebuilds")
def test_only_what_changed_is_rebuilt_and_old_tables_stay_known(small):
    old, started = read_manifest(small).profiles, []
    edit(small / "deployment.toml", 'name = "small"', 'name = "renamed"  # and a comment')
    assert ensure_built(small, read_config(small), lambda *a: started.append(a)).profiles == old
    assert not started
    edit(small / "deployment.toml", "noise_std = 0.1", "noise_std = 0.2")
    new = ensure_built(small, read_config(small)).profiles
    assert new["integral"] == old["integral"] and new["point"].tables != old["point"].tables
    assert read_registry(small)[old["point"].tables].p01 == old["point"].p01


def test_tables_that_were_edited_are_rebuilt(small):
    before = snapshot(small)
    edit(tables_path(small, "point"), "MAX_MISSING = 4", "MAX_MISSING = 9")
    ensure_built(small, read_config(small))
    assert snapshot(small) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "deployment.toml",
            "noise_std = 0.1",
            "noise_sdt = 0.1",
            "profiles.point.noise_sdt: unknown key; did you mean 'noise_std'",
        ),
        (
            "deployment.toml",
            "length = 1.5",
            "length = -1.5",
            "field.kernel.length: must be greater than 0",
        ),
        (
            "deployment.toml",
            "length = 1.5",
            "length = nan",
            "field.kernel.length: must be a finite",
        ),
        ("deployment.toml", "[field]", "[field]\nmean = { z = 1 }", "field.mean.z: unknown key"),
        (
            "deployment.toml",
            "[field]",
            "[field]\nmean = true",
            "field.mean: must be a valid number",
        ),
        ("deployment.toml", "[field]", '[field]\ncrs = "EPSG:0"', "field.crs: .* not a known CRS"),
        ("deployment.toml", '"matern12"', '"matern"', "signal.h0.kernel.type: .*use one of"),
        (
            "deployment.toml",
            WARP,
            '{ type = "gama", a = 2 }',
            "signal.h0.warp: .*did you mean 'gamma'",
        ),
        ("deployment.toml", WARP, '{ type = "gamma", shape = 2 }', "gamma takes a, loc, scale"),
        ("deployment.toml", WARP, '{ type = "gamma", a = -2 }', "valid range"),
        ("deployment.toml", "00:00:00Z", "00:00:00", "window.start: needs a time and a UTC offset"),
        ("deployment.toml", '"1h"', '"hourly"', "window.period: .*like"),
        ("deployment.toml", "profiles.point]", 'profiles."../x"]', "becomes a folder"),
        ("deployment.toml", "format = 1", "format = 3", "later Fieldbit"),
        ("deployment.toml", "duration = 8", "duration = 8,5", "line 23"),
        ("sensors.csv", "b,3.5", "a,3.5", "sensors.csv, line 3: duplicate id 'a', as on line 2"),
        (
            "sensors.csv",
            "0.5,point",
            "0.5,pont",
            "line 2: unknown profile 'pont'; use one of point, integral",
        ),
        ("sensors.csv", "a,0.5", "a,", "line 2: x is ''"),
    ],
)
def test_a_mistake_is_named_with_its_place(small, file, old, new, message):
    edit(small / file, old, new)
    with pytest.raises(UserError, match=message):
        load(small)


def test_swapped_latitude_and_longitude_are_noticed(singapore):
    folder = singapore
    edit(folder / "sensors.csv", "103.90373,1.35713", "1.35713,103.90373")
    with pytest.raises(UserError, match=r"line 2: .*swapped"):
        load(folder)
    edit(folder / "deployment.toml", "103.609, 104.086", "11, 12")
    edit(folder / "deployment.toml", "1.166, 1.471", "48, 49")
    (folder / "sensors.csv").write_text("id,x,y\nmunich,48.1,11.6\n")
    with pytest.raises(UserError, match=r"'munich'.*swapped"):
        load(folder)


@pytest.mark.usefixtures("rebuilds")
def test_a_failed_build_names_the_condition_and_leaves_the_last_one(small, cli):
    before = snapshot(small)
    edit(small / "deployment.toml", WARP, '{ type = "laplace" }')
    edit(small / "deployment.toml", '0.1\ntest = "copula"', '0.1\ntest = "wgplrt"')
    assert (
        "profiles.point: wgplrt cannot use signal.h0.warp, because condition 3"
        in cli("build", small, ok=False).stderr
    )
    assert snapshot(small) == before


@pytest.mark.usefixtures("rebuilds")
def test_a_test_near_chance_builds_with_a_warning(small, cli):
    edit(small / "deployment.toml", "noise_std = 0.1", "noise_std = 30")
    assert "profiles.point: the test is little better than chance" in cli("build", small).stderr


@pytest.mark.usefixtures("rebuilds")
def test_the_size_limit_steers_auto_and_warns_when_nothing_fits(small):
    edit(small / "deployment.toml", '0.1\ntest = "copula"', "0.1\nmax_table_bytes = 600")
    fitting = build(small, read_config(small)).profiles["point"]
    assert fitting.table_bytes <= 600 and not fitting.warnings
    assert [c.test for c in fitting.candidates] == ["copula", "wgplrt", "nlrt"]
    edit(small / "deployment.toml", "= 600", "= 10")
    assert "no test fits" in ensure_built(small, read_config(small)).profiles["point"].warnings[0]


@pytest.mark.usefixtures("rebuilds")
def test_readings_that_single_precision_cannot_resolve_get_a_warning(small):
    edit(small / "deployment.toml", "loc = 1 }", "loc = 20000000 }")
    assert "single-precision" in build(small, read_config(small)).profiles["point"].warnings[-1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_notepads_files_open(tmp_path, encoding):
    text = SMALL.replace('"small"', '"Gärten"').replace("\n", "\r\n")
    (tmp_path / "deployment.toml").write_bytes(text.encode(encoding))
    assert read_config(tmp_path).name == "Gärten"
