from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_SITES, reading_options
from fieldbit.cli.terminal import open_built, out, show_json, show_table
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.planning.placement import Plan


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
    from fieldbit.deployment.sites.read import read_candidates
    from fieldbit.deployment.sites.table import SENSORS_FILE, sites_csv
    from fieldbit.maps import drawing
    from fieldbit.planning import pictures, placement
    from fieldbit_codegen.common.files import write_atomically

    target = target or folder / "placement.csv"
    plot = plot or target.with_suffix(".png")
    drawing.picture_format(plot)
    for source in (folder / SENSORS_FILE, candidates):
        if source and source.resolve() == target.resolve():
            raise UserError(f"--out would overwrite {target}; give it another name.")
    deployment, manifest = open_built(folder)
    offered = None
    if candidates:
        field = deployment.config.field
        offered = read_candidates(candidates, field.coordinates, field.crs, reading)

    plan = placement.plan_sites(deployment, manifest, add, offered, profile)
    write_atomically(target, sites_csv(plan.sites))
    drawing.save(pictures.draw_plan(deployment, plan), plot)

    if as_json:
        show_json(plan.summary())
        return
    _show_plan(plan)
    out.print(f"Wrote {target} and {plot}. To adopt the sites, add those rows to {SENSORS_FILE}.")
    if not candidates:
        out.print("If some cannot be reached, list those that can with --candidates.")


def _show_plan(plan: "Plan") -> None:
    from fieldbit.deployment.sites.table import COLUMNS

    rows = [(sensor, f"{x:.8g}", f"{y:.8g}", name) for sensor, x, y, name in plan.sites.rows()]
    show_table(COLUMNS, rows)
    out.print(f"\nMean risk falls from {plan.before.mean():.4g} to {plan.after.mean():.4g}.")
