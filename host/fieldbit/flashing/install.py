"""Puts a bundle on a board, or in a folder."""

import hashlib
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from fieldbit.flashing import board_scripts
from fieldbit.flashing.bundle import MARK, OWNED
from fieldbit.flashing.known_answers import KnownWindows
from fieldbit.flashing.transport import Remote
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_edge.firmware.chip import LONGEST_WATCHED
from fieldbit_edge.firmware.files import CURRENT, READY
from fieldbit_edge.firmware.outbox import FILES

OLDEST = (1, 22, 0)  # the first whose `ssl` can verify a certificate on both ports
SELF_TEST_SECONDS = 300
_STATE_BYTES = (FILES + 12) * 4096  # the outbox; and windows, notes and tables from a rollout
_DRAFT, _WINDOWS = "fieldbit_main.tmp", "fieldbit_check.tmp"


@dataclass(frozen=True)
class BoardFacts:
    version: list[int]
    platform: str
    mpy: int
    ulab: bool
    network: bool
    block_bytes: int  # a file takes up whole blocks
    room: int  # free bytes, counting those that an earlier flash of this sensor holds
    foreign_main: bool

    @property
    def is_physical(self) -> bool:
        return self.platform not in ("linux", "darwin")

    def __str__(self) -> str:
        version = ".".join(map(str, self.version))
        return (
            f"MicroPython {version} on {self.platform}, {'with' if self.ulab else 'without'} ulab"
        )


def probe(remote: Remote, state_folder: str) -> BoardFacts:
    facts = BoardFacts(
        **remote.run(board_scripts.PROBE, MARK=MARK.encode(), OURS=(*OWNED, state_folder))
    )
    if tuple(facts.version) < OLDEST:
        raise UserError(f"The board has {facts}: install {OLDEST[0]}.{OLDEST[1]} or later.")
    return facts


def check_room(facts: BoardFacts, files: dict[str, bytes]) -> None:
    blocks = sum(math.ceil(len(content) / facts.block_bytes) for content in files.values())
    needed = _STATE_BYTES + blocks * facts.block_bytes
    if needed > facts.room:
        raise UserError(
            f"The board is too full: the firmware and its outbox need {needed // 1024} KB and it "
            f"has {facts.room // 1024} KB, so remove some of its files."
        )


def _replaced(state_folder: str) -> tuple[str, ...]:
    """Tables from a rollout go too, since they would run in place of the flashed ones."""
    return (*OWNED, f"{state_folder}/{READY}", f"{state_folder}/{CURRENT}")


def install(
    remote: Remote,
    facts: BoardFacts,
    files: dict[str, bytes],
    settings: dict[str, Any],
    known: KnownWindows,
    say: Callable[[str], None],
) -> None:
    """Copy, verify and test. The board then runs these files from its next reset."""
    staged = {_DRAFT if name == "main.py" else name: content for name, content in files.items()}
    staged[_WINDOWS] = known.windows.tobytes()
    folders = sorted({str(PurePosixPath(name).parent) for name in staged} - {"."})
    old = _replaced(settings["STATE"])
    backup = remote.run(
        board_scripts.CLEAR, KEEP_MAIN=facts.foreign_main, OWNED=old, FOLDERS=folders
    )
    if backup:
        say(f"The board's own main.py is kept as {backup}.")
    _copy_verified(remote, staged)
    say(f"Copied and verified {len(files)} files, {sum(map(len, files.values())):,} bytes.")
    slowest = _run_self_test(remote, known.bits)
    if settings["WATCHDOG"] and slowest > LONGEST_WATCHED:
        raise UserError(
            f"A decision takes this board {slowest / 1000:.1f} s, which the watchdog would cut "
            "short: leave out --watchdog, or set max_table_bytes for its profile."
        )
    say(f"The board agrees with the host on {len(known.bits)} built-in windows.")
    remote.run(board_scripts.COMMIT, DRAFT=_DRAFT)


def _copy_verified(remote: Remote, staged: dict[str, bytes]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), staged)
        remote.copy(Path(scratch), list(staged))
    digests = remote.run(board_scripts.DIGESTS, NAMES=list(staged))
    for name, content in staged.items():
        if digests[name] != hashlib.sha256(content).hexdigest():
            raise UserError(f"{name} arrived damaged: check the cable, and flash again.")


def _run_self_test(remote: Remote, expected: list[int | None]) -> int:
    """Returns the ms of its slowest decision."""
    doing = "decide its built-in windows; set max_table_bytes for its profile, or use fewer samples"
    result = remote.run(
        board_scripts.SELF_TEST, SELF_TEST_SECONDS, doing, WINDOWS=_WINDOWS, COUNT=len(expected)
    )
    if result["error"]:
        remedy = (
            "set max_table_bytes for its profile" if "Memory" in result["error"] else "flash again"
        )
        raise UserError(f"The board cannot run its test ({result['error']}): {remedy}.")
    if result["bits"] != expected:
        raise UserError(
            f"The board decided {result['bits']} where the host decides {expected}, so it was not "
            "started: see the warnings of `fieldbit build`."
        )
    return result["ms"]


def has_foreign_main(folder: Path) -> bool:
    main = folder / "main.py"
    return main.exists() and not main.read_bytes().startswith(MARK.encode())


def write_folder(folder: Path, files: dict[str, bytes], state_folder: str) -> None:
    """As `install`, for a folder. Whatever an earlier flash left of another sensor's key goes."""
    if (folder / "fieldbit_edge" / "virtual").exists():
        raise UserError(f"{folder} holds Fieldbit's own source; give --out a folder of its own.")
    if has_foreign_main(folder):
        backup = folder / "main.py.bak"
        while backup.exists():
            backup = backup.with_name(backup.name + "~")
        (folder / "main.py").rename(backup)
    for path in (folder / name for name in ("main.py", *_replaced(state_folder))):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    _write(folder, files)


def _write(folder: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        write_atomically(folder / name, content, 0o600 if "settings" in name else 0o666)
