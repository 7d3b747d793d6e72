"""The last step of `flash`, the "trial".

The board takes a reading, joins its network and calls the service, as it will in the field.
"""

from collections.abc import Callable
from typing import Any

from fieldbit.flashing.board_scripts import script
from fieldbit.flashing.transport import Remote

_TRIAL_SECONDS = 180
# The remedy for each failure, by words in the firmware's text for it. The first match counts.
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
    remote: Remote, tables_id: str, say: Callable[[str], None], warn: Callable[[str], None]
) -> dict[str, Any]:
    """Have the board try its driver and its link, and tell the user how the driver did.

    Return the board's results. They have the driver's "reading" or a "driver_error", the battery's
    "volts", and a "failure" if the link failed. `board_scripts/checks.py` describes the other keys.
    """
    program = script("checks", "trial", tables_id=tables_id)
    result = remote.run(program, timeout=_TRIAL_SECONDS, doing="try its sensor and network")
    if "reading" in result:
        volts = f", and the battery has {result['volts']} V" if result["volts"] else ""
        say(f"The driver reads {result['reading']}{volts}.")
    else:
        warn(f"the driver gave no reading ({result['driver_error']}); is the sensor wired up?")
    return result


def report_wifi(
    result: dict[str, Any], say: Callable[[str], None], warn: Callable[[str], None]
) -> None:
    """Tell the user whether the board reached the service in its trial.

    A failure is only a warning, since the board may be flashed far from the Wi-Fi that it will use.
    """
    if "failure" in result:
        explanation = _explain_failure(result)
        warn(f"the board did not reach the service ({explanation}). It will keep trying.")
    else:
        strength = f", over Wi-Fi at {result['rssi']} dBm" if result["rssi"] else ""
        say(f"The service answered the board{strength}.")


def _explain_failure(result: dict[str, Any]) -> str:
    """Return the trial's failure, followed by its remedy."""
    failure = result["failure"]
    join_timed_out = failure.startswith("cannot join") and failure.endswith("timed out")
    # On both the Pico W and the ESP32, a wrong password and an absent network can each look like a
    # time-out. "seen" tells them apart: it is whether the board's scan found the network's name.
    if join_timed_out and "seen" in result:
        if result["seen"]:
            failure = "cannot join Wi-Fi: it is in reach, so probably a wrong password"
        else:
            failure = "cannot join Wi-Fi: no such network"
    # _REMEDIES maps words of a failure to a remedy. Its last key is "", which matches any failure.
    remedy = next(text for words, text in _REMEDIES.items() if words in failure.lower())
    return f"{failure}; {remedy}"
