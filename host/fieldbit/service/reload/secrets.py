"""The tokens and the keys as they now stand. No other fault can keep a replaced one valid."""

import logging
from contextlib import suppress
from pathlib import Path

from fieldbit.deployment.state import credentials
from fieldbit.service.reload.file_changes import Watched
from fieldbit_codegen.common.errors import UserError

log = logging.getLogger("fieldbit")


class _Token:
    """That of a variable, or else of a file as it now stands."""

    def __init__(self, path: Path, variable: str | None) -> None:
        self._path, self._file = path, None if variable else Watched([path])
        self._text, self._stamp = variable, list[object]()

    def current(self) -> str | None:
        """None while its file is missing or spoilt."""
        if self._file and (stamp := self._file.stamp()) != self._stamp:
            self._stamp = stamp
            try:
                self._text = credentials.token_at(self._path)
            except (UserError, OSError) as error:
                self._text = None
                log.error("That token is not valid now. %s", error)
        return self._text


class Secrets:
    """For the event loop's thread alone."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        credentials.token(folder)
        self._keys = credentials.read_keys(folder)
        with suppress(OSError):  # the secrets may be mounted to be read only
            credentials.uplink_token(folder)
        self._token = _Token(credentials.token_path(folder), credentials.token_variable())
        variable = credentials.token_variable(credentials.UPLINK_VARIABLE)
        self._uplink_token = _Token(credentials.uplink_token_path(folder), variable)
        self._keys_file = Watched([credentials.keys_path(folder)])
        self._keys_stamp: list[object] = []
        self._keys_fault: str | None = None

    @property
    def token(self) -> str | None:
        return self._token.current()

    @property
    def uplink_token(self) -> str | None:
        return self._uplink_token.current()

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
