"""Files shaped like real exports, with invented values. `expected.json` has the results."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from tests.support.inspecting import bare_deployment, readings

FILES = Path(__file__).with_name("files")
CASES = json.loads((FILES / "expected.json").read_text("utf-8"))
SCHEDULE = "--start", "2026-01-01T00:00Z", "--period", "1d"


def of_type(kind):
    return pytest.mark.parametrize("name", [n for n, case in CASES.items() if case["type"] == kind])


@of_type("log")
def test_a_log_gives_its_readings(cli, tmp_path, name):
    case = CASES[name]
    folder = bare_deployment(tmp_path, case["stations"])
    arguments = FILES / name, "--value", case["value"], *case["options"]
    if "must_refuse" in case:
        assert "which sensor is this from" in cli("inspect", folder, *arguments, ok=False).stderr
    else:
        assert readings(folder, *arguments) == sorted(case["expected"])


@of_type("sites")
def test_a_site_list_gives_its_sites(cli, tmp_path, name):
    case = CASES[name]
    command = ["init", tmp_path, "--sites", FILES / name, *SCHEDULE, *case["options"]]
    if "or_refuse" in case:
        assert "--station-column 1 " in cli(*command, ok=False).stderr
        command += ["--station-column", 1]
    cli(*command)
    rows = list(csv.reader((tmp_path / "sensors.csv").read_text().splitlines()))[1:]
    assert [[sensor, float(x), float(y)] for sensor, x, y, _ in rows] == case["expected"]
    assert f'coordinates = "{case["coordinates"]}"' in (tmp_path / "deployment.toml").read_text()


def test_a_deployment_in_a_code_page_is_not_garbled_in_silence(cli, tmp_path):
    shutil.copy(
        FILES / "deployment_gbk.toml", bare_deployment(tmp_path, ["P4"]) / "deployment.toml"
    )
    stderr = cli("inspect", tmp_path, FILES / "davis_P4.txt", "--value", "Out Hum").stderr
    assert stderr.count("save it as UTF-8") == 1
