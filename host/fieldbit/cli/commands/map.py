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
    window: Annotated[str, typer.Option(metavar="N", help="A window's number.")] = "latest",
    history: Annotated[
        bool, typer.Option("--history", help="Write every decision as CSV, in place of a map.")
    ] = False,
    references: Annotated[
        bool, typer.Option("--references", help="Write every reference as CSV, in place of a map.")
    ] = False,
    db: o.Db = None,
) -> None:
    """Fuse a stored window, and write its map."""
    from fieldbit.deployment.folder import load
    from fieldbit.maps import formats, geojson
    from fieldbit.maps.history import decisions_csv, references_csv
    from fieldbit.maps.mapper import fuse_window
    from fieldbit.store.decisions import open_existing
    from fieldbit_codegen.files import write_atomically

    kind = formats.format_of(target)
    if history and references:
        raise UserError("Give --history or --references, not both.")
    if (history or references) and kind != "csv":
        option = "--history" if history else "--references"
        raise UserError(f"{option} writes CSV; give --out a name that ends in .csv.")
    number = _window_number(window)
    deployment = load(folder)
    with open_existing(folder, db) as store:
        store.check(deployment.config)
        if history or references:
            as_csv = decisions_csv if history else references_csv
            write_atomically(target, "".join(as_csv(store, deployment)))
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
        f"{estimate.method} S-BLUE; {estimate.state.mean():.0%} of cells are in state 1."
    )
