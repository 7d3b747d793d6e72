"""`replay`, on simulated logs and on Singapore's real records."""

import csv
import json
import re
import shutil

import numpy as np
import pytest

from fieldbit.deployment.folder import load
from tests.support.deployments import edit
from tests.support.logs import COLUMNS, season, simulated_logs
from tests.support.services import WITH_TOKEN, Server


@pytest.mark.soak
def test_singapores_records_reach_a_service_and_become_a_map(cli, built, tmp_path):
    folder = shutil.copytree(built("singapore"), tmp_path / "sg")
    with Server(folder) as server:
        options = "--url", server.url, "--out", tmp_path / "bits.csv", "--json"
        result = json.loads(cli("replay", folder, *season(2012), *options, env=WITH_TOKEN).stdout)
        assert len(server.stored()) == result["posted"]["stored"] == 170
    assert result["in_state_1"] == 85
    assert [result[k] for k in ("auc", "wrong_bits", "wrong_held_out")] == pytest.approx(
        [0.915, 0.17, 0.39], abs=0.007
    )
    rows = [
        row for row in csv.DictReader((tmp_path / "bits.csv").open()) if row["sensor"] == "S104"
    ]
    assert [float(row["statistic"]) for row in rows[:3]] == pytest.approx(
        [5.858, -4.987, 4.067], abs=0.01
    )
    assert "window 16, from 10 sensors" in cli("map", folder, "--out", tmp_path / "sg.png").stdout


def test_simulated_records_reach_a_service(cli, small, tmp_path):
    simulated_logs(load(small), range(3), 0).to_csv(tmp_path / "logs.csv", index=False)
    with Server(small) as server:
        options = *COLUMNS, "--url", server.url, "--json"
        done = cli("replay", small, tmp_path / "logs.csv", *options, env=WITH_TOKEN)
        assert len(server.stored()) == json.loads(done.stdout)["posted"]["stored"] == 18


def test_replay_leaves_an_abstention_empty_and_skips_sensors_without_records(cli, small, tmp_path):
    logs = simulated_logs(load(small), range(3), 0).reset_index(drop=True)
    logs.loc[20:30, "reading"] = np.nan
    logs[logs.station != "b"].to_csv(tmp_path / "logs.csv", index=False)
    done = cli(
        "replay",
        small,
        tmp_path / "logs.csv",
        *COLUMNS,
        "--to",
        "2026-01-01T02:00",
        "--out",
        tmp_path / "out.csv",
    )
    assert "9 decisions and 1 abstentions, from 5 sensors in 2 windows" in done.stdout
    header, _, abstention, *_ = (tmp_path / "out.csv").read_text().splitlines()
    edit(small / "deployment.toml", "[field]", '[columns]\nvalue = "Temperature"\n\n[field]')
    logs.assign(reading=logs.reading + 500 * (logs.station == "c")).to_csv(
        tmp_path / "logs.csv", index=False
    )
    doubts = cli("replay", small, tmp_path / "logs.csv", *COLUMNS).stderr
    assert "most windows of 'c' have" in doubts and "the model is for 'Temperature'" in doubts
    assert header == "sensor,window,statistic,bit,truth,held_out,probability"
    assert re.fullmatch(r"a,1,,,[01],[01],0\.\d+", abstention)
    assert (
        "logs run from 2026-01-01"
        in cli(
            "replay", small, tmp_path / "logs.csv", *COLUMNS, "--from", "2027-01-01", ok=False
        ).stderr
    )
