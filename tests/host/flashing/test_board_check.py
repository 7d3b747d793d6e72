"""What `flash` tries on a board before it lets it go, and what it says of each failure."""

import os
import shutil
from pathlib import Path

import pytest

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.flashing import bundle, install, transport
from fieldbit.flashing.board_check import report_wifi, run_trial
from fieldbit.flashing.known_answers import choose_known_windows
from fieldbit.flashing.settings import state_folder
from fieldbit_codegen.output.manifest import read_manifest
from tests.support.flashed import run_flashed
from tests.support.lengths import soak
from tests.support.services import Server
from tests.support.terminals import UnixBoard, boot_script

URL = "http://127.0.0.1:1"
RADIO = """
import sys, time as real
class time:  # which hurries while it joins
    ahead, gmtime, ticks_diff = 0, real.gmtime, real.ticks_diff
    ticks_ms = lambda: real.ticks_ms() // SLOWER + time.ahead
    def sleep_ms(ms):
        real.sleep_ms(1)
        time.ahead += 1000 * (STATUS != 3)
class network:
    STA_IF = 0
    class WLAN:
        joined = True  # with the password of an earlier flash
        def __init__(self, interface): pass
        def active(self, on): pass
        def connect(self, ssid, key): network.WLAN.joined = STATUS == 3
        def disconnect(self): network.WLAN.joined = False
        def isconnected(self): return self.joined
        def status(self, what=None): return -58 if what else STATUS
        def scan(self): return [(name, b"", 1, -58, 3, 1) for name in IN_REACH]
sys.modules.update(time=time, network=network)
"""


class FolderRemote:
    """As `Remote`, on files that `flash --out` wrote, which spares a whole flash for each case."""

    def __init__(self, folder, boot):
        self.folder, self.boot = folder, boot

    def run(self, script, timeout, doing):
        ending = "print(__import__('json').dumps(result))"
        return run_flashed(self.folder, self.boot + script + ending)


@pytest.mark.parametrize(
    ("status", "in_reach", "service", "expected"),
    [
        (3, [], "sound", "The service answered the board, over Wi-Fi at -58 dBm."),
        (-2, [], "sound", "no such network; check FIELDBIT_WIFI_SSID"),
        (201, [], "sound", "no such network"),
        (-3, [], "sound", "wrong password; check FIELDBIT_WIFI_PASSWORD"),
        (202, [], "sound", "wrong password"),
        (1001, [b"barn"], "sound", "probably a wrong password"),
        (1, [b"house"], "sound", "no such network"),
        (3, [], "absent", "refused; is `fieldbit serve"),
        (3, [], "unreachable", "no route: [Errno 113]"),
        (3, [], "another's", "wrong key; the service has another secrets/keys.json"),
    ],
)
def test_the_trial_names_what_failed(
    cli, small, tmp_path, monkeypatch, status, in_reach, service, expected
):
    monkeypatch.setenv("FIELDBIT_WIFI_SSID", "barn")
    served = shutil.copytree(small, tmp_path / "copy") if service == "another's" else small
    boot = f"STATUS, IN_REACH, SLOWER = {status}, {in_reach}, 45{RADIO}"
    if service == "unreachable":
        boot += "class socket:\n    AF_INET = SOCK_STREAM = 0\n"
        boot += "    def getaddrinfo(*_): raise OSError(113)\nsys.modules['socket'] = socket\n"
    printed = []
    with Server(served) as server:
        url = URL if service == "absent" else server.url
        cli("flash", small, "a", "--url", url, "--out", tmp_path / "board")
        remote, user = FolderRemote(tmp_path / "board", boot), (printed.append, printed.append)
        report_wifi(run_trial(remote, "0badc0de", *user), *user)
    assert printed[0].startswith("The driver reads") and expected in printed[1]


@pytest.mark.parametrize("example", ["small", "learned", "paper", soak("synthetic")])
def test_the_known_windows_have_both_bits_a_gap_and_an_abstention(built, example):
    deployment = load(built(example))
    tables = SensorTables(deployment, read_manifest(deployment.folder))
    for sensor, profile in enumerate(deployment.sites.profiles[:6]):
        sensor_tables = tables.of_sensor(sensor)
        known = choose_known_windows(
            sensor_tables, SampleWindows(deployment.config, tables, profile)
        )
        assert known.bits == [None, 0, 0, 0, 0, 1, 1, 1, 1]
        gaps = [sum(value != value for value in row) for row in known.windows.tolist()]
        assert gaps.count(1) == 2 * (fieldbit_edge.load(sensor_tables).max_missing > 0)


def changed_detector(monkeypatch, old, new):
    sources = bundle.module_sources
    monkeypatch.setattr(
        bundle,
        "module_sources",
        lambda *args: {name: text.replace(old, new) for name, text in sources(*args).items()},
    )


def test_a_board_stuck_at_0_is_not_started(cli, small, tmp_path, monkeypatch):
    changed_detector(
        monkeypatch, "threshold:\n            return 1", "threshold:\n            return 0"
    )
    with UnixBoard(tmp_path / "board") as board:
        done = cli("flash", small, "a", "--url", URL, "--port", board.port, ok=False)
    assert "where the host decides" in done.stderr


