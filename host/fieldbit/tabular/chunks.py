"""Chunks of consecutive rows, with every cell as text, and small helpers for rows and cells.

A cell is "cleaned" when `clean_cell` has removed its surrounding spaces and invisible characters.
`factorize` returns a code for each cell, and the distinct cleaned texts that the codes index.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Row = list[str]
Cells: TypeAlias = pa.Array | Sequence[str]

# The DOS end-of-file mark, the byte-order mark, the zero-width space and the left-to-right mark.
_INVISIBLE_MARKS = "\x1a\ufeff\u200b\u200e"


@dataclass(frozen=True)
class RowChunk:
    """Consecutive rows of a table, stored row by row, so that they may differ in width."""

    rows: list[Row]
    lines: np.ndarray  # each row's line number in the file, from 1
    progress: float  # the share of the file that has been read, from 0 to 1

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "RowChunk":
        return RowChunk(self.rows[part], self.lines[part], self.progress)

    def row(self, index: int) -> Row:
        """Return a row's cleaned cells, without the empty ones at its end."""
        return clean_row(self.rows[index])

    def column(self, index: int) -> pa.Array:
        """Return a column's cells as written, with "" for the rows that are too short."""
        return as_array([row[index] if index < len(row) else "" for row in self.rows])

    def wider_than(self, width: int) -> np.ndarray:
        """Return a mask of the rows that have any text after their first `width` cells."""
        is_wider = [len(row) > width and any(map(clean_cell, row[width:])) for row in self.rows]
        return np.array(is_wider, bool)


@dataclass(frozen=True)
class ColumnChunk:
    """Consecutive rows of one width, stored as Arrow columns.

    It has the same interface as RowChunk, and is faster because no cell is a Python object.
    """

    columns: list[pa.Array]
    lines: np.ndarray
    progress: float

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice) -> "ColumnChunk":
        columns = [column[part] for column in self.columns]
        return ColumnChunk(columns, self.lines[part], self.progress)

    def row(self, index: int) -> Row:
        """Return a row's cleaned cells, without the empty ones at its end."""
        return clean_row([column[index].as_py() for column in self.columns])

    def column(self, index: int) -> pa.Array:
        """Return a column's cells as written, or empty cells if there is no such column."""
        return self.columns[index] if index < len(self.columns) else pa.repeat("", len(self))

    def wider_than(self, width: int) -> np.ndarray:
        """Return a mask of the rows that have any text after their first `width` cells."""
        is_wider = np.zeros(len(self), bool)
        for column in self.columns[width:]:
            codes, texts = factorize(column)
            is_filled_by_code = np.array(list(map(bool, texts)), bool)
            is_wider |= is_filled_by_code[codes]
        return is_wider


Chunk = RowChunk | ColumnChunk


def as_array(cells: Cells) -> pa.Array:
    """Return the cells as an Arrow array of strings, with no copy if they are in Arrow already."""
    return cells if isinstance(cells, pa.Array) else pa.array(cells, pa.string())


def clean_cell(cell: str) -> str:
    """Return a cell without spaces or invisible marks at its ends, and without any NULs.

    Editors add the marks. A logger's file may hold NULs after a power cut.
    """
    return cell.replace("\0", "").strip().strip(_INVISIBLE_MARKS).strip()


def clean_row(row: Row) -> Row:
    """Return a row with each cell cleaned, and without the empty cells at its end."""
    cells = [clean_cell(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def padded(row: Row, width: int) -> Row:
    """Return the row with empty cells added until it has at least `width` of them."""
    return row + [""] * (width - len(row))


def fill_merged_cells(row: Row, width: int) -> Row:
    """Return the padded row with each label repeated in the empty cells to its right.

    A spreadsheet keeps a merged cell's text only in the first cell, so ["S1", "", "S2", ""]
    stands for ["S1", "S1", "S2", "S2"].
    """
    cells: Row = []
    label = ""
    for cell in padded(row, width):
        label = cell or label
        cells.append(label)
    return cells


def factorize(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Return a code for each cell, and the cleaned text that each code stands for.

    The cells a, b, a give the codes [0, 1, 0] and the texts ["a", "b"]. A caller can then work
    once on each distinct text, and index the results by the codes. Cells that differ only in what
    cleaning removes, such as "a" and " a", have codes of their own and the same text.
    """
    encoded = pc.dictionary_encode(as_array(cells))
    return encoded.indices.to_numpy(), list(map(clean_cell, encoded.dictionary.to_pylist()))


def distinct_texts(cells: Cells) -> list[str]:
    """Return the cleaned text of each distinct cell, in order of first appearance."""
    _, texts = factorize(cells)
    return texts
