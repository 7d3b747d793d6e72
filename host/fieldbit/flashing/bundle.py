"""The files for one board: only the modules that it can need, compiled where possible."""

import ast
import re
import subprocess
import tempfile
from contextlib import suppress
from functools import lru_cache
from importlib import resources
from pathlib import Path, PurePosixPath
from types import SimpleNamespace
from typing import Any

import mpy_cross
import numpy as np

from fieldbit.deployment.examples import DRIVERS
from fieldbit.deployment.sample_windows import SampleWindows
from fieldbit_codegen.common.encoding import read_text
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.output.module import render

MARK = "# Written by `fieldbit flash`."  # the first line of a main.py that is ours
_MAIN = f"""{MARK}
import fieldbit_settings
from fieldbit_edge.firmware.board import run

run(fieldbit_settings)
"""
# Libraries have a folder of their own on the board. So `flash` can replace them all, and never
# touches a file of the user's, even one with a library's name.
LIBRARY_FOLDER = "fieldbit_lib"
# A driver that has libraries goes into their folder, and this module takes its place.
_DRIVER_LOADER = f"""import sys

if "{LIBRARY_FOLDER}" not in sys.path:
    sys.path.insert(0, "{LIBRARY_FOLDER}")
from {LIBRARY_FOLDER}.fieldbit_driver import *
"""
# The paths that `flash` replaces. A board's saved data is in a folder of another name, and is kept.
OWNED_PATHS = (
    "fieldbit_edge",
    LIBRARY_FOLDER,
    *(
        f"fieldbit_{name}.{suffix}"
        for name in ("settings", "tables", "driver")
        for suffix in ("py", "mpy")
    ),
)
RESERVED_NAMES = {"main", "boot", *(path.partition(".")[0] for path in OWNED_PATHS)}
# The firmware's modules that only some boards need, each with the setting that calls for it.
# Only a Wi-Fi board has HOST, and only a LoRaWAN board has LINK.
_NEEDED_ONLY_WITH = {
    "wifi_link": "HOST",
    "wifi": "HOST",
    "http_client": "HOST",
    "sockets": "HOST",
    "ota_download": "HOST",
    "upload": "HOST",
    "tls_socket": "CA",
    "dns": "LOOK_UP",
    "lorawan": "LINK",
    "lorawan_airtime": "LINK",
    "lorawan_frames": "LINK",
    "lorawan_modem": "LINK",
    "lorawan_resend": "LINK",
    "unix_uart": "DEVICE",
}
# A library may ask for machine code, with `@micropython.viper`. To check it, any chip will do.
_SOME_ARCHITECTURE = "armv7emsp"


def read_driver(path: Path) -> str:
    """Return the source of a user's driver. Raise UserError unless it compiles and has `read`."""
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


def read_library(path: Path) -> str:
    """Return the source of a driver's library. Raise UserError unless it compiles."""
    source = read_text(path)
    try:
        _compile(source, path.name, architecture=_SOME_ARCHITECTURE)
    except SyntaxError as error:
        raise UserError(f"The library {path} does not compile: {error}.") from None
    return source


def read_compiled_library(path: Path) -> bytes:
    """Return the content of a library's .mpy file. Raise UserError if a board could not load it."""
    bytecode = path.read_bytes()
    if bytecode[:2] != b"M" + bytes([mpy_version()]):
        raise UserError(
            f"The library {path} is not MicroPython bytecode of version {mpy_version()}; use its "
            ".py file instead."
        )
    return bytecode


def _may_define_read(source: str) -> bool:
    """Return whether a driver's source may define `read`.

    The answer is False only if the name `read` occurs nowhere, and nothing is imported with `*`.
    """
    try:
        tree = ast.parse(source)
    except SyntaxError:  # only CPython's parser refuses it, since mpy-cross has compiled it
        return True
    # A definition or an import has a `name`, `import as` has an `asname`, and a variable an `id`.
    names = {
        getattr(node, field, None) for node in ast.walk(tree) for field in ("name", "asname", "id")
    }
    return "read" in names or "*" in names


def playback_driver(sample_windows: SampleWindows | None, reads: int) -> str:
    """Return the source of a driver that plays back one made-up window in state 1.

    The source is the example `playback.py`, with two constants replaced. NUMBERS holds the window's
    readings. REPEAT is how often each is given: `reads` times, once for each measurement in a slot.
    With no model there are no `sample_windows`, and the example keeps its own numbers.
    """
    source = (DRIVERS / "playback.py").read_text(encoding="utf-8")
    if sample_windows is None:
        return source.replace("REPEAT = 1", f"REPEAT = {reads}")
    states = np.ones(1, int)  # one window, in state 1
    [window] = sample_windows.in_states(states, np.random.default_rng(0))
    # This is source code for a float32 array, which takes an eighth of the heap of a tuple.
    array_source = f"__import__('array').array('f', {window.astype('<f4').tobytes()!r})"
    constants = f"NUMBERS = {array_source}\nREPEAT = {reads}"
    # The replacement is a function, so that `re` leaves the backslashes in the bytes alone.
    return re.sub(r"NUMBERS = .*\nREPEAT = 1", lambda _: constants, source)


