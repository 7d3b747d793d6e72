"""Writing files so that a crash leaves either the old content or the new."""

import errno
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


def write_atomically(path: Path, content: str | bytes | Iterator[str], mode: int = 0o666) -> None:
    """Replace `path` with `content` (text as UTF-8), flushed to disk. Creates missing folders."""
    with replacing(path, mode) as file:
        for piece in [content] if isinstance(content, str | bytes) else content:
            file.write(piece.encode() if isinstance(piece, str) else piece)


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """A file that takes the place of `path`, if the block ends without an error."""
    with (
        drafting(path) as draft,
        open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file,
    ):
        yield file


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """As `replacing`, for a library that opens the file itself."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        _replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while the file is open: briefly in a service, or for good in Excel."""
    for _ in range(20):
        try:
            os.replace(draft, path)
            return
        except PermissionError:
            if sys.platform != "win32":
                raise
            time.sleep(0.1)
    raise PermissionError(errno.EACCES, "it is read-only, or open in another program", str(path))
