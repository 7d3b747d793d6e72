"""A backup with a store of revision 5, `[map]` and a geography keeps opening.

Never change the samples.
"""

import json
from pathlib import Path

import pytest

from tests.support.services import Server

SAMPLES = Path(__file__).with_name("v5")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def test_it_restores_with_its_words_its_areas_and_its_series(cli, tmp_path, quick_builds):
    folder = tmp_path / "v5"
    cli("restore", SAMPLES / "backup.zip", folder)
    with Server(folder) as server:
        for name, area in (("whole", {}), ("Low field", {"area": "Low field"})):
            windows = server.get("/v1/series", **area)["windows"]
            assert windows == [pytest.approx(then) for then in EXPECTED[name]]
    assert "are wet" in cli("map", folder, "--out", tmp_path / "map.csv").stdout
    assert (
        "Low field" in cli("alerts", folder, env={"FIELDBIT_ALERTS": "json://127.0.0.1:1"}).stdout
    )
