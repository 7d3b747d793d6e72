"""An array that is filled chunk by chunk, which is quicker than joining the chunks at the end."""

import numpy as np

_SPARE_FACTOR = 1.3
_MIN_PROGRESS = 0.002  # so that a buffer is at most some 500 times as long as its values


class ColumnBuffer:
    """Collects one column of a table, whose length is not known in advance.

    With `usually_constant`, it stores a single value for as long as all are the same, and `values`
    is then a read-only view.

    `_size` counts the values. While `_is_constant`, `_storage` holds only their one common value.
    Otherwise the values are the first `_size` entries of `_storage`.
    """

    def __init__(self, usually_constant: bool = False) -> None:
        self._storage = np.empty(0)
        self._size = 0
        self._is_constant = usually_constant

    def append(self, part: np.ndarray, progress: float) -> None:
        """Add values at the end. `progress` is the share of the file that has been read.

        The storage grows to the final length that `progress` predicts, plus a margin. The margin
        costs no memory, since the operating system allocates a page only when it is first written.
        """
        old_values = self.values  # a view, which stays valid when `_storage` is replaced
        new_size = self._size + len(part)
        if self._is_constant:
            # The very first value, as an array of length 1.
            constant = (old_values if self._size else part)[:1].copy()
            # Compare the bytes, so that NaN equals NaN.
            self._is_constant = part.tobytes() == constant.tobytes() * len(part)
            if self._is_constant:
                self._storage = constant
                self._size = new_size
                return
        if new_size > len(self._storage):
            is_whole_file = progress >= 1 and not self._size  # `part` is the file's only chunk
            spare_factor = 1 if is_whole_file else _SPARE_FACTOR
            capacity = int(spare_factor * new_size / max(progress, _MIN_PROGRESS))
            self._storage = np.empty(capacity, part.dtype)
            self._storage[: self._size] = old_values
        self._storage[self._size : new_size] = part
        self._size = new_size

    @property
    def values(self) -> np.ndarray:
        """All the values so far, without a copy."""
        if self._is_constant:
            return np.broadcast_to(self._storage, self._size)
        return self._storage[: self._size]
