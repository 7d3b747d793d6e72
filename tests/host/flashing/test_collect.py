"""`fieldbit collect`, through real mpremote to the Unix port."""

import json
import shutil
import time
from contextlib import closing

import pytest

from fieldbit.deployment.folder import load
from fieldbit.flashing import transport
from fieldbit.flashing.settings import state_folder
from fieldbit.intake.store import open_for_intake
from fieldbit_codegen.common.errors import UserError
from tests.support.deployments import edit, write_deployment
from tests.support.flashed import run_flashed
from tests.support.lengths import soak
from tests.support.modems import SerialModem
from tests.support.services import Server, wait_for
from tests.support.terminals import UnixBoard, boot_script

UNFITTED = 'format = 1\nname = "pilot"\n[window]\nstart = 2026-01-01T00:00:00Z\nperiod = "1h"\n'
WIFI = "--url", "http://127.0.0.1:1"
LORAWAN = "--link", "lorawan", "--region", "EU868"
# Has the firmware's own code keep WINDOWS. The first slots of window 0 hold ODD.
KEEP = """
import math, fieldbit_settings as settings, fieldbit_tables as tables
from array import array
from fieldbit_edge.firmware.files import Files
from fieldbit_edge.firmware.ring import Ring
ring = Ring(Files(settings.STATE), settings.SCHEDULE)
for window in WINDOWS:
    readings = array("f", [1 + math.sin(window + 0.3 * slot) for slot in range(tables.SAMPLES)])
    for slot, text in enumerate(ODD if window == 0 else ()):
        readings[slot] = float(text)
    ring.keep(window, tables.ID, readings, bool(tables.TEST))
"""
ODD = "0.1", "nan", "inf", "-0.0", "1e-30", "123456789", "-3.4e38"
# The body of the post in which a Wi-Fi board would send the first three windows.
POST = """
from fieldbit_edge.firmware.upload import upload
class Client:
    def post(self, route, body): print(b"".join(body()).decode())
upload(Client(), ring, settings.SENSOR, [0, 1, 2])
"""
# A Pico, whose reset leaves a file beside the board's folder.
PICO = (
    boot_script(platform="rp2")
    + """
class machine:
    reset = lambda: open("../was_reset", "w").close()
real.modules.update(machine=machine)
"""
)


@pytest.fixture
def pilot(tmp_path):
    return write_deployment(tmp_path / "pilot", UNFITTED, "id,x,y\na,0,0\nb,1,0\n")


def keep(board, windows, then="print(0)"):
    return run_flashed(board, f"WINDOWS, ODD = {windows}, {ODD}{KEEP}{then}")


def stored(folder, db=None):
    with open_for_intake(load(folder), db) as store:
        return {row.window: json.loads(row.slots) for row in store.readings.history()}


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_whole_ring_is_stored_as_a_post_would_give_it(cli, pilot, tmp_path):
    cli("flash", pilot, "b", *WIFI, "--out", tmp_path / "board")
    future = 10**7
    posted = keep(tmp_path / "board", [*range(100), future], then=POST)["readings"]
    [part] = (tmp_path / "board" / state_folder("b")).glob("ring.v1.1.*")
    content = bytearray(part.read_bytes())
    content[5 * (4 * 24 + 11) + 20] ^= 1  # a bit of window 5
    part.write_bytes(content)
    before = files_in(tmp_path / "board")

    with UnixBoard(tmp_path / "board") as board:
        done = cli("collect", pilot, "--port", board.port)
    assert "New: 99 windows, from 2026-01-01T00:00:00+00:00 to 2026-01-05T04:00" in done.stdout
    assert "Refused: 1 window" in done.stdout and "has not begun" in done.stdout
    assert "damaged" in done.stderr and "run `fieldbit fit`" in done.stdout
    readings = stored(pilot)
    assert readings.keys() == set(range(100)) - {5}
    assert readings[0][:7] == [0.1, None, None, 0, 1e-30, 123456800, -3.4e38]
    assert len(posted) == 3 and all(readings[item["window"]] == item["values"] for item in posted)
    assert files_in(tmp_path / "board") == before


