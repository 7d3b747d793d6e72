"""`simulate` with no model: a whole life, from recording to a refit."""

import io
import json
from datetime import UTC, datetime
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from fieldbit.pilot.comparison import Comparison
from fieldbit.pilot.fitting.inputs import FitOptions
from fieldbit.simulation import life
from fieldbit.simulation.fleet import FleetOptions
from fieldbit.simulation.life_plan import plan_on_weather
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_edge.firmware.wifi_link import WifiLink
from tests.support.deployments import edit
from tests.support.weather import COLUMNS, Weather

NETWORK = Weather(stations=5, days=40)


@pytest.fixture(autouse=True)
def quick_fits(monkeypatch):
    """Fits try the learned test alone, which takes a fraction of the time."""
    monkeypatch.setattr(life, "FitOptions", partial(FitOptions, test="learned"))


@pytest.fixture
def farm(tmp_path):
    """Five sensors with no model, whose schedule starts in the future."""
    folder = NETWORK.write_unfitted(tmp_path / "farm")
    edit(folder / "deployment.toml", "2025-01-01", f"{datetime.now(UTC).year + 2}-01-01")
    return folder


def append(folder, text):
    with open(folder / "deployment.toml", "a", encoding="utf-8") as file:
        file.write(text)


def content_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rehearse(cli, *arguments):
    return json.loads(cli("simulate", *arguments, "--json").stdout)


@pytest.mark.soak
def test_a_new_deployment_lives_its_whole_life_and_is_left_untouched(cli, farm):
    append(farm, "[profiles.point]\nsamples = 6\n")
    before = content_of(farm)
    said = cli("simulate", farm, "--pilot", 22, "--windows", 2).stdout
    for sentence in (
        "The copy starts earlier",
        "The weather is made up",
        "Pilot, windows 0 to 21\n  The boards took 660 of 660 readings, and the service holds 660.",
        "22 windows of the pilot got maps.",
        "5 of 5 boards have switched over the air. The boards decided 10 bits, and 10 arrived.",
        "4 sites were visited late in the season. The service fetched the readings of 4 ",
        "Refit, window 25",
    ):
        assert sentence in said
    assert content_of(farm) == before


@pytest.mark.parametrize("period", ["1d", "5h", "10m"])
def test_made_up_weather_is_past_and_its_readings_follow_the_truth_loosely(farm, period):
    edit(farm / "deployment.toml", '"1d"', f'"{period}"\nactive_hours = [6, 20]')
    append(farm, "[field]\nthreshold = -2\n")
    original = load(farm)
    with plan_on_weather(original, 60, 10, np.random.default_rng(0)) as plan:
        schedule = plan.deployment.config.window
    windows = plan.pilot + plan.season + plan.later
    assert len(windows) == 72 and windows[-1] < schedule.window_at()
    shift = original.config.window.start_seconds - schedule.start_seconds
    assert shift > 0 and shift % schedule.period_seconds == 0
    truths = plan.playback.truths(windows)
    assert 0.4 < (truths[:, plan.instrument] >= -2).mean() < 0.6
    all_series = [plan.playback.logs.series_by_sensor[sensor] for sensor in range(5)]
    means = np.array([series.value.reshape(72, -1).mean(axis=1) for series in all_series]).T
    assert -0.95 < np.corrcoef(means.ravel(), truths.ravel())[0, 1] < -0.5


@pytest.mark.soak
def test_a_life_on_micropython_starts_afresh_from_a_model(cli, learned, micropython, tmp_path):
    sensors = learned / "sensors.csv"
    sensors.write_text("\n".join(sensors.read_text().splitlines()[:4]))
    before = content_of(learned)
    options = "--runtime", "micropython", "--windows", 2, "--map", tmp_path / "map.csv"
    story = rehearse(cli, learned, "--life", *options)
    assert story["made_up"] and story["pilot"]["readings_stored"] == 3 * 30 * 24
    assert story["season"]["switched"] == 3 and story["season"]["delivered"] == 6
    assert story["visits"]["fetched"] == 2 and content_of(learned) == before
    assert "probability" in (tmp_path / "map.csv").read_text()


@pytest.mark.soak
def test_integral_sensors_with_short_windows_keep_the_readings_they_were_given(farm):
    edit(farm / "deployment.toml", '"1d"', '"30s"')
    append(farm, '[profiles.point]\nkind = "integral"\nsamples = 6\n')
    with life.open_life(load(farm), FleetOptions(), pilot=None, season=None, logs=None) as lived:
        stages = lived.stages()
        story = {name: stages[name](ignore_progress) for name in list(stages)[:-1]}
        exported = lived.fleet.client.request("GET", "/v1/readings.csv").text
    assert story["season"]["delivered"] == 5 * 14 and story["visits"]["fetched"] == 4
    assert story["season"]["wrong_states"] < story["season"]["wrong_guessing"]
    rows = pd.read_csv(io.StringIO(exported))
    for sensor, series in lived.plan.playback.logs.series_by_sensor.items():
        stored = rows[rows.sensor == f"s{sensor}"]
        times = [datetime.fromisoformat(time).timestamp() for time in stored.time]
        assert len(stored) >= 31 * 6  # the pilot, and the visit or the instrument's windows
        assert stored.value.tolist() == series.value[np.isin(series.time, times)].tolist()


@pytest.mark.soak
def test_a_life_goes_on_through_faults(cli, farm):
    edit(farm / "deployment.toml", '"1d"', '"2h"')
    faults = "--reboots", 0.2, "--outages", 0.1, "--lose-answers", 0.05, "--dead", 0.2
    story = rehearse(cli, farm, "--pilot", 40, "--windows", 6, *faults)
    pilot, season = story["pilot"], story["season"]
    assert pilot["dead"] == 1 and pilot["reboots"] > 20
    assert 0.7 < pilot["readings_stored"] / pilot["readings_given"] <= 0.8
    assert season["switched"] == 5 and season["delivered"] == season["decided"] > 12


@pytest.mark.soak
def test_a_life_on_older_logs_keeps_its_tables_if_the_refit_is_worse(cli, farm):
    logs = NETWORK.write_logs(farm / "logs.csv", truth_at=slice(3))
    with mock.patch.object(Comparison, "is_worse", True):
        story = rehearse(cli, farm, logs, *COLUMNS)
    assert not story["made_up"] and story["start"] == "2025-01-01T00:00:00+00:00"
    assert story["instrument"] in ("s0", "s1", "s2") and story["pilot"]["spot_readings"] == 2
    assert story["season"]["windows"] == list(range(30, 38)) and story["visits"]["fetched"] == 2
    assert not story["refit"]["rolled_out"] and story["refit"]["delivered"] == 5


def test_a_loss_with_no_fault_ends_the_life_with_an_error(cli, farm):
    with mock.patch.object(WifiLink, "_upload"):
        done = cli("simulate", farm, "--pilot", 1, "--json", ok=False)
    assert "120 readings did not arrive" in done.stderr
    assert json.loads(done.stdout)["pilot"]["readings_taken"] == 120


@pytest.mark.soak
def test_a_pilot_that_is_too_short_to_fit_says_so(cli, farm):
    # Two windows of the instrument and two visits are four true values, and a fit needs five.
    header_and_three = (farm / "sensors.csv").read_text().splitlines(keepends=True)[:4]
    (farm / "sensors.csv").write_text("".join(header_and_three))
    refusal = cli("simulate", farm, "--pilot", 2, ok=False).stderr
    assert "longer --pilot" in refusal and "Fitting needs 5 true values" in refusal
