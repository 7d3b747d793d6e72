"""A board on a serial port, driven through mpremote."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from fieldbit_codegen.errors import UserError


class NoAnswer(UserError):
    """The port opens, but no MicroPython prompt comes."""


def find_port() -> str:
    from serial.tools.list_ports import comports

    ports = sorted(port.device for port in comports() if port.vid is not None)
    if not ports:
        raise UserError(
            "No board was found: plug one in with a data cable, name its --port, or use "
            "--out FOLDER."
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
    def __init__(self, port: str) -> None:
        self.port = port

    def _mpremote(self, *args: str, timeout: float, cwd: Path | None = None) -> str:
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
            raise self._trouble("could not enter raw repl") from None
        output = (done.stdout + done.stderr).decode(errors="replace")
        if done.returncode:
            raise self._trouble(output)
        return output

    def _trouble(self, output: str) -> UserError:
        port = self.port
        if "failed to access" in output:
            if not _exists(port):
                return UserError(
                    f"There is no board at {port}: check the cable and the port's name."
                )
            if os.name != "nt" and not os.access(port, os.R_OK | os.W_OK):
                return UserError(
                    f"You may not open {port}: join the group that owns it, often `dialout`."
                )
            return UserError(
                f"The port {port} is busy: close the editor or serial monitor that holds it."
            )
        if "could not enter raw repl" in output:
            return NoAnswer(
                f"Nothing on {port} answers as MicroPython: install that, or if the board is in "
                "deep sleep, press its reset button as flashing starts."
            )
        if "No space left" in output or "ENOSPC" in output or "OSError: 28" in output:
            return UserError(
                f"The board on {port} is full: remove some of its files and flash again."
            )
        cause = output.strip().rpartition("\n")[2]
        return UserError(
            f"Flashing {port} stopped ({cause}): run the same command again to finish it."
        )

    def run(self, script: str, timeout: float = 30, **names: object) -> Any:
        """Run a script with the given variables, and return what it leaves in `result`."""
        setup = "".join(f"{name} = {value!a}\n" for name, value in names.items())
        finish = "\nimport json\nprint('\\nfieldbit=' + json.dumps(result))"
        output = self._mpremote("exec", f"result = None\n{setup}{script}{finish}", timeout=timeout)
        return json.loads(output.rpartition("\nfieldbit=")[2].splitlines()[0])

    def copy(self, folder: Path, names: list[str]) -> None:
        steps = [word for name in names for word in ("fs", "cp", name, f":{name}", "+")]
        self._mpremote(*steps[:-1], timeout=600, cwd=folder)

    def reset(self) -> None:
        self._mpremote("reset", timeout=30)
