"""Puts one board's files on that board, or in a folder.

A `main.py` is "foreign" if it is another program's, and `flash` did not write it. The "known
windows" are readings that the host has already decided, on which the board tests its detector.
"""

import hashlib
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from fieldbit.flashing.board_scripts import script
from fieldbit.flashing.bundle import MARK, OWNED_PATHS
from fieldbit.flashing.known_answers import KnownWindows
from fieldbit.flashing.transport import Remote
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_edge.firmware.files import CURRENT_TABLES, READY_TABLES
from fieldbit_edge.firmware.hal import MAX_UNFED_MS
from fieldbit_edge.firmware.outbox import MAX_FILES

MIN_VERSION = (1, 22, 0)  # the first MicroPython whose `ssl` verifies a certificate on both ports
SELF_TEST_SECONDS = 300
# The flash that a running board fills: a block of 4,096 bytes for each of the outbox's files, and
# 12 more blocks for saved readings, its other saved data, and tables from a rollout.
_STATE_BYTES = (MAX_FILES + 12) * 4096
_MAIN_DRAFT = "fieldbit_main.tmp"  # main.py, until the board has passed its checks
_KNOWN_WINDOWS_FILE = "fieldbit_check.tmp"


def is_physical(platform: str) -> bool:
    """Return whether a `sys.platform` is a real board's, and not the Unix port's."""
    return platform not in ("linux", "darwin")


@dataclass(frozen=True)
class BoardFacts:
    """What a board tells of itself before it is flashed."""

    version: list[int]  # of MicroPython
    platform: str
    mpy: int  # the version of the bytecode that it runs
    ulab: bool  # whether it has ulab, MicroPython's module for arrays
    network: bool  # whether it has the module `network`, which Wi-Fi needs
    block_bytes: int  # a file takes up whole blocks
    room: int  # free bytes, counting those that an earlier flash of this sensor holds
    foreign_main: bool  # whether it has another program's main.py
    sensor: str | None = None  # the sensor that an earlier flash made it, if any

    @property
    def is_physical(self) -> bool:
        """Whether it is a real board, and not the Unix port."""
        return is_physical(self.platform)

    def __str__(self) -> str:
        version = ".".join(map(str, self.version))
        return (
            f"MicroPython {version} on {self.platform}, {'with' if self.ulab else 'without'} ulab"
        )


def probe(remote: Remote, state_folder: str) -> BoardFacts:
    """Ask the board about itself. Raise UserError if its MicroPython is too old."""
    # The board counts the space of `our_paths` as free. A main.py of ours starts with MARK.
    our_paths = (*OWNED_PATHS, state_folder)
    answer = remote.run(script("filesystem", "probe", mark=MARK.encode(), our_paths=our_paths))
    facts = BoardFacts(**answer)
    if tuple(facts.version) < MIN_VERSION:
        major, minor, _ = MIN_VERSION
        raise UserError(f"The board has {facts}: install {major}.{minor} or later.")
    return facts


def check_room(facts: BoardFacts, files: dict[str, bytes]) -> None:
    """Raise UserError unless the board has room for the files and for a full outbox."""
    blocks = sum(math.ceil(len(content) / facts.block_bytes) for content in files.values())
    needed_bytes = _STATE_BYTES + blocks * facts.block_bytes
    if needed_bytes > facts.room:
        raise UserError(
            f"The board is too full: the firmware and its outbox need {needed_bytes // 1024} KB "
            f"and it has {facts.room // 1024} KB, so remove some of its files."
        )


def _replaced_paths(state_folder: str) -> list[str]:
    """Return the paths that are removed before the new files are written.

    They are the old firmware, and any tables that a rollout left in `state_folder`. The board would
    otherwise run the rollout's tables in place of the newly flashed tables.
    """
    return [*OWNED_PATHS, f"{state_folder}/{READY_TABLES}", f"{state_folder}/{CURRENT_TABLES}"]


