"""The operator's token, and the secret from which each board's key is derived."""

import hmac
import os
import secrets
from pathlib import Path
from typing import Literal

from filelock import FileLock
from pydantic import BaseModel, Field, ValidationError

from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically

FOLDER = "secrets"
UPLINK_VARIABLE = "FIELDBIT_UPLINK_TOKEN"


def token_path(folder: Path) -> Path:
    return folder / FOLDER / "token"


def keys_path(folder: Path) -> Path:
    return folder / FOLDER / "keys.json"


def token(folder: Path) -> str:
    """FIELDBIT_TOKEN, or else the folder's own, which is made on first use."""
    if given := token_variable():
        return given
    return token_at(_created(token_path(folder), secrets.token_hex(24)))


def uplink_token_path(folder: Path) -> Path:
    return folder / FOLDER / "uplink-token"


def uplink_token(folder: Path) -> str:
    """The same for the token that can only post LoRaWAN messages."""
    if given := token_variable(UPLINK_VARIABLE):
        return given
    return token_at(_created(uplink_token_path(folder), secrets.token_hex(24)))


def uplink_token_source(folder: Path) -> str:
    return UPLINK_VARIABLE if token_variable(UPLINK_VARIABLE) else str(uplink_token_path(folder))


def token_variable(name: str = "FIELDBIT_TOKEN") -> str | None:
    text = os.environ.get(name, "").strip()
    return _usable(text, name) if text else None


def token_at(path: Path) -> str:
    return _usable(path.read_text("utf-8-sig", "replace").strip(), str(path))


def _usable(text: str, source: str) -> str:
    if not (text and text.isascii() and text.isprintable()):
        raise UserError(f"{source} must hold one line of ASCII text; replace it, or remove it.")
    return text


class Keys(BaseModel):
    """A sensor's key generation starts at 1, and rises when its key is replaced."""

    format: Literal[1] = 1
    secret: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    generations: dict[str, int] = {}

    @property
    def fingerprint(self) -> str:
        """Tells this secret from another, and nothing of it."""
        return hmac.digest(bytes.fromhex(self.secret), b"fieldbit fingerprint", "sha256").hex()[:16]

    def generation(self, sensor: str) -> int:
        return self.generations.get(sensor, 1)

    def key(self, sensor: str) -> bytes:
        label = f"fieldbit key\n{self.generation(sensor)}\n{sensor}"
        return hmac.digest(bytes.fromhex(self.secret), label.encode(), "sha256")


def read_keys(folder: Path) -> Keys:
    """They are made on first use."""
    _created(keys_path(folder), Keys(secret=secrets.token_hex(32)).model_dump_json(indent=2))
    return keys_in_file(folder)


def keys_in_file(folder: Path) -> Keys:
    path = keys_path(folder)
    try:
        return Keys.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; restore it from a backup. If there is "
            "none, remove it, run `fieldbit serve --adopt-store`, and flash every board again."
        ) from None


def replace_key(folder: Path, sensor: str) -> Keys:
    """Give one sensor a new key. The service stops accepting its old one."""
    read_keys(folder)
    with FileLock(folder / FOLDER / ".lock"):
        keys = read_keys(folder)
        keys.generations[sensor] = keys.generation(sensor) + 1
        write_atomically(keys_path(folder), keys.model_dump_json(indent=2) + "\n", 0o600)
    return keys


def _created(path: Path, content: str) -> Path:
    if not path.exists():
        path.parent.mkdir(0o700, exist_ok=True)
        with FileLock(path.parent / ".lock"):
            if not path.exists():
                write_atomically(path.parent / ".gitignore", "*\n")
                write_atomically(path, content + "\n", 0o600)
    return path
