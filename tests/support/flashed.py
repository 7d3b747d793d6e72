"""Runs the files that `fieldbit flash --out` writes, on the Unix port."""

import json
import os
import subprocess

from tests.support.lengths import PATIENCE
from tests.support.needs import program

# The heap that the firmware must fit on the Unix port. A Pico W has about 168 KB.
FIRMWARE_HEAP = "112k"

# Queues one decision, runs whatever is put in at %s, and makes one contact.
EXCHANGE = """
import json, time, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
board, printed = Board(settings), []
board.log = lambda *words: printed.append(" ".join(map(str, words)))
board.ticks_ms = lambda: time.ticks_ms() // 45  # so that a time-out takes 15 minutes
firmware = Firmware(board, Clock(board, 3600))
firmware.outbox.add(3, 1, board.flashed_tables().ID)
%s
firmware.exchange()
with open("main.py") as file:
    free = file.fileno()
has_time = firmware.clock.now() is not None
print(json.dumps([has_time, firmware.outbox.is_empty(), " ".join(printed), free]))
"""


def run_flashed(folder, script, heap="1m"):
    """Run a script beside the files, and return its last line, read as JSON."""
    (folder / "script.py").write_text(script)
    done = subprocess.run(
        [program("micropython"), "-X", f"heapsize={heap}", "script.py"],
        cwd=folder,
        env=os.environ | {"MICROPYPATH": ":.frozen"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])
