"""The deployment behind `fieldbit demo`, and its live fleet."""

import signal
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fieldbit.deployment.examples import write_example
from fieldbit.simulation.fleet import Simulation
from fieldbit_codegen.build import ignore_progress
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.toml import FILE_NAME, read_source


def prepare(folder: Path, live: bool) -> None:
    """The synthetic example, unless the folder has a deployment. A live one has short windows."""
    path = folder / FILE_NAME
    if not path.exists():
        write_example(folder, "synthetic")
    if live:
        import tomlkit

        start = datetime.now(UTC).replace(microsecond=0) - timedelta(seconds=30)
        document = tomlkit.parse(read_source(path))
        document["window"] = {"start": start, "period": "10s"}
        write_atomically(path, tomlkit.dumps(document))


def keep_running(simulation: Simulation, last: int) -> None:
    """Live through each window after `last` as it ends, until interrupted."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    schedule = simulation.deployment.config.window
    while True:
        time.sleep(max(0, schedule.begins(last + 2) - time.time()))
        last = max(last + 1, schedule.window_at() - 1)
        simulation.run([last], ignore_progress)
