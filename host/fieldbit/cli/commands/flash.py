import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import err, open_built, out, warn
from fieldbit_codegen.errors import UserError


def _wifi(physical: bool, ask: bool) -> tuple[str, str]:
    ssid, password = os.environ.get("FIELDBIT_WIFI_SSID"), os.environ.get("FIELDBIT_WIFI_PASSWORD")
    if ask and sys.stdin.isatty():
        ssid = ssid or typer.prompt("Wi-Fi name", err=True)
        if password is None:
            password = typer.prompt(
                "Wi-Fi password", "", hide_input=True, show_default=False, err=True
            )
    if not ssid and physical:
        raise UserError("The board needs Wi-Fi: set FIELDBIT_WIFI_SSID and FIELDBIT_WIFI_PASSWORD.")
    if not ssid and ask:
        warn("FIELDBIT_WIFI_SSID is not set, so these files will join no Wi-Fi.")
    return ssid or "", password or ""


def _confirm_replacing(place: object) -> None:
    err.print(
        f"{place} has a main.py that is not Fieldbit's. Replace it, keeping a copy? [y/N] ", end=""
    )
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        err.print()
        raise UserError("Nothing was changed: answer y, or pass --yes, to replace that main.py.")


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
    deep_sleep: Annotated[
        bool, typer.Option("--deep-sleep", help="Sleep deeply between readings (ESP32).")
    ] = False,
    new_key: Annotated[
        bool, typer.Option("--new-key", help="Replace the sensor's key; the old one stops working.")
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="Replace another program's main.py without asking.")
    ] = False,
) -> None:
    """Turn a MicroPython board into one of the deployment's sensors."""
    from fieldbit.client.destination import Destination
    from fieldbit.deployment import credentials
    from fieldbit.flashing import bundle, install
    from fieldbit.flashing.remote import Remote, find_port
    from fieldbit.flashing.settings import (
        BoardOptions,
        board_settings,
        profile_of,
        reads_per_slot,
        state_folder,
    )

    if port and target:
        raise UserError("Give --port or --out, not both.")
    destination = Destination.parse(url, ca)
    source = bundle.read_driver(driver) if driver else None
    deployment, _ = open_built(folder)
    profile = profile_of(deployment, sensor)

    remote = None if target else Remote(port or find_port())
    facts = install.probe(remote, state_folder(sensor)) if remote else None
    physical = bool(facts and facts.is_physical)
    if destination.is_loopback:
        problem = f"a physical board could never reach {destination.host}, which is its own address"
        if physical:
            raise UserError(f"Give --url this computer's address on the network: {problem}.")
        warn(f"{problem}.")
    if facts and facts.platform == "rp2" and deep_sleep:
        raise UserError("Leave out --deep-sleep on a Pico, whose clock does not last through it.")
    if watchdog and destination.host.endswith(".local"):
        warn("looking up a .local name can outlast the watchdog; an IP address is safer.")
    if not yes and (facts.foreign_main if facts else target and install.has_foreign_main(target)):
        _confirm_replacing(target or "The board")
    options = BoardOptions(*_wifi(physical, ask=physical or not facts), watchdog, deep_sleep)
    if source is None:
        warn("no --driver was given, so this board will play back made-up readings.")
        source = bundle.playback_driver(deployment, profile, reads_per_slot(deployment, profile))

    keys = credentials.replace_key(folder, sensor) if new_key else credentials.read_keys(folder)
    settings = board_settings(deployment, sensor, keys, destination, options)
    compiled = not facts or facts.mpy == bundle.mpy_version()
    files = bundle.bundle(
        bundle.sources(folder, profile, settings, source, not facts or facts.ulab), compiled
    )
    if remote and facts:
        install.check_room(facts, files)
        out.print(
            f"Found {facts}."
            + " It runs other bytecode than mpy-cross makes, so it gets source." * (not compiled)
        )
        install.install(
            remote, facts, files, install.known_windows(deployment, profile), out.print, warn
        )
        out.print(
            f"The board is now sensor {sensor}."
            + " Start it with `micropython main.py`." * (not physical)
        )
    elif target:
        install.write_folder(target, files)
        out.print(
            f"Wrote {len(files)} files for sensor {sensor} to {target}. They hold its key and "
            "the Wi-Fi password."
        )
