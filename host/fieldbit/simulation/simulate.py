"""`fieldbit simulate`: runs a virtual fleet against a service, and checks that its bits arrived."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.state.credentials import keys_path
from fieldbit.maps.formats import format_of
from fieldbit.simulation.drawn import Simulation
from fieldbit.simulation.fleet import Fleet, FleetOptions
from fieldbit.simulation.logged import LoggedFleet
from fieldbit.simulation.playback import Playback, has_active_time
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
        if has_active_time(schedule, window):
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
    with _service(deployment, url) as service_url:
        simulation = Simulation(deployment, manifest, service_url, options)
        _check_is_unused(simulation, force)
        yield simulation


@contextmanager
def open_logged_fleet(
    deployment: Deployment,
    manifest: Manifest | None,
    options: FleetOptions,
    playback: Playback,
    url: str | None = None,
    force: bool = False,
) -> Iterator[LoggedFleet]:
    """Do as `open_simulation` does, for a fleet that reads logs. With no `manifest`, it records."""
    with _service(deployment, url) as service_url:
        fleet = LoggedFleet(deployment, manifest, service_url, options, playback)
        _check_is_unused(fleet, force)
        yield fleet


def _service(deployment: Deployment, url: str | None) -> AbstractContextManager[str]:
    """Return a context that gives `url`, or else the URL of a service with a temporary store."""
    return nullcontext(url) if url else scratch_service(deployment.folder)


def _check_is_unused(fleet: Fleet, force: bool) -> None:
    """Raise UserError if the fleet's service holds what the fleet would send, unless `force`."""
    if fleet.deployment.config.has_model:
        kind, is_used = "decisions", fleet.holds_decisions()
    else:
        kind, is_used = "readings", fleet.holds_readings()
    if is_used and not force:
        raise UserError(
            f"{fleet.url} already holds {kind}, which simulated ones would mix with; leave out "
            "--url for a scratch store, or add --force."
        )


def check_nothing_lost(fleet: Fleet, figures: dict[str, Any], boards: int) -> None:
    """Raise UserError if anything was lost, although no fault was asked for.

    `figures` are those of a run on logs, or of a stage of a life. `boards` counts the boards.
    """
    if fleet.options.has_faults:
        return
    count = Counter(figures)  # which gives 0 for what this run does not count
    shortfalls = {
        "readings were not taken": count["readings_given"] - count["readings_taken"],
        "readings did not arrive": count["readings_taken"] - count["readings_stored"],
        "boards did not switch to the new tables": boards - figures.get("switched", boards),
        "bits did not arrive": count["undelivered"],
        "visited windows were not fetched": count["visits"] - count["fetched"],
    }
    losses = [f"{number:,} {what}" for what, number in shortfalls.items() if number > 0]
    if losses:
        cause = f" A board reported: {figures['failure']}." if figures["failure"] else ""
        raise UserError(f"No fault was asked for, but {', and '.join(losses)}.{cause}")


def check_arrival(fleet: Fleet, result: dict[str, Any]) -> None:
    """Raise UserError if a run's posts all failed, although no fault was asked for.

    `result` is from the fleet's `run`. Its "failure" is an error of some board's link, or None.
    """
    # A conflicting decision did reach the service, which already held the opposite bit.
    arrived = result["delivered"] + result["conflicting"]
    if result["failure"] and not arrived and not fleet.options.has_faults:
        raise UserError(
            f"No decision arrived ({result['failure']}); the service must run on this "
            f"deployment, with the same {keys_path(fleet.deployment.folder)}."
        )


def save_map(fleet: Fleet, window: int | str, target: Path) -> None:
    """Save the service's map of a window, in the format that the suffix of `target` names.

    `window` is a window's number, or "latest".
    """
    path = f"/v1/windows/{window}/field.{format_of(target)}"
    write_atomically(target, fleet.client.request("GET", path).content)
