"""Notices when files change."""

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
