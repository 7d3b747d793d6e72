"""The files for one board: only the modules that it can need, compiled where possible."""

import ast
import re
import subprocess
import tempfile
from functools import lru_cache
from importlib import resources
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import mpy_cross
import numpy as np

from fieldbit.deployment.examples import DRIVERS
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.output.module import render

MARK = "# Written by `fieldbit flash`."
MAIN = f"""{MARK}
import fieldbit_settings
from fieldbit_edge.firmware.board import run

run(fieldbit_settings)
"""
_MODULES = tuple(
    f"fieldbit_{name}.{ending}"
    for name in ("settings", "tables", "driver")
    for ending in ("py", "mpy")
)
# Ours to replace. A board's state is in a folder of another name, and is kept.
OWNED = ("fieldbit_edge", *_MODULES)
_WIFI_MODULES = "contact", "client", "radio", "sockets", "fetching"
_LORAWAN_MODULES = "lorawan", "airtime", "backlog", "lorawan_frames", "modem"
_OPTIONAL_MODULES = {"tls": "CA", "dns": "LOOK_UP", "terminal": "DEVICE"}


def read_driver(path: Path) -> str:
    """The source of a user's driver, once it is known to compile and to have `read`."""
    if not path.is_file():
        raise UserError(
            f"The driver {path} does not exist; `fieldbit init` puts examples in DIR/drivers."
        )
    source = read_text(path)
    try:
        _compile(source, "driver.py")
    except SyntaxError as error:
        raise UserError(f"The driver {path} does not compile: {error}.") from None
    if not _may_define_read(source):
        raise UserError(
            f"The driver {path} must define read(), which returns one reading as a number."
        )
    return source


def _may_define_read(source: str) -> bool:
    try:
        tree = ast.parse(source)
    except SyntaxError:  # MicroPython accepts it, which is what counts
        return True
    names = {
        getattr(node, key, None) for node in ast.walk(tree) for key in ("name", "asname", "id")
    }
    return "read" in names or "*" in names


def playback_driver(readings: SampleWindows, reads: int) -> str:
    """The playback example, loaded with one window in state 1."""
    [window] = readings.in_states(np.ones(1, int), np.random.default_rng(0))
    # As an array, which takes an eighth of the heap that a tuple of floats would.
    numbers = f"__import__('array').array('f', {window.astype('<f4').tobytes()!r})"
    source = (DRIVERS / "playback.py").read_text(encoding="utf-8")
    loaded = f"NUMBERS = {numbers}\nREPEAT = {reads}"
    return re.sub(r"NUMBERS = .*\nREPEAT = 1", lambda _: loaded, source)


def sources(
    tables: SimpleNamespace, settings: dict[str, Any], driver: str, ulab: bool
) -> dict[str, str]:
    """Each module's source, by its path without the ending."""
    unneeded = set(_WIFI_MODULES if "LINK" in settings else _LORAWAN_MODULES)
    unneeded |= {name for name, key in _OPTIONAL_MODULES.items() if not settings.get(key)}
    firmware = {name: text for name, text in _modules("firmware").items() if name not in unneeded}
    # With every test, since a rollout may bring tables for another.
    tests = {
        name: text for name, text in _modules("detectors").items() if ulab or "ulab" not in name
    }
    folders = {"": _modules(""), "detectors/": tests, "firmware/": firmware}
    modules = {
        f"fieldbit_edge/{folder}{name}": own[name]
        for folder, own in folders.items()
        for name in sorted(own)
    }
    return modules | {
        "fieldbit_tables": render(vars(tables)),
        "fieldbit_settings": "".join(f"{name} = {value!a}\n" for name, value in settings.items()),
        "fieldbit_driver": driver,
    }


def _modules(folder: str) -> dict[str, str]:
    return {
        file.name.removesuffix(".py"): file.read_text(encoding="utf-8")
        for file in (resources.files("fieldbit_edge") / folder).iterdir()
        if file.name.endswith(".py")
    }


def bundle(modules: dict[str, str], compiled: bool) -> dict[str, bytes]:
    """Each file's content by its path, with `main.py` last."""
    if compiled:
        files = {f"{name}.mpy": _compile(text, f"{name}.py") for name, text in modules.items()}
    else:
        files = {f"{name}.py": text.encode() for name, text in modules.items()}
    return files | {"main.py": MAIN.encode()}


def mpy_version() -> int:
    """The version of the bytecode that mpy-cross writes."""
    return _compile("", "empty.py")[1]


@lru_cache(maxsize=64)
def _compile(source: str, name: str) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        path, output = Path(scratch, "module.py"), Path(scratch, "module.mpy")
        path.write_text(source, encoding="utf-8")
        process = mpy_cross.run("-s", name, "-o", str(output), str(path), stderr=subprocess.PIPE)
        complaint = process.communicate()[1].decode(errors="replace").strip()
        if process.returncode:
            cause, line = complaint.rpartition("\n")[2], re.search(r"line \d+", complaint)
            raise SyntaxError(f"{cause} on {line[0]}" if line else cause)
        return output.read_bytes()
