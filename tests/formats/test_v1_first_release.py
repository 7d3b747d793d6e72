"""Files of format 1 keep opening, and keep their meaning. The samples must never be changed."""

import json
import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit_codegen.output.manifest import read_manifest
from fieldbit_codegen.output.registry import read_registry
from fieldbit_edge.firmware.clock import Clock
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.nvstate import BoardState
from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.firmware.sampler import Sampler
from tests.support.services import Server, signed
from tests.support.stores import give_known_keys

SAMPLES = Path(__file__).with_name("v1")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def tables(profile):
    return SimpleNamespace(
        **runpy.run_path(str(SAMPLES / "built" / profile / "fieldbit_tables.py"))
    )


@pytest.mark.parametrize("profile", EXPECTED["statistics"])
def test_tables_give_the_same_statistic(profile):
    statistic = fieldbit_edge.load(tables(profile)).statistic(EXPECTED["readings"][profile])
    assert statistic == pytest.approx(EXPECTED["statistics"][profile])


def test_a_deployment_keeps_its_measured_rates_its_store_and_its_keys(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "v1")
    (folder / "built").rename(folder / "build")
    config = load(folder).config
    assert config.profiles["integral"].measured.fingerprint == config.fingerprint("integral")
    assert read_registry(folder)[read_manifest(folder).profiles["integral"].tables].p11 == 0.7
    with closing(sqlite3.connect(folder / "decisions.db")) as connection:
        connection.executescript((folder / "decisions.sql").read_text())
    give_known_keys(folder, a=2)
    # What the all-zero secret gives for sensor "a" in generation 2.
    key = bytes.fromhex("8671acfe418813c258a8c2b2ff2a160f059fd3e1f99c5a0ab420a8b8582cf6bb")
    body = json.dumps(
        {"decisions": [{"sensor": "a", "window": 4, "bit": 1, "tables": tables("point").ID}]}
    ).encode()
    with Server(folder) as server:
        server.http.post(
            "/v1/decisions", content=body, headers=signed(key, "a", body, generation=2)
        )
        assert server.stored() == [("a", 3, 1), ("c", 3, 0), ("d", 3, 1), ("a", 4, 1)]
        assert server.get("/v1/windows/3/point", x=1, y=1)["latent"] == pytest.approx(
            EXPECTED["latent"]
        )
        assert server.get("/v1/windows/3/point", x=1, y=1)["model"] == "d261ce30"
        assert server.post_references(("a", 3, 1.5)).json()["stored"] == 1  # it was migrated


def test_a_board_finds_its_outbox_its_window_and_its_clock(tmp_path):
    files, point, queued = (
        Files(str(shutil.copytree(SAMPLES / "board", tmp_path / "board"))),
        tables("point"),
        [],
    )
    outbox = Outbox(files)
    assert (outbox.dropped, outbox.next_batch()) == (336, [(4, 1, point.ID), (5, 0, point.ID)])
    board = SimpleNamespace(
        files=files,
        state=BoardState(files),
        sleeps_deeply=False,
        read_rtc=lambda: 1767830460,
        ticks_ms=int,
        ticks_diff=int.__sub__,
        feed=int,
    )
    sampler, detector = Sampler(board, point, 1, None), fieldbit_edge.load(point)
    sampler.poll(Clock(board, 86400).now())
    sampler.hand_over(lambda window, readings: queued.append((window, detector.decide(readings))))
    assert queued == [(6, detector.decide(EXPECTED["readings"]["point"]))]
