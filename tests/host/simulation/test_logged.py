"""`simulate` with files: logs through virtual boards that decide or record."""

import csv
import io
import json
import shutil

import pandas as pd
import pytest

from tests.support.deployments import edit
from tests.support.lengths import soak
from tests.support.services import WITH_TOKEN, Server
from tests.support.weather import COLUMNS, NETWORK, Weather

GAPPY = Weather(stations=4, days=4, gaps=0.15)


@pytest.fixture
def unfitted(tmp_path):
    """A deployment with no model. `logs.csv` in it lacks the last of its four sensors."""
    folder = GAPPY.write_unfitted(tmp_path / "farm")
    GAPPY.logs().query("station != 's3'").to_csv(folder / "logs.csv", index=False)
    return folder


@pytest.mark.parametrize(
    ("days", "options"),
    [
        (2, ()),
        soak(2, ("--runtime", "micropython", "--lose-answers", 0.2, "--outages", 0.2)),
        soak(2, ("--link", "lorawan")),
    ],
)
def test_boards_that_read_logs_send_the_bits_of_a_replay(cli, learned, days, options):
    logs = NETWORK.write_logs(learned / "days.csv", slice(100, 100 + days))
    replayed = json.loads(
        cli("replay", learned, logs, *COLUMNS, "--out", learned / "out.csv", "--json").stdout
    )
    rows = pd.read_csv(learned / "out.csv")[["sensor", "window", "bit"]]
    with Server(learned) as server:
        command = "simulate", learned, logs, *COLUMNS, "--url", server.url, *options
        result = json.loads(cli(*command, "--json", env=WITH_TOKEN).stdout)
        assert sorted(server.stored()) == sorted(rows.itertuples(index=False, name=None))
        assert "already holds decisions" in cli(*command, env=WITH_TOKEN, ok=False).stderr
    assert result["windows"] == list(range(100, 100 + days))
    assert result["delivered"] == 12 * days and set(rows["bit"]) == {0, 1}
    assert result["wrong_bits"] == pytest.approx(replayed["wrong_bits"])


@pytest.mark.soak
def test_a_run_on_the_last_logged_windows_says_so_and_saves_a_map(cli, learned):
    options = "--value", "temperature", "--windows", 2, "--map", learned / "map.csv"
    said = cli("simulate", learned, learned / "later.csv", *options).stdout
    assert "windows 158 to 159. The boards decided 24 bits, and 24 arrived." in said
    assert "wrong" not in said and "probability" in (learned / "map.csv").read_text()


def test_with_no_model_the_logs_fill_a_services_store_with_readings(cli, unfitted):
    logged = pd.read_csv(unfitted / "logs.csv").dropna()
    with Server(unfitted) as server:
        command = "simulate", unfitted, unfitted / "logs.csv", "--value", "temperature"
        command += "--url", server.url
        result = json.loads(cli(*command, "--json", env=WITH_TOKEN).stdout)
        exported = list(csv.DictReader(io.StringIO(server.http.get("/v1/readings.csv").text)))
        assert "already holds readings" in cli(*command, env=WITH_TOKEN, ok=False).stderr
        said = cli(*command, "--force", "--from", "2025-01-04", env=WITH_TOKEN).stdout
    stored = [
        (row["sensor"], row["time"][:13], float(row["value"])) for row in exported if row["value"]
    ]
    assert stored == list(
        zip(logged.station, logged.time.str[:13], logged.temperature, strict=True)
    )
    assert result["sensors"] == 3 and result["readings_taken"] == len(logged) < 3 * 4 * 24
    assert result["readings_stored"] == len(logged)
    assert "3 boards read the logs in window 3." in said


def test_readings_that_are_lost_with_no_fault_are_an_error(cli, unfitted, tmp_path):
    edit(unfitted / "deployment.toml", '"1d"', '"2h"')
    stranger = shutil.copytree(unfitted, tmp_path / "other")  # which will get other keys
    with Server(unfitted) as server:
        options = "--value", "temperature", "--windows", 1, "--url", server.url
        done = cli("simulate", stranger, unfitted / "logs.csv", *options, env=WITH_TOKEN, ok=False)
    assert "No fault was asked for, but" in done.stderr and "wrong key" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("LOGS", "--value must name"),
        ("--value temperature", "need files"),
        ("--decimal ,", "need files"),
        ("--url http://127.0.0.1:1", "remove --url"),
        ("--link lorawan", "Leave out --link"),
        ("LOGS --value temperature --link lorawan", "Leave out --link"),
        ("LOGS --value temperature --life", "needs --truth"),
        ("LOGS --value temperature --map map.png", "--map needs --truth"),
        ("LOGS --value temperature --pilot 5", "add --life"),
        ("LOGS --value temperature --truth damp", "cover 4 windows, and this life needs 33"),
    ],
)
def test_options_that_do_not_go_together_are_refused(cli, unfitted, arguments, advice):
    words = [unfitted / "logs.csv" if word == "LOGS" else word for word in arguments.split()]
    assert advice in cli("simulate", unfitted, *words, ok=False).stderr