@pytest.mark.soak
def test_a_window_that_comes_both_ways_is_a_repeat_and_all_get_bits(cli, small, tmp_path, db):
    cli("flash", small, "a", *WIFI, "--out", tmp_path / "board")
    posted = keep(tmp_path / "board", range(6), then=POST)["readings"]
    by_window = {item["window"]: item for item in posted}
    by_window[1]["values"][3] += 1e-6  # as a board with 32-bit arithmetic may print it
    by_window[2]["values"][3] += 0.5
    with Server(small, "--db", db) as server, UnixBoard(tmp_path / "board") as board:
        server.http.post("/v1/readings", json={"readings": [by_window[1], by_window[2]]})
        done = cli("collect", small, "--port", board.port, "--db", db)
        receipt = server.http.post("/v1/readings", json={"readings": [by_window[0]]}).json()
        assert receipt["duplicate"] == 1
        assert {window for _, window, _ in server.stored()} >= {1, 2, 3, 4, 5}
        again = cli("collect", small, "--port", board.port, "--db", db)
    assert "New: 4 windows" in done.stdout and "Stored already: 1 window," in done.stdout
    assert "Refused: 1 window" in done.stdout and "the first stand" in done.stdout
    assert "Decided" in done.stdout and not done.stderr
    assert "New: 0 windows" in again.stdout and "Stored already: 5 windows" in again.stdout


@pytest.mark.soak
def test_a_lorawan_pilot_is_flashed_collected_and_kept_through_a_new_flash(cli, pilot, tmp_path):
    with (
        closing(SerialModem({}, int(1000 * time.time()))) as line,
        line.in_real_time(),
        UnixBoard(tmp_path / "board") as board,
    ):
        flash = "flash", pilot, "a", *LORAWAN, "--modem-device", line.device, "--port", board.port
        said = cli(*flash).stdout
        for words in ("took its settings", "records", "`fieldbit collect`", "DeviceTimeReq"):
            assert words in said
        assert "holds no readings yet" in cli("collect", pilot, "--port", board.port).stdout
        keep(board.folder, range(3))
        cli(*flash)
        # The service's copy of the folder may have no LoRaWAN keys.
        (pilot / "secrets/lorawan.json").unlink()
        assert "New: 3 windows" in cli("collect", pilot, "--port", board.port).stdout


@pytest.mark.parametrize(
    ("fault", "link", "message"),
    [
        ("another deployment", WIFI, "its key is not the one in"),
        soak("another deployment", LORAWAN, "its key is not the one in"),
        soak("a deployment that flashed nothing", WIFI, "its key is not the one in"),
        soak("a deployment that flashed nothing", LORAWAN, "they are another deployment's"),
        soak("another schedule", LORAWAN, "another schedule"),
        soak("no such sensor", WIFI, "sensors.csv does not have"),
        soak("an earlier release", WIFI, "from an earlier release, which keeps no readings"),
        soak("a later release", WIFI, "from a later Fieldbit"),
        soak("another program", WIFI, "no Fieldbit firmware"),
    ],
)
def test_a_board_that_is_refused_stores_nothing_and_is_started_again(
    cli, pilot, tmp_path, fault, link, message
):
    folder, other = tmp_path / "board", shutil.copytree(pilot, tmp_path / "other")
    cli("flash", other if "deployment" in fault else pilot, "a", *link, "--out", folder)
    keep(folder, range(2))
    if fault == "another deployment":
        cli("flash", pilot, "a", *link, "--out", tmp_path / "its own board")
    elif fault == "another schedule":
        edit(pilot / "deployment.toml", '"1h"', '"2h"')
    elif fault == "no such sensor":
        edit(pilot / "sensors.csv", "\na,", "\nz,")
    elif fault == "an earlier release":
        (folder / "fieldbit_edge/firmware/ring.mpy").unlink()
    elif fault == "a later release":
        (folder / state_folder("a") / "ring.v2.1").write_bytes(b"new")
    elif fault == "another program":
        shutil.rmtree(folder)
    with UnixBoard(folder, PICO) as board:
        assert message in cli("collect", pilot, "--port", board.port, ok=False).stderr
        wait_for((tmp_path / "was_reset").exists)
    assert not stored(pilot)


@pytest.mark.soak
def test_a_board_is_started_again_after_a_failed_read(cli, pilot, tmp_path, monkeypatch):
    stream = transport.Remote.stream

    def failing(self, program, timeout, doing):
        if doing:
            raise UserError("The board took too long.")
        return stream(self, program, timeout, doing)

    monkeypatch.setattr(transport.Remote, "stream", failing)
    cli("flash", pilot, "a", *WIFI, "--out", tmp_path / "board")
    with UnixBoard(tmp_path / "board", PICO) as board:
        done = cli("collect", pilot, "--port", board.port, ok=False)
        wait_for((tmp_path / "was_reset").exists)
    assert "took too long" in done.stderr and "must reach the service" in done.stdout
