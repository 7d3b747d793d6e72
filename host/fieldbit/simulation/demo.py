"""`fieldbit demo`: the synthetic example, with a fleet that can keep running.

A "live" demo is one with --serve, whose fleet goes on posting bits in real time.
"""

import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from fieldbit.deployment.examples import write_example
from fieldbit.deployment.folder import Deployment
from fieldbit.simulation.boards import Faults
from fieldbit.simulation.drawn import Simulation
from fieldbit.simulation.fleet import FleetOptions
from fieldbit.simulation.scratch import scratch_service
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ignore_progress
from fieldbit_codegen.config.toml import FILE_NAME, read_source
from fieldbit_codegen.output.manifest import Manifest

WINDOWS = 3  # that the fleet lives through before the map is drawn
_LIVE_PERIOD_SECONDS = 10


@contextmanager
def demo_folder(folder: Path, is_live: bool) -> Iterator[Path]:
    """Yield the folder of the demo's deployment.

    Normally that is `folder`. If `folder` has no deployment yet, the synthetic example is written
    there. A live demo gets the example in a temporary folder instead, with short windows.
    """
    if not is_live:
        if not (folder / FILE_NAME).exists():
            write_example(folder, "synthetic")
        yield folder
        return
    import tomlkit

    with tempfile.TemporaryDirectory() as scratch:
        write_example(Path(scratch), "synthetic")
        path = Path(scratch, FILE_NAME)
        now = datetime.now(UTC).replace(microsecond=0)
        # The schedule starts in the past, so that the demo's first windows have just finished.
        start = now - timedelta(seconds=WINDOWS * _LIVE_PERIOD_SECONDS)
        document = tomlkit.parse(read_source(path))
        document["window"] = {"start": start, "period": f"{_LIVE_PERIOD_SECONDS}s"}
        write_atomically(path, tomlkit.dumps(document))
        yield Path(scratch)


@contextmanager
def demo_fleet(
    deployment: Deployment, manifest: Manifest, is_live: bool, port: int
) -> Iterator[Simulation]:
    """Yield a fleet that posts to a service whose store is thrown away afterwards.

    In a live demo, the service is on `port` and can be read without a token, and a few sensors are
    dead. Otherwise the service takes any free port.
    """
    faults = Faults(dead=0.02) if is_live else Faults()
    with scratch_service(deployment.folder, port if is_live else 0, open_reads=is_live) as url:
        yield Simulation(deployment, manifest, url, FleetOptions(faults))


def keep_running(simulation: Simulation, last_window: int) -> None:
    """Simulate each window after `last_window` as soon as it ends, until Ctrl-C or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it acts like Ctrl-C
    schedule = simulation.deployment.config.window
    with suppress(KeyboardInterrupt):
        while True:
            next_window = last_window + 1
            next_window_ends = schedule.window_start(next_window + 1)
            time.sleep(max(0, next_window_ends - time.time()))
            # If the simulation has fallen behind the clock, it skips to the latest finished window.
            current_window = schedule.window_at()
            latest_finished = current_window - 1
            last_window = max(next_window, latest_finished)
            simulation.run([last_window], ignore_progress)
