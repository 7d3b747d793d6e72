"""Puts a bundle on a board, or in a folder."""

import hashlib
import math
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from types import SimpleNamespace
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.deployment.readings import Readings
from fieldbit.flashing import scripts
from fieldbit.flashing.bundle import MARK, OWNED
from fieldbit.flashing.remote import NoAnswer, Remote
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.files import write_atomically
from fieldbit_codegen.model.base import Array
from fieldbit_edge.firmware.outbox import FILES

OLDEST = (1, 22, 0)  # the first whose `ssl` can verify a certificate on both ports
_STATE_BYTES = (FILES + 4) * 4096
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


@dataclass(frozen=True, eq=False)
class SelfTest:
    """Windows of readings, a row each, and the host's decisions on them."""

    windows: Array
    bits: list[int | None]


def probe(remote: Remote, state_folder: str) -> BoardFacts:
    def ask() -> BoardFacts:
        return BoardFacts(
            **remote.run(scripts.PROBE, MARK=MARK.encode(), OURS=(*OWNED, state_folder))
        )

    try:
        facts = ask()
    except NoAnswer:  # opening the port may have reset it, so that it missed the interrupt
        facts = ask()
    if tuple(facts.version) < OLDEST:
        raise UserError(f"The board has {facts}: install {OLDEST[0]}.{OLDEST[1]} or later.")
    if facts.is_physical and not facts.network:
        raise UserError(
            f"The board ({facts}) has no Wi-Fi: a Pico W needs the firmware made for the W."
        )
    return facts


def check_room(facts: BoardFacts, files: dict[str, bytes]) -> None:
    blocks = sum(math.ceil(len(content) / facts.block_bytes) for content in files.values())
    needed = _STATE_BYTES + blocks * facts.block_bytes
    if needed > facts.room:
        raise UserError(
            f"The board is too full: the firmware and its outbox need {needed // 1024} KB and it "
            f"has {facts.room // 1024} KB, so remove some of its files."
        )


def known_windows(tables: SimpleNamespace, readings: Readings) -> SelfTest:
    """Windows of both states, one with a gap and one empty."""
    detector = fieldbit_edge.load(tables)
    windows = readings.in_states(np.arange(16) % 2, np.random.default_rng(0)).astype("<f4")
    windows[::4, detector.samples // 2] = np.nan
    # Not those on the threshold, where a board's coarser floats may rightly differ.
    margins = [abs(detector.statistic(row) - detector.threshold) for row in windows.tolist()]
    windows = windows[np.argsort(np.nan_to_num(margins))[-8:]]
    windows[0] = np.nan
    return SelfTest(windows, [detector.decide(row) for row in windows.tolist()])


def install(
    remote: Remote,
    facts: BoardFacts,
    files: dict[str, bytes],
    self_test: SelfTest,
    say: Callable[[str], None],
    warn: Callable[[str], None],
) -> None:
    staged = {_DRAFT if name == "main.py" else name: content for name, content in files.items()}
    staged[_WINDOWS] = self_test.windows.tobytes()
    backup = _clear(remote, facts, staged)
    if backup:
        say(f"The board's own main.py is kept as {backup}.")
    _copy_verified(remote, staged)
    say(f"Copied and verified {len(files)} files, {sum(map(len, files.values())):,} bytes.")
    result = _run_self_test(remote, self_test.bits)
    say(f"The board agrees with the host on {len(self_test.bits)} built-in windows.")
    if "reading" in result:
        say(f"The driver reads {result['reading']}.")
    else:
        warn(f"the driver gave no reading ({result['driver_error']}); is the sensor wired up?")
    remote.run(scripts.COMMIT, DRAFT=_DRAFT)
    if facts.is_physical:
        remote.reset()


def _clear(remote: Remote, facts: BoardFacts, staged: dict[str, bytes]) -> str | None:
    """Make way for the files. Returns the new name of another program's main.py."""
    folders = sorted({str(PurePosixPath(name).parent) for name in staged} - {"."})
    return remote.run(scripts.CLEAR, KEEP_MAIN=facts.foreign_main, OWNED=OWNED, FOLDERS=folders)


def _copy_verified(remote: Remote, staged: dict[str, bytes]) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _write(Path(scratch), staged)
        remote.copy(Path(scratch), list(staged))
    digests = remote.run(scripts.DIGESTS, NAMES=list(staged))
    for name, content in staged.items():
        if digests[name] != hashlib.sha256(content).hexdigest():
            raise UserError(f"{name} arrived damaged: check the cable, and flash again.")


def _run_self_test(remote: Remote, expected: list[int | None]) -> dict[str, Any]:
    result = remote.run(scripts.SELF_TEST, timeout=120, WINDOWS=_WINDOWS, COUNT=len(expected))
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
    return result


def has_foreign_main(folder: Path) -> bool:
    main = folder / "main.py"
    return main.exists() and not main.read_bytes().startswith(MARK.encode())


def write_folder(folder: Path, files: dict[str, bytes]) -> None:
    """As `install`, for a folder. Whatever an earlier flash left of another sensor's key goes."""
    if (folder / "fieldbit_edge" / "virtual").exists():
        raise UserError(f"{folder} holds Fieldbit's own source; give --out a folder of its own.")
    if has_foreign_main(folder):
        backup = folder / "main.py.bak"
        while backup.exists():
            backup = backup.with_name(backup.name + "~")
        (folder / "main.py").rename(backup)
    for path in (folder / name for name in ("main.py", *OWNED)):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    _write(folder, files)


def _write(folder: Path, files: dict[str, bytes]) -> None:
    for name, content in files.items():
        write_atomically(folder / name, content, 0o600 if "settings" in name else 0o666)
