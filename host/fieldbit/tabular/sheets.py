"""Reads workbooks and Parquet files as grids of text cells, and picks the reader for a file.

A grid is all the cells of one text file or sheet, before its header has been found.
"""

import datetime as dt
import re
import shlex
from collections.abc import Generator, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Chunk, ColumnChunk, Row, RowChunk, clean_row
from fieldbit.tabular.csv_reader import HEAD_ROWS, Substitutions, TextGrid
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.sources import File, UnpackBudget, UnusableFile
from fieldbit_codegen.common.errors import UserError

_CHUNK_ROWS = 1 << 15
_PARQUET_ROW_BYTES = 8  # what each row is charged against the limit on unpacking
_THREE_DECIMALS = re.compile(r"\.\d{3}$")


class SheetGrid:
    """The cells of one sheet, with the interface of a TextGrid whose delimiter is a tab."""

    delimiters = "\t"
    encoding = "utf-8"
    may_have_thousands_marks = True

    def __init__(
        self,
        file: File,
        sheet: str,
        cells: Sequence[Sequence[object]],
        has_other_sheets: bool = False,
    ) -> None:
        self.file = file
        self.sheet = sheet
        self.has_other_sheets = has_other_sheets
        self._cells = cells
        self._head = [clean_row(list(map(_cell_text, row))) for row in cells[:HEAD_ROWS]]
        self.lines = ["\t".join(row).replace("\n", " ") for row in self._head]

    def head(self, delimiter: str) -> list[Row]:
        """Return the first rows. A sheet needs no delimiter."""
        return self._head

    def chunks(
        self, delimiter: str, skip_rows: int, substitutions: Substitutions = ()
    ) -> Iterator[Chunk]:
        """Yield the rows after the first `skip_rows`. The other arguments apply only to text."""
        for start in range(skip_rows, len(self._cells), _CHUNK_ROWS):
            rows = [list(map(_cell_text, row)) for row in self._cells[start : start + _CHUNK_ROWS]]
            line_numbers = start + 1 + np.arange(len(rows))
            yield RowChunk(rows, line_numbers, progress=start / len(self._cells))


class ParquetGrid(SheetGrid):
    """The cells of a Parquet file, as a sheet that has the columns' names in its first row."""

    may_have_thousands_marks = False

    def __init__(self, file: File) -> None:
        self.file = file
        batches = self._batches(HEAD_ROWS)
        # The first batch has the columns' names, and their first cells as text.
        names, first_columns = next(batches, ([], []))
        batches.close()
        first_rows = zip(*(column.to_pylist() for column in first_columns), strict=True)
        super().__init__(file, sheet="", cells=[names, *first_rows])

    def _batches(self, batch_rows: int) -> Generator[tuple[Row, list[pa.Array]], None, None]:
        """Yield the columns' names and their cells as text, `batch_rows` rows at a time.

        Also set `_row_count` to the number of records in the file. Raise UserError if a small file
        claims so many records that unpacking them could use up the memory.
        """
        import pyarrow.parquet

        try:
            with self.file.open() as stream:
                parquet = pyarrow.parquet.ParquetFile(stream)
                self._row_count = parquet.metadata.num_rows
                budget = UnpackBudget(self.file.path, self.file.size)
                budget.spend(_PARQUET_ROW_BYTES * self._row_count)
                for batch in parquet.iter_batches(batch_rows):
                    yield batch.schema.names, list(map(_column_text, batch.columns))
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"{self.file.path} is not readable Parquet ({error}).") from None

    def chunks(
        self, delimiter: str, skip_rows: int, substitutions: Substitutions = ()
    ) -> Iterator[Chunk]:
        """Yield all the records. Their line numbers start at 2, as they would below a header.

        The arguments are ignored, since Parquet has no delimiter, and no rows above its records.
        """
        rows_read = 0
        for _, columns in self._batches(batch_rows=2 * _CHUNK_ROWS):
            lines = 2 + rows_read + np.arange(len(columns[0]))
            rows_read += len(lines)
            yield ColumnChunk(columns, lines, progress=rows_read / self._row_count)


Grid = TextGrid | SheetGrid


def grids_in(file: File, options: ReadOptions, expected_words: Iterable[str]) -> Iterator[Grid]:
    """Yield a grid for each chosen sheet of a workbook, or the one grid of any other file.

    `expected_words` are words that the file may hold, which help to guess a text's encoding.
    """
    if file.kind == "workbook":
        yield from _read_sheets(file, options.sheet)
    elif file.kind == "parquet":
        yield ParquetGrid(file)
    else:
        yield TextGrid(file, options.encoding, expected_words)


def _read_sheets(file: File, wanted: Sequence[str]) -> Iterator[SheetGrid]:
    """Yield the wanted sheets of a workbook. Raise UnusableFile if it is damaged."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open() as stream, CalamineWorkbook.from_filelike(stream) as book:
            for name in _choose_sheets(file, book.sheet_names, wanted):
                cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                yield SheetGrid(file, name, cells, has_other_sheets=len(book.sheet_names) > 1)
    except CalamineError as error:
        reason = "is not a readable workbook"
        raise UnusableFile(str(file.path), reason, f" ({error}); save it again.") from None


def _choose_sheets(file: File, names: list[str], wanted: Sequence[str]) -> list[str]:
    """Return the names of the sheets that `wanted` gives by name, or by number from 1.

    `names` are all the workbook's sheets. They are all returned if `wanted` is empty, or if the
    workbook has only one sheet. Raise UnusableFile if none of the wanted sheets exists.
    """
    if not wanted or len(names) == 1:
        return names
    names_by_key = {str(number): name for number, name in enumerate(names, 1)}
    names_by_key |= {name.strip().casefold(): name for name in names}
    keys = [text.strip().casefold() for text in wanted]
    chosen = [names_by_key[key] for key in keys if key in names_by_key]
    if not chosen:
        advice = (
            f"; choose one of {', '.join(map(repr, names))}, like --sheet {shlex.quote(names[0])}"
        )
        raise UnusableFile(str(file.path), f"has no sheet {wanted[0]!r}", advice)
    return list(dict.fromkeys(chosen))


def _cell_text(cell: object) -> str:
    """Return a workbook's cell as the text that a CSV file would have for it."""
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        # 1.234 becomes 1.2340, so that its point cannot be taken for a thousands mark.
        return text + "0" if _THREE_DECIMALS.search(text) else text
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)


def _column_text(column: pa.Array) -> pa.Array:
    """Return a Parquet column as text. Times that have a zone are written in UTC, with a "Z"."""
    if pa.types.is_timestamp(column.type) and column.type.tz:
        # Arrow stores such times in UTC, so a cast to the type without a zone gives UTC.
        utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        separator = ""
        return pc.binary_join_element_wise(utc, "Z", separator).fill_null("")
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structures and bytes
        return pa.repeat("", len(column))
