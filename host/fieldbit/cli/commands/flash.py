import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import err, open_built, out, warn
from fieldbit_codegen.errors import UserError


def _wifi(ask: bool) -> tuple[str, str]:
    ssid, password = os.environ.get("FIELDBIT_WIFI_SSID"), os.environ.get("FIELDBIT_WIFI_PASSWORD")
    if ask and sys.stdin.isatty():
        ssid = ssid or typer.prompt("Wi-Fi name", err=True)
        if password is None:
            password = typer.prompt(
                "Wi-Fi password", "", hide_input=True, show_default=False, err=True
            )
    return ssid or "", password or ""


def _may_replace_main(place: str) -> bool:
    err.print(
        f"{place} has a main.py that is not Fieldbit's. Replace it, keeping a copy? [y/N] ", end=""
    )
    agreed = sys.stdin.readline().strip().lower() in ("y", "yes")
    if not agreed:
        err.print()
    return agreed


def flash(
    folder: o.Folder,
    sensor: Annotated[str, typer.Argument(metavar="SENSOR", help="Its id in sensors.csv.")],
    url: Annotated[str, typer.Option(help="The service, as the board will reach it.")],
    port: Annotated[
        str | None, typer.Option(help="The board's serial port; by default the only one.")
    ] = None,
    target: Annotated[
        Path | None,
        typer.Option("--out", metavar="FOLDER", help="Write the files here, with no board."),
    ] = None,
    driver: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Your file with read(). Without it, the board plays back simulated numbers.",
        ),
    ] = None,
    ca: o.Ca = None,
    watchdog: Annotated[
        bool, typer.Option("--watchdog", help="Reset the board if it hangs for 8 s.")
    ] = False,
    battery: Annotated[
        bool, typer.Option("--battery", help="Sleep between readings, with the radio off.")
    ] = False,
    deep_sleep: Annotated[
        bool, typer.Option("--deep-sleep", help="Sleep deeply between readings (ESP32).")
    ] = False,
    country: Annotated[
        str, typer.Option("--wifi-country", metavar="CODE", help="Like GB: which channels to use.")
    ] = "",
    wpa3: Annotated[bool, typer.Option("--wpa3", help="The Wi-Fi network needs WPA3.")] = False,
    new_key: Annotated[
        bool, typer.Option("--new-key", help="Replace the sensor's key; the old one stops working.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Replace another program's main.py without asking.")
    ] = False,
) -> None:
    """Turn a MicroPython board into one of the deployment's sensors."""
    from fieldbit.client.destination import Destination
    from fieldbit.flashing import flash as flashing
    from fieldbit.flashing.bundle import read_driver
    from fieldbit.flashing.settings import BoardOptions

    if port and target:
        raise UserError("Give --port or --out, not both.")
    if not re.fullmatch("([A-Za-z]{2})?", country):
        raise UserError("--wifi-country takes a country's two letters, like GB or SG.")
    order = flashing.Order(
        sensor,
        Destination.parse(url, ca),
        driver=read_driver(driver) if driver else None,
        port=port,
        folder=target,
        options=BoardOptions(
            watchdog=watchdog,
            deep_sleep=deep_sleep,
            battery=battery,
            country=country.upper(),
            wpa3=wpa3,
        ),
        new_key=new_key,
        replace_main=yes,
    )
    deployment, manifest = open_built(folder)
    flashing.flash(
        deployment, manifest, order, flashing.Dialogue(out.print, warn, _may_replace_main, _wifi)
    )
