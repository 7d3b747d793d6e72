import re
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, warn
from fieldbit_codegen.errors import UserError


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
            "--out", metavar="FILE", help="Ending in .png, .csv, .geojson, .tif or .json."
        ),
    ],
    window: Annotated[
        str | None,
        typer.Option(metavar="N", help="A window's number, or `latest`: a map's default."),
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="Write the decisions as CSV, in place of a map.")
    ] = False,
    references: Annotated[
        bool, typer.Option("--references", help="Write the references as CSV, in place of a map.")
    ] = False,
    db: o.Db = None,
) -> None:
    """Fuse a stored window, and write its map."""
    from fieldbit.deployment.folder import load
    from fieldbit.maps import formats, geojson
    from fieldbit.maps.history import decisions_csv, references_csv
    from fieldbit.maps.mapper import fuse_window
    from fieldbit.maps.ownership import check_owner
    from fieldbit.maps.windows import find_window
    from fieldbit.store.decisions import open_existing
    from fieldbit.store.exclusions import FOR_GOOD
    from fieldbit_codegen.files import write_atomically

    kind = formats.format_of(target)
    if history and references:
        raise UserError("Give --history or --references, not both.")
    if (history or references) and kind != "csv":
        option = "--history" if history else "--references"
        raise UserError(f"{option} writes CSV; give --out a name that ends in .csv.")
    number = _window_number(window or "latest")
    deployment = load(folder)
    with open_existing(folder, db) as store:
        check_owner(store, deployment)
        if history or references:
            as_csv = decisions_csv if history else references_csv
            first, before = 0, FOR_GOOD
            if window:
                first = find_window(store, deployment.config.window, number)
                before = first + 1
            write_atomically(target, as_csv(store, deployment, first, before, None))
            out.print(f"Wrote {target}")
            return
        fused = fuse_window(store, deployment, number)
    field_map = fused.on_grid()
    write_atomically(target, formats.FORMATS[kind].render(field_map))
    if kind in ("geojson", "tif", "tiff") and not geojson.is_placed(deployment.config.field):
        warn(geojson.UNPLACED)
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
