"""Runs a script on real MicroPython: the Unix port, or WebAssembly with ulab."""

import json
import os
import subprocess
from pathlib import Path

from tests.support.lengths import PATIENCE
from tests.support.needs import ROOT, program, require

EDGE = ROOT / "edge"
ULAB = ROOT / ".cache/ulab/node_modules/@micropython/micropython-webassembly-pyscript"


def run_script(runtime, source, folder, heap="16m"):
    """Runs `source` in `folder`, with the edge package. Returns its last line, read as JSON."""
    script = folder / "script.py"
    script.write_text(source)
    if runtime == "unix":
        command = [program("micropython"), "-X", f"heapsize={heap}", script]
    else:
        require(ULAB.exists(), "MicroPython with ulab (`make test` installs it)")
        command = [
            program("node"),
            Path(__file__).with_name("ulab.mjs"),
            ULAB,
            script,
            EDGE,
            folder,
        ]
    environment = os.environ | {"MICROPYPATH": f"{folder}:{EDGE}"}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


def write_tables(tables, folder):
    """Tables from the offline phase, as the module that a board imports."""
    from fieldbit_codegen.output.module import render

    (folder / "fieldbit_tables.py").write_text(render(tables.constants()))


_STATISTICS = """
import json
from array import array
import fieldbit_edge, fieldbit_tables
detector = fieldbit_edge.load(fieldbit_tables)
print(end='["%s"' % type(detector).__module__)
with open("windows.bin", "rb") as file:
    for number in range(COUNT):
        readings = list(array("d", file.read(8 * detector.samples)))
        if number % 2:
            readings = [None if r != r else r for r in readings]
        statistic = detector.statistic(readings)
        statistic = statistic if statistic == statistic else None
        print(end="," + json.dumps([statistic, detector.decide(readings)]))
print("]")
"""


def decide_on(runtime, readings, folder):
    """The statistics and bits for the tables in `folder`. Every other window marks gaps by None."""
    (folder / "windows.bin").write_bytes(readings.astype("<f8").tobytes())
    module, *results = run_script(runtime, f"COUNT = {len(readings)}{_STATISTICS}", folder)
    assert module.endswith("_ulab") == (runtime == "ulab")
    return [list(column) for column in zip(*results, strict=True)]
