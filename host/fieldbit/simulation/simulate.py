"""`fieldbit simulate`: runs a virtual fleet against a service, and checks that its bits arrived."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state.credentials import keys_path
from fieldbit.maps.formats import format_of
from fieldbit.simulation.boards import Faults
from fieldbit.simulation.fleet import FleetOptions, Simulation
from fieldbit.simulation.scratch import scratch_service
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.config.schedule import Schedule
from fieldbit_codegen.output.manifest import Manifest


def latest_finished(schedule: Schedule, count: int) -> list[int]:
    """Return the latest `count` windows that are over and have active time, oldest first."""
    windows: list[int] = []
    current_window = schedule.window_at()
    for window in reversed(range(current_window)):
        has_active_time = len(schedule.slot_starts(window, samples=1)) > 0
        if has_active_time:
            windows.append(window)
        if len(windows) == count:
            break
    if not windows:
        raise UserError("No window has finished yet; move window.start in deployment.toml back.")
    return windows[::-1]


@contextmanager
def open_simulation(
    deployment: Deployment,
    manifest: Manifest,
    options: FleetOptions,
    url: str | None = None,
    force: bool = False,
) -> Iterator[Simulation]:
    """Yield a fleet that posts to the service at `url`, or else to one with a temporary store.

    Raise UserError if that service holds decisions already, unless `force` is set.
    """
    service = nullcontext(url) if url else scratch_service(deployment.folder)
    with service as service_url:
        simulation = Simulation(deployment, manifest, service_url, options)
        if simulation.holds_decisions() and not force:
            raise UserError(
                f"{url} already holds decisions, which simulated ones would mix with; leave out "
                "--url for a scratch store, or add --force."
            )
        yield simulation


def check_arrival(simulation: Simulation, result: dict[str, Any]) -> None:
    """Raise UserError if a run's posts all failed, although no fault was asked for.

    `result` is from `Simulation.run`. Its "failure" is an error of some board's link, or None.
    """
    # A conflicting decision did reach the service, which already held the opposite bit.
    arrived = result["delivered"] + result["conflicting"]
    is_faultless = simulation.options.faults == Faults()
    if result["failure"] and not arrived and is_faultless:
        raise UserError(
            f"No decision arrived ({result['failure']}); the service must run on this "
            f"deployment, with the same {keys_path(simulation.deployment.folder)}."
        )


def save_map(simulation: Simulation, window: int | str, target: Path) -> None:
    """Save the service's map of a window, in the format that the suffix of `target` names.

    `window` is a window's number, or "latest".
    """
    path = f"/v1/windows/{window}/field.{format_of(target)}"
    write_atomically(target, simulation.client.request("GET", path).content)
