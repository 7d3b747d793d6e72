"""A folder on the board's flash."""

import os

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterable

READY, CURRENT = "ready.v1", "tables.v1"  # tables from a rollout: fetched, and in use


class Files:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        try:
            os.mkdir(folder)
        except OSError:
            pass

    def _path(self, name: str) -> str:
        return self._folder + "/" + name

    def names(self) -> "list[str]":
        return os.listdir(self._folder)

    def size(self, name: str) -> int:
        try:
            return os.stat(self._path(name))[6]
        except OSError:
            return 0

    def read(self, name: str, start: int, size: int) -> bytes:
        with open(self._path(name), "rb") as file:
            file.seek(start)
            return file.read(size)

    def append(self, name: str, pieces: "Iterable[bytes]") -> None:
        with open(self._path(name), "ab") as file:
            for piece in pieces:
                if file.write(piece) != len(piece):
                    raise OSError(28)

    def empty(self, name: str) -> None:
        open(self._path(name), "wb").close()

    def rename(self, name: str, new: str) -> None:
        os.rename(self._path(name), self._path(new))

    def remove(self, name: str) -> None:
        try:
            os.remove(self._path(name))
        except OSError:
            pass
