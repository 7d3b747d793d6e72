"""One board's settings: who it is, where its service is, and how to get there."""

import hashlib
from dataclasses import dataclass
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import Any

from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.deployment.state.credentials import Keys
from fieldbit_codegen.common.errors import UserError

_INTEGRAL_READS_PER_SLOT = 16


@dataclass(frozen=True)
class BoardOptions:
    """The user's choices for a board's Wi-Fi and power. docs/boards.md describes each."""

    ssid: str = ""
    password: str = ""
    watchdog: bool = False
    deep_sleep: bool = False
    battery: bool = False
    country: str = ""
    wpa3: bool = False


@cache
def firmware_version() -> str:
    """Return the release, plus a digest of the board's code, which may change within a release."""
    digest = hashlib.sha256()
    edge = Path(str(resources.files("fieldbit_edge")))
    for path in sorted([*edge.glob("firmware/*.py"), *edge.glob("detectors/*.py")]):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{metadata.version('fieldbit')}+{digest.hexdigest()[:6]}"


def profile_of(deployment: Deployment, sensor: str) -> str:
    """Return the name of a sensor's profile. Raise UserError if there is no such sensor."""
    sites = deployment.sites
    if sensor not in sites.index:
        raise UserError(
            f"{deployment.folder / SENSORS_FILE} has no sensor {sensor!r}; add it, or use one "
            f"like {sites.ids[0]!r}."
        )
    return sites.profiles[sites.index[sensor]]


def reads_per_slot(deployment: Deployment, profile: str) -> int:
    """Return how often a board reads its sensor in each slot."""
    is_point = deployment.config.profiles[profile].kind == "point"
    return 1 if is_point else _INTEGRAL_READS_PER_SLOT


def state_folder(sensor: str) -> str:
    """Return the name of the folder in which a board keeps its state.

    It depends on the sensor, so that a board with a new identity never posts the old one's bits.
    """
    return f"fieldbit_state_{hashlib.sha256(sensor.encode()).hexdigest()[:8]}"


def board_settings(
    deployment: Deployment,
    sensor: str,
    keys: Keys,
    destination: Destination,
    options: BoardOptions,
    serial: int,
) -> dict[str, Any]:
    """Return the constants of a Wi-Fi board's `fieldbit_settings`.

    The board will take only offers of tables that come after `serial`.
    """
    return common_settings(deployment, sensor, options) | {
        "KEY": keys.key(sensor),
        "GENERATION": keys.generation(sensor),
        "HOST": destination.host,
        "PORT": destination.port,
        "PREFIX": destination.path_prefix,
        "LOOK_UP": destination.needs_dns,
        "CA": destination.ca_certificate,
        "SSID": options.ssid,
        "PASSWORD": options.password,
        "COUNTRY": options.country,
        "WPA3": options.wpa3,
        "SERIAL": serial,
    }


def common_settings(deployment: Deployment, sensor: str, options: BoardOptions) -> dict[str, Any]:
    """Return the constants of `fieldbit_settings` that a board has on either link."""
    return {
        "FORMAT": 2,
        "FIRMWARE": firmware_version(),
        "SENSOR": sensor,
        "KEY": b"",
        "CA": b"",
        "READS": reads_per_slot(deployment, profile_of(deployment, sensor)),
        "STATE": state_folder(sensor),
        "SCHEDULE": deployment.config.window.key,
        "SERIAL": 0,
        "WATCHDOG": options.watchdog,
        "DEEP_SLEEP": options.deep_sleep,
        "BATTERY": options.battery,
    }
