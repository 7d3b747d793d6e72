"""`secrets/lorawan.json`: the keys with which each sensor joins a LoRaWAN network."""

import re
import secrets
from pathlib import Path
from typing import Literal

from filelock import FileLock
from pydantic import BaseModel, Field, ValidationError

from fieldbit.deployment.state import credentials
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically


class Device(BaseModel):
    """In hexadecimal. Without a DevEUI, the modem keeps the one that it was made with."""

    dev_eui: str = ""
    join_eui: str = "0" * 16
    app_key: str = Field(default_factory=lambda: secrets.token_hex(16).upper(), repr=False)


class _Devices(BaseModel):
    format: Literal[1] = 1
    sensors: dict[str, Device] = {}


def devices_path(folder: Path) -> Path:
    return folder / credentials.FOLDER / "lorawan.json"


def hexadecimal(text: str, digits: int) -> str | None:
    """In capitals, without the marks that labels and consoles put between bytes."""
    plain = re.sub(r"0x|[\s:,'-]", "", text, flags=re.IGNORECASE).upper()
    return plain if re.fullmatch(f"[0-9A-F]{{{digits}}}", plain) else None


def keep_device(folder: Path, sensor: str, given: dict[str, str], new_key: bool = False) -> Device:
    """A sensor's keys, made on first use, with what is `given` in place of the kept ones."""
    path = devices_path(folder)
    credentials.read_keys(folder)  # which makes the private folder
    with FileLock(path.parent / ".lock"):
        try:
            kept = _Devices.model_validate_json(path.read_bytes()) if path.exists() else _Devices()
        except ValidationError:
            raise UserError(f"{path} is damaged, or from a later Fieldbit; restore it.") from None
        old = kept.sensors.get(sensor, Device()).model_dump(
            exclude={"app_key"} if new_key else None
        )
        device = kept.sensors[sensor] = Device(**old | given)
        write_atomically(path, kept.model_dump_json(indent=2) + "\n", 0o600)
    return device
