"""The board's state opens whole, keeps its stored keys, and is written only when it changes."""

import json
from pathlib import Path

import pytest

from fieldbit_edge.firmware.nvstate import BoardState
from fieldbit_edge.virtual.fake_io import MemoryFiles
from tests.support.flashed import run_flashed

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.mark.parametrize("release", ["v3", "v6"])
def test_a_released_state_opens_into_declared_fields_and_is_not_written_again(release):
    steps = []
    files = MemoryFiles(steps.append)
    files.content["notes.v1"] = (FORMATS / release / "board/notes.v1").read_bytes()
    state = BoardState(files)
    assert state.as_dict() == json.loads(files.content["notes.v1"])
    for fields in (state, state.report, state.lorawan):
        assert vars(fields).keys() - {"_files"} <= type(fields).__annotations__.keys()
    assert state.save() and not steps


def test_micropython_saves_a_released_state_under_the_same_keys(cli, small, tmp_path):
    cli("flash", small, "a", "--url", "http://127.0.0.1:1", "--out", tmp_path)
    released = (FORMATS / "v6/board/notes.v1").read_text()
    (tmp_path / "notes.v1").write_text(released)
    script = """
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.nvstate import BoardState
state = BoardState(Files("."))
state.crashes += 1
state.save()
print(open("notes.v1").read())
"""
    assert run_flashed(tmp_path, script) == json.loads(released) | {"crashes": 1}
