"""`fieldbit flash`."""

import os
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import err, open_built_if_fitted, out, warn
from fieldbit_codegen.common.errors import UserError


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
    err.print(
        f"{place} has a main.py that is not Fieldbit's. Replace it, keeping a copy? [y/N] ", end=""
    )
    has_agreed = sys.stdin.readline().strip().lower() in ("y", "yes")
    if not has_agreed:
        err.print()
    return has_agreed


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
    sensor: Annotated[str, typer.Argument(metavar="SENSOR", help="Its id in sensors.csv.")],
    url: Annotated[
        str | None, typer.Option(help="The service, as the board or the network server reaches it.")
    ] = None,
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
    """Turn a MicroPython board into one of the deployment's sensors."""
    from fieldbit.client.destination import Destination
    from fieldbit.flashing import flash as flashing
    from fieldbit.flashing.bundle import read_driver
    from fieldbit.flashing.link_setup import LoRaWanSetup, Prompts, WifiSetup
    from fieldbit.flashing.lorawan.airtime_plan import RadioSettings
    from fieldbit.flashing.settings import BoardOptions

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
        sensor,
        link_setup,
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
    deployment, manifest = open_built_if_fitted(folder)
    prompts = Prompts(
        say=out.print, warn=warn, may_replace_main=_may_replace_main, wifi=_wifi_credentials
    )
    flashing.flash(deployment, manifest, request, prompts)
