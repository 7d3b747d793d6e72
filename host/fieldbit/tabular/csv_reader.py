"""Splits a text file into cells: with Arrow where its lines are regular, and else with `csv`."""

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

from fieldbit.tabular.chunks import Chunk, ColumnChunk, Row, RowChunk, clean_row
from fieldbit.tabular.sources import File, UnusableFile
from fieldbit_codegen.common import encoding as encodings
from fieldbit_codegen.common.errors import UserError

HEAD_ROWS = 200  # the first rows of a file, in which its header is looked for
Substitutions = Sequence[tuple[str, str]]  # (pattern, replacement), applied before splitting

_BLOCK_CHARS = 1 << 22
_MAX_LINE_CHARS = 1 << 20
_BINARY_SAMPLE_CHARS = 20_000
_NUL_RUN = re.compile("\0{8,}")
# A control character that text does not have, or the stand-in for a byte that did not decode.
_BINARY_CHARACTER = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f\ufffd]")


class TextGrid:
    """The cells of a text file, for whichever delimiter turns out to be the right one.

    `lines` holds the file's first lines. `expected_words`, such as the sensors' ids, help to guess
    the encoding when none is given. `_can_read_bytes` is True if the file is UTF-8 with Unix or
    Windows line ends, so that its bytes can go to Arrow without being decoded first.
    """

    sheet = ""  # a text file has no sheets
    delimiters = ",;\t| "  # each of these characters is tried as the delimiter
    may_have_thousands_marks = True

    def __init__(self, file: File, encoding: str | None, expected_words: Iterable[str]) -> None:
        self.file = file
        try:
            with file.open() as stream:
                name = encoding or encodings.detect(stream, expected_words)
                self.encoding = codecs.lookup(name).name
            with self._open_text() as text:
                lines = [text.readline(_MAX_LINE_CHARS) for _ in range(HEAD_ROWS)]
                has_usual_newlines = text.newlines in ("\n", "\r\n")
        except (LookupError, UnicodeError):
            advice = "try --encoding utf-8 or --encoding cp1252"
            raise UserError(f"{file.path} cannot be read as {encoding!r}; {advice}") from None
        if _looks_binary(lines):
            advice = "; export it as CSV or xlsx with the program that wrote it."
            raise UnusableFile(str(file.path), "is binary, and not a table in text", advice)
        self.lines = [line.rstrip("\n") for line in lines if line]
        # Arrow takes UTF-8. Decoding and encoding it again would cost a fifth of the reading time.
        self._can_read_bytes = self.encoding == "utf-8" and has_usual_newlines

    @contextmanager
    def _open_text(self) -> Iterator[io.TextIOWrapper]:
        with self.file.open() as stream:
            yield io.TextIOWrapper(stream, self.encoding, errors=encodings.LENIENT)

    def head(self, delimiter: str) -> list[Row]:
        """Return the first lines split into cells, or no rows if the delimiter cannot be right.

        Each line is split alone, so that a stray quote in a title cannot swallow the header.
        """
        try:
            return [clean_row(_split_line(line, delimiter)) for line in self.lines]
        except csv.Error:  # a cell passes the csv module's limit of 128 KB: the wrong delimiter
            return []

    def chunks(
        self, delimiter: str, skip_rows: int, substitutions: Substitutions = ()
    ) -> Iterator[Chunk]:
        """Yield the rows after the first `skip_rows` lines, a few megabytes at a time.

        `substitutions` are (pattern, replacement) pairs, applied to the text before it is split.
        Arrow splits each block if it can. Otherwise the slower `csv` module splits the block.
        Each chunk has its rows' line numbers, from 1, and the share of the file read so far.
        """
        with self._open_text() as text:
            stream: Any = text.buffer if self._can_read_bytes else text
            for _ in range(skip_rows):
                stream.readline()
            next_line = skip_rows + 1
            size_read = 0
            while block := stream.read(_BLOCK_CHARS):
                rest_of_last_line = stream.readline()
                data = _as_utf8(block + rest_of_last_line)
                for pattern, replacement in substitutions:
                    data = re.sub(pattern, replacement, data.decode(), flags=re.MULTILINE).encode()
                size_read += len(block)
                progress = min(size_read / self.file.size, 1)
                chunk: Chunk
                if columns := _split_with_arrow(data, delimiter):
                    chunk = ColumnChunk(columns, next_line + np.arange(len(columns[0])), progress)
                    next_line += len(chunk)
                else:
                    rows, start_lines = self._split_with_csv(
                        data.decode(), stream, delimiter, next_line
                    )
                    # `start_lines` has one extra entry: the line number that follows the last row.
                    next_line = start_lines.pop()
                    chunk = RowChunk(rows, np.array(start_lines), progress)
                yield chunk

    def _split_with_csv(
        self, block: str, rest_of_file: IO[Any], delimiter: str, first_line: int
    ) -> tuple[list[Row], list[int]]:
        """Return a block's rows, and the line number at which each row starts.

        The list of line numbers has one extra entry at its end: the line after the last row.

        A quoted cell may go on past the block's end, and is then completed from `rest_of_file`.
        Raise UserError if a quote is never closed.
        """
        block_lines = io.StringIO(block).readlines()
        later_lines = (_as_utf8(line).decode() for line in rest_of_file)
        reader = _csv_reader(chain(block_lines, later_lines), delimiter)
        rows: list[Row] = []
        start_lines = [first_line]
        try:
            while reader.line_num < len(block_lines):
                rows.append(next(reader))
                next_line = first_line + reader.line_num
                is_multiline_row = next_line - start_lines[-1] > 1
                # An unclosed quote makes one cell swallow the rows that follow it.
                if is_multiline_row and _last_row_swallowed_others(rows, delimiter):
                    raise csv.Error  # the handler below reports it as an unclosed quote
                start_lines.append(next_line)
        except csv.Error:
            raise UserError(
                f'{self.file.path}: a quote (") on line {start_lines[-1]} is never closed; close '
                "it or remove it."
            ) from None
        return rows, start_lines


