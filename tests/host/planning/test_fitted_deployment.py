"""`evaluate`, `sweep` and `place` on a deployment that was fitted to a pilot."""

import json

import numpy as np
import pandas as pd
import pytest

from fieldbit.deployment.folder import load
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.planning.simulated_fields import SimulatedFields
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.lengths import sized
from tests.support.weather import COLUMNS, Weather


@pytest.fixture
def coarse(learned):
    """Return the fitted deployment with a grid of few cells, which is quick to simulate."""
    grid = load(learned).config.field.grid
    edit(learned / "deployment.toml", f"nx = {grid.nx}, ny = {grid.ny}", "nx = 12, ny = 12")
    return learned


def mean_correlation(errors):
    """Return the mean correlation between two boards' errors. Each board has a column."""
    return np.corrcoef(errors.T)[np.triu_indices(errors.shape[1], 1)].mean()


def test_simulated_boards_err_as_often_and_as_much_together_as_the_pilots(cli, coarse):
    cli("replay", coarse, coarse / "later.csv", *COLUMNS, "--out", coarse / "out.csv")
    rows = pd.read_csv(coarse / "out.csv")
    rows["error"] = rows.bit - rows.truth
    real_errors = rows.pivot(index="window", columns="sensor", values="error")
    deployment = load(coarse)
    channels = SensorTables(deployment, read_manifest(coarse)).channels()
    truth = SimulatedFields(deployment, channels, np.random.default_rng(0)).draw(2000)
    bits = (truth.channel_variables >= channels.cut).astype(int)
    errors = bits - (truth.at_sites >= channels.field.threshold)
    assert np.abs(errors).mean() == pytest.approx(real_errors.abs().mean(axis=None), abs=0.04)
    correlation = mean_correlation(errors)
    assert correlation > 0.05
    assert correlation == pytest.approx(mean_correlation(real_errors.to_numpy()), abs=0.06)


@sized("runs", 600, 30_000)
def test_evaluate_states_its_risk_and_shows_what_references_add(cli, coarse, runs):
    alone, helped = (
        json.loads(cli("evaluate", coarse, "--runs", runs, "--json", *options).stdout)
        for options in ((), ("--reference", "s0", "--reference", "s3"))
    )
    for risk in (alone["risk"], helped["risk"]):
        noise = 2 * risk["actual_se"] if runs < 10_000 else 0
        assert abs(risk["stated"] - risk["actual"]) <= 0.03 * risk["actual"] + noise
    errors = [
        run["methods"][name]["mse"]
        for run, name in ((alone, "oracle"), (helped, "sblue"), (alone, "sblue"), (alone, "knn"))
    ]
    assert errors == sorted(errors)


def test_sweep_shows_what_noise_and_alpha_cost(cli, coarse):
    options = "--samples", "3,24,48", "--noise", "0,10", "--alpha", "0.02,0.4", "--runs", 150
    assert "has only 24 samples" in cli("sweep", coarse, *options).stderr
    points = (
        pd.read_csv(coarse / "sweep.csv").set_index(["study", "metric", "x"]).value.sort_index()
    )
    assert points["samples", "auc"].index.tolist() == [3, 24]
    assert points["noise_std", "auc", 0] > points["noise_std", "auc", 10] + 0.1
    assert points["noise_std", "map_mse", 0] < points["noise_std", "map_mse", 10]
    assert points["alpha", "map_mse"].max() < 0.35


@pytest.mark.soak
def test_sweep_works_after_a_short_pilot_that_saw_one_state(cli, tmp_path):
    weather = Weather(stations=5, days=30)
    farm = weather.write_unfitted(tmp_path / "farm")
    logs = weather.write_logs(tmp_path / "pilot.csv", truth_at=[0])
    cli("fit", farm, logs, *COLUMNS, "--threshold", weather.damp[0].max() + 1)
    said = cli("sweep", farm, "--noise", "0,30", "--runs", 5).stderr
    assert "against their median truth" in said
    assert "only 30 windows" in said
    auc = pd.read_csv(farm / "sweep.csv").query("study == 'noise_std' and metric == 'auc'").value
    assert auc.iloc[0] > max(0.7, auc.iloc[1])


def test_place_lowers_the_risk_away_from_the_sensors(cli, coarse):
    plan = json.loads(cli("place", coarse, "--add", 3, "--json").stdout)
    assert plan["risk_after"] < 0.98 * plan["risk_before"]
    new = np.array([(site["x"], site["y"]) for site in plan["sites"]])
    assert np.linalg.norm(new[:, None] - load(coarse).sites.xy, axis=2).min() > 0.5
