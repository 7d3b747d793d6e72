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
    # A package is the file of tables that a board downloads.
    package_by_sensor = roll_out(deployment, manifest, sensors or ())
    max_bytes = max(len(package.content) for package in package_by_sensor.values())
    sensor_ids = list(package_by_sensor)
    boards = f"sensor {sensor_ids[0]}" if len(sensor_ids) == 1 else f"{len(sensor_ids):,} sensors"
    out.print(
        f"Offered the current tables to {boards}, in at most {max_bytes:,} bytes each.\n"
        "A board fetches them from the service at its next contact, within 6 hours, and switches "
        "between two windows.\nThe page and /v1/sensors show the progress. A board on LoRaWAN "
        "gets no tables over the air, and needs a flash."
    )
