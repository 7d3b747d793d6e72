"""Writing files so that a crash leaves either the old content or the new."""

import errno
import os
import secrets
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_REPLACE_ATTEMPTS = 20
_RETRY_SECONDS = 0.1


def write_atomically(path: Path, content: str | bytes | Iterator[str], mode: int = 0o666) -> None:
    """Replace `path` with `content` (text as UTF-8), flushed to disk. Creates missing folders."""
    pieces: Iterable[str | bytes] = [content] if isinstance(content, str | bytes) else content
    with atomic_file(path, mode) as file:
        for piece in pieces:
            file.write(piece.encode() if isinstance(piece, str) else piece)


@contextmanager
def atomic_file(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield an open temporary file, which replaces `path` if the block ends without an error."""
    with (
        atomic_path(path) as temporary,
        open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file,
    ):
        yield file


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block ends without an error.

    Use it in place of `atomic_file` for a library that opens the file itself.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        _replace_with_retries(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _replace_with_retries(temporary: Path, path: Path) -> None:
    """Rename `temporary` to `path`. Raise PermissionError if that stays impossible.

    Windows refuses the rename while another program has `path` open. Fieldbit's service has it open
    only briefly, so a retry succeeds. Excel keeps it open, so every retry fails.
    """
    for _ in range(_REPLACE_ATTEMPTS):
        try:
            os.replace(temporary, path)
            return
        except PermissionError:
            if sys.platform != "win32":
                raise
            time.sleep(_RETRY_SECONDS)
    raise PermissionError(errno.EACCES, "it is read-only, or open in another program", str(path))
