"""A board on a serial port, driven through mpremote, MicroPython's command-line tool.

NoBoardError is the kind of UserError for a board that is absent or asleep, and may yet answer.
"""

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
_COMMAND_SECONDS = 30
_COPY_SECONDS = 600
_RETRY_SECONDS = 0.25
_WAKE_HINT = "If the board is asleep, press its reset button, or switch it off and on"


class NoBoardError(UserError):
    """There is no port, or no MicroPython prompt on it, so nothing was run.

    A board that is asleep causes this error too.
    """


def wait_seconds() -> float:
    """Return how long to wait for a board: longer at a terminal, so that the user can reset it."""
    return 60 if sys.stdin.isatty() else 20


def _retry_until_awake(attempt: Callable[[], Result], say: Callable[[str], None]) -> Result:
    """Return the result of `attempt`, which is tried again for a while if no board answers.

    The user is asked to reset the board. After a reset, the firmware stays awake for long enough
    that one of the attempts reaches it. If the last attempt fails too, its NoBoardError is raised.
    """
    try:
        return attempt()
    except NoBoardError:
        say(f"No board answers yet. {_WAKE_HINT}; waiting for {wait_seconds():g} s.")
    deadline = time.monotonic() + wait_seconds()
    while time.monotonic() < deadline:
        with suppress(NoBoardError):
            return attempt()
        time.sleep(_RETRY_SECONDS)
    return attempt()


def find_port(say: Callable[[str], None], further_hint: str = "") -> str:
    """Return the port of the only board that is plugged in, waiting for it if need be.

    `further_hint` ends the message of the error that is raised if there is no board.
    """
    return _retry_until_awake(lambda: _only_port(further_hint), say)


def _only_port(further_hint: str) -> str:
    """Return the only USB serial port. Raise UserError if there is none, or several."""
    from serial.tools.list_ports import comports

    # Only a USB port has a vendor id.
    ports = sorted(port.device for port in comports() if port.vid is not None)
    if not ports:
        raise NoBoardError(
            "No board was found: plug one in with a data cable, reset it if it sleeps, or name its "
            f"--port.{further_hint}"
        )
    if len(ports) > 1:
        raise UserError(
            f"Several boards are plugged in ({', '.join(ports)}): choose one with --port."
        )
    return ports[0]


def _port_exists(port: str) -> bool:
    is_windows = os.name == "nt"
    if not is_windows:
        return os.path.exists(port)
    from serial.tools.list_ports import comports

    # On Windows a port such as COM3 is not a file. It may also be written as \\.\COM3.
    return any(port.upper().endswith(entry.device.upper()) for entry in comports())


