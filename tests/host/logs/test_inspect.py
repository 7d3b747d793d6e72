"""What `inspect` shows and writes, and the options that a deployment keeps."""

import json

import numpy as np
from PIL import Image

from tests.support.inspecting import bare_deployment, readings

LOG = """Zeit;Raum;Temp;RH
03.01.2026 10:00;=a;1,5;
03.01.2026 10:10;=a;999,9;80
03.01.2026 10:20;=a;-2,5;81
"""
OPTIONS = "--date-order", "dmy", "--station-column", 2, "--missing", "999,9", "--timezone", "+01:00"


def test_it_shows_what_a_file_was_taken_for(cli, tmp_path):
    (log := tmp_path / "log.csv").write_text(LOG)
    arguments = (
        bare_deployment(tmp_path / "d", ["=a", "$b$"]),
        log,
        "--value",
        "Temp",
        "--truth",
        "RH",
    )
    output = cli("inspect", *arguments, *OPTIONS, "--plot", tmp_path / "plot.png").stdout
    assert [line.split(None, 1) for line in output.splitlines()[1:9]] == [
        ["format", "table (utf-8)"],
        ["station", "=a, from column 2 'Raum'"],
        ["time", "column 1 'Zeit', read as dmy"],
        ["value", "column 3 'Temp', from -2.5 to 1.5"],
        ["truth", "column 4 'RH', from 80 to 81"],
        ["zone", "UTC+01:00, from --timezone"],
        ["span", "2026-01-03 09:00 to 2026-01-03 09:20 UTC, 3 rows"],
        ["step", "10 min"],
    ]
    assert "No rows for $b$." in output
    assert (np.array(Image.open(tmp_path / "plot.png"))[..., :3] == (31, 119, 180)).all(-1).any()
    assert readings(*arguments, *OPTIONS) == [
        ["=a", "2026-01-03T09:00:00Z", 1.5, None],
        ["=a", "2026-01-03T09:10:00Z", None, 80],
        ["=a", "2026-01-03T09:20:00Z", -2.5, 81],
    ]
    assert "\n=" not in (tmp_path / "d/read.csv").read_text()
    overwriting = cli(
        "inspect", arguments[0], tmp_path, *arguments[2:], *OPTIONS, "--out", log, ok=False
    )
    assert "is one of the logs" in overwriting.stderr and log.read_text() == LOG


def test_kept_options_serve_later_commands_and_cost_no_build(cli, small, tmp_path):
    rows = [f"03.01.2026 10:{minute:02};a;{minute % 7},5;" for minute in range(60)]
    (log := tmp_path / "log.csv").write_text("\n".join([LOG.splitlines()[0], *rows]))
    arguments = small, log, "--value", "Temp"
    cli("replay", *arguments, ok=False)
    assert (
        "FILE=a"
        in cli("inspect", *arguments, *OPTIONS, "--station", "a", "--keep", ok=False).stderr
    )
    cli("inspect", *arguments, *OPTIONS, "--keep")
    done = cli("replay", *arguments)
    assert "log.csv: table; a; column 3 'Temp', from 0.5 to 6.5; 2026-01-03 09:00" in done.stdout
    assert "Calibrating" not in done.stderr
    report = json.loads(cli("inspect", *arguments, "--date-order", "mdy", "--json").stdout)
    assert (report["logs"][0]["date_order"], report["logs"][0]["zone"][:9]) == ("mdy", "UTC+01:00")