def install(
    remote: Remote,
    facts: BoardFacts,
    files: dict[str, bytes],
    settings: dict[str, Any],
    known: KnownWindows | None,
    say: Callable[[str], None],
) -> None:
    """Copy the files to the board, verify them, and test its detector on the known windows.

    The board then runs these files from its next reset. If a step fails, raise UserError and leave
    the board with no `main.py`. `known` is None for a board that has no detector.
    """
    # `main.py` is copied as a draft. The last step, "commit", renames the draft to `main.py`.
    staged = dict(files)
    staged[_MAIN_DRAFT] = staged.pop("main.py")
    if known:
        staged[_KNOWN_WINDOWS_FILE] = known.windows.tobytes()
    folders = sorted(
        {str(parent) for name in staged for parent in PurePosixPath(name).parents[:-1]}
    )
    # This program removes the old files and makes the folders. It renames a foreign main.py, and
    # returns the new name.
    clear_program = script(
        "filesystem",
        "clear",
        keep_main=facts.foreign_main,
        old_paths=_replaced_paths(state_folder=settings["STATE"]),
        new_folders=folders,
    )
    if backup := remote.run(clear_program):
        say(f"The board's own main.py is kept as {backup}.")
    _copy_and_verify(remote, staged)
    say(f"Copied and verified {len(files)} files, {sum(map(len, files.values())):,} bytes.")
    if known:
        slowest_ms = _run_self_test(remote, known.bits)
        if settings["WATCHDOG"] and slowest_ms > MAX_UNFED_MS:
            raise UserError(
                f"A decision takes this board {slowest_ms / 1000:.1f} s, which the watchdog would "
                "cut short: leave out --watchdog, or set max_table_bytes for its profile."
            )
        say(f"The board agrees with the host on {len(known.bits)} built-in windows.")
    remote.run(script("filesystem", "commit", draft=_MAIN_DRAFT))


def _copy_and_verify(remote: Remote, files: dict[str, bytes]) -> None:
    """Copy the files to the board. Raise UserError if one arrives with another digest."""
    with tempfile.TemporaryDirectory() as scratch:
        _write_files(Path(scratch), files)
        remote.copy(Path(scratch), list(files))
    digests = remote.run(script("filesystem", "digests", names=list(files)))
    for name, content in files.items():
        if digests[name] != hashlib.sha256(content).hexdigest():
            raise UserError(f"{name} arrived damaged: check the cable, and flash again.")


def _run_self_test(remote: Remote, expected: list[int | None]) -> int:
    """Have the board decide the known windows, and return the ms of its slowest decision.

    Raise UserError unless the board gives the `expected` bits, in which None is an abstention.
    """
    program = script("checks", "self_test", path=_KNOWN_WINDOWS_FILE, count=len(expected))
    # This completes the message for a time-out, "The board took over 300 s to ...".
    doing = "decide its built-in windows; set max_table_bytes for its profile, or use fewer samples"
    result = remote.run(program, SELF_TEST_SECONDS, doing)
    if error := result["error"]:
        remedy = "set max_table_bytes for its profile" if "Memory" in error else "flash again"
        raise UserError(f"The board cannot run its test ({error}): {remedy}.")
    if result["bits"] != expected:
        raise UserError(
            f"The board decided {result['bits']} where the host decides {expected}, so it was not "
            "started: see the warnings of `fieldbit build`."
        )
    return result["ms"]


def has_foreign_main(folder: Path) -> bool:
    """Return whether the folder has a `main.py` that `flash` did not write."""
    main = folder / "main.py"
    return main.exists() and not main.read_bytes().startswith(MARK.encode())


def write_folder(folder: Path, files: dict[str, bytes], state_folder: str) -> None:
    """Write the files to a folder, after removing those that an earlier `flash` wrote there.

    The removal ensures that no file with another sensor's key is left. Another program's `main.py`
    is kept as a backup.
    """
    # `flash` never writes the package `virtual`. So a folder that has that package is Fieldbit's
    # source code, which must not be removed.
    if (folder / "fieldbit_edge" / "virtual").exists():
        raise UserError(f"{folder} holds Fieldbit's own source; give --out a folder of its own.")
    if has_foreign_main(folder):
        backup = folder / "main.py.bak"
        while backup.exists():
            backup = backup.with_name(backup.name + "~")
        (folder / "main.py").rename(backup)
    for name in ("main.py", *_replaced_paths(state_folder)):
        path = folder / name
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    _write_files(folder, files)


def _write_files(folder: Path, files: dict[str, bytes]) -> None:
    """Write each file. The settings file holds secrets, so only the file's owner may read it."""
    for name, content in files.items():
        write_atomically(folder / name, content, 0o600 if "settings" in name else 0o666)
