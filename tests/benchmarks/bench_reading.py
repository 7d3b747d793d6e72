"""Ten million rows of logs through `fieldbit replay`, beside pandas reading the same file."""

import sys

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import load
from fieldbit_codegen.build import build
from tests.benchmarks.report import measure_process, show
from tests.support.deployments import SMALL, write_deployment

STATIONS = 20
PANDAS = "import pandas, sys; pandas.to_datetime(pandas.read_csv(sys.argv[1]).time, dayfirst=True)"


def write_logs(path, rows):
    """A reading a minute, with day-first dates and nearly every number different."""
    rng, each = np.random.default_rng(0), rows // STATIONS
    times = pd.date_range("2026-01-13", periods=each, freq="min").strftime("%d/%m/%Y %H:%M")
    for station in range(STATIONS):
        values = rng.normal(1, 1, (2, each)).round(6)
        frame = pd.DataFrame(
            {"station": f"s{station}", "time": times, "Temp (°C)": values[0], "RH": values[1]}
        )
        frame.to_csv(path, index=False, mode="a" if station else "w", header=not station)


def run(scratch):
    sensors = "id,x,y,profile\n" + "".join(
        f"s{i},{i % 5},{i // 5},point\n" for i in range(STATIONS)
    )
    folder = write_deployment(scratch / "pilot", SMALL.replace('"1h"', '"1d"'), sensors)
    build(folder, load(folder).config)
    path, seconds = scratch / "logs.csv", {}
    for rows in (1_000_000, 10_000_000):
        write_logs(path, rows)
        command = [
            sys.executable,
            "-m",
            "fieldbit",
            "replay",
            folder,
            path,
            "--value",
            "temp",
            "--truth",
            "rh",
        ]
        seconds[rows], memory, _ = measure_process(command)
    show("ten million rows, time", seconds[rows], "s", most=60)
    show("ten million rows, memory", memory, "GB", most=2)
    show("against one million", seconds[rows] / seconds[1_000_000], "times", most=12)
    show(
        "against pandas, told the format",
        seconds[rows] / measure_process([sys.executable, "-c", PANDAS, path])[0],
        "times",
    )
