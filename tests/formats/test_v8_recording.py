"""A backup of a pilot keeps opening: no model, a sampling, and a store of revision 7. So does the
ring of a board that has recorded three more windows in an outage.

Never change the samples.
"""

import json
from pathlib import Path

import pytest

from fieldbit_edge.virtual.board import VirtualBoard, run
from tests.support.boards import state_of
from tests.support.deployments import edit
from tests.support.recording import recording_job, stored_readings
from tests.support.services import Server

SAMPLES = Path(__file__).with_name("v8")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.fixture
def server(cli, tmp_path):
    cli("restore", SAMPLES / "backup.zip", tmp_path / "v8")
    with Server(tmp_path / "v8") as running:
        yield running


def test_it_restores_with_its_readings_its_references_and_who_records(server):
    assert list(stored_readings(server).values()) == EXPECTED["readings"][:3]
    [mean] = server.get("/v1/windows/1/references")["references"]
    assert (mean["sensor"], mean["value"], mean["timed"]) == ("a", 81.5, 2)
    assert "2026-01-01T01:40:00+00:00,83.0" in server.http.get("/v1/references.csv?timed=1").text
    assert state_of(server, "b")["recording"] and not state_of(server, "c")["recording"]


def test_recording_tables_keep_their_id(server):
    _, tables, _ = recording_job(server, [6])
    assert EXPECTED["tables"] == tables.ID


def test_the_board_still_gives_what_it_holds_after_its_samples_change(server):
    edit(server.folder / "deployment.toml", "samples = 4", "samples = 6")
    job, tables, readings = recording_job(server, [7])
    board = VirtualBoard(job, tables)
    board.files.content = {path.name: path.read_bytes() for path in (SAMPLES / "board").iterdir()}
    run(board)
    stored = stored_readings(server)
    assert [stored[window] for window in (*range(6), 7)] == [*EXPECTED["readings"], readings[7]]
