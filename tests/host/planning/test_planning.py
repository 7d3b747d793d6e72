"""`evaluate`, `simulate`, `sweep` and `place`."""

import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit.deployment.rates import sensor_rates
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.deployments import edit
from tests.support.needs import shared_data
from tests.support.services import WITH_TOKEN, Server


def check_scores(result, expected):
    """Within three standard errors, counting 0.002 for the reference's own."""
    for name, reference in expected.items():
        row = result["methods"][name]
        assert abs(row["mse"] - reference) <= 3 * np.hypot(row["mse_se"], 0.002), name
    assert result["risk"]["stated"] == pytest.approx(result["risk"]["actual"], rel=0.03)


def test_the_paper_example_scores_as_the_reference_does(cli, built, tmp_path):
    result = json.loads(
        cli(
            "evaluate", built("paper"), "--runs", 150, "--json", "--plot", tmp_path / "e.png"
        ).stdout
    )
    check_scores(
        result,
        {"oracle": 0.121, "sblue": 0.258, "knn": 0.307},
    )
    assert Image.open(tmp_path / "e.png").width > 1000


def test_each_profile_alone_scores_as_the_reference_does_at_the_papers_rates(cli, built, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "paper")
    config = load(folder).config
    for name, p01, p11 in (("point", 0.0978, 0.8228), ("integral", 0.0984, 0.908)):
        rates = f"threshold = 0, p01 = {p01}, p11 = {p11}, windows = 1"
        measured = f'measured = {{ {rates}, fingerprint = "{config.fingerprint(name)}" }}'
        edit(folder / "deployment.toml", f"[profiles.{name}]", f"[profiles.{name}]\n{measured}")
    result = json.loads(cli("evaluate", folder, "--runs", 300, "--json").stdout)
    check_scores(result, {"sblue": 0.255, "sblue:point": 0.320, "sblue:integral": 0.304})


def test_the_authors_own_sites_score_as_the_reference_does(cli, built, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "paper")
    shutil.copyfile(shared_data("synthetic_sensors.csv"), folder / "sensors.csv")
    result = json.loads(cli("evaluate", folder, "--runs", 150, "--k", 3, "--json").stdout)
    check_scores(result, {"oracle": 0.121, "sblue": 0.258, "knn": 0.272})


def test_singapore_scores_as_the_reference_does(cli, built):
    result = json.loads(
        cli("evaluate", built("singapore"), "--runs", 1000, "--k", 5, "--json").stdout
    )
    check_scores(result, {"oracle": 0.331, "sblue": 0.372, "knn": 0.419})


def test_the_synthetic_example_beats_the_paper(cli, built):
    result = json.loads(cli("evaluate", built("synthetic"), "--runs", 150, "--json").stdout)
    assert result["wrong_bits"] <= 0.002 and result["methods"]["sblue"]["mse"] <= 0.2


def test_one_run_is_enough_to_print(cli, small):
    assert "S-BLUE, point only" in cli("evaluate", small, "--runs", 1).stdout


def test_both_runtimes_live_the_same_life_on_a_scratch_store(cli, small, micropython):
    results = [
        json.loads(cli("simulate", small, "--windows", 20, "--runtime", r, "--json").stdout)
        for r in ("cpython", "micropython")
    ]
    assert [result.pop("windows") and result for result in results] == [results[0]] * 2
    assert results[0]["delivered"] == 120 and results[0]["wrong_bits"] < 0.15
    assert results[0]["map_error"] == results[0]["map_error_without_faults"]
    assert not (small / "decisions.db").exists()


def test_faults_cost_readings_but_no_decision_that_was_made(cli, small):
    faults = [
        "--lose-requests",
        0.2,
        "--lose-answers",
        0.2,
        "--stalls",
        0.1,
        "--outages",
        0.3,
        "--reboots",
        0.5,
    ]
    result = json.loads(
        cli(
            "simulate", small, "--windows", 60, *faults, "--dead", 0.34, "--drift", 500, "--json"
        ).stdout
    )
    assert result["dead"] == 2 and result["reboots"] > 100 and result["undecided"] > 120
    assert result["delivered"] == result["decided"] > 150
    assert result["map_error"] > result["map_error_without_faults"]


