import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, progress, show_table, warn
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment
    from fieldbit.store.decisions import Store


def _window_number(text: str) -> int | None:
    """None for the latest."""
    if text == "latest":
        return None
    if not re.fullmatch("[0-9]{1,18}", text):
        raise UserError("--window takes a window's number, or `latest`.")
    return int(text)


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
    from fieldbit.deployment.time_range import windows_between
    from fieldbit.maps import formats, geojson
    from fieldbit.maps.completeness import find_window
    from fieldbit.maps.csv_export import decisions_csv, references_csv
    from fieldbit.maps.store_identity import check_owner
    from fieldbit.store.decisions import open_existing
    from fieldbit.store.exclusions import NO_END
    from fieldbit_codegen.common.files import write_atomically

    is_period = since is not None or until is not None
    kind = formats.format_of(
        target, formats.PERIOD_FORMATS if is_period else [*formats.FORMATS, "nc"]
    )
    if history and references:
        raise UserError("Give --history or --references, not both.")
    if (history or references) and kind != "csv":
        option = "--history" if history else "--references"
        raise UserError(f"{option} writes CSV; give --out a name that ends in .csv.")
    if window and is_period:
        raise UserError("Give --window, or --from and --to, not both.")
    number = _window_number(window or "latest")
    deployment = load(folder)
    first, before = windows_between(deployment.config.window, since, until, NO_END)
    with open_existing(folder, db) as store:
        check_owner(store, deployment)
        if window:
            first = find_window(store, deployment.config.window, number)
            before = first + 1
        if history or references:
            as_csv = decisions_csv if history else references_csv
            write_atomically(target, as_csv(store, deployment, first, before, None))
            out.print(f"Wrote {target}")
        elif is_period or kind == "nc":
            _write_period(store, deployment, first, before, target, kind)
        else:
            _write_window(store, deployment, number, target, kind)
    if kind in ("geojson", "tif", "tiff", "nc") and not deployment.config.field.is_placed:
        warn(geojson.UNPLACED)


def _write_window(
    store: "Store", deployment: "Deployment", window: int | None, target: Path, kind: str
) -> None:
    from fieldbit.maps.formats import FORMATS
    from fieldbit.maps.fuse import fuse_window
    from fieldbit_codegen.common.files import write_atomically

    fused = fuse_window(store, deployment, window)
    field_map = fused.on_grid()
    write_atomically(target, FORMATS[kind].render(field_map))
    estimate = field_map.estimate
    sources = f"{estimate.reporting:,} sensors"
    if fused.references:
        sources += f" and {len(fused.references):,} references"
    out.print(
        f"Wrote {target}: window {fused.window}, from {sources} by "
        f"{estimate.method} S-BLUE; {field_map.shares_text()}."
    )
    if fused.filling:
        out.print(
            f"It is still filling: {estimate.reporting:,} of about {fused.expected:,} bits are in. "
            "Choose an earlier one with --window."
        )
    if areas := field_map.area_shares():
        rows = [
            (n, f"{a['informed_share']:.0%}", f"{a['unknown_share']:.0%}") for n, a in areas.items()
        ]
        show_table(("area", deployment.config.map.states[1], "unknown"), rows)


def _write_period(
    store: "Store", deployment: "Deployment", first: int, before: int, target: Path, kind: str
) -> None:
    from fieldbit.maps.period_files import write_period

    with progress() as report:
        frequency = write_period(store, deployment, first, before, target, kind, report)
    if len(frequency.thresholds) > 1:
        warn("the threshold changed within this period, so state 1 has more than one meaning.")
    begins, ends = frequency.period()
    what = "the maps of" if kind == "nc" else f"how often {deployment.config.map.being(1)}, in"
    out.print(f"Wrote {target}: {what} {len(frequency.windows):,} windows from {begins} to {ends}.")
