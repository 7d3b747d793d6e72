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
        example_id = sites.ids[0]
        raise UserError(
            f"{deployment.folder / SENSORS_FILE} has no sensor {sensor!r}; add it, or use one "
            f"like {example_id!r}."
        )
    return sites.profiles[sites.index[sensor]]


def reads_per_slot(deployment: Deployment, profile: str) -> int:
    """Return the number of measurements that a board of this profile takes in each slot."""
    is_point = deployment.config.sampling(profile).kind == "point"
    return 1 if is_point else _INTEGRAL_READS_PER_SLOT


def state_folder(sensor: str) -> str:
    """Return the name of the folder in which a board keeps its outbox and its other saved data.

    The name depends on the sensor. So if the board of sensor A is flashed as sensor B, it never
    posts A's queued bits as B's.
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

    `keys` holds the secret key of every sensor, and `destination` is the service's address.
    `serial` is that of the latest rollout. The board will take only offers with a higher serial.
    """
    return common_settings(deployment, sensor, options) | {
        "KEY": keys.key(sensor),
        "GENERATION": keys.generation(sensor),  # 1 at first, and one more for each new key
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
    """Return the constants of `fieldbit_settings` that a board has on either link.

    KEY, CA and SERIAL are left empty or 0 here. `board_settings` fills them in for Wi-Fi.
    """
    return {
        "FORMAT": 2,  # the version of this set of constants
        "FIRMWARE": firmware_version(),
        "SENSOR": sensor,
        "KEY": b"",  # the sensor's secret key
        "CA": b"",  # for https, the certificate of the service's authority
        "READS": reads_per_slot(deployment, profile_of(deployment, sensor)),
        "STATE": state_folder(sensor),
        "SCHEDULE": deployment.config.window.key,  # the schedule, as four numbers
        "SERIAL": 0,  # of the latest rollout
        "WATCHDOG": options.watchdog,
        "DEEP_SLEEP": options.deep_sleep,
        "BATTERY": options.battery,
    }
