"""`fieldbit rollout`."""

from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import open_built, out


def rollout(
    folder: o.Folder,
    sensors: Annotated[
        list[str] | None,
        typer.Option("--sensor", metavar="ID", help="Only to this sensor. May be repeated."),
    ] = None,
) -> None:
    """Offer the current tables to the boards, over the air."""
    from fieldbit.flashing.ota import roll_out

    deployment, manifest = open_built(folder)
    offered = roll_out(deployment, manifest, sensors or ())
    largest = max(len(package.content) for package in offered.values())
    boards = f"sensor {next(iter(offered))}" if len(offered) == 1 else f"{len(offered):,} sensors"
    out.print(
        f"Offered the current tables to {boards}, in at most {largest:,} bytes each.\n"
        "A board fetches them from the service at its next contact, within 6 hours, and switches "
        "between two windows.\nThe page and /v1/sensors show the progress. A board on LoRaWAN "
        "gets no tables over the air, and needs a flash."
    )
