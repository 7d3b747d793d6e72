"""Notices when files change, and reads them again.

A "stamp" of some files has their times, sizes and inode numbers, so it changes when a file does.
"""

import asyncio
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

Value = TypeVar("Value")
Stamp = list[tuple[int, int, int, int] | None]  # an entry for each file; None for a missing one


def stamp_of(paths: Iterable[str | Path]) -> Stamp:
    """Return a value that changes when any of the files is edited, replaced, made or deleted."""
    stamp: Stamp = []
    for path in paths:
        try:
            status = os.stat(path)
            stamp.append((status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino))
        except OSError:
            stamp.append(None)
    return stamp


class WatchedFiles:
    """Gives the stamp of some files, and computes it at most once in each turn of the event loop.

    The requests of one turn can share a stamp, because they all arrived before the turn began. So a
    request always sees an edit that was made before the request was sent. `_stamp` is None until
    the first call in a turn. Use this class only on the event loop.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = list(map(str, paths))
        self._stamp: Stamp | None = None

    def stamp(self) -> Stamp:
        """Return the files' stamp, as it was at the first call in this turn of the loop."""
        if self._stamp is None:
            self._stamp = stamp_of(self._paths)
            asyncio.get_running_loop().call_soon(self._forget_stamp)  # in the next turn
        return self._stamp

    def _forget_stamp(self) -> None:
        self._stamp = None


class Reloaded(Generic[Value]):
    """A value that `read` takes from a small file, at first use and after each change to the file.

    Use this only on the event loop. The value is `initial` until `read` has returned one.
    """

    def __init__(self, path: Path, read: Callable[[], Value], initial: Value) -> None:
        self._file = WatchedFiles([path])
        self._read = read
        self._value = initial
        self._stamp_at_last_read: Stamp | None = None

    def current(self) -> Value:
        """Return the value, after reading it again if the file has changed."""
        stamp = self._file.stamp()
        if stamp != self._stamp_at_last_read:
            self._stamp_at_last_read = stamp
            self._value = self._read()
        return self._value
