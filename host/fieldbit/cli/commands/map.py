"""`fieldbit map`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, progress, show_table, warn
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.maps.export import Export
    from fieldbit.maps.frequency import Frequency
    from fieldbit.maps.fuse import FieldMap, FusedWindow
    from fieldbit.maps.places import MappedPlaces
    from fieldbit_codegen.config.presentation import Presentation


def map(
    folder: o.Folder,
    target: Annotated[
        Path,
        typer.Option(
            "--out", metavar="FILE", help="Ending in .png, .csv, .geojson, .tif, .json or .nc."
        ),
    ],
    window: Annotated[
        str | None,
        typer.Option(metavar="N", help="A window's number, or `latest`: a map's default."),
    ] = None,
    since: o.FirstWindow = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="WHEN", help="The first not to use.")
    ] = None,
    places: Annotated[
        Path | None,
        typer.Option(
            "--at",
            metavar="SITES",
            help="Write a CSV of each window's map at the places of this site list.",
        ),
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="Write the decisions as CSV, in place of a map.")
    ] = False,
    references: Annotated[
        bool, typer.Option("--references", help="Write the references as CSV, in place of a map.")
    ] = False,
    db: o.Db = None,
) -> None:
    """Write a stored window's map. For a period: every map as NetCDF, or how often in state 1."""
    from fieldbit.deployment.folder import load
    from fieldbit.intake.export import export_from_store
    from fieldbit.maps.export import Export
    from fieldbit.maps.fuse import FieldMap
    from fieldbit.maps.geojson import NO_CRS_WARNING
    from fieldbit.maps.places import MappedPlaces

    if history and references:
        raise UserError("Give --history or --references, not both.")
    content: Literal["map", "history", "references"] = "map"
    if history or references:
        content = "history" if history else "references"
    export = Export(target, content, _parse_window(window), since, until, places)
    deployment = load(folder)
    with progress() as report:
        result = export_from_store(deployment, db, export, report)

    if result is None:  # the file has rows of decisions or references, and no map
        out.print(f"Wrote {target}")
    elif isinstance(result, FieldMap):
        _show_window(result, target)
    elif isinstance(result, MappedPlaces):
        _show_places(result, target)
    else:  # the file covers a range of windows
        _show_period(result, export, deployment.config.map)
    # A field is "placed" if its coordinates can be located on the Earth.
    if export.is_for_gis and not deployment.config.field.is_placed:
        warn(NO_CRS_WARNING)


def _parse_window(text: str | None) -> int | Literal["latest"] | None:
    """Return --window as a window's number or "latest", or None if it was not given."""
    if not text:
        return None
    if text == "latest":
        return "latest"
    if not re.fullmatch("[0-9]{1,18}", text):
        raise UserError("--window takes a window's number, or `latest`.")
    return int(text)


def _show_window(field_map: "FieldMap", target: Path) -> None:
    """Print what a window's map was made from, and the shares of its cells by state.

    If the deployment has areas, a table gives each area's shares in state 1 and unknown.
    """
    fused = field_map.source  # the window's number, and the observations that were fused
    estimate = field_map.estimate  # its `reporting` is the number of sensors that sent a bit
    sources = f"{estimate.reporting:,} sensors"
    if fused.references:
        sources += f" and {len(fused.references):,} references"
    if fused.earlier_visits:
        sources += f", with {fused.earlier_visits:,} earlier visits,"
    out.print(
        f"Wrote {target}: window {fused.window}, from {sources} by "
        f"{estimate.method} S-BLUE; {field_map.shares_text()}."
    )
    _say_if_filling(fused, "It")
    # "informed_share" is the share of cells that are in state 1 and are not unknown.
    rows = [
        (area, f"{shares['informed_share']:.0%}", f"{shares['unknown_share']:.0%}")
        for area, shares in field_map.area_shares().items()
    ]
    if rows:
        state_1_name = fused.config.map.states[1]
        show_table(("area", state_1_name, "unknown"), rows)


def _show_places(mapped: "MappedPlaces", target: Path) -> None:
    """Print how many places were mapped, and in which windows."""
    _warn_if_threshold_changed(mapped.thresholds)
    first, last = mapped.windows[0], mapped.windows[-1]
    windows = f"window {first}"
    if last != first:
        windows = f"{len(mapped.windows):,} windows, from {first} to {last}"
    out.print(f"Wrote {target}: {len(mapped.places.ids):,} places in {windows}.")
    _say_if_filling(mapped.newest, f"Window {last}")


def _say_if_filling(fused: "FusedWindow", subject: str) -> None:
    """Say so if more bits are still expected for a window. `subject` begins the sentence."""
    if fused.filling:
        out.print(
            f"{subject} is still filling: {len(fused.decisions):,} of about {fused.expected:,} "
            "bits are in. Choose an earlier one with --window."
        )


def _warn_if_threshold_changed(thresholds: set[float]) -> None:
    if len(thresholds) > 1:
        warn("the threshold changed within this period, so state 1 has more than one meaning.")


def _show_period(frequency: "Frequency", export: "Export", words: "Presentation") -> None:
    """Print what was written for a range of windows, and which windows those are.

    A NetCDF file has every window's map. Any other file has how often each cell was in state 1.
    `frequency` lists the windows, and the field's thresholds in them. `words` names the states.
    """
    _warn_if_threshold_changed(frequency.thresholds)
    begins, ends = frequency.period()
    is_netcdf = export.format == "nc"
    what = "the maps of" if is_netcdf else f"how often {words.state_phrase(1)}, in"
    out.print(
        f"Wrote {export.target}: {what} {len(frequency.windows):,} windows from {begins} to {ends}."
    )
