"""Rollouts, boards' notes and the store's health keep opening. Never change the samples."""

import json
import shutil
import sqlite3
from base64 import b64decode
from contextlib import closing
from pathlib import Path

import pytest

from fieldbit_codegen.output.manifest import read_manifest
from fieldbit_edge.virtual.board import run
from tests.support.boards import (
    RecordingBoard,
    prepare_job,
    state_of,
    stored_bits,
    stored_tables_ids,
)
from tests.support.services import Server, board_key, signed
from tests.support.stores import give_known_keys

SAMPLES = Path(__file__).with_name("v3")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.fixture
def service(tmp_path):
    folder = shutil.copytree(SAMPLES, tmp_path / "v3")
    with closing(sqlite3.connect(folder / "decisions.db")) as connection:
        connection.executescript((folder / "decisions.sql").read_text())
    give_known_keys(folder)
    with Server(folder) as server:
        yield server


def test_the_store_keeps_its_health_and_the_offer_is_served_as_the_board_got_it(service):
    state, then = state_of(service), dict(EXPECTED["sensor"])
    # The sample has no build, and another processor's may differ in its last digits and so its id.
    then["old_tables"] = read_manifest(service.folder).profiles["point"].tables != EXPECTED["new"]
    assert state["health"].items() >= then.pop("health").items() and state.items() >= then.items()
    assert service.stored() == list(map(tuple, EXPECTED["stored"]))
    wanted = {"serial": EXPECTED["sensor"]["health"]["serial"], "start": 0, "size": 4000}
    body = json.dumps(wanted).encode()
    headers = signed(board_key(service.folder, "a"), "a", body, "POST /v1/tables")
    answer = service.http.post("/v1/tables", content=body, headers=headers).json()
    assert b64decode(answer["data"]) == (SAMPLES / "board/tables.v1").read_bytes()


def test_a_board_finds_its_new_tables_its_window_and_its_counts(service, quick_builds):
    job, tables, _ = prepare_job(service, range(4), begin=EXPECTED["time"])
    job["settings"] |= EXPECTED["settings"] | {"PORT": service.port}
    tables.ID = EXPECTED["old"]
    board = RecordingBoard(job, tables)
    board.files.content = {path.name: path.read_bytes() for path in (SAMPLES / "board").iterdir()}
    run(board)
    assert (
        list(stored_bits(service)) == [0, 1, 2, 3]
        and stored_tables_ids(service)[3] == EXPECTED["new"]
    )
    assert len(board.read_at) == 8  # of 20, since the others were on its flash
    assert state_of(service)["health"]["resets"] == 2
