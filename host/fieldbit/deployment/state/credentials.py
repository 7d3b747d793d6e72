"""Keeps the service's tokens, and the secret from which each board's key is derived.

They are files in the deployment's `secrets/` folder, which only their owner can read. In every
function here, `folder` is the deployment's folder.
"""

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
_TOKEN_VARIABLE = "FIELDBIT_TOKEN"
UPLINK_VARIABLE = "FIELDBIT_UPLINK_TOKEN"
PRIVATE_FILE_MODE = 0o600
_PRIVATE_FOLDER_MODE = 0o700
_TOKEN_BYTES = 24
_SECRET_BYTES = 32
_FINGERPRINT_DIGITS = 16


def token_path(folder: Path) -> Path:
    return folder / FOLDER / "token"


def uplink_token_path(folder: Path) -> Path:
    return folder / FOLDER / "uplink-token"


def keys_path(folder: Path) -> Path:
    return folder / FOLDER / "keys.json"


def secrets_lock(folder: Path) -> FileLock:
    """Return the lock that a process must hold while it writes to the deployment's secrets."""
    return FileLock(folder / FOLDER / ".lock")


def operator_token(folder: Path) -> str:
    """Return the operator's token: FIELDBIT_TOKEN, or else the token in `secrets/token`.

    That file is created on first use.
    """
    return token_from_environment() or _read_or_create_token(folder, token_path(folder))


def token_source(folder: Path) -> str:
    """Return where a user finds the operator's token: the variable's name, or the file's path."""
    return _TOKEN_VARIABLE if token_from_environment() else str(token_path(folder))


def uplink_token(folder: Path) -> str:
    """Return the token that can only post LoRaWAN messages.

    It is FIELDBIT_UPLINK_TOKEN, or else the token in `secrets/uplink-token`. That file is created
    on first use.
    """
    from_environment = token_from_environment(UPLINK_VARIABLE)
    return from_environment or _read_or_create_token(folder, uplink_token_path(folder))


def uplink_token_source(folder: Path) -> str:
    """Return where a user finds the uplink token: the variable's name, or the file's path."""
    return (
        UPLINK_VARIABLE
        if token_from_environment(UPLINK_VARIABLE)
        else str(uplink_token_path(folder))
    )


def token_from_environment(name: str = _TOKEN_VARIABLE) -> str | None:
    """Return the token in an environment variable, or None if that is unset or blank."""
    text = os.environ.get(name, "").strip()
    if not text:
        return None
    _check_token(text, source=name)
    return text


def read_token_file(path: Path) -> str:
    """Return the token in a file, without any byte-order mark or white space around it."""
    text = path.read_text(encoding="utf-8-sig", errors="replace").strip()
    _check_token(text, source=str(path))
    return text


def _read_or_create_token(folder: Path, path: Path) -> str:
    _create_if_missing(folder, path, secrets.token_hex(_TOKEN_BYTES))
    return read_token_file(path)


def _check_token(text: str, source: str) -> None:
    """Raise UserError unless the token is one line of printable ASCII, as an HTTP header needs."""
    if not (text and text.isascii() and text.isprintable()):
        raise UserError(f"{source} must hold one line of ASCII text; replace it, or remove it.")


class Keys(BaseModel):
    """The content of `secrets/keys.json`, from which each board's signing key is derived.

    `secret` is in hexadecimal. `generations` has an entry for each sensor whose key was replaced.
    """

    format: Literal[1] = 1
    secret: str = Field(pattern="^[0-9a-f]{64}$", repr=False)
    generations: dict[str, int] = {}

    @property
    def fingerprint(self) -> str:
        """Return a digest that tells this secret from another, and reveals nothing of it."""
        return self._derive(b"fieldbit fingerprint").hex()[:_FINGERPRINT_DIGITS]

    def generation(self, sensor: str) -> int:
        """Return the generation of a sensor's key: 1 at first, and one more for each new key."""
        return self.generations.get(sensor, 1)

    def key(self, sensor: str) -> bytes:
        """Return the 32-byte key with which a sensor's board signs its requests."""
        label = f"fieldbit key\n{self.generation(sensor)}\n{sensor}"
        return self._derive(label.encode())

    def _derive(self, label: bytes) -> bytes:
        """Return the HMAC-SHA256 of the label under the secret."""
        return hmac.digest(bytes.fromhex(self.secret), label, "sha256")


def read_or_create_keys(folder: Path) -> Keys:
    """Return the deployment's keys. On first use, make them from a new random secret."""
    new_keys = Keys(secret=secrets.token_hex(_SECRET_BYTES))
    _create_if_missing(folder, keys_path(folder), new_keys.model_dump_json(indent=2))
    return read_existing_keys(folder)


def read_existing_keys(folder: Path) -> Keys:
    """Return the keys in the deployment's file, which must exist. Raise UserError if damaged."""
    path = keys_path(folder)
    try:
        return Keys.model_validate_json(path.read_bytes())
    except ValidationError:
        raise UserError(
            f"{path} is damaged, or from a later Fieldbit; restore it from a backup. If there is "
            "none, remove it, run `fieldbit serve --adopt-store`, and flash every board again."
        ) from None


def replace_key(folder: Path, sensor: str) -> Keys:
    """Give one sensor a new key, and return all the keys. The service then refuses the old key."""
    # Create any missing file first. Creating it takes the same lock, and would block below.
    read_or_create_keys(folder)
    with secrets_lock(folder):
        keys = read_or_create_keys(folder)
        # A key is derived from the secret, the sensor and its generation, so this changes the key.
        keys.generations[sensor] = keys.generation(sensor) + 1
        content = keys.model_dump_json(indent=2) + "\n"
        write_atomically(keys_path(folder), content, PRIVATE_FILE_MODE)
    return keys


def _create_if_missing(folder: Path, path: Path, content: str) -> None:
    """Write a private file among the deployment's secrets, unless it exists.

    A `.gitignore` beside it keeps the secrets out of version control.
    """
    if path.exists():
        return
    path.parent.mkdir(_PRIVATE_FOLDER_MODE, exist_ok=True)
    with secrets_lock(folder):
        if not path.exists():  # another process may have written it while this one waited
            write_atomically(path.parent / ".gitignore", "*\n")
            write_atomically(path, content + "\n", PRIVATE_FILE_MODE)
