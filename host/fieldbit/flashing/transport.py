"""A board on a serial port, driven through mpremote."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from fieldbit_codegen.common.errors import UserError

Result = TypeVar("Result")
_ASLEEP = "If the board is asleep, press its reset button, or switch it off and on"


class NotThere(UserError):
    """No port, or no prompt on it, so nothing has been run. A sleeping board looks like this."""


def patience() -> float:
    """The seconds to wait for a board: long enough to find its button, if someone is there."""
    return 60 if sys.stdin.isatty() else 20


def _patiently(attempt: Callable[[], Result], say: Callable[[str], None]) -> Result:
    """Once reset, the firmware stays awake for long enough to be caught."""
    try:
        return attempt()
    except NotThere:
        say(f"No board answers yet. {_ASLEEP}; waiting for {patience():g} s.")
    deadline = time.monotonic() + patience()
    while time.monotonic() < deadline:
        with suppress(NotThere):
            return attempt()
        time.sleep(0.25)
    return attempt()


def find_port(say: Callable[[str], None]) -> str:
    return _patiently(_only_port, say)


def _only_port() -> str:
    from serial.tools.list_ports import comports

    ports = sorted(port.device for port in comports() if port.vid is not None)
    if not ports:
        raise NotThere(
            "No board was found: plug one in with a data cable, reset it if it sleeps, name its "
            "--port, or use --out FOLDER."
        )
    if len(ports) > 1:
        raise UserError(
            f"Several boards are plugged in ({', '.join(ports)}): choose one with --port."
        )
    return ports[0]


def _exists(port: str) -> bool:
    if os.name != "nt":
        return os.path.exists(port)
    from serial.tools.list_ports import comports

    # COM3 is no file, and may be written \\.\COM3.
    return any(port.upper().endswith(found.device.upper()) for found in comports())


class Remote:
    def __init__(self, port: str, say: Callable[[str], None]) -> None:
        self.port, self._say = port, say
        self._was_there = False

    def _mpremote(self, *args: str, timeout: float, doing: str, cwd: Path | None = None) -> str:
        return _patiently(lambda: self._attempt(args, timeout, doing, cwd), self._say)

    def _attempt(self, args: tuple[str, ...], timeout: float, doing: str, cwd: Path | None) -> str:
        if not _exists(self.port):
            raise self._vanished()
        self._was_there = True
        port = (
            os.path.abspath(self.port)
            if os.path.exists(self.port) and os.name != "nt"
            else self.port
        )
        # `resume` skips the soft reset, which would end the Unix port, and stop the timer that
        # keeps a board's watchdog quiet.
        command = [sys.executable, "-m", "mpremote", "connect", f"port:{port}", "resume", *args]
        try:
            done = subprocess.run(
                command, capture_output=True, stdin=subprocess.DEVNULL, timeout=timeout, cwd=cwd
            )
        except subprocess.TimeoutExpired:
            if not doing:
                raise self._trouble("could not enter raw repl") from None
            raise UserError(f"The board took over {timeout:g} s to {doing}.") from None
        output = (done.stdout + done.stderr).decode(errors="replace")
        if done.returncode:
            raise self._trouble(output)
        return output

    def _vanished(self) -> NotThere:
        cause = (
            f"The port {self.port} has gone, as it does when a board sleeps or resets."
            if self._was_there
            else f"There is no board at {self.port}: a sleeping board may have no port."
        )
        return NotThere(
            f"{cause} {_ASLEEP} while `flash` waits; else check the name and the cable."
        )

    def _trouble(self, output: str) -> UserError:
        port = self.port
        if not _exists(port):
            return self._vanished()
        if "failed to access" in output:
            if os.name != "nt" and not os.access(port, os.R_OK | os.W_OK):
                return UserError(
                    f"You may not open {port}: join the group that owns it, often `dialout`."
                )
            return UserError(
                f"The port {port} is busy: close the editor or serial monitor that holds it."
            )
        if "could not enter raw repl" in output:
            return NotThere(
                f"Nothing on {port} answers as MicroPython: install that. {_ASLEEP} while "
                "`flash` waits."
            )
        if "No space left" in output or "ENOSPC" in output or "OSError: 28" in output:
            return UserError(
                f"The board on {port} is full: remove some of its files and flash again."
            )
        cause = output.strip().rpartition("\n")[2]
        return UserError(
            f"Flashing {port} stopped ({cause}): run the same command again to finish it."
        )

    def run(self, script: str, timeout: float = 30, doing: str = "", **names: object) -> Any:
        """Run a script with the given variables, and return what it leaves in `result`.

        `doing` names a long one's work, for when it is too slow.
        """
        setup = "".join(f"{name} = {value!a}\n" for name, value in names.items())
        finish = "\nimport json\nprint('\\nfieldbit=' + json.dumps(result))"
        output = self._mpremote(
            "exec", f"result = None\n{setup}{script}{finish}", timeout=timeout, doing=doing
        )
        return json.loads(output.rpartition("\nfieldbit=")[2].splitlines()[0])

    def copy(self, folder: Path, names: list[str]) -> None:
        steps = [word for name in names for word in ("fs", "cp", name, f":{name}", "+")]
        self._mpremote(*steps[:-1], timeout=600, doing="take its files", cwd=folder)

    def reset(self) -> None:
        with suppress(NotThere):  # its port may go before mpremote has let go of it
            self._attempt(("reset",), 30, "", None)
