"""Notices when files change."""

import asyncio
import os
from collections.abc import Iterable
from pathlib import Path


def stamp_of(paths: Iterable[str | Path]) -> list[object]:
    stamp: list[object] = []
    for path in paths:
        try:
            status = os.stat(path)
            stamp.append((status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino))
        except OSError:
            stamp.append(None)
    return stamp


class Watched:
    """For the event loop. The requests that it takes up in one turn share one look at the files.

    All of them had arrived before that look, so none can miss an edit that was made before it.
    """

    def __init__(self, paths: Iterable[Path]) -> None:
        self.paths = list(map(str, paths))
        self._stamp: list[object] | None = None

    def stamp(self) -> list[object]:
        if self._stamp is None:
            self._stamp = stamp_of(self.paths)
            asyncio.get_running_loop().call_soon(self._forget)
        return self._stamp

    def _forget(self) -> None:
        self._stamp = None
