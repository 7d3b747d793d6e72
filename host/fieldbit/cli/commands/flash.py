"""`fieldbit flash`."""

import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import err, open_built_if_fitted, out, warn
from fieldbit_codegen.common.errors import UserError

_STEP_BY_ANSWER: dict[str, Literal["go", "skip", "stop"]] = {
    "": "go",
    "s": "skip",
    "skip": "skip",
    "q": "stop",
    "quit": "stop",
    "stop": "stop",
}


def _wifi_credentials(may_ask: bool) -> tuple[str, str]:
    """Return the Wi-Fi's name and password, from the environment or else from the user."""
    ssid = os.environ.get("FIELDBIT_WIFI_SSID")
    password = os.environ.get("FIELDBIT_WIFI_PASSWORD")
    if may_ask and sys.stdin.isatty():
        ssid = ssid or typer.prompt("Wi-Fi name", err=True)
        if password is None:  # an empty password is valid, for an open network
            password = typer.prompt(
                "Wi-Fi password", default="", hide_input=True, show_default=False, err=True
            )
    return ssid or "", password or ""


def _may_replace_main(place: str) -> bool:
    """Ask whether another program's main.py may be replaced. `place` names the board or folder."""
    return _confirm(f"{place} has a main.py that is not Fieldbit's. Replace it, keeping a copy?")


def _confirm(question: str) -> bool:
    """Ask a question, and return whether the user answers yes."""
    err.print(f"{question} [y/N] ", end="")
    has_agreed = sys.stdin.readline().strip().lower() in ("y", "yes")
    if not has_agreed:
        err.print()
    return has_agreed


def _next_step(request: str) -> Literal["go", "skip", "stop"]:
    """Show a request about a fleet's next board, and return the user's choice."""
    while True:
        err.print(f"{request} Or type s to skip it, or q to stop: ", end="")
        line = sys.stdin.readline()
        if not line:  # the input has ended, so nobody is there to change boards
            err.print()
            return "stop"
        if step := _STEP_BY_ANSWER.get(line.strip().lower()):
            return step


def _parse_keys(**options: str | None) -> dict[str, str]:
    """Return the LoRaWAN keys that were given, as plain hexadecimal digits, by option name.

    The names are "dev_eui", "join_eui" and "app_key". Raise UserError for a malformed key.
    """
    from fieldbit.deployment.state.lorawan_keys import normalise_hex

    keys = {}
    for name, text in options.items():
        if not text:
            continue
        digits = 32 if name == "app_key" else 16
        key = normalise_hex(text, digits)
        if not key:
            raise UserError(f"--{name.replace('_', '-')} needs {digits} hexadecimal digits.")
        keys[name] = key
    return keys


