"""`fieldbit flash`, through real mpremote to the Unix port."""

import os
import shutil
import subprocess
from datetime import UTC, datetime

import pytest
import serial
import trustme

from fieldbit.cli.main import main
from fieldbit.flashing import bundle, transport
from fieldbit.flashing.settings import state_folder
from tests.support.deployments import edit
from tests.support.flashed import FIRMWARE_HEAP, run_flashed
from tests.support.lengths import soak
from tests.support.services import Server, board_key, wait_for
from tests.support.terminals import UnixBoard, boot_script

URL = "http://127.0.0.1:1"


def files_in(folder):
    """Return each file's content by its path, but for the board's saved state."""
    paths = [path for path in folder.rglob("*") if path.is_file() and path.name != "notes.v1"]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


@pytest.mark.usefixtures("rebuilds")
def test_a_flashed_board_boots_samples_and_posts(cli, small, tmp_path, micropython):
    edit(small / "deployment.toml", "2026-01-01T00:00:00Z", datetime.now(UTC).strftime("%FT%TZ"))
    edit(small / "deployment.toml", '"1h"', '"4s"')
    (tmp_path / "mine.py").write_text(
        "import math\nt = 0\ndef read():\n    global t\n    t += 0.3\n    return 1 + math.sin(t)\n"
    )
    with Server(small) as server, UnixBoard(tmp_path / "board") as board:
        done = cli(
            "flash",
            small,
            "a",
            "--url",
            server.url,
            "--port",
            board.port,
            "--driver",
            tmp_path / "mine.py",
        )
        assert "agrees with the host" in done.stdout and "The driver reads 1.29" in done.stdout
        assert "warning: a physical board could never reach" in done.stderr
        assert "The service answered the board" in done.stdout
        assert "Pico W: about 1.6 days" in done.stdout and "flash with --battery" in done.stdout
        assert not [name for name in files_in(board.folder) if "ulab" in name]
        command = [micropython, "-X", f"heapsize={FIRMWARE_HEAP}", "main.py"]
        with subprocess.Popen(
            command, cwd=board.folder, env=os.environ | {"MICROPYPATH": ":.frozen"}
        ) as running:
            try:
                [(sensor, window, bit), *_] = wait_for(server.stored)
            finally:
                running.kill()
        assert (sensor, bit) == ("a", 1)
        assert (
            0
            <= server.get("/v1/sensors")["sensors"][0]["last_seen"]
            - server.get("/v1/deployment")["start"]
            - 4 * window
            < 60
        )


def test_it_asks_before_replacing_main_keeps_the_outbox_and_mends_an_interrupted_flash(
    cli, small, tmp_path, monkeypatch
):
    with UnixBoard(tmp_path / "board") as board:
        command = "flash", small, "a", "--url", URL, "--port", board.port
        (board.folder / "main.py").write_text("blink()")
        assert "Nothing was changed" in cli(*command, input="n\n", ok=False).stderr
        assert files_in(board.folder) == {"main.py": b"blink()"}
        cli(*command, input="y\n")
        (board.folder / state_folder("a") / "outbox.v1.1").write_bytes(b"kept")
        whole = files_in(board.folder)
        (board.folder / state_folder("a") / "tables.v1").write_bytes(b"from a rollout")
        assert whole["main.py.bak"] == b"blink()"

        copy = transport.Remote.copy
        monkeypatch.setattr(
            transport.Remote, "copy", lambda self, folder, names: copy(self, folder, names[:5])
        )
        with pytest.raises(SystemExit, match="run the same command again"):
            main(list(map(str, command)))
        assert "main.py" not in files_in(board.folder)
        monkeypatch.undo()
        cli(*command)
        assert files_in(board.folder) == whole


@pytest.mark.parametrize(
    ("fault", "message"), [("copy", "arrived damaged"), ("answer", "where the host decides")]
)
def test_a_board_that_fails_its_checks_is_not_started(small, tmp_path, monkeypatch, fault, message):
    copy, sources = transport.Remote.copy, bundle.module_sources

    def damaging(self, folder, names):
        (folder / "fieldbit_tables.mpy").write_bytes(b"M")
        copy(self, folder, names)

    def miscomputing(*args):
        return {
            name: text.replace("statistic > self", "statistic < self")
            for name, text in sources(*args).items()
        }

    monkeypatch.setattr(
        *(
            (transport.Remote, "copy", damaging)
            if fault == "copy"
            else (bundle, "module_sources", miscomputing)
        )
    )
    with UnixBoard(tmp_path / "board") as board, pytest.raises(SystemExit, match=message):
        main(["flash", str(small), "a", "--url", URL, "--port", board.port])
    assert "main.py" not in files_in(board.folder)