class Remote:
    """Runs programs on the board at a port, and copies files to it.

    Every failure is raised as a UserError. `say` prints a message for the user.
    """

    def __init__(self, port: str, say: Callable[[str], None]) -> None:
        self.port = port
        self._say = say
        self._port_was_seen = False

    def _mpremote(self, *args: str, timeout: float, doing: str, cwd: Path | None = None) -> str:
        """Run an mpremote command and return its output, waiting for the board if need be.

        `doing` names the work, such as "take its files", for the message after a time-out.
        """
        return _retry_until_awake(lambda: self._attempt(args, timeout, doing, cwd), self._say)

    def _attempt(self, args: tuple[str, ...], timeout: float, doing: str, cwd: Path | None) -> str:
        """Run an mpremote command once, and return its output.

        `doing` names the work, such as "take its files", for the message after a time-out. If
        `doing` is empty, a time-out is taken to mean that no board answers.
        """
        if not _port_exists(self.port):
            raise self._missing_port_error()
        self._port_was_seen = True
        # Except on Windows, a port is a file. Its path must be absolute, as mpremote runs in `cwd`.
        is_file = os.name != "nt" and os.path.exists(self.port)
        port = os.path.abspath(self.port) if is_file else self.port
        # `resume` skips mpremote's soft reset. That reset would end MicroPython's Unix port, and on
        # a real board it would stop the timer that feeds the watchdog.
        command = [sys.executable, "-m", "mpremote", "connect", f"port:{port}", "resume", *args]
        try:
            process = subprocess.run(
                command, capture_output=True, stdin=subprocess.DEVNULL, timeout=timeout, cwd=cwd
            )
        except subprocess.TimeoutExpired:
            if not doing:
                # These are mpremote's own words for a board that gives no MicroPython prompt.
                raise self._explain_failure("could not enter raw repl") from None
            raise UserError(f"The board took over {timeout:g} s to {doing}.") from None
        output = (process.stdout + process.stderr).decode(errors="replace")
        if process.returncode:
            raise self._explain_failure(output)
        return output

    def _missing_port_error(self) -> NoBoardError:
        """Return the error for a port that has gone, or that was never there."""
        cause = (
            f"The port {self.port} has gone, as it does when a board sleeps or resets."
            if self._port_was_seen
            else f"There is no board at {self.port}: a sleeping board may have no port."
        )
        return NoBoardError(
            f"{cause} {_WAKE_HINT} while the command waits; else check the name and the cable."
        )

    def _explain_failure(self, output: str) -> UserError:
        """Return the error, with its remedy, for the output of an mpremote command that failed."""
        port = self.port
        if not _port_exists(port):
            return self._missing_port_error()
        if "failed to access" in output:
            if os.name != "nt" and not os.access(port, os.R_OK | os.W_OK):
                return UserError(
                    f"You may not open {port}: join the group that owns it, often `dialout`."
                )
            return UserError(
                f"The port {port} is busy: close the editor or serial monitor that holds it."
            )
        if "could not enter raw repl" in output:  # the board gave no MicroPython prompt
            return NoBoardError(
                f"Nothing on {port} answers as MicroPython: install that. {_WAKE_HINT} while "
                "the command waits."
            )
        if "No space left" in output or "ENOSPC" in output or "OSError: 28" in output:
            return UserError(
                f"The board on {port} is full: remove some of its files and flash again."
            )
        last_line = output.strip().rpartition("\n")[2]
        return UserError(
            f"The work on {port} stopped ({last_line}): run the same command again to finish it."
        )

    def run(self, program: str, timeout: float = _COMMAND_SECONDS, doing: str = "") -> Any:
        """Run a program on the board, and return the value of the program's variable `result`.

        `doing` names the work of a long program, for the message after `timeout` seconds. If
        `doing` is empty, a time-out is taken to mean that no board answers.
        """
        return self.stream(f"{program}\nresult = [result]", timeout, doing)[-1]

    def stream(self, program: str, timeout: float, doing: str) -> list[Any]:
        """Do as `run` does, for a `result` that is an iterator, and return its items.

        The board sends one item at a time, so they need not fit its heap together.
        """
        # The board prints a line "fieldbit=JSON", which can be found among any other output.
        print_items = "import json\nfor item in result: print('\\nfieldbit=' + json.dumps(item))"
        source = f"result = None\n{program}\n{print_items}"
        output = self._mpremote("exec", source, timeout=timeout, doing=doing)
        _, *after_markers = output.split("\nfieldbit=")
        try:
            return [json.loads(text.partition("\n")[0]) for text in after_markers]
        except ValueError:
            raise UserError(
                f"The answer of the board on {self.port} arrived damaged: check the cable, and "
                "run the same command again."
            ) from None

    def copy(self, folder: Path, names: list[str]) -> None:
        """Copy the named files from a folder to the same paths on the board."""
        # For two files, the arguments are `fs cp a :a + fs cp b :b`. A colon marks a path on the
        # board, and "+" separates mpremote's commands.
        words = [word for name in names for word in ("fs", "cp", name, f":{name}", "+")]
        args = words[:-1]  # without the final "+"
        self._mpremote(*args, timeout=_COPY_SECONDS, doing="take its files", cwd=folder)

    def reset(self) -> None:
        """Reset the board, which starts its `main.py`."""
        with suppress(NoBoardError):  # the port may vanish before mpremote has closed it
            self._attempt(("reset",), _COMMAND_SECONDS, doing="", cwd=None)
