"""A file's grids of cells: its text, each sheet of a workbook, or its Parquet columns."""

import datetime as dt
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Chunk, ColumnChunk, Row, RowChunk, tidy
from fieldbit.tabular.csv_reader import SEARCHED, Mends, TextGrid
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.sources import Allowance, File, NotALog
from fieldbit_codegen.common.errors import UserError

_CHUNK = 1 << 15


class SheetGrid:
    delimiters, encoding, has_thousands = "\t", "utf-8", True

    def __init__(
        self,
        file: File,
        sheet: str,
        cells: Sequence[Sequence[object]],
        one_of_several: bool = False,
    ) -> None:
        self.file, self.sheet, self._cells = file, sheet, cells
        self.one_of_several = one_of_several
        self._head = [tidy(list(map(_text, row))) for row in cells[:SEARCHED]]
        self.lines = ["\t".join(row).replace("\n", " ") for row in self._head]

    def head(self, delimiter: str) -> list[Row]:
        return self._head

    def chunks(self, delimiter: str, skip: int, mends: Mends = ()) -> Iterator[Chunk]:
        for start in range(skip, len(self._cells), _CHUNK):
            rows = [list(map(_text, row)) for row in self._cells[start : start + _CHUNK]]
            yield RowChunk(rows, start + 1 + np.arange(len(rows)), start / len(self._cells))


class ParquetGrid(SheetGrid):
    """Its rows count from 2, as they would below a header."""

    has_thousands = False

    def __init__(self, file: File) -> None:
        self.file = file
        batches = self._batches(SEARCHED)
        names, first = next(batches, ([], []))
        batches.close()  # type: ignore[attr-defined]
        super().__init__(file, "", [names, *zip(*(c.to_pylist() for c in first), strict=True)])

    def _batches(self, size: int) -> Iterator[tuple[Row, list[pa.Array]]]:
        import pyarrow.parquet

        try:
            with self.file.open() as stream:
                parquet = pyarrow.parquet.ParquetFile(stream)
                self._rows = parquet.metadata.num_rows
                Allowance(self.file.path, self.file.size).spend(8 * self._rows)
                for batch in parquet.iter_batches(size):
                    yield batch.schema.names, list(map(_texts, batch.columns))
        except (pa.ArrowException, OSError) as error:
            raise UserError(f"{self.file.path} is not readable Parquet ({error}).") from None

    def chunks(self, delimiter: str, skip: int, mends: Mends = ()) -> Iterator[Chunk]:
        done = 0
        for _, columns in self._batches(2 * _CHUNK):
            lines = 2 + done + np.arange(len(columns[0]))
            done += len(lines)
            yield ColumnChunk(columns, lines, done / self._rows)


Grid = TextGrid | SheetGrid


def grids_in(file: File, options: ReadOptions, expected: Iterable[str]) -> Iterator[Grid]:
    """`expected` are words that a text may hold."""
    if file.kind == "workbook":
        yield from _sheets(file, options.sheet)
    elif file.kind == "parquet":
        yield ParquetGrid(file)
    else:
        yield TextGrid(file, options.encoding, expected)


def _sheets(file: File, wanted: Sequence[str]) -> Iterator[SheetGrid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open() as stream, CalamineWorkbook.from_filelike(stream) as book:
            for name in _chosen(file, book.sheet_names, wanted):
                cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                yield SheetGrid(file, name, cells, len(book.sheet_names) > 1)
    except CalamineError as error:
        why = "is not a readable workbook"
        raise NotALog(str(file.path), why, f" ({error}); save it again.") from None


def _chosen(file: File, names: list[str], wanted: Sequence[str]) -> list[str]:
    if not wanted or len(names) == 1:
        return names
    known = {str(number): name for number, name in enumerate(names, 1)}
    known |= {name.strip().casefold(): name for name in names}
    found = [known[key] for one in wanted if (key := one.strip().casefold()) in known]
    if not found:
        advice = (
            f"; choose one of {', '.join(map(repr, names))}, like --sheet {shlex.quote(names[0])}"
        )
        raise NotALog(str(file.path), f"has no sheet {wanted[0]!r}", advice)
    return list(dict.fromkeys(found))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        # A fourth decimal says that this point is no thousands mark.
        return text + "0" if re.search(r"\.\d{3}$", text) else text
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell)


def _texts(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type) and column.type.tz:
        utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(utc, "Z", "").fill_null("")
    try:
        return column.cast(pa.string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):  # lists, structures and bytes
        return pa.repeat("", len(column))