def _looks_binary(lines: list[str]) -> bool:
    """Return whether a file's first lines are too long, or too odd, to be text.

    The caller cuts each line off at _MAX_LINE_CHARS, so a line of that length is too long. An odd
    character is a control character, or a byte that could not be decoded.
    """
    if any(len(line) == _MAX_LINE_CHARS for line in lines):
        return True
    # A power cut leaves runs of NULs in a good log, so they do not count.
    sample = _NUL_RUN.sub("", "".join(lines)[:_BINARY_SAMPLE_CHARS])
    max_odd_characters = 4 + len(sample) / 50  # 2%, and a few more so that a short text passes
    return len(_BINARY_CHARACTER.findall(sample)) > max_odd_characters or sample.startswith("%PDF")


def _as_utf8(lines: str | bytes) -> bytes:
    """Return the lines as valid UTF-8 with Unix line ends.

    A `str` comes from a stream in text mode, which has converted the line ends already.
    """
    if isinstance(lines, str):
        return lines.encode()
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return lines if lines.isascii() else lines.decode(errors=encodings.LENIENT).encode()


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split_line(line: str, delimiter: str) -> Row:
    return next(_csv_reader([line], delimiter), [])


def _last_row_swallowed_others(rows: list[Row], delimiter: str) -> bool:
    """Return whether a cell of the last row seems to hold other rows, because of an unclosed quote.

    A quoted cell may rightly span lines. But in a table of three columns, a cell whose second line
    is "S2,08:00,21.5" has swallowed a row: that line has as many delimiters as a whole row has.
    """
    width = max(map(len, rows[-3:]))  # a damaged row may be short, so include two earlier rows
    delimiters_per_row = max(width - 1, 1)
    inner_lines = (line for cell in rows[-1] for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= delimiters_per_row for line in inner_lines)


def _split_with_arrow(data: bytes, delimiter: str) -> list[pa.Array] | None:
    """Return a block's columns, or None unless each line is one row and all are equally wide."""
    if delimiter == " ":  # Arrow cannot treat a run of spaces as one delimiter
        return None
    last_line_start = data.rfind(b"\n", 0, -1) + 1  # -1 skips a newline at the block's very end
    last_line = data[last_line_start:].decode()
    has_quotes = b'"' in data
    if has_quotes:
        # In `a, "b"`, Arrow would not skip the space, and so would keep the quotes as text.
        has_space_before_quote = f'{delimiter} "'.encode() in data
        ends_inside_quotes = last_line.count('"') % 2 == 1
        if has_space_before_quote or ends_inside_quotes:
            return None
    try:
        width = max(len(_split_line(last_line, delimiter)), 1)
        names = [str(column) for column in range(width)]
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
    except (pa.ArrowInvalid, csv.Error):  # such as a row that is not as wide as the last line
        return None
    if has_quotes:
        line_count = data.count(b"\n") + (0 if data.endswith(b"\n") else 1)
        if len(table) != line_count:  # a quoted cell spans lines
            return None
    # Arrow may return a column in several pieces, which are joined into one array.
    return [
        column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        for column in table.columns
    ]
