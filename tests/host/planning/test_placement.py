"""`place`: where further sensors help most."""

import json

import numpy as np
import pytest
from PIL import Image

from fieldbit import SBlue
from fieldbit.deployment.folder import load
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit_codegen.output.manifest import read_manifest


def test_placed_sensors_beat_the_best_of_twenty_random_placements(cli, built, tmp_path):
    result = json.loads(
        cli("place", built("paper"), "--add", 25, "--out", tmp_path / "new.csv", "--json").stdout
    )
    deployment, manifest = load(built("paper")), read_manifest(built("paper"))
    field, new = deployment.config.field, manifest.profiles[result["sites"][0]["profile"]]
    channels = SensorTables(deployment, manifest).channels()
    p01, p11 = channels.p01, channels.p11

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