@pytest.mark.soak
def test_another_bytecode_version_gets_source(cli, small, tmp_path):
    with UnixBoard(tmp_path / "board", boot_script(mpy=7)) as board:
        assert "gets source" in cli("flash", small, "d", "--url", URL, "--port", board.port).stdout
    assert {name.rpartition(".")[2] for name in files_in(board.folder)} == {"py"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"free": 20}, "too full"),
        ({"platform": "rp2"}, "could never reach"),
        ({"version": (1, 19, 1)}, "install 1.22 or later"),
    ],
)
def test_an_unfit_board_gets_one_sentence_and_no_files(cli, small, tmp_path, changes, message):
    with UnixBoard(tmp_path / "board", boot_script(**changes)) as board:
        last = cli(
            "flash", small, "a", "--url", URL, "--port", board.port, ok=False
        ).stderr.splitlines()[-1]
    assert message in last
    assert not files_in(board.folder)


def test_a_missing_or_busy_port_gets_one_sentence(cli, small, tmp_path, monkeypatch):
    monkeypatch.setattr(transport, "wait_seconds", lambda: 0)

    def complaint(port):
        [line] = cli(
            "flash", small, "a", "--url", URL, "--port", port, ok=False
        ).stderr.splitlines()
        return line

    assert "There is no board at" in complaint(tmp_path / "nothing")
    with UnixBoard(tmp_path / "board") as board, serial.Serial(board.port, exclusive=True):
        assert "is busy" in complaint(board.port)
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    with pytest.raises(SystemExit, match="No board was found"):
        main(["flash", str(small), "a", "--url", URL])


@pytest.mark.parametrize(
    ("source", "message"),
    [("def read(:\n", "does not compile: SyntaxError.* on line 1"), ("x = 1", "must define read")],
)
def test_a_wrong_driver_is_refused(small, tmp_path, source, message):
    (tmp_path / "driver.py").write_text(source)
    with pytest.raises(SystemExit, match=message):
        main(
            [
                "flash",
                str(small),
                "a",
                "--url",
                URL,
                "--out",
                str(tmp_path / "b"),
                "--driver",
                str(tmp_path / "driver.py"),
            ]
        )


def test_a_folder_holds_one_sensors_key_and_no_other_secret(cli, small, tmp_path):
    name = "b\"'); é\\"
    edit(small / "sensors.csv", "\nb,", '\n"' + name.replace('"', '""') + '",')
    for sensor in ("a", name):
        cli("flash", small, sensor, "--url", URL, "--out", tmp_path / "board")
    everything = b"".join(files_in(tmp_path / "board").values())
    assert board_key(small, name) in everything and board_key(small, "a") not in everything
    assert (
        run_flashed(
            tmp_path / "board", "import json, fieldbit_settings as s\nprint(json.dumps(s.SENSOR))"
        )
        == name
    )


@pytest.mark.parametrize(
    ("example", "sensor"), [("paper", "n000"), ("paper", "n001"), soak("synthetic", "n000")]
)
def test_the_most_that_a_board_can_need_is_52_kb(cli, built, tmp_path, example, sensor):
    folder = shutil.copytree(built(example), tmp_path / "deployment")
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    options = (
        "--ca",
        tmp_path / "ca.pem",
        "--battery",
        "--driver",
        folder / "drivers/bme280.py",  # the largest example
        "--out",
        tmp_path / "board",
    )
    cli("flash", folder, sensor, "--url", "https://maps.example.test", *options)
    files = files_in(tmp_path / "board")
    assert sum(map(len, files.values())) <= 52 * 1024


# Each chip's pins, and those of them that can read volts while Wi-Fi is on.
CHIPS = {
    "Pico W": ("rp2", [*range(23), 26, 27, 28], [26, 27, 28]),
    "ESP32": ("esp32", [*range(20), 21, 22, 23, 25, 26, 27, *range(32, 40)], [*range(32, 40)]),
    "ESP32-S3": ("esp32", [*range(22), *range(33, 49)], [*range(1, 11)]),
    "ESP32-C3": ("esp32", [*range(14), *range(18, 22)], [*range(5)]),
}


@pytest.mark.parametrize("chip", [c if c == "Pico W" else soak(c) for c in CHIPS])
def test_the_example_drivers_read(built, tmp_path, chip):
    parts = (
        f"PLATFORM, PINS, ANALOGUE = {CHIPS[chip]}"
        + """
import json, sys
def among(number, pins):
    if number not in pins: raise ValueError("invalid pin")
    return number
class system: platform = PLATFORM
class machine:
    Pin = lambda number: among(number, PINS)
    class ADC:
        def __init__(self, pin): among(pin, ANALOGUE)
        def read_u16(self): return 13107
class bus:
    OneWire = lambda pin: pin
    class DS18X20:
        values = [85.0, 21.5]
        def __init__(self, wire): pass
        def scan(self): return ["rom"]
        def convert_temp(self): pass
        def read_temp(self, rom): return self.values.pop()
sys.modules.update(sys=system, machine=machine, onewire=bus, ds18x20=bus)
import adc, ds18b20, playback
played = [playback.read() for _ in range(11)]
print(json.dumps([adc.read(), ds18b20.read(), ds18b20.read(), played[::10]]))
"""
    )
    for driver in (built("paper") / "drivers").glob("*.py"):
        (tmp_path / driver.name).write_text(bundle.read_driver(driver))
    assert run_flashed(tmp_path, parts) == [pytest.approx(0.66), 21.5, None, [0.4, 0.4]]
