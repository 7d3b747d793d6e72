"""The last step of `flash --link lorawan`: the modem's trial, and what the network must be told.

The "trial" is the board's first try of its modem, whose results `board_check.run_trial` returns.
RUI3 is the modem's firmware.
"""

import re
from collections.abc import Callable
from typing import Any

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import Device, devices_path
from fieldbit.flashing.lorawan.airtime_plan import REGIONS, RadioSettings

TIME_SOURCE = (
    "A board reads nothing until it knows the time, so after every power-up it must join a network "
    "that answers DeviceTimeReq."
)
_MIN_RUI3_VERSION = (4, 0, 5)
_HANGING_RUI3_VERSION = (4, 2, 2)
# The remedy for each failure, by words in the firmware's text for it. The first match counts.
_REMEDIES = {
    "AT: no answer": "check that the board's TX goes to the modem's RX and its RX to the TX, that "
    "they share a ground, and that the modem has RUI3, which talks at 115200 baud",
    "AT+BAND": "this modem is built for other frequencies than --region",
    "AT_COMMAND_NOT_FOUND": "install a current RUI3 on the modem",
    "COMMAND_LOCKED": "unlock the modem with AT+PWORD",
    "ValueError": "choose --tx-pin and --rx-pin from one UART, like 4 and 5",
    "": "check the modem's power and wiring",
}


def _parse_version(text: str) -> tuple[int, ...]:
    """Return (4, 2, 4) for a text like "RUI_4.2.4_RAK3172-E", or () if it has no version."""
    match = re.search(r"(\d+)\.(\d+)\.(\d+)", text)
    return tuple(map(int, match.groups())) if match else ()


def report_modem(
    trial: dict[str, Any], say: Callable[[str], None], warn: Callable[[str], None]
) -> None:
    """Tell the user how the modem did in the board's trial, and warn of a faulty RUI3 version.

    A failure is only a warning, since the modem may be wired up later.
    """
    if "failure" in trial:
        # _REMEDIES maps words of a failure to a remedy. Its last key, "", matches any failure.
        remedy = next(text for words, text in _REMEDIES.items() if words in trial["failure"])
        warn(
            f"the modem failed its check ({trial['failure']}); {remedy}. The board keeps trying. "
            f"{TIME_SOURCE}"
        )
    else:
        say(f"The modem has {trial['version']}, and took its settings.")
    version = _parse_version(trial.get("version", ""))
    if version == _HANGING_RUI3_VERSION:
        fault = "can stay busy for good"
    elif version and version < _MIN_RUI3_VERSION:
        fault = "can hang, or not report a frame"
    else:
        return
    warn(f"RUI3 {'.'.join(map(str, version))} {fault}; install 4.2.4 or later on the modem.")


def describe_registration(
    deployment: Deployment,
    sensor: str,
    radio: RadioSettings,
    device: Device,
    modem_version: str,
    url: str | None,
    may_show_secrets: bool,
) -> str:
    """Return the text that tells the user what to enter in the network server for this device.

    `device` holds the modem's LoRaWAN ids and key. `modem_version` is "" if it is unknown. `url` is
    the service's address. If the webhook has no token yet, a token is made and stored.
    """
    folder = deployment.folder
    base_url = (url or "https://YOUR-SERVICE").rstrip("/")
    webhooks = f"{base_url}/v1/lorawan"
    credentials.uplink_token(folder)  # makes the token's file, which the text names
    sub_band = radio.sub_band or REGIONS[radio.region].sub_band
    lorawan_version = "1.0.4" if _parse_version(modem_version) >= (4, 2) else "1.0.3"
    rows = {
        "Activation": "OTAA, class A",
        "Region": radio.region + (f", sub-band {sub_band}" if sub_band else ""),
        "LoRaWAN": lorawan_version if modem_version else "1.0.4 from RUI3 4.2, and 1.0.3 before",
        "DevEUI": device.dev_eui or "the one on the modem's label",
        "JoinEUI": device.join_eui,
        "AppKey": device.app_key if may_show_secrets else f"in {devices_path(folder)}",
        "Name": _describe_name(deployment, sensor, device),
        "Webhook": f"{webhooks}/things-stack or {webhooks}/chirpstack, as JSON",
        "Header": f"Authorization: Bearer TOKEN, from {credentials.uplink_token_source(folder)}",
    }
    lines = [f"  {label:11}{value}" for label, value in rows.items()]
    return "\n".join(["Enter in the network server:", *lines])


def _describe_name(deployment: Deployment, sensor: str, device: Device) -> str:
    """Return advice on what to name the device in the network server.

    The service finds a frame's sensor by the DevEUI in sensors.csv, or else by the device's name.
    """
    sites = deployment.sites
    if sites.dev_euis.get(device.dev_eui) == sensor:
        return f"any, since {SENSORS_FILE} has its DevEUI"
    # The Things Stack allows 3 to 36 lower-case letters and digits, with single hyphens between.
    is_allowed = re.fullmatch(r"[a-z0-9](?:-?[a-z0-9]){2,35}", sensor.lower())
    # The lower-case name must lead to this sensor. For "A01" it does not, if there is an "a01" too.
    if is_allowed and sites.sensor_of_device(dev_eui="", name=sensor.lower()) == sensor:
        return sensor.lower()
    return (
        f"{sensor} in ChirpStack. The Things Stack allows no such name, so there put the DevEUI in "
        f"a column `dev_eui` of {SENSORS_FILE}"
    )
