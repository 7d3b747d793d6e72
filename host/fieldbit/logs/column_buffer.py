"""An array that is filled chunk by chunk, which is quicker than joining the chunks at the end."""

import numpy as np


class Growing:
    """With `rarely_varies`, it takes no room while all its values are one, and may be read-only."""

    def __init__(self, rarely_varies: bool = False) -> None:
        self._room, self._size, self._is_one = np.empty(0), 0, rarely_varies

    def add(self, part: np.ndarray, done: float) -> None:
        """`done` is the share of the file that was read. Room that stays empty costs nothing."""
        size, before = self._size + len(part), self.values
        if self._is_one:
            first = (before if self._size else part)[:1].copy()
            self._is_one = part.tobytes() == first.tobytes() * len(part)
        if self._is_one:
            self._room, self._size = first, size
            return
        if size > len(self._room):
            spare = 1.3 if done < 1 or self._size else 1
            self._room = np.empty(int(spare * size / max(done, 0.002)), part.dtype)
            self._room[: self._size] = before
        self._room[self._size : size], self._size = part, size

    @property
    def values(self) -> np.ndarray:
        return np.broadcast_to(self._room, self._size) if self._is_one else self._room[: self._size]
