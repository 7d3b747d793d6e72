from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import open_built, out, show_json, show_table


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
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
) -> None:
    """Suggest the next sites, those that lower the map's mean risk the most."""
    from fieldbit.deployment.site_lists import read_sites
    from fieldbit.deployment.sites import SENSORS_FILE, sites_csv
    from fieldbit.maps import drawing
    from fieldbit.planning import placement
    from fieldbit.tabular.options import ReadOptions
    from fieldbit_codegen.errors import UserError
    from fieldbit_codegen.files import write_atomically

    target = target or folder / "placement.csv"
    plot = plot or target.with_suffix(".png")
    drawing.picture_format(plot)
    if target.resolve() in ((folder / SENSORS_FILE).resolve(), candidates and candidates.resolve()):
        raise UserError(f"--out would overwrite {target}; give it another name.")
    deployment, manifest = open_built(folder)
    reading, coordinates = ReadOptions(encoding, decimal), deployment.config.field.coordinates
    offered = (
        read_sites(candidates, coordinates, options=reading, need_ids=False) if candidates else None
    )
    plan = placement.plan_sites(deployment, manifest, add, offered, profile)
    write_atomically(target, sites_csv(plan.sites))
    drawing.save(placement.draw_plan(deployment, plan), plot)
    rows = list(zip(plan.sites.ids, *plan.sites.xy.T.tolist(), plan.sites.profiles, strict=True))
    before, after = float(plan.before.mean()), float(plan.after.mean())
    header = ("id", "x", "y", "profile")
    if as_json:
        show_json(
            {
                "risk_before": before,
                "risk_after": after,
                "sites": [dict(zip(header, row, strict=True)) for row in rows],
            }
        )
        return
    show_table(header, ((sensor, f"{x:.8g}", f"{y:.8g}", name) for sensor, x, y, name in rows))
    out.print(
        f"\nMean risk falls from {before:.4g} to {after:.4g}.\n"
        f"Wrote {target} and {plot}. To adopt the sites, add those rows to {SENSORS_FILE}."
        + "\nIf some cannot be reached, list those that can with --candidates."
        * (not candidates)
    )
