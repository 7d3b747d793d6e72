from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.reports import show_simulation
from fieldbit.cli.terminal import open_built, out, progress, show_json
from fieldbit_codegen.common.errors import UserError


def _fault(help: str, most: float = 1) -> typer.models.OptionInfo:
    return typer.Option(min=0, max=most, help=help, rich_help_panel="Faults")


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
    reboots: Annotated[float, _fault("Power cuts for each board and window.", 100)] = 0,
    dead: Annotated[float, _fault("Share of sensors that give no readings.")] = 0,
    drift: Annotated[float, _fault("Clocks run fast or slow by up to this many ppm.", 200_000)] = 0,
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
    from fieldbit.simulation.fleet import Simulation, latest_finished, scratch_service
    from fieldbit_codegen.common.files import write_atomically
    from fieldbit_codegen.config.schedule import parse_duration

    kind = format_of(map_file) if map_file else None
    deployment, manifest = open_built(folder)
    chosen = latest_finished(deployment.config.window, windows)
    try:
        lasting = parse_duration(blackout) if blackout else 0
    except ValueError as error:
        raise UserError(f"--blackout {error}.") from None
    faults = Faults(lose_requests, lose_answers, stalls, outages, reboots, dead, drift, lasting)
    radio = RadioSettings(
        (region or "").upper(), spreading_factor, airtime, downlinks, pins=(4, 5, 6)
    )
    on_air = plan_airtime(deployment.config.window, radio) if link == "lorawan" else None
    if on_air and not as_json:
        out.print(f"{on_air}\n")
    with nullcontext(url) if url else scratch_service(folder) as address:
        simulation = Simulation(deployment, manifest, address, faults, runtime, seed, ca, on_air)
        if simulation.holds_decisions() and not force:
            raise UserError(
                f"{url} already holds decisions, which simulated ones would mix with; leave out "
                "--url for a scratch store, or add --force."
            )
        with progress() as report:
            result = simulation.run(chosen, report)
        had_faults = faults != Faults()
        if as_json:
            show_json(result)
        else:
            show_simulation(result, had_faults)
        arrived = result["delivered"] + result["conflicting"]
        if result["failure"] and not arrived and not had_faults:
            raise UserError(
                f"No decision arrived ({result['failure']}); the service must run on this "
                f"deployment, with the same {folder / 'secrets' / 'keys.json'}."
            )
        if map_file and kind:
            write_atomically(map_file, simulation.map_file(chosen[-1], kind))
            if not as_json:
                out.print(f"Wrote {map_file}")
