"""The last step of `flash --link lorawan`: the modem's trial, and what the network must be told."""

import re
from collections.abc import Callable

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state import credentials
from fieldbit.deployment.state.lorawan_keys import Device, devices_path
from fieldbit.flashing.lorawan.airtime_plan import REGIONS, RadioSettings

_OLDEST, _HANGS = (4, 0, 5), (4, 2, 2)  # RUI3's versions
# By the words that the firmware uses for each failure.
_REMEDIES = {
    "AT: no answer": "check that the board's TX goes to the modem's RX and its RX to the TX, that "
    "they share a ground, and that the modem has RUI3, which talks at 115200 baud",
    "AT+BAND": "this modem is built for other frequencies than --region",
    "AT_COMMAND_NOT_FOUND": "install a current RUI3 on the modem",
    "COMMAND_LOCKED": "unlock the modem with AT+PWORD",
    "ValueError": "choose --tx-pin and --rx-pin from one UART, like 4 and 5",
    "": "check the modem's power and wiring",
}


def version_of(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", "".join(re.findall(r"\d+\.\d+\.\d+", text)[:1]))))


def report_modem(result: dict, say: Callable[[str], None], warn: Callable[[str], None]) -> None:
    """`result` is the trial's. A failure only warns, since the modem may be wired up later."""
    if "failure" in result:
        remedy = next(text for words, text in _REMEDIES.items() if words in result["failure"])
        warn(f"the modem failed its check ({result['failure']}); {remedy}. The board keeps trying.")
    else:
        say(f"The modem has {result['version']}, and took its settings.")
    version = version_of(result.get("version", ""))
    if version and (version < _OLDEST or version == _HANGS):
        fault = "can stay busy for good" if version == _HANGS else "can hang, or not report a frame"
        warn(f"RUI3 {'.'.join(map(str, version))} {fault}; install 4.2.4 or later on the modem.")


def what_to_enter(
    deployment: Deployment,
    sensor: str,
    radio: RadioSettings,
    device: Device,
    version: str,
    url: str | None,
    shows_secrets: bool,
) -> str:
    folder, base = deployment.folder, (url or "https://YOUR-SERVICE").rstrip("/")
    credentials.uplink_token(folder)
    sub_band = radio.sub_band or REGIONS[radio.region].sub_band
    lorawan = "1.0.4" if version_of(version) >= (4, 2) else "1.0.3"
    rows = {
        "Activation": "OTAA, class A",
        "Region": radio.region + (f", sub-band {sub_band}" if sub_band else ""),
        "LoRaWAN": lorawan if version else "1.0.4 from RUI3 4.2, and 1.0.3 before",
        "DevEUI": device.dev_eui or "the one on the modem's label",
        "JoinEUI": device.join_eui,
        "AppKey": device.app_key if shows_secrets else f"in {devices_path(folder)}",
        "Name": _name(deployment, sensor, device),
        "Webhook": f"{base}/v1/lorawan/things-stack or {base}/v1/lorawan/chirpstack, as JSON",
        "Header": f"Authorization: Bearer TOKEN, from {credentials.uplink_token_source(folder)}",
    }
    return "\n".join(["Enter in the network server:", *(f"  {k:11}{v}" for k, v in rows.items())])


def _name(deployment: Deployment, sensor: str, device: Device) -> str:
    sites = deployment.sites
    if sites.dev_euis.get(device.dev_eui) == sensor:
        return f"any, since {SENSORS_FILE} has its DevEUI"
    # The Things Stack allows only these.
    is_allowed = re.fullmatch(r"[a-z0-9](?:-?[a-z0-9]){2,35}", sensor.lower())
    if is_allowed and sites.of_device("", sensor.lower()) == sensor:
        return sensor.lower()
    return (
        f"{sensor} in ChirpStack. The Things Stack allows no such name, so there put the DevEUI in "
        f"a column `dev_eui` of {SENSORS_FILE}"
    )
