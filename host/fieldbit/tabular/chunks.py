"""Stretches of a table's rows, as text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Row = list[str]
Cells: TypeAlias = pa.Array | Sequence[str]


@dataclass(frozen=True)
class RowChunk:
    """Rows of any widths. `lines` are their places in the file, of which a share is `done`."""

    rows: list[Row]
    lines: np.ndarray
    done: float

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "RowChunk":
        return RowChunk(self.rows[part], self.lines[part], self.done)

    def row(self, index: int) -> Row:
        return tidy(self.rows[index])

    def column(self, index: int) -> pa.Array:
        return as_array([row[index] if index < len(row) else "" for row in self.rows])

    def beyond(self, width: int) -> np.ndarray:
        """Which rows have anything past that many cells."""
        return np.array([len(r) > width and any(map(clean, r[width:])) for r in self.rows], bool)


@dataclass(frozen=True)
class ColumnChunk:
    """The same for rows of one width, with no Python object for each cell."""

    columns: list[pa.Array]
    lines: np.ndarray
    done: float

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "ColumnChunk":
        return ColumnChunk([column[part] for column in self.columns], self.lines[part], self.done)

    def row(self, index: int) -> Row:
        return tidy([column[index].as_py() for column in self.columns])

    def column(self, index: int) -> pa.Array:
        return self.columns[index] if index < len(self.columns) else pa.repeat("", len(self))

    def beyond(self, width: int) -> np.ndarray:
        found = np.zeros(len(self), bool)
        for codes, texts in map(distinct, self.columns[width:]):
            found |= np.array(list(map(bool, texts)), bool)[codes]
        return found


Chunk = RowChunk | ColumnChunk


def as_array(cells: Cells) -> pa.Array:
    return cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())


def clean(cell: str) -> str:
    """Without the spaces, marks and NULs that editors and power cuts leave around a value."""
    return cell.replace("\0", "").strip().strip("\x1a\ufeff\u200b\u200e").strip()


def tidy(row: Row) -> Row:
    cells = [clean(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def padded(row: Row, width: int) -> Row:
    return row + [""] * (width - len(row))


def spread(row: Row, width: int) -> Row:
    """Merged cells: a label holds until the next one."""
    cells: Row = []
    for cell in padded(row, width):
        cells.append(cell or (cells[-1] if cells else ""))
    return cells


def distinct(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the distinct cells, and those cells, cleaned."""
    encoded = pc.dictionary_encode(as_array(cells))
    return encoded.indices.to_numpy(), list(map(clean, encoded.dictionary.to_pylist()))