@pytest.mark.soak
def test_a_slow_self_test_is_called_slow(cli, small, tmp_path, monkeypatch):
    changed_detector(
        monkeypatch, "return self._bit(", "return __import__('time').sleep(99) or self._bit("
    )
    monkeypatch.setattr(install, "SELF_TEST_SECONDS", 1)
    with UnixBoard(tmp_path / "board") as board:
        done = cli("flash", small, "a", "--url", URL, "--port", board.port, ok=False)
    assert "took over 1 s to decide its built-in windows" in done.stderr


@pytest.mark.soak
def test_a_decision_that_the_watchdog_would_cut_short_is_refused(cli, small, tmp_path, monkeypatch):
    monkeypatch.setattr(install, "MAX_UNFED_MS", -1)
    with UnixBoard(tmp_path / "board") as board:
        done = cli("flash", small, "a", "--url", URL, "--port", board.port, "--watchdog", ok=False)
    assert "leave out --watchdog" in done.stderr and not (board.folder / "main.py").exists()


@pytest.mark.soak
def test_a_sleeping_board_is_waited_for_and_keeps_the_first_releases_outbox(
    cli, small, tmp_path, monkeypatch
):
    port, samples = tmp_path / "ttyACM0", Path(__file__).parents[2] / "formats/v1/board"
    monkeypatch.setattr(transport, "wait_seconds", lambda: 900)
    with Server(small) as server, UnixBoard(tmp_path / "board") as board:
        state = shutil.copytree(samples, board.folder / state_folder("a"))
        (board.folder / "main.py").write_text(bundle.MARK)
        (board.folder / "fieldbit_edge/firmware").mkdir(parents=True)
        (board.folder / "fieldbit_edge/firmware/uplink.mpy").write_bytes(b"M")
        exists = transport._port_exists

        def reset_once_missed(name):
            is_there = exists(name)
            if not is_there:
                os.symlink(board.port, port)
            return is_there

        monkeypatch.setattr(transport, "_port_exists", reset_once_missed)
        done = cli("flash", small, "a", "--url", server.url, "--port", port, "--battery")
    assert "press its reset button" in done.stdout and "is now sensor a" in done.stdout
    assert not (board.folder / "fieldbit_edge/firmware/uplink.mpy").exists()
    for name in ("outbox.v1.1", "dropped.v1.336"):
        assert (state / name).read_bytes() == (samples / name).read_bytes()


def test_a_port_that_vanishes_is_put_down_to_sleep(tmp_path, monkeypatch):
    monkeypatch.setattr(transport, "wait_seconds", lambda: 0)
    with UnixBoard(tmp_path / "board") as board:
        (tmp_path / "port").symlink_to(board.port)
        line = transport.Remote(str(tmp_path / "port"), print)
        assert line.run("result = 7") == 7
        (tmp_path / "port").unlink()
        with pytest.raises(
            transport.NoBoardError, match="has gone, as it does when a board sleeps"
        ):
            line.run("result = 7")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--wpa3", "for --wpa3, install 1.26"),
        ("--deep-sleep", "use --battery"),
        ("--battery", "64 ms"),
    ],
)
def test_options_that_a_pico_cannot_follow_are_named(cli, small, tmp_path, option, message):
    with UnixBoard(tmp_path / "board", boot_script(platform="rp2", version=(1, 24, 1))) as board:
        command = "flash", small, "a", "--url", "http://maps.example.test", "--port", board.port
        assert message in cli(*command, option, ok=False).stderr  # at the latest, for want of Wi-Fi


def test_a_country_is_two_letters(cli, small, tmp_path):
    command = "flash", small, "a", "--url", URL, "--out", tmp_path / "board"
    assert "two letters" in cli(*command, "--wifi-country", "Germany", ok=False).stderr


# A clock that moves only when the driver says: by 900 ms in its import, and 40 ms in a reading.
SLOW_START = """
import sys
clock = sys.modules["time"]
clock.ahead += 900
def read():
    clock.ahead += 40
    return 1
"""


@pytest.mark.parametrize(("platform", "reading_ms"), [soak("rp2", 40), ("esp32", 940)])
def test_the_trial_times_the_import_only_where_each_reading_repeats_it(
    cli, small, tmp_path, platform, reading_ms
):
    (tmp_path / "mine.py").write_text(SLOW_START)
    options = "--driver", tmp_path / "mine.py", "--deep-sleep", "--out", tmp_path / "board"
    cli("flash", small, "a", "--url", URL, *options)
    boot = f"STATUS, IN_REACH, SLOWER = 3, [], 10**15{RADIO}"
    boot += f"class system: modules, platform = sys.modules, {platform!r}\n"
    boot += "sys.modules['sys'] = system\n"
    result = run_trial(FolderRemote(tmp_path / "board", boot), "0badc0de", print, print)
    assert (result["first_ms"], result["reading_ms"]) == (940, reading_ms)


@pytest.mark.soak
@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("import absent.part", "has no module absent. Put that beside the driver"),
        ("from math import absent", "add the right one with --lib"),
        ("return float('nan')", "it gave nan"),
        ("raise OSError(19)", "is the sensor wired up?"),
    ],
)
def test_the_trial_names_why_the_driver_gave_no_reading(cli, small, tmp_path, body, expected):
    (tmp_path / "mine.py").write_text(f"def read():\n    {body}\n")
    options = "--driver", tmp_path / "mine.py", "--out", tmp_path / "board"
    cli("flash", small, "a", "--url", URL, *options)
    warnings = []
    run_trial(FolderRemote(tmp_path / "board", ""), "0badc0de", print, warnings.append)
    assert expected in warnings[0]
