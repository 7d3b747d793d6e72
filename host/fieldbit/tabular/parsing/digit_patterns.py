"""Groups text cells by shape, so that a pattern runs once for each shape and not for each cell.

A text's shape has a 9 in place of each digit: the shape of "2026-06-03" is "9999-99-99". A column
of a million dates has only a few shapes, and numpy reads all the digits of one shape at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Cells, as_array
from fieldbit_codegen.model.base import Array

_MAX_TEXT_BYTES = 80  # a longer text is no number or date
_MAX_INT32_DIGITS = 9
_DIGITS_TO_NINES = bytes.maketrans(b"0123456789", b"9" * 10)


@dataclass(frozen=True)
class Digits:
    """The digits of all the texts of one shape.

    The methods number a text's digits from 0, and skip its other characters. They return an array
    with an entry for each text. `text_bytes` has a row of bytes for each text, and `positions` says
    which of its columns are digits.
    """

    text_bytes: np.ndarray  # shape (texts, bytes in each)
    positions: list[int]  # which of those bytes are digits

    def integer(self, start: int, stop: int) -> np.ndarray:
        """Return the number that each text's digits `start:stop` spell.

        For "2026-06-03", the digits 4:6 give 6.
        """
        # A number with too many digits for an int32 is returned as a float.
        dtype = np.int32 if stop - start <= _MAX_INT32_DIGITS else float
        total = np.zeros(len(self.text_bytes), dtype)
        for position in self.positions[start:stop]:
            total *= 10
            total += self.text_bytes[:, position] - np.uint8(ord("0"))
        return total

    def decimal(self, point: int, stop: int) -> Array:
        """Return each text's first `stop` digits as a decimal number.

        The first `point` digits are the whole part. For "21,75", point=2 and stop=4 give 21.75.
        """
        return self.integer(0, point) + self.integer(point, stop) / 10.0 ** (stop - point)


def group_by_shape(cells: Cells) -> Iterator[tuple[str, np.ndarray, Digits]]:
    """Yield each shape, the indices of the cells that have it, and their digits.

    The cells "1.5", "20" and "3.0" give the shape "9.9" with the indices [0, 2], and then "99" with
    [1]. Empty and very long cells are left out.
    """
    array = as_array(cells)
    if not len(array):
        return
    # Arrow keeps all the texts end to end in one buffer. Another buffer has an int32 (4 bytes) for
    # the start of each text, and one more for the end of the last. `array` may be a slice of these
    # buffers, which begins at the text numbered `array.offset`.
    _, offset_buffer, text_buffer = array.buffers()
    skipped_bytes = 4 * array.offset
    starts = np.frombuffer(offset_buffer, np.int32, count=len(array) + 1, offset=skipped_bytes)
    data = text_buffer[starts[0] : starts[-1]].to_pybytes() if text_buffer else b""
    starts = starts - starts[0]  # now they are positions in `data`

    # Turn every digit into a 9 at once, and then find the distinct shapes.
    cell_shapes = pa.StringArray.from_buffers(
        len(array), pa.py_buffer(starts), pa.py_buffer(data.translate(_DIGITS_TO_NINES))
    )
    encoded = pc.dictionary_encode(cell_shapes)
    codes = encoded.indices.to_numpy()  # for each cell, the index of its shape in `shapes`
    shapes = encoded.dictionary.to_pylist()
    # `groups` has, for each shape, the indices of its cells.
    if len(shapes) == 1:
        groups = [np.arange(len(codes))]
    else:
        cells_in_shape_order = np.argsort(codes, kind="stable")
        group_ends = np.cumsum(np.bincount(codes))
        groups = np.split(cells_in_shape_order, group_ends[:-1])

    all_bytes = np.frombuffer(data, np.uint8)
    for shape, rows in zip(shapes, groups, strict=True):
        shape_bytes = shape.encode()
        length = len(shape_bytes)
        if not 0 < length <= _MAX_TEXT_BYTES:
            continue
        # `text_bytes` has a row for each of these cells: the `length` bytes from the cell's start.
        if len(shapes) == 1:
            text_bytes = all_bytes.reshape(-1, length)  # which needs no copy
        else:
            text_bytes = np.lib.stride_tricks.sliding_window_view(all_bytes, length)[starts[rows]]
        positions = [index for index, byte in enumerate(shape_bytes) if byte == ord("9")]
        yield shape, rows, Digits(text_bytes, positions)
