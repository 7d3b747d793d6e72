"""The last step of `flash`, the "trial".

The board takes a reading, joins its network and calls the service, as it will in the field.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

from fieldbit.flashing.board_scripts import script
from fieldbit.flashing.transport import Remote

_TRIAL_SECONDS = 180
WIFI_TIME_SOURCE = (
    "A board reads nothing until it knows the time, so it must reach the service once after every "
    "power-up."
)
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
    remote: Remote,
    tables_id: str,
    say: Callable[[str], None],
    warn: Callable[[str], None],
    libraries: Sequence[str] = (),
) -> dict[str, Any]:
    """Have the board try its driver and its link, and tell the user how the driver did.

    Return the board's results. They have the driver's "reading" or a "driver_error", the battery's
    "volts", and a "failure" if the link failed. `board_scripts/checks.py` describes the other keys.
    `libraries` has the names of the driver's libraries that are in no package.
    """
    program = script("checks", "trial", tables_id=tables_id, libraries=list(libraries))
    result = remote.run(program, timeout=_TRIAL_SECONDS, doing="try its sensor and network")
    if "reading" in result:
        volts = f", and the battery has {result['volts']} V" if result["volts"] else ""
        say(f"The driver reads {result['reading']}{volts}.")
    else:
        warn(_explain_driver_error(result["driver_error"]))
    return result


def _explain_driver_error(error: str) -> str:
    """Return the warning, with its remedy, for the `repr` of an error that the driver raised."""
    if missing := re.match(r"ImportError.*no module named \W*([\w.]+)", error):
        return (
            f"the driver gave no reading, since the board has no module {missing[1]}. Put that "
            "beside the driver, or add it with --lib, and flash again."
        )
    if error.startswith("ImportError") or ".mpy" in error:
        remedy = "a library is not the one that it needs, so add the right one with --lib."
    elif error.startswith("MemoryError"):
        remedy = "it and its libraries need more memory than the board has."
    else:
        remedy = "is the sensor wired up?"
    return f"the driver gave no reading ({error}); {remedy}"


def report_wifi(
    result: dict[str, Any], say: Callable[[str], None], warn: Callable[[str], None]
) -> None:
    """Tell the user whether the board reached the service in its trial.

    A failure is only a warning, since the board may be flashed far from the Wi-Fi that it will use.
    """
    if "failure" in result:
        explanation = _explain_failure(result)
        warn(
            f"the board did not reach the service ({explanation}). It will keep trying. "
            f"{WIFI_TIME_SOURCE}"
        )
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
