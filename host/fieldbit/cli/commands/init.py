"""`fieldbit init`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_SITES, reading_options
from fieldbit.cli.terminal import out
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError


def _window_section(
    start: str | None, period: str | None, active_hours: str | None
) -> dict[str, object]:
    """Return the `[window]` section of `deployment.toml` that these options describe."""
    if not start or not period:
        raise UserError(
            "--sites needs a schedule too, like --start 2026-06-01T00:00+08:00 --period 1d."
        )
    window: dict[str, object] = {"start": start, "period": period}
    if active_hours:
        hours = active_hours.replace(",", "-").split("-")  # from "5-24" or "5,24"
        try:
            window["active_hours"] = [float(hour) for hour in hours]
        except ValueError:
            raise UserError("--active-hours must be two hours of the day, like 5-24.") from None
    return window


@reading_options(*OF_SITES)
def init(
    folder: o.Folder,
    example: Annotated[
        Literal["paper", "synthetic", "singapore"] | None,
        typer.Option(help="A whole deployment to start from; synthetic unless --sites is given."),
    ] = None,
    sites: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your own site list: a table or a GIS file."),
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            help="With --sites: when window 0 begins, at your UTC offset, like "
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
    samples: Annotated[
        int | None,
        typer.Option(
            min=2, max=4096, help="With --sites: readings in a window. Boards take 24 by default."
        ),
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Make a deployment's folder, from an example or from your own site list."""
    from fieldbit.deployment import examples

    if sites is None:
        if start or period or active_hours or samples:
            raise UserError("--start, --period, --active-hours and --samples go with --sites.")
        example = example or "synthetic"
        examples.write_example(folder, example)
        out.print(f"Wrote the {example} example to {folder}. Next: fieldbit build {folder}")
        return
    if example:
        raise UserError("Give --example or --sites, not both.")
    from fieldbit.fusion.advice import most_typical_site

    window = _window_section(start, period, active_hours)
    # `coordinates` names the kind of coordinates that the site list has, such as "planar".
    sensors, coordinates = examples.write_unfitted(folder, sites, reading, window, samples)
    x, y = sensors.xy[0]
    typical = sensors.ids[most_typical_site(sensors.xy, coordinates)]
    out.print(
        f"Wrote {len(sensors.ids)} sensors in {coordinates} coordinates to {folder}; the first is "
        f"{sensors.ids[0]!r}, at x = {x:.9g}, y = {y:.9g}.\n"
        f"Put your instrument beside {typical!r}, whose site best stands for the others.\n"
        "Next, to record a pilot with your boards:\n"
        f"  fieldbit serve {folder} --host 0.0.0.0\n"
        f"  fieldbit flash {folder} --all --url http://THIS_COMPUTER:8000 --driver FILE\n"
        f"There are drivers in {folder / 'drivers'}. If you have logs already:\n"
        f"  fieldbit fit {folder} LOGS... --value COLUMN --truth COLUMN"
    )
