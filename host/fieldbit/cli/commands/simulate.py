"""`fieldbit simulate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.reports import show_simulation
from fieldbit.cli.simulation_reports import show_logged_run, show_stage, show_start_of_life
from fieldbit.cli.terminal import open_built_if_fitted, out, progress, show_json
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment
    from fieldbit.simulation.fleet import Fleet, FleetOptions
    from fieldbit.simulation.playback import Logs
    from fieldbit_codegen.output.manifest import Manifest

_VIRTUAL_PINS = (4, 5, 6)  # TX, RX and reset: a virtual modem has all three wired
_DRAWN_WINDOWS = 3  # unless --windows is given


@dataclass(frozen=True, eq=False)
class _Request:
    """The deployment, and the options that all kinds of simulation take."""

    deployment: "Deployment"
    options: "FleetOptions"
    windows: int | None
    url: str | None
    force: bool
    map_file: Path | None
    as_json: bool


def _fault(help: str, maximum: float = 1) -> typer.models.OptionInfo:
    """Declare an option that sets how often a fault strikes."""
    return typer.Option(min=0, max=maximum, help=help, rich_help_panel="Faults")


@reading_options(*OF_LOGS)
def simulate(
    folder: o.Folder,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE...]", help="Logs for the boards to read, as for `replay`."),
    ] = None,
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With files: the column to read.")
    ] = None,
    truth: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="With files: the column of true values.")
    ] = None,
    since: o.Since = None,
    until: o.Until = None,
    life: Annotated[
        bool, typer.Option("--life", help="Rehearse the whole life, as if there were no model.")
    ] = False,
    pilot: Annotated[
        int | None, typer.Option(min=1, help="In a whole life: the pilot's windows; 30 by default.")
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="A running service. By default, one on a scratch store.")
    ] = None,
    windows: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="How many of the latest finished windows; by default 3, or all that are logged. "
            "In a whole life: the season's; by default 14, or the rest of the logs.",
        ),
    ] = None,
    force: Annotated[
        bool,
        typer.Option("--force", help="Post even to a service that holds decisions or readings."),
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
    *,
    reading: ReadOptions,
) -> None:
    """Run virtual boards, with the real firmware, over real HTTP: on your logs, or on made-up data.

    With no model yet, or with --life, rehearse the whole life from recording to a refit.
    """
    from fieldbit.flashing.lorawan.airtime_plan import RadioSettings, plan_airtime
    from fieldbit.logs.series import LogQuery
    from fieldbit.maps.formats import format_of
    from fieldbit.simulation.boards import Faults
    from fieldbit.simulation.fleet import FleetOptions
    from fieldbit.simulation.playback import Logs

    if map_file:
        format_of(map_file)  # raises now, before the long run, for an unknown suffix
    if files and not value:
        raise UserError("With files, --value must name the column that the boards are to read.")
    if not files and (value or truth or since or until or reading != ReadOptions()):
        raise UserError("The options for reading logs need files; name them after the folder.")
    blackout_seconds = _parse_blackout(blackout)
    faults = Faults(
        lose_requests, lose_answers, stalls, outages, reboots, dead, drift, blackout_seconds
    )
    deployment, manifest = _open(folder, ignore_model=life)
    only_records = bool(files) and not truth
    is_life = life or not (manifest or only_records)
    if is_life:
        _check_suits_life(only_records, url)
    elif pilot:
        raise UserError("--pilot is for a rehearsal of the whole life; add --life, or remove it.")
    elif map_file and not manifest:
        raise UserError("With no model the boards only record, so --map needs --truth to fit one.")

    airtime_plan = None
    if link == "lorawan":
        if not manifest:
            raise UserError(
                "On LoRaWAN, readings come by `collect` and new tables by `flash`, so neither a "
                "pilot nor a whole life can be simulated. Leave out --link to rehearse on Wi-Fi. "
                "Once there is a model, --link lorawan simulates the bits."
            )
        region = (region or "").upper()
        radio = RadioSettings(region, spreading_factor, airtime, downlinks, pins=_VIRTUAL_PINS)
        airtime_plan = plan_airtime(deployment.config.window, radio)
        if not as_json:
            out.print(f"{airtime_plan}\n")

    logs = None
    if files and value:
        with progress() as report:
            query = LogQuery(files, value, truth, since, until, reading)
            logs = Logs.read(deployment, query, report)
    options = FleetOptions(faults, runtime, seed, ca, airtime_plan)
    request = _Request(deployment, options, windows, url, force, map_file, as_json)
    if is_life:
        _rehearse_life(request, pilot, logs)
    elif logs:
        _play_logs(request, manifest, logs)
    elif manifest:
        _run_on_model(request, manifest)


def _open(folder: Path, ignore_model: bool) -> "tuple[Deployment, Manifest | None]":
    """Read the deployment, and build any model that it has, unless `ignore_model`."""
    from fieldbit.deployment.folder import load

    return (load(folder), None) if ignore_model else open_built_if_fitted(folder)


def _check_suits_life(lacks_truth: bool, url: str | None) -> None:
    """Raise UserError if the options do not go with a rehearsal of the whole life."""
    if lacks_truth:
        raise UserError("--life on logs needs --truth, for the instrument and the visits.")
    if url:
        raise UserError(
            "The whole life is rehearsed in a scratch copy, with a service of its own, so remove "
            "--url. To fill a service that has no model with readings, give logs and no --truth."
        )


def _run_on_model(request: _Request, manifest: "Manifest") -> None:
    """Run the boards on readings that are drawn from the model, and print the result."""
    from fieldbit.simulation.simulate import check_arrival, latest_finished, open_simulation

    deployment, options = request.deployment, request.options
    windows = latest_finished(deployment.config.window, request.windows or _DRAWN_WINDOWS)
    with open_simulation(deployment, manifest, options, request.url, request.force) as simulation:
        with progress() as report:
            result = simulation.run(windows, report)
        if request.as_json:
            show_json(result)
        else:
            show_simulation(result, options.has_faults)
        check_arrival(simulation, result)  # raises if, with no faults, every post failed
        _save_map(request, simulation, windows[-1])


def _play_logs(request: _Request, manifest: "Manifest | None", logs: "Logs") -> None:
    """Run the boards on the logs, and print the result. With no `manifest`, they record."""
    from fieldbit.simulation.playback import Playback
    from fieldbit.simulation.simulate import check_arrival, check_nothing_lost, open_logged_fleet

    deployment, options = request.deployment, request.options
    playback = Playback(deployment, logs)
    windows = playback.finished_windows()
    if request.windows:
        windows = windows[-request.windows :]
    with open_logged_fleet(
        deployment, manifest, options, playback, request.url, request.force
    ) as fleet:
        with progress() as report:
            result = fleet.run(windows, report)
        if request.as_json:
            show_json(result)
        else:
            out.print(logs.summary.as_text())
            show_logged_run(result)
        if manifest:
            check_arrival(fleet, result)
        check_nothing_lost(fleet, result, result["sensors"])
        _save_map(request, fleet, windows[-1])


def _rehearse_life(request: _Request, pilot: int | None, logs: "Logs | None") -> None:
    """Run the stages of a life, and print each when it ends. A loss ends the rehearsal."""
    from fieldbit.simulation.life import open_life
    from fieldbit.simulation.simulate import check_nothing_lost

    with open_life(request.deployment, request.options, pilot, request.windows, logs) as life:
        story = life.about()
        if not request.as_json:
            if logs:
                out.print(logs.summary.as_text())
            show_start_of_life(story, request.deployment.config.window)
        try:
            for name, run_stage in life.stages().items():
                with progress() as report:
                    story[name] = run_stage(report)
                if not request.as_json:
                    show_stage(story, name)
                check_nothing_lost(life.fleet, story[name], story["sensors"])
        finally:
            if request.as_json:  # with the stages so far, even if one has failed
                show_json(story)
        _save_map(request, life.fleet, life.plan.later[-1])


def _save_map(request: _Request, fleet: "Fleet", window: int) -> None:
    """Save a window's map, if --map was given."""
    from fieldbit.simulation.simulate import save_map

    if request.map_file:
        save_map(fleet, window, request.map_file)
        if not request.as_json:
            out.print(f"Wrote {request.map_file}")


def _parse_blackout(text: str | None) -> int:
    """Return --blackout in seconds, or 0 if it was not given."""
    from fieldbit_codegen.config.schedule import parse_duration

    try:
        return parse_duration(text) if text else 0
    except ValueError as error:
        raise UserError(f"--blackout {error}.") from None
