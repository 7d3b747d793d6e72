"""Keeps `secrets/lorawan.json`: the keys with which each sensor joins a LoRaWAN network."""

import re
import secrets
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from fieldbit.deployment.state import credentials
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically

EUI_DIGITS = 16  # hexadecimal digits in a DevEUI or a JoinEUI
_APP_KEY_BYTES = 16


def _random_app_key() -> str:
    return secrets.token_hex(_APP_KEY_BYTES).upper()


class Device(BaseModel):
    """One sensor's DevEUI, JoinEUI and AppKey for over-the-air activation, in hexadecimal.

    If `dev_eui` is empty, the modem keeps the DevEUI that it was made with.
    """

    dev_eui: str = ""
    join_eui: str = "0" * EUI_DIGITS
    app_key: str = Field(default_factory=_random_app_key, repr=False)


class _DevicesFile(BaseModel):
    """The content of `secrets/lorawan.json`: a device for each sensor's id."""

    format: Literal[1] = 1
    sensors: dict[str, Device] = {}


def devices_path(folder: Path) -> Path:
    return folder / credentials.FOLDER / "lorawan.json"


def normalise_hex(text: str, digits: int) -> str | None:
    """Return an EUI or a key as hexadecimal in capitals, or None unless it has `digits` digits.

    The marks that labels and consoles put between bytes are dropped, as in 70:b3 or 0x70, 0xB3.
    """
    without_marks = re.sub(r"0x|[\s:,'-]", "", text, flags=re.IGNORECASE).upper()
    is_valid = re.fullmatch(f"[0-9A-F]{{{digits}}}", without_marks)
    return without_marks if is_valid else None


def update_device(
    folder: Path, sensor: str, overrides: dict[str, str], new_key: bool = False
) -> Device:
    """Update a sensor's stored LoRaWAN keys, and return them. They are made on first use.

    `overrides` has new values for some fields of `Device`. With `new_key`, the stored AppKey is
    replaced by a random key, unless `overrides` has an "app_key".
    """
    path = devices_path(folder)
    credentials.read_or_create_keys(folder)  # called only to create the `secrets` folder
    with credentials.secrets_lock(folder):
        devices = _read_devices(path)
        fields = devices.sensors.get(sensor, Device()).model_dump()
        if new_key:
            fields["app_key"] = _random_app_key()
        device = Device(**(fields | overrides))
        devices.sensors[sensor] = device
        content = devices.model_dump_json(indent=2) + "\n"
        write_atomically(path, content, credentials.PRIVATE_FILE_MODE)
    return device


def flashed_sensors(folder: Path) -> set[str]:
    """Return the ids of the sensors that have ever been flashed for LoRaWAN from this folder."""
    return set(_read_devices(devices_path(folder)).sensors)


def _read_devices(path: Path) -> _DevicesFile:
    """Return the stored devices. Without a file there are none; a damaged file raises UserError."""
    if not path.exists():
        return _DevicesFile()
    try:
        return _DevicesFile.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(f"{path} is damaged, or from a later Fieldbit; restore it.") from None
