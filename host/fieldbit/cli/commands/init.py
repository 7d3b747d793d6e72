from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out
from fieldbit_codegen.errors import UserError


def init(
    folder: o.Folder,
    example: Annotated[
        Literal["paper", "synthetic", "singapore"] | None,
        typer.Option(help="A whole deployment to start from; synthetic unless --sites is given."),
    ] = None,
    sites: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own site list, for `fieldbit fit` to complete."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            help="With --sites: when window 0 begins, at the logs' UTC offset, like "
            "2026-06-01T00:00+08:00."
        ),
    ] = None,
    period: Annotated[
        str | None, typer.Option(help="With --sites: a window's length, like 1h or 7d.")
    ] = None,
    active_hours: Annotated[
        str | None,
        typer.Option(metavar="FROM-TO", help="With --sites: the hours to sample, like 5-24."),
    ] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    station_column: o.StationColumn = None,
) -> None:
    """Make a deployment's folder, from an example or from your own site list."""
    import numpy as np

    from fieldbit.deployment import examples
    from fieldbit.deployment.site_lists import coordinates_of, read_sites
    from fieldbit.deployment.sites import refuse_swapped
    from fieldbit.tabular.options import ReadOptions

    if sites is None:
        if start or period or active_hours:
            raise UserError("--start, --period and --active-hours go with --sites.")
        examples.write_example(folder, example or "synthetic")
        out.print(
            f"Wrote the {example or 'synthetic'} example to {folder}. Next: fieldbit build {folder}"
        )
        return
    if example:
        raise UserError("Give --example or --sites, not both.")
    if not start or not period:
        raise UserError(
            "--sites needs a schedule too, like --start 2026-06-01T00:00+08:00 --period 1d."
        )
    window: dict[str, object] = {"start": start, "period": period}
    if active_hours:
        try:
            window["active_hours"] = [
                float(hour) for hour in active_hours.replace(",", "-").split("-")
            ]
        except ValueError:
            raise UserError("--active-hours must be two hours of the day, like 5-24.") from None
    reading = ReadOptions(encoding=encoding, decimal=decimal, station_column=station_column)
    coordinates = coordinates_of(sites, reading)
    found = read_sites(sites, coordinates, options=reading)
    if coordinates == "lonlat":
        centre = np.median(found.xy, axis=0)
        refuse_swapped(
            found, sites, centre, 4 * np.median(np.abs(found.xy - centre), axis=0) + 0.01
        )
    examples.write_unfitted(folder, found, coordinates, window)
    out.print(
        f"Wrote {len(found.ids)} sensors in {coordinates} coordinates to {folder}.\n"
        f"Next: fieldbit fit {folder} LOGS... --value COLUMN --truth COLUMN"
    )
