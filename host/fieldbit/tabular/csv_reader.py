"""Splits a text file into cells: by Arrow where its lines are regular, and else by `csv`."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fieldbit.tabular.chunks import Chunk, ColumnChunk, Row, RowChunk, tidy
from fieldbit.tabular.sources import File, NotALog
from fieldbit_codegen.common import encoding as encodings
from fieldbit_codegen.common.errors import UserError

SEARCHED = 200  # rows in which a header is looked for
Mends = Sequence[tuple[str, str]]  # patterns, and what to write for them
_BLOCK = 1 << 22  # characters
_LONGEST_LINE = 1 << 20


class TextGrid:
    sheet, delimiters, has_thousands = "", ",;\t| ", True

    def __init__(self, file: File, encoding: str | None, expected: Iterable[str]) -> None:
        self.file = file
        try:
            with file.open() as stream:
                self.encoding = codecs.lookup(encoding or encodings.detect(stream, expected)).name
            with self._text() as text:
                self.lines = [text.readline(_LONGEST_LINE) for _ in range(SEARCHED)]
                self._is_plain = self.encoding == "utf-8" and text.newlines in ("\n", "\r\n")
        except (LookupError, UnicodeError):
            advice = "try --encoding utf-8 or --encoding cp1252"
            raise UserError(f"{file.path} cannot be read as {encoding!r}; {advice}") from None
        too_long = any(len(line) == _LONGEST_LINE for line in self.lines)
        # A power cut leaves runs of NULs in a good log.
        start = re.sub("\0{8,}", "", "".join(self.lines)[:20_000])
        odd = len(re.findall("[\0-\x08\x0e-\x19\x1c-\x1f\ufffd]", start))
        if too_long or odd > 4 + len(start) / 50 or start.startswith("%PDF"):
            advice = "; export it as CSV or xlsx with the program that wrote it."
            raise NotALog(str(file.path), "is binary, and not a table in text", advice)
        self.lines = [line.rstrip("\n") for line in self.lines if line]

    @contextmanager
    def _text(self) -> Iterator[io.TextIOWrapper]:
        with self.file.open() as stream:
            yield io.TextIOWrapper(stream, self.encoding, errors=encodings.LENIENT)

    def head(self, delimiter: str) -> list[Row]:
        """Line by line, so that a stray quote in a title cannot swallow the header."""
        try:
            return [tidy(next(_reader([line], delimiter), [])) for line in self.lines]
        except csv.Error:  # a cell of 128 KB, so this is not the delimiter
            return []

    def chunks(self, delimiter: str, skip: int, mends: Mends = ()) -> Iterator[Chunk]:
        with self._text() as text:
            # Arrow takes UTF-8, and decoding what is that already would cost a fifth of the time.
            stream: IO[Any] = text.buffer if self._is_plain else text  # type: ignore[assignment]
            for _ in range(skip):
                stream.readline()
            line, read = skip + 1, 0
            while block := stream.read(_BLOCK):
                data = _utf8(block + stream.readline())
                read += len(block)
                for pattern, written in mends:
                    data = re.sub(pattern, written, data.decode(), flags=re.MULTILINE).encode()
                chunk: Chunk
                done = min(read / self.file.size, 1)
                if columns := _regular(data, delimiter):
                    chunk = ColumnChunk(columns, line + np.arange(len(columns[0])), done)
                    line += len(chunk)
                else:
                    rows, lines = self._irregular(data.decode(), stream, delimiter, line)
                    chunk, line = RowChunk(rows, np.array(lines[:-1]), done), lines[-1]
                yield chunk

    def _irregular(
        self, block: str, rest: IO[Any], delimiter: str, first: int
    ) -> tuple[list[Row], list[int]]:
        """The rows, with the line of each and of the next. A quoted cell may go on in `rest`."""
        own = io.StringIO(block).readlines()
        reader = _reader(chain(own, (_utf8(line).decode() for line in rest)), delimiter)
        rows: list[Row] = []
        lines = [first]
        try:
            while reader.line_num < len(own):
                rows.append(next(reader))
                lines.append(first + reader.line_num)
                if lines[-1] - lines[-2] > 1 and _holds_rows(rows[-1], rows, delimiter):
                    lines.pop()
                    raise csv.Error
        except csv.Error:
            raise UserError(
                f'{self.file.path}: a quote (") on line {lines[-1]} is never closed; close it or '
                "remove it."
            ) from None
        return rows, lines


def _utf8(lines: str | bytes) -> bytes:
    """Valid, and with Unix line ends."""
    if isinstance(lines, str):
        return lines.encode()
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return lines if lines.isascii() else lines.decode(errors=encodings.LENIENT).encode()


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _holds_rows(row: Row, rows: list[Row], delimiter: str) -> bool:
    """A quoted cell may span lines. One that holds whole rows comes from an unclosed quote."""
    marks = max(max(map(len, rows[-3:])) - 1, 1)
    return any(line.count(delimiter) >= marks for cell in row for line in cell.split("\n")[1:])


def _regular(data: bytes, delimiter: str) -> list[pa.Array] | None:
    """The columns, if each line is one row and all are equally wide."""
    last, quoted = data[data.rfind(b"\n", 0, -1) + 1 :].decode(), b'"' in data
    if delimiter == " " or (quoted and (f'{delimiter} "'.encode() in data or last.count('"') % 2)):
        return None
    try:
        names = list(map(str, range(len(next(_reader([last], delimiter), []) or [""]))))
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, column_names=names
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except (pa.ArrowInvalid, csv.Error):
        return None
    if quoted and len(table) != data.count(b"\n") + (not data.endswith(b"\n")):
        return None
    return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
