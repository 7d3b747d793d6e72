"""Keeps the tokens and the boards' keys up to date with their files.

The secrets are reloaded separately from the deployment. So a replaced secret stops being valid even
while a mistake in the deployment prevents its reload.
"""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from fieldbit.deployment.state import credentials
from fieldbit.service.reload.file_changes import Reloaded
from fieldbit_codegen.common.errors import UserError

log = logging.getLogger("fieldbit")


class Secrets:
    """The deployment's current secrets. Use this only on the event loop.

    Secrets that do not exist yet are created at the start. A token in an environment variable takes
    the place of its file. `_keys_fault` says why the keys' file could not be read, or is None.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        credentials.operator_token(folder)  # creates it if there is none
        self._last_good_keys = credentials.read_or_create_keys(folder)
        with suppress(OSError):  # the folder may be read-only, and this token is optional
            credentials.uplink_token(folder)  # creates it if there is none

        # A token from the environment is fixed. The other secrets are read again when their files
        # change, and `.current()` gives their present values.
        self._env_token = credentials.token_from_environment()
        self._env_uplink_token = credentials.token_from_environment(credentials.UPLINK_VARIABLE)
        self._file_token = _token_in(credentials.token_path(folder))
        self._file_uplink_token = _token_in(credentials.uplink_token_path(folder))
        self._keys = Reloaded(credentials.keys_path(folder), self._read_keys, self._last_good_keys)
        self._keys_fault: str | None = None

    @property
    def token(self) -> str | None:
        """The operator's token, or None while its file is missing or damaged."""
        return self._env_token or self._file_token.current()

    @property
    def uplink_token(self) -> str | None:
        """The token for LoRaWAN webhooks, or None while its file is missing or damaged."""
        return self._env_uplink_token or self._file_uplink_token.current()

    @property
    def keys(self) -> credentials.Keys:
        """The boards' keys."""
        return self._keys.current()

    def fault(self) -> str | None:
        """Return what is wrong with the operator's token or the keys, or None if nothing is."""
        self._keys.current()  # reads the keys' file if it has changed, and so sets `_keys_fault`
        if self.token is None:
            return "secrets/token is missing, or not one line of ASCII text, so no token is valid."
        return self._keys_fault

    def _read_keys(self) -> credentials.Keys:
        """Return the keys in their file, and update `_keys_fault`.

        If the file is missing or damaged, return the last good keys, so that the boards can still
        post.
        """
        self._keys_fault = None
        try:
            self._last_good_keys = credentials.read_existing_keys(self._folder)
        except (UserError, OSError):
            self._keys_fault = "secrets/keys.json is missing or damaged; restore it."
            log.error("%s", self._keys_fault)
        return self._last_good_keys


def _token_in(path: Path) -> Reloaded[str | None]:
    """Return a holder of the token in a file, which reads the file again whenever it changes."""
    return Reloaded(path, partial(_read_token, path), initial=None)


def _read_token(path: Path) -> str | None:
    """Return the token in a file. If the file is missing or damaged, log that and return None."""
    try:
        return credentials.read_token_file(path)
    except (UserError, OSError) as error:
        log.error("That token is not valid now. %s", error)
        return None
