"""Groups text cells by shape, so that a pattern runs once a shape and not once a cell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Cells, as_array
from fieldbit_codegen.model.base import Array

LONGEST = 80  # bytes. A longer text is no number or date
_MASK = bytes.maketrans(b"0123456789", b"9" * 10)


@dataclass(frozen=True)
class Digits:
    """Those of all the texts of one shape: a row of bytes for each, and where its digits are."""

    texts: np.ndarray
    places: list[int]

    def number(self, first: int, last: int) -> np.ndarray:
        """What each text's digits from the `first` until the `last` spell."""
        total = np.zeros(len(self.texts), np.int32 if last - first < 10 else float)
        for place in self.places[first:last]:
            total *= 10
            total += self.texts[:, place] - np.uint8(ord("0"))
        return total

    def decimal(self, whole: int, last: int) -> Array:
        return self.number(0, whole) + self.number(whole, last) / 10.0 ** (last - whole)


def by_shape(cells: Cells) -> Iterator[tuple[str, np.ndarray, Digits]]:
    """(shape, positions of its texts, their digits). A shape has a 9 for each digit."""
    array = as_array(cells)
    if not len(array):
        return
    _, offsets, content = array.buffers()
    starts = np.frombuffer(offsets, np.int32, len(array) + 1, 4 * array.offset)
    data = content[starts[0] : starts[-1]].to_pybytes() if content else b""
    starts = starts - starts[0]
    masked = pa.StringArray.from_buffers(
        len(array), pa.py_buffer(starts), pa.py_buffer(data.translate(_MASK))
    )
    encoded = pc.dictionary_encode(masked)
    codes, shapes = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    groups = [np.arange(len(codes))]
    if len(shapes) > 1:
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    flat = np.frombuffer(data, np.uint8)
    for shape, rows in zip(shapes, groups, strict=True):
        raw = shape.encode()
        if 0 < len(raw) <= LONGEST:
            windows = np.lib.stride_tricks.sliding_window_view(flat, len(raw))
            texts = flat.reshape(-1, len(raw)) if len(shapes) == 1 else windows[starts[rows]]
            yield shape, rows, Digits(texts, [i for i, byte in enumerate(raw) if byte == ord("9")])
