"""`fieldbit record`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, warn


def record(
    folder: o.Folder,
    sensors: Annotated[
        list[str] | None,
        typer.Option("--sensor", metavar="ID", help="Only this sensor. May be repeated."),
    ] = None,
    stop: Annotated[
        bool, typer.Option("--stop", help="Go back to sending one bit a window.")
    ] = False,
    db: o.Db = None,
) -> None:
    """Have boards send all their readings as well as their bits, as for a new fit."""
    from fieldbit.deployment.folder import load
    from fieldbit.intake.recording import set_recording

    change = set_recording(load(folder), db, sensors or (), is_on=not stop)
    out.print(change.summary)
    for warning in change.warnings:
        warn(warning)
