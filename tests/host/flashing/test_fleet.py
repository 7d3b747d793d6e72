"""`fieldbit flash` for several sensors, and for a deployment with no model."""

import os
import re
import shlex
from contextlib import ExitStack
from pathlib import PureWindowsPath
from unittest import mock

import pytest

from fieldbit.cli.commands import flash as command_module
from fieldbit.flashing.fleet import folder_names
from tests.support.deployments import edit, write_deployment
from tests.support.flashed import run_flashed
from tests.support.services import board_key
from tests.support.terminals import UnixBoard

URL = "http://127.0.0.1:1"
UNFITTED = 'format = 1\nname = "pilot"\n[window]\nstart = 2026-01-01T00:00:00Z\nperiod = "1h"\n'
IDENTITY = "import json, fieldbit_settings as s\nprint(json.dumps([s.SENSOR, s.KEY.hex()]))"


@pytest.fixture
def pilot(tmp_path):
    return write_deployment(tmp_path / "pilot", UNFITTED, "id,x,y\na,0,0\nb,1,0\nc d,0,1\n")


def test_out_gives_each_sensor_a_folder_and_says_the_rest_once(cli, pilot, tmp_path):
    edit(pilot / "sensors.csv", "\nb,", "\n../b,")
    wifi = mock.Mock(return_value=("barn", "secret"))
    with mock.patch.object(command_module, "_wifi_credentials", wifi):
        done = cli("flash", pilot, "--all", "--url", URL, "--out", tmp_path / "boards")
    folders = sorted((tmp_path / "boards").iterdir())
    assert [run_flashed(folder, IDENTITY) for folder in folders] == [
        [sensor, board_key(pilot, sensor).hex()] for sensor in ("../b", "a", "c d")
    ]
    assert folders[1].name == "a" and wifi.call_count == 1
    for words in ("Battery life", "no --driver", "records its readings", "after every power-up"):
        assert (done.stdout + done.stderr).count(words) == 1
    assert "Flashed 3 of 3 sensors" in done.stdout and "fit --rollout" in done.stdout


def test_folder_names_are_safe_and_distinct_on_any_file_system():
    plain = ["S1", "north-2.5", "Süd"]
    awkward = ["a/b", "a\\b", "a_b ", "..", ".", "NUL", "com1.x", "x", "X", "C:", "-r", "n" * 300]
    names = folder_names(plain + awkward)
    assert [names[sensor] for sensor in plain] == plain
    assert len({name.casefold() for name in names.values()}) == len(names)
    for name in names.values():
        assert re.fullmatch(r"\w[\w.+-]{0,50}", name) and not PureWindowsPath(name).is_reserved()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "or give --all"),
        (["a", "--all"], "or give --all"),
        (["a", "z"], "has no sensor 'z'"),
        (["a", "--lib", "x.py"], "give --driver too"),
        (["a", "--capacity", "0"], "--capacity"),
        (["a", "b", "--link", "lorawan", "--dev-eui", "1" * 16], "belong to one board"),
        (["--all", "--link", "lorawan", "--app-key", "1" * 32], "belong to one board"),
    ],
)
def test_a_wrong_request_is_refused_before_the_first_sensor(cli, pilot, tmp_path, words, message):
    done = cli("flash", pilot, *words, "--url", URL, "--out", tmp_path / "boards", ok=False)
    assert message in done.stderr and not (tmp_path / "boards").exists()


@pytest.mark.parametrize("answers", ["s\nwhat?\nq\n", "s\n"])
def test_skipping_and_stopping_list_the_sensors_left(cli, pilot, tmp_path, answers):
    options = "--url", URL, "--port", tmp_path / "unused"
    done = cli("flash", pilot, "--all", *options, input=answers, ok=False)
    assert "sensor b (2 of 3)" in done.stderr and "(3 of 3)" not in done.stderr
    assert shlex.split(done.stdout.rpartition("left:")[2]) == ["a", "b", "c d"]


@pytest.mark.soak
def test_a_fleet_goes_board_after_board_and_no_board_is_flashed_twice(cli, pilot, tmp_path):
    port = tmp_path / "port"
    with ExitStack() as stack:
        boards = [stack.enter_context(UnixBoard(tmp_path / name)) for name in ("first", "second")]
        # The user forgets to change the board for b, then does so, and has no board for the last.
        to_plug_in = [boards[0], boards[0], boards[1], None]

        def plug_in(request, ask=command_module._next_step):
            if board := to_plug_in.pop(0):
                port.unlink(missing_ok=True)
                os.symlink(board.port, port)
            return ask(request)

        stack.enter_context(mock.patch.object(command_module, "_next_step", plug_in))
        answers = "\n" + "\nn\n" + "\n" + "s\n"
        done = cli("flash", pilot, "--all", "--url", URL, "--port", port, input=answers, ok=False)
    assert [run_flashed(board.folder, IDENTITY)[0] for board in boards] == ["a", "b"]
    assert "This board is already sensor a" in done.stderr and "try sensor b again" in done.stderr
    assert re.findall(r"Label this board (\w)", done.stdout) == ["a", "b"]
    assert done.stdout.count("Battery life") == 1
    assert "Flashed 2 of 3 sensors: a b" in done.stdout and "left: 'c d'" in done.stdout
    # Nothing listens at URL.
    assert "as warned above: a b" in done.stdout
    assert "keep trying. A board reads nothing until it knows the time" in done.stderr


@pytest.mark.soak
def test_each_profile_gets_one_estimate_and_each_modem_its_own_key(cli, small, tmp_path):
    options = "--link", "lorawan", "--region", "EU868", "--out", tmp_path / "boards"
    done = cli("flash", small, "a", "b", "d", "a", *options)
    assert re.findall(r"mAh for the profile (\w+)", done.stdout) == ["point", "integral"]
    script = "import json, fieldbit_settings as s\nprint(json.dumps(s.MODEM))"
    assert len({run_flashed(tmp_path / "boards" / sensor, script) for sensor in "abd"}) == 3


def test_the_estimate_follows_the_capacity(cli, pilot, tmp_path):
    done = cli("flash", pilot, "a", "--url", URL, "--out", tmp_path / "board", "--capacity", 12720)
    # A Pico W that is always awake, with its radio on, takes 53 mA: 1,272 mAh a day.
    assert "on 12,720 mAh" in done.stdout and "Pico W: about 10 days" in done.stdout
    assert (tmp_path / "board/main.py").exists()


def test_a_rollout_with_no_model_says_what_to_do_first(cli, pilot):
    complaint = cli("rollout", pilot, ok=False).stderr
    assert "no model yet" in complaint and "run `fieldbit fit`" in complaint
