"""The files that `flash` writes, on the Unix port, with the modem on a pseudo-terminal."""

import os
import shutil
import subprocess
from contextlib import closing

import pytest

from fieldbit.client.operator import OperatorClient
from fieldbit.deployment.folder import load
from fieldbit.simulation.network_server import forward_uplinks
from tests.support.boards import DAY, HOUR, state_of
from tests.support.flashed import FIRMWARE_HEAP
from tests.support.lengths import soak
from tests.support.modems import SerialModem, check_budget
from tests.support.services import TOKEN, Server

# The real Board, but for a clock that skips its sleeps. At each, it tells the time to the modem,
# and waits for it.
LOCKSTEP = """
import gc, sys, fieldbit_settings as settings
from fieldbit_edge.firmware.board import Board, Clock, Firmware
settings.READS, ms = 1, 0
class Fast(Board):
    def log(self, *words):
        print("printed", *words)
    def random(self, size):
        return bytes([ms % 251])
    def sleep_ms(self, pause):
        global ms
        ms += 250 if pause == 10 else max(pause, 1)
        print(ms)
        sys.stdin.read(1)
board = Fast(settings)
board.ticks_ms = lambda: ms % (1 << 30)
board.ticks_diff = lambda a, b: (a - b) % (1 << 30)
firmware = Firmware(board, Clock(board, settings.SCHEDULE[1]))
while True:
    firmware.step()
"""


def live_until(command, folder, line, end, printed):
    """Then the power is cut."""
    (folder / "script.py").write_text(LOCKSTEP)
    booted = line.now
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | {"MICROPYPATH": ":.frozen"}, **pipes
    ) as board:
        try:
            while line.now < end:
                text = board.stdout.readline().decode()
                assert text, printed[-9:]
                if text[0].isdigit():
                    line.pump(line.now)
                    line.pump(booted + int(text))
                    board.stdin.write(b"\n")
                    board.stdin.flush()
                else:
                    printed.append(text.split())
        finally:
            board.kill()
    line.modem.restart()


@pytest.mark.parametrize(
    ("example", "days", "outage"),
    [
        ("small", 4, 1),
        soak("small", 30, 3),
        soak("synthetic", 30, 3),
        soak("paper", 30, 3),
        soak("learned", 40, 3),
    ],
)
def test_losses_an_outage_and_power_cuts_cost_no_bit(
    cli, built, tmp_path, micropython, example, days, outage
):
    folder, board = shutil.copytree(built(example), tmp_path / "deployment"), tmp_path / "board"
    deployment = load(folder)
    sensor, start = deployment.sites.ids[0], 1000 * deployment.config.window.window_start(0)
    job = {
        "network": {"lose request": 0.3},
        "outages": [[start + days * DAY // 3, start + days * DAY // 3 + outage * DAY]],
        "modem_faults": [[start + 5 * HOUR, "busy"]],
    }
    printed, command = [], [micropython, "-X", f"heapsize={FIRMWARE_HEAP}", "script.py"]
    with closing(SerialModem(job, start - HOUR)) as line:
        options = "--link", "lorawan", "--region", "EU868", "--modem-device", line.device
        cli("flash", folder, sensor, *options, "--out", board)
        assert sum(path.stat().st_size for path in board.rglob("*.*py")) <= 52 * 1024
        for end in (0.1 * days, 0.9 * days, days + 2):
            live_until(command, board, line, start + int(end * DAY), printed)
    assert not [words for words in printed if "MemoryError" in " ".join(words)]
    decided = {
        int(words[2]): int(words[4]) for words in printed if words[1::2] == ["window", "bit"]
    }
    last = deployment.config.window.window_at(start / 1000 + days * 86400)
    network = line.modem.network
    with Server(folder) as server:
        assert forward_uplinks(OperatorClient(server.url, TOKEN), sensor, network.uplinks) is None
        stored = {window: bit for _, window, bit in server.stored()}
        assert state_of(server, sensor)["health"]["resets"] == 2
    wanted = {window for window in decided if window < last}
    assert stored.items() <= decided.items() and len(wanted) > 0.8 * last
    assert len(wanted & stored.keys()) >= 0.999 * len(wanted)
    check_budget(network.on_air, network.downlinks)
