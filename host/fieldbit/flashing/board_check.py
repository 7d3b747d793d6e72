"""The last step of `flash`: the board reads, joins and calls as it will in the field."""

from collections.abc import Callable
from typing import Any

from fieldbit.flashing.transport import Remote

# By the words that the firmware uses for each failure.
_REMEDIES = {
    "no such network": "check FIELDBIT_WIFI_SSID, that the network has 2.4 GHz and is in reach, "
    "and --wifi-country for channels 12 and 13",
    "wrong password": "check FIELDBIT_WIFI_PASSWORD, and give --wpa3 if the network needs it",
    "another kind of security": "use a network with WPA2, or WPA2 and WPA3",
    "gave no address": "check the router's DHCP",
    "cannot join": "check the network's name and password",
    "no such name": "check the name in --url",
    "refused": "is `fieldbit serve --host 0.0.0.0` running at that address and port?",
    "cert": "check --ca, and that the certificate has the name in --url",
    "no route": "check --url, any firewall, and that the Wi-Fi lets its devices reach that address",
    "no answer": "check that --url is the service's, and any proxy in front of it",
    "wrong key": "the service has another secrets/keys.json; flash from the folder that it serves",
    "": "check that --url is the service's, and see its log",
}


def run_trial(
    remote: Remote,
    script: str,
    tables: str,
    say: Callable[[str], None],
    warn: Callable[[str], None],
) -> dict[str, Any]:
    """Tells of the driver. The result has "reading_ms", and what the script found of its link."""
    result = remote.run(script, timeout=180, doing="try its sensor and network", TABLES=tables)
    if "reading" in result:
        volts = f", and the battery has {result['volts']} V" if result["volts"] else ""
        say(f"The driver reads {result['reading']}{volts}.")
    else:
        warn(f"the driver gave no reading ({result['driver_error']}); is the sensor wired up?")
    return result


def report_wifi(
    result: dict[str, Any], say: Callable[[str], None], warn: Callable[[str], None]
) -> None:
    """A failure only warns: the field may be elsewhere."""
    if "failure" in result:
        warn(f"the board did not reach the service ({_explained(result)}). It will keep trying.")
    else:
        signal = f", over Wi-Fi at {result['rssi']} dBm" if result["rssi"] else ""
        say(f"The service answered the board{signal}.")


def _explained(result: dict[str, Any]) -> str:
    failure = result["failure"]
    # Neither port's status always tells these two apart, and a scan does.
    if failure.startswith("cannot join") and failure.endswith("timed out") and "seen" in result:
        cause = (
            "it is in reach, so probably a wrong password" if result["seen"] else "no such network"
        )
        failure = f"cannot join Wi-Fi: {cause}"
    remedy = next(text for words, text in _REMEDIES.items() if words in failure.lower())
    return f"{failure}; {remedy}"