def test_simulated_bits_need_force_to_join_stored_ones(cli, small, tmp_path):
    with Server(small) as server:
        command = "simulate", small, "--url", server.url, "--windows", 2
        assert "refused the token" in cli(*command, ok=False).stderr
        stranger = shutil.copytree(
            small, tmp_path / "other", ignore=shutil.ignore_patterns("secrets", "decisions*")
        )
        assert (
            "keys.json" in cli("simulate", stranger, *command[2:], env=WITH_TOKEN, ok=False).stderr
        )
        cli(*command, env=WITH_TOKEN)
        assert len(server.stored()) == 12
        assert "--force" in cli(*command, env=WITH_TOKEN, ok=False).stderr
        assert "were refused" in cli(*command, "--force", "--seed", 1, env=WITH_TOKEN).stdout
    assert "Cannot reach" in cli(*command, ok=False).stderr


def test_sweep_shows_that_more_samples_and_less_noise_help(cli, small):
    edit(small / "deployment.toml", '0.1\ntest = "copula"', "0.1")
    cli(
        "sweep",
        small,
        "--samples",
        "4,8,30",
        "--noise",
        "0.05,0.5,3",
        "--windows",
        1000,
        "--runs",
        300,
    )
    rows = list(csv.DictReader((small / "sweep.csv").open()))

    def curve(*key):
        return [
            float(r["value"])
            for r in rows
            if (r["study"], r["profile"], r["test"], r["metric"]) == key
        ]

    assert np.diff(curve("samples", "point", "copula", "auc")).min() > 0
    assert np.diff(curve("noise_std", "point", "wgplrt", "auc")).max() < 0
    assert np.diff(curve("noise_std", "", "", "map_mse")).min() > 0
    assert curve("alpha", "", "", "map_mse")[-1] > curve("alpha", "", "", "map_mse")[1]
    assert np.diff(curve("roc", "point", "nlrt", "tpr")).min() >= 0
    assert Image.open(small / "sweep.png").width > 1000


def test_placed_sensors_beat_the_best_of_twenty_random_placements(cli, built, tmp_path):
    result = json.loads(
        cli("place", built("paper"), "--add", 25, "--out", tmp_path / "new.csv", "--json").stdout
    )
    deployment, manifest = load(built("paper")), read_manifest(built("paper"))
    field, new = deployment.config.field, manifest.profiles[result["sites"][0]["profile"]]
    p01, p11 = sensor_rates(deployment.sites, manifest)

    def risk(xy):
        fusion = SBlue(
            field,
            np.r_[deployment.sites.xy, xy],
            np.r_[p01, [new.p01] * 25],
            np.r_[p11, [new.p11] * 25],
        )
        return fusion.estimate([0] * 275, field.grid.points()).risk.mean()

    rng = np.random.default_rng(0)
    assert risk([(site["x"], site["y"]) for site in result["sites"]]) == pytest.approx(
        result["risk_after"]
    )
    assert result["risk_after"] < min(
        risk(rng.choice(field.grid.points(), 25, replace=False)) for _ in range(20)
    )
    assert Image.open(tmp_path / "new.png").width > 1000


def test_place_chooses_among_a_users_candidates(cli, small, tmp_path):
    (tmp_path / "sites.csv").write_text("Name;X;Y\nfar;40;40\ngap;2;0,2\ntaken;0,5;0,5\n")
    options = (
        "place",
        small,
        "--candidates",
        tmp_path / "sites.csv",
        "--profile",
        "integral",
        "--add",
    )
    cli(*options, 1)
    assert (small / "placement.csv").read_text() == "id,x,y,profile\ngap,2.0,0.2,integral\n"
    assert "the 2 candidates" in cli(*options, 3, ok=False).stderr
