"""Runs `fieldbit inspect` on a deployment that has only sensors and a schedule."""

import csv
import re
import shlex

from fieldbit.deployment.sites.table import COLUMNS
from fieldbit.tabular.csv_writer import csv_text, unescape_formula
from tests.support.commands import run_command


def bare_deployment(folder, ids, start="2026-01-01T00:00:00Z"):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "deployment.toml").write_text(
        f'format = 1\n[window]\nstart = {start}\nperiod = "1d"\n'
    )
    rows = [(sensor, number, 0, "point") for number, sensor in enumerate(ids)]
    (folder / "sensors.csv").write_text(csv_text(COLUMNS, rows), "utf-8")
    return folder


def readings(folder, *arguments):
    """Run `inspect`, and return [sensor, time, value] for each reading, then any truth."""
    run_command("inspect", folder, *arguments, "--out", folder / "read.csv")
    with (folder / "read.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))[1:]
    return [
        [unescape_formula(s), time, *(float(v) if v else None for v in numbers)]
        for s, time, *numbers in rows
    ]


def options_named(message):
    """Return each set of options that an error message suggests, as a user would paste it."""
    word = r"""(?:'[^']*'|"[^"]*"|[^\s'"])+"""
    options = re.findall(
        rf"--average-repeats|--[a-z-]+ {word}(?: --(?:time-column|sheet) {word})*", message
    )
    return [shlex.split(text) for text in options]
