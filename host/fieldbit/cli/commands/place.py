"""`fieldbit place`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_SITES, reading_options
from fieldbit.cli.terminal import open_built, out, show_json, show_table
from fieldbit.tabular.options import ReadOptions


@reading_options(*OF_SITES)
def place(
    folder: o.Folder,
    add: Annotated[int, typer.Option(min=1, metavar="N", help="How many sites to suggest.")],
    candidates: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site list to choose from; by default the grid."),
    ] = None,
    profile: Annotated[
        str | None,
        typer.Option(help="The new sensors' profile; by default the one with the fewest errors."),
    ] = None,
    target: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="CSV", help="Rows for sensors.csv; DIR/placement.csv by default."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The risk before and after; by default beside the CSV."),
    ] = None,
    as_json: o.Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Suggest the next sites, those that lower the map's mean risk the most."""
    from fieldbit.deployment.sites.table import COLUMNS, SENSORS_FILE
    from fieldbit.planning.outputs import placement_files, write_placement

    files = placement_files(folder, target, plot, candidates)
    deployment, manifest = open_built(folder)
    plan = write_placement(deployment, manifest, add, profile, candidates, reading, files)

    if as_json:
        show_json(plan.summary())
        return
    rows = [
        (sensor, f"{x:.8g}", f"{y:.8g}", profile_name)
        for sensor, x, y, profile_name in plan.sites.rows()
    ]
    show_table(COLUMNS, rows)
    out.print(
        f"\nMean risk falls from {plan.risk_before.mean():.4g} to {plan.risk_after.mean():.4g}."
    )
    out.print(
        f"Wrote {files.csv} and {files.picture}. To adopt the sites, add those rows to "
        f"{SENSORS_FILE}."
    )
    if not candidates:
        out.print("If some cannot be reached, list those that can with --candidates.")