def flash(
    folder: o.Folder,
    sensors: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SENSOR", help="Its id in sensors.csv. Several are flashed one by one."
        ),
    ] = None,
    all_sensors: Annotated[
        bool, typer.Option("--all", help="Go through every sensor, board after board.")
    ] = False,
    url: Annotated[
        str | None, typer.Option(help="The service, as the board or the network server reaches it.")
    ] = None,
    port: Annotated[
        str | None, typer.Option(help="The board's serial port; by default the only one.")
    ] = None,
    target: Annotated[
        Path | None,
        typer.Option(
            "--out",
            metavar="FOLDER",
            help="Write the files here, with no board. Several sensors get a folder each.",
        ),
    ] = None,
    driver: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Your file with read(). Without it, the board plays back simulated numbers.",
        ),
    ] = None,
    libraries: Annotated[
        list[Path] | None,
        typer.Option(
            "--lib",
            metavar="FILE_OR_FOLDER",
            help="A library for the driver that is not in its folder. May be repeated.",
        ),
    ] = None,
    ca: o.Ca = None,
    watchdog: Annotated[
        bool, typer.Option("--watchdog", help="Reset the board if it hangs for 8 s.")
    ] = False,
    battery: Annotated[
        bool, typer.Option("--battery", help="Sleep between readings, with the radio off.")
    ] = False,
    capacity: Annotated[
        int,
        typer.Option(
            metavar="MAH", min=1, max=10**7, help="The battery's, for the estimate of its life."
        ),
    ] = 2000,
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
    link: o.Link = "wifi",
    region: o.Region = None,
    sub_band: o.SubBand = None,
    spreading_factor: o.SpreadingFactor = None,
    airtime: o.Airtime = 30,
    downlinks: o.Downlinks = 10,
    tx_pin: o.TxPin = 4,
    rx_pin: o.RxPin = 5,
    reset_pin: o.ResetPin = None,
    modem_device: o.ModemDevice = "",
    dev_eui: o.DevEui = None,
    join_eui: o.JoinEui = None,
    app_key: o.AppKey = None,
) -> None:
    """Turn MicroPython boards into the deployment's sensors."""
    from fieldbit.client.destination import Destination
    from fieldbit.flashing import flash as flashing
    from fieldbit.flashing.fleet import flash_fleet
    from fieldbit.flashing.libraries import load_driver
    from fieldbit.flashing.link_setup import LoRaWanSetup, Prompts, WifiSetup
    from fieldbit.flashing.lorawan.airtime_plan import RadioSettings
    from fieldbit.flashing.schedule_check import warn_of_schedule
    from fieldbit.flashing.settings import BoardOptions

    sensor_ids = list(dict.fromkeys(sensors or ()))
    is_fleet = all_sensors or len(sensor_ids) > 1
    if bool(sensor_ids) == all_sensors:
        raise UserError(
            "Either name the sensors to flash, by their ids in sensors.csv, or give --all."
        )
    if is_fleet and link == "lorawan" and (dev_eui or app_key):
        raise UserError(
            "--dev-eui and --app-key (or FIELDBIT_APP_KEY) belong to one board. For several, put "
            "the DevEUIs in a column `dev_eui` of sensors.csv; each board gets its own AppKey."
        )
    if libraries and not driver:
        raise UserError("--lib adds a library for a driver, so give --driver too.")
    if port and target:
        raise UserError("Give --port or --out, not both.")
    if not re.fullmatch("([A-Za-z]{2})?", country):
        raise UserError("--wifi-country takes a country's two letters, like GB or SG.")
    link_setup: WifiSetup | LoRaWanSetup
    if link == "wifi":
        if region or dev_eui or modem_device:
            raise UserError("--region, --dev-eui and --modem-device go with --link lorawan.")
        if not url:
            raise UserError("Give --url, the service's address, like http://192.168.1.20:8000.")
        link_setup = WifiSetup(Destination.parse(url, ca))
    else:
        if not region:
            raise UserError("Give --region, like EU868 or US915: the law sets each one's band.")
        if ca or country or wpa3:
            raise UserError("--ca, --wifi-country and --wpa3 are for Wi-Fi, not for LoRaWAN.")
        pins = tx_pin, rx_pin, reset_pin
        if len(set(pins)) < len(pins):
            raise UserError("--tx-pin, --rx-pin and --reset-pin need a pin each.")
        radio = RadioSettings(
            region.upper(), spreading_factor, airtime, downlinks, sub_band, pins, modem_device
        )
        keys = _parse_keys(dev_eui=dev_eui, join_eui=join_eui, app_key=app_key)
        # The AppKey is printed only on a terminal, and never into a file or a pipe.
        link_setup = LoRaWanSetup(radio, keys, url, may_show_secrets=out.is_terminal)
    request = flashing.FlashRequest(
        link_setup,
        driver=load_driver(driver, libraries or (), warn) if driver else None,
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
        capacity_mah=capacity,
    )
    if request.driver and request.driver.libraries:
        out.print(f"The driver's libraries go with it: {', '.join(request.driver.libraries)}")
    deployment, manifest = open_built_if_fitted(folder)
    warn_of_schedule(deployment)
    prompts = Prompts(
        say=out.print,
        warn=warn,
        may_replace_main=_may_replace_main,
        wifi=cache(_wifi_credentials),  # so that a fleet's user is asked once
        confirm=_confirm,
        next_step=_next_step,
    )
    if not is_fleet:
        flashing.flash(deployment, manifest, sensor_ids[0], request, prompts)
        return
    left = flash_fleet(deployment, manifest, sensor_ids or deployment.sites.ids, request, prompts)
    if left:
        raise typer.Exit(1)
