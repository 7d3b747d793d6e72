"""`sweep`: how accuracy follows samples, noise and alpha."""

import csv

import numpy as np
import pytest
from PIL import Image

from tests.support.deployments import edit


@pytest.mark.soak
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
