"""`flash --link lorawan`."""

import json
import stat
import time
from contextlib import closing

import pytest

from fieldbit.deployment.sites.read import read_sites
from tests.support.deployments import edit
from tests.support.flashed import run_flashed
from tests.support.lengths import soak
from tests.support.modems import SerialModem
from tests.support.terminals import UnixBoard

LINK = "--link", "lorawan", "--region"
SETTINGS = "import json, fieldbit_settings as s; print(json.dumps([s.MODEM, s.PACK, s.KEY.hex()]))"


def stored_keys(folder, sensor="a"):
    return json.loads((folder / "secrets/lorawan.json").read_text())["sensors"][sensor]


@pytest.mark.parametrize(
    ("region", "modem", "words"),
    [
        ("us915", {}, "The modem has RUI_4.2.4_RAK3172-E, and took its settings"),
        soak("EU433", {"VER": "RUI_4.2.2_RAK3172"}, "built for other frequencies"),
        soak("EU868", None, "AT: no answer); check that the board's TX"),
    ],
)
def test_it_checks_the_modem_and_says_what_to_enter(cli, small, tmp_path, region, modem, words):
    now = int(1000 * time.time())
    job = {"modem": modem or {}, "modem_faults": [[now, "deaf"]] * (modem is None)}
    with (
        closing(SerialModem(job, now)) as line,
        line.in_real_time(),
        UnixBoard(tmp_path / "board") as board,
    ):
        options = "--modem-device", line.device, "--port", board.port, "--url", "https://farm.test/"
        done = cli("flash", small, "a", *LINK, region, *options)
    assert words in done.stdout + done.stderr and "The board is now sensor a" in done.stdout
    assert "https://farm.test/v1/lorawan/things-stack" in done.stdout
    assert ("can stay busy" in done.stderr) == (region == "EU433")
    if modem == {}:
        assert "DevEUI     AC1F09FFFE000001" in done.stdout and "US915, sub-band 2" in done.stdout
        wanted = {"BAND": "5", "MASK": "0002", "DR": "0", "APPKEY": stored_keys(small)["app_key"]}
        assert wanted.items() <= line.modem.settings.items()


def test_keys_are_kept_as_secrets_and_a_board_gets_only_its_link(cli, small, tmp_path):
    board = tmp_path / "board"
    command = "flash", small, "a", *LINK, "EU868", "--out", board
    done = cli(
        *command, "--dev-eui", "ac:1f:09:ff:fe:00:00:07", env={"FIELDBIT_APP_KEY": "ab" * 16}
    )
    token = (small / "secrets/uplink-token").read_text().strip()
    assert "AB" * 16 not in done.stdout.upper() and token not in done.stdout
    assert "a bit has a delay of up to 10 min" in done.stdout
    assert stat.S_IMODE((small / "secrets/lorawan.json").stat().st_mode) == 0o600
    assert not list(board.rglob("wifi*")) and list(board.rglob("lorawan.mpy"))
    cli(*command)
    modem, _, service_key = run_flashed(board, SETTINGS)
    assert {"APPKEY=" + "AB" * 16, "DEVEUI=AC1F09FFFE000007"} < {*modem.split()} and not service_key
    cli(*command, "--new-key")
    assert (
        stored_keys(small)["app_key"] != "AB" * 16
        and stored_keys(small)["dev_eui"] == "AC1F09FFFE000007"
    )
    cli("flash", small, "a", "--url", "http://192.0.2.1", "--out", board)
    assert not list(board.rglob("lorawan.*"))


def test_a_site_lists_dev_euis_are_kept_and_bad_ones_named(cli, tmp_path):
    rows = (
        "a,0,0,0000000000001E10",
        "b,1,0,1.23E+15",
        "c,0,1,",
        *(f"{s},1,1,{'F' * 16}" for s in "de"),
    )
    (tmp_path / "sites.csv").write_text("\n".join(["id,x,y,DevEUI", *rows]))
    schedule = "--start", "2026-01-01T00:00Z", "--period", "1d"
    warnings = cli("init", tmp_path / "d", "--sites", tmp_path / "sites.csv", *schedule).stderr
    assert "line 3: the DevEUI '1.23E+15' is not" in warnings and "another sensor's too" in warnings
    assert read_sites(tmp_path / "d/sensors.csv", "planar").dev_euis == {"0000000000001E10": "a"}


@pytest.mark.parametrize(
    ("period", "options", "words"),
    [
        ("30s", ["EU868"], "cannot fit 30 s of airtime"),
        ("5m", ["EU868", "--spreading-factor", 12], "a lower --spreading-factor"),
        ("1h", ["US915", "--spreading-factor", 12], "no --spreading-factor above 10"),
        ("1h", ["Mars"], "use one of EU433"),
        ("1h", ["EU868", "--app-key", "1234"], "--app-key needs 32"),
        ("1h", ["EU868", "--rx-pin", 4], "a pin each"),
    ],
)
def test_what_cannot_work_is_refused(cli, small, tmp_path, quick_builds, period, options, words):
    edit(small / "deployment.toml", '"1h"', f'"{period}"')
    command = "flash", small, "a", "--out", tmp_path / "board", *LINK, *options
    assert words in cli(*command, ok=False).stderr and not (tmp_path / "board").exists()
    if period == "30s":
        assert "a frame for every 5 windows" in cli(*command, "--airtime", 75).stdout
