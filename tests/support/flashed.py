"""Runs the files that `fieldbit flash --out` writes, on the Unix port."""

import json
import os
import subprocess

from tests.support.lengths import PATIENCE
from tests.support.needs import program


def run_flashed(folder, script, heap="1m"):
    """Runs a script beside the files. Returns its last line, read as JSON."""
    (folder / "script.py").write_text(script)
    done = subprocess.run(
        [program("micropython"), "-X", f"heapsize={heap}", "script.py"],
        cwd=folder,
        env=os.environ | {"MICROPYPATH": ":.frozen"},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])
