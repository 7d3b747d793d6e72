"""`fieldbit simulate`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.reports import show_simulation
from fieldbit.cli.terminal import open_built, out, progress, show_json
from fieldbit_codegen.common.errors import UserError

_VIRTUAL_PINS = (4, 5, 6)  # TX, RX and reset: a virtual modem has all three wired


def _fault(help: str, maximum: float = 1) -> typer.models.OptionInfo:
    """Declare an option that sets how often a fault strikes."""
    return typer.Option(min=0, max=maximum, help=help, rich_help_panel="Faults")


def simulate(
    folder: o.Folder,
    url: Annotated[
        str | None, typer.Option(help="A running service. By default, one on a scratch store.")
    ] = None,
    windows: Annotated[
        int, typer.Option(min=1, help="How many of the latest finished windows.")
    ] = 3,
    force: Annotated[
        bool, typer.Option("--force", help="Post even to a service that holds decisions.")
    ] = False,
    runtime: Annotated[
        Literal["cpython", "micropython"], typer.Option(help="What the boards run on.")
    ] = "cpython",
    map_file: Annotated[
        Path | None, typer.Option("--map", metavar="FILE", help="Save the last window's map.")
    ] = None,
    seed: o.Seed = 0,
    ca: o.Ca = None,
    as_json: o.Json = False,
    lose_requests: Annotated[float, _fault("Share of requests, or uplinks, that are lost.")] = 0,
    lose_answers: Annotated[float, _fault("Share of answers, or downlinks, that are lost.")] = 0,
    stalls: Annotated[
        float, _fault("Share of connections that hang, or of windows in which a modem fails.")
    ] = 0,
    outages: Annotated[float, _fault("Share of windows in which a board has no network.")] = 0,
    reboots: Annotated[float, _fault("Power cuts for each board and window.", maximum=100)] = 0,
    dead: Annotated[float, _fault("Share of sensors that give no readings.")] = 0,
    drift: Annotated[
        float, _fault("Clocks run fast or slow by up to this many ppm.", maximum=200_000)
    ] = 0,
    blackout: Annotated[
        str | None,
        typer.Option(
            help="One outage for all boards, this long, like 3d.", rich_help_panel="Faults"
        ),
    ] = None,
    link: o.Link = "wifi",
    region: o.Region = "EU868",
    spreading_factor: o.SpreadingFactor = None,
    airtime: o.Airtime = 30,
    downlinks: o.Downlinks = 10,
) -> None:
    """Run a fleet of virtual boards, with the real firmware, over real HTTP."""
    from fieldbit.flashing.lorawan.airtime_plan import RadioSettings, plan_airtime
    from fieldbit.maps.formats import format_of
    from fieldbit.simulation.boards import Faults
    from fieldbit.simulation.fleet import FleetOptions
    from fieldbit.simulation.simulate import (
        check_arrival,
        latest_finished,
        open_simulation,
        save_map,
    )

    if map_file:
        format_of(map_file)  # raises now, before the long run, for an unknown suffix
    blackout_seconds = _parse_blackout(blackout)
    faults = Faults(
        lose_requests, lose_answers, stalls, outages, reboots, dead, drift, blackout_seconds
    )
    deployment, manifest = open_built(folder)
    schedule = deployment.config.window
    window_numbers = latest_finished(schedule, windows)
    airtime_plan = None
    if link == "lorawan":
        region = (region or "").upper()
        radio = RadioSettings(region, spreading_factor, airtime, downlinks, pins=_VIRTUAL_PINS)
        airtime_plan = plan_airtime(schedule, radio)
        if not as_json:
            out.print(f"{airtime_plan}\n")

    options = FleetOptions(faults, runtime, seed, ca, airtime_plan)
    with open_simulation(deployment, manifest, options, url, force) as simulation:
        with progress() as report:
            result = simulation.run(window_numbers, report)
        if as_json:
            show_json(result)
        else:
            show_simulation(result, had_faults=faults != Faults())
        check_arrival(simulation, result)  # raises if, with no faults, every post failed
        if map_file:
            save_map(simulation, window_numbers[-1], map_file)
            if not as_json:
                out.print(f"Wrote {map_file}")


def _parse_blackout(text: str | None) -> int:
    """Return --blackout in seconds, or 0 if it was not given."""
    from fieldbit_codegen.config.schedule import parse_duration

    try:
        return parse_duration(text) if text else 0
    except ValueError as error:
        raise UserError(f"--blackout {error}.") from None
