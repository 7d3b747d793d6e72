"""`evaluate`, against the reference's scores."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

from fieldbit.deployment.folder import load
from tests.support.deployments import edit
from tests.support.lengths import sized
from tests.support.needs import shared_data


def check_scores(result, expected):
    """Check that the stated risk is the actual error, and that each method's MSE is as expected.

    The tolerance is three standard errors, counting 0.002 for the expected value's own.
    """
    for name, reference in expected.items():
        row = result["methods"][name]
        assert abs(row["mse"] - reference) <= 3 * np.hypot(row["mse_se"], 0.002), name
    assert result["risk"]["stated"] == pytest.approx(result["risk"]["actual"], rel=0.03)


@sized("runs", 40, 150)
def test_the_paper_example_scores_as_the_reference_does(cli, built, runs, tmp_path):
    result = json.loads(
        cli(
            "evaluate", built("paper"), "--runs", runs, "--json", "--plot", tmp_path / "e.png"
        ).stdout
    )
    check_scores(
        result,
        {"oracle": 0.121, "sblue": 0.258, "knn": 0.307},
    )
    assert Image.open(tmp_path / "e.png").width > 1000


@pytest.mark.soak
def test_each_profile_alone_scores_as_the_reference_does_at_the_papers_rates(cli, built, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "paper")
    config = load(folder).config
    for name, p01, p11 in (("point", 0.0978, 0.8228), ("integral", 0.0984, 0.908)):
        rates = f"threshold = 0, p01 = {p01}, p11 = {p11}, windows = 1"
        measured = f'measured = {{ {rates}, fingerprint = "{config.fingerprint(name)}" }}'
        edit(folder / "deployment.toml", f"[profiles.{name}]", f"[profiles.{name}]\n{measured}")
    result = json.loads(cli("evaluate", folder, "--runs", 300, "--json").stdout)
    check_scores(result, {"sblue": 0.255, "sblue:point": 0.320, "sblue:integral": 0.304})


@pytest.mark.soak
def test_the_authors_own_sites_score_as_the_reference_does(cli, built, tmp_path):
    folder = shutil.copytree(built("paper"), tmp_path / "paper")
    shutil.copyfile(shared_data("synthetic_sensors.csv"), folder / "sensors.csv")
    result = json.loads(cli("evaluate", folder, "--runs", 150, "--k", 3, "--json").stdout)
    check_scores(result, {"oracle": 0.121, "sblue": 0.258, "knn": 0.272})


@pytest.mark.soak
def test_singapore_scores_as_the_reference_does(cli, built):
    result = json.loads(
        cli("evaluate", built("singapore"), "--runs", 1000, "--k", 5, "--json").stdout
    )
    check_scores(result, {"oracle": 0.331, "sblue": 0.372, "knn": 0.419})


@pytest.mark.soak
def test_the_synthetic_example_beats_the_paper(cli, built):
    result = json.loads(cli("evaluate", built("synthetic"), "--runs", 150, "--json").stdout)
    assert result["wrong_bits"] <= 0.002 and result["methods"]["sblue"]["mse"] <= 0.2


def test_one_run_is_enough_to_print(cli, small):
    assert "S-BLUE, point only" in cli("evaluate", small, "--runs", 1).stdout
