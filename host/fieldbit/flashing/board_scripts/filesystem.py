"""Runs on a board: looks at its files, clears the old firmware, and starts the new."""

import binascii
import hashlib
import os
import sys

_DIRECTORY_BIT = 0x4000


def _walk(path: str) -> list[tuple[str, bool, int]]:
    """Return (path, is_folder, size) for a path and all below it. Contents precede their folder."""
    try:
        status = os.stat(path)
    except OSError:  # no such path
        return []
    mode, size = status[0], status[6]
    is_folder = bool(mode & _DIRECTORY_BIT)
    entries = []
    if is_folder:
        for name in os.listdir(path):
            entries += _walk(path + "/" + name)
    entries.append((path, is_folder, size))
    return entries


def _has_module(name: str) -> bool:
    try:
        __import__(name)
    except ImportError:
        return False
    return True


def _flashed_sensor() -> str | None:
    """Return the id of the sensor in the board's settings, or None if it has none that load."""
    sys.modules.pop("fieldbit_settings", None)  # so that the file is read again
    try:
        return __import__("fieldbit_settings").SENSOR
    except Exception:
        return None


def probe(mark: bytes, our_paths: tuple[str, ...]) -> dict[str, object]:
    """Describe this board, as the fields of the host's `install.BoardFacts`.

    A `main.py` is "foreign" unless it starts with `mark`. `our_paths` are Fieldbit's own files.
    """
    try:
        with open("main.py", "rb") as file:
            foreign_main = file.read(len(mark)) != mark
    except OSError:  # no main.py
        foreign_main = False
    disk = os.statvfs(os.getcwd())
    block_bytes, free_blocks = disk[0], disk[4]
    our_blocks = 0  # which count as free, since our files are replaced
    for path in our_paths:
        for _, is_folder, size in _walk(path):
            if not is_folder:
                our_blocks += (size + block_bytes - 1) // block_bytes
    return {
        "version": sys.implementation.version[:3],
        "platform": sys.platform,
        "mpy": getattr(sys.implementation, "_mpy", 0) & 0xFF,  # the bytecode's version
        "ulab": _has_module("ulab"),
        "network": _has_module("network"),
        "block_bytes": block_bytes,
        "room": (free_blocks + our_blocks) * block_bytes,
        "foreign_main": foreign_main,
        "sensor": _flashed_sensor(),
    }


def clear(keep_main: bool, old_paths: list[str], new_folders: list[str]) -> str | None:
    """Remove `main.py` and the old paths, and make the new folders.

    With `keep_main`, rename `main.py` instead, and return its new name. `main.py` goes first, so
    that a board that loses power during the flash never runs a mix of old and new files.
    """
    backup = None
    if keep_main:
        backup = "main.py.bak"
        while backup in os.listdir():
            backup += "~"
        os.rename("main.py", backup)
    for old_path in ["main.py"] + old_paths:  # noqa: RUF005 (MicroPython has no [a, *b])
        for path, is_folder, _ in _walk(old_path):
            if is_folder:
                os.rmdir(path)
            else:
                os.remove(path)
    for folder in new_folders:
        os.mkdir(folder)
    return backup


def digests(names: list[str]) -> dict[str, str]:
    """Return each file's SHA-256, in hexadecimal."""
    by_name = {}
    for name in names:
        digest = hashlib.sha256()
        with open(name, "rb") as file:
            while piece := file.read(256):
                digest.update(piece)
        by_name[name] = binascii.hexlify(digest.digest()).decode()
    return by_name


def commit(draft: str) -> None:
    """Make the draft the board's `main.py`, so that the firmware runs from the next reset."""
    os.rename(draft, "main.py")
    if hasattr(os, "sync"):
        os.sync()
