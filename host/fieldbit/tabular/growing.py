"""An array that is filled chunk by chunk, which is quicker than joining the chunks at the end."""

import numpy as np


class Growing:
    def __init__(self) -> None:
        self._room, self._size = np.empty(0), 0

    def add(self, part: np.ndarray, done: float) -> None:
        """`done` is the share of the file that was read. Room that stays empty costs nothing."""
        size = self._size + len(part)
        if size > len(self._room):
            room = np.empty(
                int(size / max(done, 0.002) * (1.3 if done < 1 or self._size else 1)), part.dtype
            )
            room[: self._size] = self.values
            self._room = room
        self._room[self._size : size], self._size = part, size

    @property
    def values(self) -> np.ndarray:
        return self._room[: self._size]
