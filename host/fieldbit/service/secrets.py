"""The token and the keys as they now stand. No other fault can keep a replaced one valid."""

import logging
from pathlib import Path

from fieldbit.deployment import credentials
from fieldbit.service.watched import Watched
from fieldbit_codegen.errors import UserError

log = logging.getLogger("fieldbit")


class Secrets:
    """For the event loop's thread alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._token_file = Watched([credentials.token_path(folder)])
        self._keys_file = Watched([credentials.keys_path(folder)])
        self._token: str | None = credentials.token(folder)
        self._keys = credentials.read_keys(folder)
        self._token_stamp: list[object] = []
        self._keys_stamp: list[object] = []
        self._has_variable = credentials.token_variable() is not None
        self._keys_fault: str | None = None

    @property
    def token(self) -> str | None:
        """None while its file is missing or spoilt."""
        if not self._has_variable and (stamp := self._token_file.stamp()) != self._token_stamp:
            self._token_stamp = stamp
            try:
                self._token = credentials.token_in_file(self._folder)
            except (UserError, OSError) as error:
                self._token = None
                log.error("No token is valid now. %s", error)
        return self._token

    @property
    def keys(self) -> credentials.Keys:
        """The last good ones, so that a mishap locks out no board."""
        if (stamp := self._keys_file.stamp()) != self._keys_stamp:
            self._keys_stamp, self._keys_fault = stamp, None
            try:
                self._keys = credentials.keys_in_file(self._folder)
            except (UserError, OSError):
                self._keys_fault = "secrets/keys.json is missing or damaged; restore it."
                log.error("%s", self._keys_fault)
        return self._keys

    def fault(self) -> str | None:
        if self.keys and self.token is None:
            return "secrets/token is missing, or not one line of ASCII text, so no token is valid."
        return self._keys_fault
