"""Ten million rows of logs through `fieldbit inspect`, beside pandas reading the same file."""

import gzip
import sys
import time

import numpy as np
import pandas as pd

from fieldbit.deployment.folder import load
from fieldbit_codegen.build import build
from tests.benchmarks.report import measure_process, show
from tests.support.commands import run_command
from tests.support.deployments import SMALL, write_deployment

STATIONS, ROWS = 20, 10_000_000
PANDAS = "import pandas as p, sys; p.to_datetime(p.read_csv(sys.argv[1]).time, format=sys.argv[2])"
TIMES = {"ISO times": "%Y-%m-%d %H:%M:%S", "the day first": "%d/%m/%Y %H:%M"}
COLUMNS = "--value", "temp", "--truth", "rh"


def write_logs(path, form):
    """A reading a minute, with nearly every number different."""
    rng, each = np.random.default_rng(0), ROWS // STATIONS
    times = pd.date_range("2026-01-13", periods=each, freq="min").strftime(form)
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
    path, fieldbit = scratch / "logs.csv", [sys.executable, "-m", "fieldbit"]
    for name, form in TIMES.items():
        write_logs(path, form)
        commands = (
            [*fieldbit, "inspect", folder, path, *COLUMNS],
            [sys.executable, "-c", PANDAS, path, form],
        )
        runs = [[measure_process(command)[:2] for command in commands] for _ in range(5)]
        (seconds, memory), (baseline, _) = np.median(runs, axis=0)
        show(f"{name}: time", seconds, "s")
        show(f"{name}: against pandas, told the format", seconds / baseline, "times", most=1)
        show(f"{name}: memory", memory, "GB", most=1.5)
    whole, memory, _ = measure_process([*fieldbit, "replay", folder, path, *COLUMNS])
    show("all of replay: time", whole, "s", most=60)
    show("all of replay: against pandas reading the file", whole / baseline, "times")
    show("all of replay: memory", memory, "GB", most=1.5)

    (bomb := scratch / "s0.csv.gz").write_bytes(gzip.compress(b"2026-01-13,1\n" * 10**6) * 800)
    start = time.perf_counter()
    assert "limit" in run_command("inspect", folder, bomb, *COLUMNS, ok=False).stderr
    refusing = time.perf_counter() - start
    show("refusing an archive of 10 GB", refusing, "s")
    show("refusing it: against reading ten million rows", refusing / seconds, "times", most=1)