def module_sources(
    tables: SimpleNamespace, settings: dict[str, Any], driver: str, ulab: bool
) -> dict[str, str]:
    """Return the source of each module that the board needs, by its path without the suffix.

    Every detector is included, since a rollout may bring tables for another detector. ulab is
    MicroPython's optional module for arrays. Modules that need it are included only with `ulab`.
    """
    # Some modules are needed only with a certain setting: "wifi" with HOST, or "lorawan" with LINK.
    unneeded = {name for name, setting in _NEEDED_ONLY_WITH.items() if not settings.get(setting)}
    sources = _read_package(folder="")  # the top level
    for path, source in _read_package("detectors").items():
        if ulab or "ulab" not in path:
            sources[path] = source
    for path, source in _read_package("firmware").items():
        if PurePosixPath(path).name not in unneeded:
            sources[path] = source
    return sources | {
        "fieldbit_tables": render(vars(tables)),  # the tables, as Python source
        "fieldbit_settings": "".join(f"{name} = {value!a}\n" for name, value in settings.items()),
        "fieldbit_driver": driver,
    }


def _read_package(folder: str) -> dict[str, str]:
    """Return the sources in one folder of `fieldbit_edge`, by their paths without the suffix."""
    sources = {}
    for file in (resources.files("fieldbit_edge") / folder).iterdir():
        if file.name.endswith(".py"):
            path = PurePosixPath("fieldbit_edge", folder, file.name.removesuffix(".py"))
            sources[str(path)] = file.read_text(encoding="utf-8")
    return dict(sorted(sources.items()))


def make_files(
    sources: dict[str, str], compiled: bool, libraries: dict[str, str | bytes] | None = None
) -> dict[str, bytes]:
    """Return the content of each of the board's files by its path, with `main.py` last.

    `sources` are from `module_sources`, and `libraries` are a `libraries.Driver`'s.
    """
    if libraries:
        sources = sources | {
            "fieldbit_driver": _DRIVER_LOADER,
            f"{LIBRARY_FOLDER}/fieldbit_driver": sources["fieldbit_driver"],
        }
    if compiled:
        files = {f"{path}.mpy": _compile(source, f"{path}.py") for path, source in sources.items()}
    else:
        files = {f"{path}.py": source.encode() for path, source in sources.items()}
    for name, content in (libraries or {}).items():
        path, file_content = _library_file(f"{LIBRARY_FOLDER}/{name}", content, compiled)
        files[path] = file_content
    return files | {"main.py": _MAIN.encode()}


def _library_file(path: str, content: str | bytes, compiled: bool) -> tuple[str, bytes]:
    """Return the path and the content that a library's source or bytecode has on the board."""
    if isinstance(content, bytes):
        return path, content
    if compiled:
        # This fails for a library that asks for machine code. The board then compiles that one.
        with suppress(SyntaxError):
            return path.removesuffix(".py") + ".mpy", _compile(content, path)
    return path, content.encode()


def mpy_version() -> int:
    """Return the version of the bytecode that mpy-cross writes."""
    bytecode = _compile(source="", path="empty.py")
    return bytecode[1]  # an .mpy file starts with "M", and then the version


@lru_cache(maxsize=128)
def _compile(source: str, path: str, architecture: str = "") -> bytes:
    """Return a module's bytecode, or raise SyntaxError.

    A traceback on the board will show `path`, and the source's line numbers. Machine code can be
    made only if an `architecture` is given.
    """
    options = [f"-march={architecture}"] if architecture else []
    with tempfile.TemporaryDirectory() as scratch:
        source_file = Path(scratch, "module.py")
        output_file = Path(scratch, "module.mpy")
        source_file.write_text(source, encoding="utf-8")
        process = mpy_cross.run(
            *options, "-s", path, "-o", str(output_file), str(source_file), stderr=subprocess.PIPE
        )
        message = process.communicate()[1].decode(errors="replace").strip()
        if process.returncode:
            cause = message.rpartition("\n")[2]  # the message's last line
            location = re.search(r"line \d+", message)
            raise SyntaxError(f"{cause} on {location[0]}" if location else cause)
        return output_file.read_bytes()
