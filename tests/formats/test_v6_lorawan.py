"""A backup with a store of revision 6, LoRaWAN keys and `[reading]` keeps opening; and so does the
state of a LoRaWAN board that is forty hours into an outage.

Never change the samples.
"""

import json
from pathlib import Path

from fieldbit.deployment.log_options import with_saved_options
from fieldbit.deployment.state.lorawan_keys import update_device
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.config.load import read_config
from fieldbit_edge.virtual.board import VirtualBoard, run
from tests.support.boards import state_of
from tests.support.modems import bits_heard, prepare_job
from tests.support.services import Server

SAMPLES = Path(__file__).with_name("v6")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def test_it_restores_with_its_keys_its_options_and_what_frames_said(cli, tmp_path, quick_builds):
    folder = tmp_path / "v6"
    cli("restore", SAMPLES / "backup.zip", folder)
    with Server(folder) as server:
        assert EXPECTED["health"].items() <= state_of(server)["health"].items()
    assert update_device(folder, "a", {}).app_key == "11" * 16
    assert with_saved_options(folder, read_config(folder), ReadOptions()).missing == ("999.9",)


def test_the_board_still_sends_what_it_owes(small):
    job, tables, _ = prepare_job(small, range(70, 72))
    board = VirtualBoard(job, tables)
    board.files.content = {path.name: path.read_bytes() for path in (SAMPLES / "board").iterdir()}
    assert dict(EXPECTED["owed"]).items() <= bits_heard(run(board)["air"][0]).items()
