"""The folder on the board's flash that holds its state."""

import os

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable

READY_TABLES = "ready.v1"  # tables from a rollout that are downloaded, and not yet checked
CURRENT_TABLES = "tables.v1"  # tables from a rollout that are in use
_ENOSPC = const(28)


class Files:
    """The few operations on files that the firmware needs. The folder is made if it is missing."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        try:
            os.mkdir(folder)
        except OSError:
            pass  # it exists already

    def _path(self, name: str) -> str:
        return self._folder + "/" + name

    def names(self) -> "list[str]":
        return os.listdir(self._folder)

    def size(self, name: str) -> int:
        """Return a file's size in bytes, or 0 if it does not exist."""
        try:
            return os.stat(self._path(name))[6]  # st_size
        except OSError:
            return 0

    def read(self, name: str, start: int, size: int) -> bytes:
        """Return up to `size` bytes of a file, from the offset `start`."""
        with open(self._path(name), "rb") as file:
            file.seek(start)
            return file.read(size)

    def append(self, name: str, pieces: "Iterable[bytes]") -> None:
        """Add the pieces to the end of a file, which may be new. Raise OSError on a full disk."""
        with open(self._path(name), "ab") as file:
            for piece in pieces:
                if file.write(piece) != len(piece):
                    raise OSError(_ENOSPC)

    def empty(self, name: str) -> None:
        """Cut a file to a size of 0."""
        open(self._path(name), "wb").close()

    def rename(self, name: str, new_name: str) -> None:
        """Rename a file, replacing any file that has the new name."""
        os.rename(self._path(name), self._path(new_name))

    def remove(self, name: str) -> None:
        """Remove a file, if it exists."""
        try:
            os.remove(self._path(name))
        except OSError:
            pass
