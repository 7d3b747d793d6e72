"""One board's settings: who it is, where its service is, and how to get there."""

import hashlib
from dataclasses import dataclass
from typing import Any

from fieldbit.client.destination import Destination
from fieldbit.deployment.credentials import Keys
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites import SENSORS_FILE
from fieldbit_codegen.errors import UserError

READS_PER_SLOT = 16  # for an integral sensor
# Windows without a signed time after which a clock could be out by half a window: at 25 ppm for
# a crystal, and at 1% for the RC oscillator that runs in deep sleep.
TRUSTED_WINDOWS, TRUSTED_WINDOWS_ASLEEP = 20_000, 50


@dataclass(frozen=True)
class BoardOptions:
    ssid: str = ""
    password: str = ""
    watchdog: bool = False
    deep_sleep: bool = False


def profile_of(deployment: Deployment, sensor: str) -> str:
    sites = deployment.sites
    if sensor not in sites.index:
        raise UserError(
            f"{deployment.folder / SENSORS_FILE} has no sensor {sensor!r}; add it, or use one "
            f"like {sites.ids[0]!r}."
        )
    return sites.profiles[sites.index[sensor]]


def reads_per_slot(deployment: Deployment, profile: str) -> int:
    return 1 if deployment.config.profiles[profile].kind == "point" else READS_PER_SLOT


def state_folder(sensor: str) -> str:
    """Named for the sensor, so that a board given a new identity never posts the old one's bits."""
    return f"fieldbit_state_{hashlib.sha256(sensor.encode()).hexdigest()[:8]}"


def board_settings(
    deployment: Deployment, sensor: str, keys: Keys, destination: Destination, options: BoardOptions
) -> dict[str, Any]:
    """The constants of `fieldbit_settings`."""
    windows = TRUSTED_WINDOWS_ASLEEP if options.deep_sleep else TRUSTED_WINDOWS
    return {
        "FORMAT": 1,
        "SENSOR": sensor,
        "KEY": keys.key(sensor),
        "GENERATION": keys.generation(sensor),
        "HOST": destination.host,
        "PORT": destination.port,
        "PREFIX": destination.prefix,
        "LOOK_UP": destination.needs_dns,
        "CA": destination.authority,
        "SSID": options.ssid,
        "PASSWORD": options.password,
        "READS": reads_per_slot(deployment, profile_of(deployment, sensor)),
        "STATE": state_folder(sensor),
        "TRUST_SECONDS": windows * deployment.config.window.period_seconds,
        "WATCHDOG": options.watchdog,
        "DEEP_SLEEP": options.deep_sleep,
    }
