"""Files of format 2 keep opening, and keep their meaning. The samples must never be changed."""

import json
import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit_codegen.build import build
from tests.support.services import Server
from tests.support.stores import give_known_keys

SAMPLES = Path(__file__).with_name("v2")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def test_learned_tables_give_the_same_statistic_and_times():
    tables = SimpleNamespace(**runpy.run_path(str(SAMPLES / "built/point/fieldbit_tables.py")))
    statistic = fieldbit_edge.load(tables).statistic(EXPECTED["readings"])
    assert statistic == pytest.approx(EXPECTED["statistic"])
    hours = 24 * np.frombuffer(tables.TIMES, "<u4") / 2**24
    assert hours == pytest.approx([2, 3, 9, 14, 15, 20], abs=1e-4)


def test_findings_build_the_same_tables_and_the_store_gives_the_same_map(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "v2")
    built = build(folder, load(folder).config).profiles["point"]
    assert [path.stem for path in (folder / "tables").iterdir()] == [built.tables]
    assert built.site_thresholds and not any("has changed" in text for text in built.warnings)
    with closing(sqlite3.connect(folder / "decisions.db")) as connection:
        connection.executescript((folder / "decisions.sql").read_text())
    give_known_keys(folder)
    with Server(folder) as server:
        for kind in ("decisions", "references"):
            assert server.get(f"/v1/windows/3/{kind}")[kind] == EXPECTED[kind]
        point = server.get("/v1/windows/3/point", x=6, y=3)
    for layer in ("latent", "risk", "probability"):
        assert point[layer] == pytest.approx(
            EXPECTED["point"][layer], rel=0.02 if layer == "risk" else 1e-6
        )
