"""A table with its header, and how to find one in a grid of cells."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row, RowChunk, padded
from fieldbit.tabular.header_search import (
    HeaderLocation,
    HeaderRank,
    delimiter_score,
    has_no_number,
    search_header,
)
from fieldbit.tabular.logger_formats import GENERIC_FORMAT, FileHead, Format, recognise_format
from fieldbit.tabular.prefetch import prefetch
from fieldbit.tabular.sheets import Grid
from fieldbit.tabular.sources import File, MatchLevel, UnusableFile
from fieldbit_codegen.common.errors import UserError

_COLUMN_NUMBER = re.compile(r"(?P<hash>#?)(?P<number>[1-9]\d{0,4})")  # "3" or "#3"
_MAX_UNIT_ROWS = 3
# How much of a table a message may show.
_MAX_LISTED_COLUMNS = 40
_MAX_AMBIGUOUS_COLUMNS = 8
_MAX_NAME_CHARS = 70
_MAX_QUOTED_CELLS = 16
_MAX_CELL_CHARS = 30


@dataclass(frozen=True)
class Table:
    """The header and the records of one file or sheet.

    The first chunk of records stays in memory, as a sample from which to work out the layout. The
    later chunks can be read only once. Columns count from 0 here, and from 1 for the user.
    `header_variants` holds the header, and then any rows of other names for the same columns.
    """

    file: File
    sheet: str  # "" unless the file is a workbook
    format: Format
    header_variants: list[Row]  # the header, and then rows of other names for the same columns
    titles: list[Row]  # the rows above the header
    delimiter: str
    encoding: str
    may_have_thousands_marks: bool  # whether its numbers might have thousands marks
    first_chunk: Chunk
    later_chunks: Iterator[Chunk]
    below_header: Sequence[Row] = ()  # the rows before the first record, which may have units

    @property
    def name(self) -> str:
        """The file and sheet, as messages name them."""
        return f"{self.file.path}, sheet {self.sheet!r}" if self.sheet else str(self.file.path)

    @property
    def header(self) -> Row:
        """The columns' names, with "" for a column that has none."""
        return self.header_variants[0]

    def header_without(self, columns: Sequence[int]) -> Row:
        """Return the header with "" for those columns, so that no name matches them."""
        return ["" if column in columns else name for column, name in enumerate(self.header)]

    def chunks(self) -> Iterator[Chunk]:
        """Return an iterator over the chunks of records, none of which is empty."""
        return filter(len, chain([self.first_chunk], self.later_chunks))

    def next_section(self, header: Row, titles: list[Row], rest_of_chunk: Chunk) -> "Table":
        """Return the table that follows this one in the same file, under another header.

        `titles` are the rows above the new header. `rest_of_chunk` has the rows of the current
        chunk that come after the new header. The new table goes on reading `later_chunks`.
        """
        first = rest_of_chunk if len(rest_of_chunk) else _next_filled_chunk(self.later_chunks)
        return replace(
            self, header_variants=[header], titles=titles, below_header=(), first_chunk=first
        )

    def matching(self, name: str) -> list[int]:
        """Return the columns with that name, or else the column with that number.

        "3" is a name if a column is headed 3, and otherwise a number. "#3" is always a number.
        """
        match = _COLUMN_NUMBER.fullmatch(name.strip())
        # The group "hash" is the "#" or "", and the group "number" is the digits.
        if match and (match["hash"] or match["number"] not in self.header):
            column = int(match["number"]) - 1
            return [column] if column < len(self.header) else []
        for names in self.header_variants:
            if columns := headers.matching(names, name):
                return columns
        return []

    def find_column(self, name: str, option: str) -> int | None:
        """Return the column that the user named with `option`, or None if there is none.

        Raise UserError if the name matches several.
        """
        columns = self.matching(name)
        if len(columns) > 1:
            raise self.ambiguity_error(f"{name!r} matches the columns", columns, option)
        return columns[0] if columns else None

    def require_column(self, name: str, option: str) -> int:
        """Return the column that the user named with `option`. Raise unless exactly one matches."""
        column = self.find_column(name, option)
        if column is None:
            raise self.missing_error(f"no column {name!r}", f"check {option}")
        return column

    def label(self, column: int) -> str:
        """Return a column's number and name for a message, as in: 3 'Temp'."""
        name = self.header[column]
        return f"{column + 1} {name[:_MAX_NAME_CHARS]!r}" if name else f"{column + 1}"

    def column_list(self) -> str:
        """Return the labels of the columns for a message, up to _MAX_LISTED_COLUMNS of them."""
        return ", ".join(map(self.label, range(min(len(self.header), _MAX_LISTED_COLUMNS))))

    def column_argument(self, column: int) -> str:
        """Return what to type in a shell to choose a column by its number.

        The third column gives 3. It gives '#3' if any column's name is "3", because a plain 3
        would then choose the column with that name.
        """
        number = str(column + 1)
        return f"'#{number}'" if number in self.header else number

    def per_file_hint(self, options: str) -> str:
        """Return a line for an error message, on how to give `options` to this table alone.

        The line is "" if no other table is read with the same options.
        """
        return self.file.per_file_hint(options, self.sheet)

    def option_hint(self, options: str) -> str:
        """Return the end of an error message, which suggests `options`, like "--decimal ,".

        If other tables are read too, it adds how to give the options to this table alone.
        """
        return options + self.per_file_hint(options)

    def ambiguity_error(self, problem: str, columns: Sequence[int], option: str) -> UserError:
        """Return an error that lists the columns, and asks the user to choose one with `option`.

        `problem` comes before the list, and is like "'Temp' matches the columns".
        """
        labels = " and ".join(map(self.label, columns[:_MAX_AMBIGUOUS_COLUMNS]))
        example = self.option_hint(f"{option} {self.column_argument(columns[0])}")
        return UserError(
            f"{self.name}: {problem} {labels}; choose one by its number, like {example}"
        )

    def missing_error(
        self, what: str, advice: str, match_level: MatchLevel = MatchLevel.TABLE, hint: str = ""
    ) -> UnusableFile:
        """Return an error that says what the table lacks, and lists the columns that it has.

        `what` follows the word "has", as in "no column 'Temp'". `advice` says what to do, and
        `hint` ends the message. `match_level` says how close the table came to being usable.
        """
        if any(self.header):
            contents = f"Its columns are {self.column_list()}"
        else:
            first_row = self.first_chunk.row(0)[:_MAX_QUOTED_CELLS] if len(self.first_chunk) else []
            cells = [
                f"{number} {cell[:_MAX_CELL_CHARS]!r}" for number, cell in enumerate(first_row, 1)
            ]
            contents = "It has no header row, so name columns by number. Its first row is "
            contents += ", ".join(cells)
        return UnusableFile(self.name, f"has {what}", f"; {advice}. {contents}.{hint}", match_level)


def find_table(grid: Grid, rank: HeaderRank) -> Table:
    """Return the table in a grid (the cells of one file or sheet). Raise UnusableFile if empty.

    If the grid is in a known logger's format, that format says where the header is. Otherwise the
    header is searched for with `rank(row)`, which is higher for a row that looks more like it.
    """
    if not any(line.strip() for line in grid.lines):
        raise UnusableFile(
            str(grid.file.path), "is empty", "; it needs a header row and the records."
        )
    if recognised := recognise_format(grid.lines):
        file_format, header_index = recognised
        location = _locate_known_header(grid, file_format, header_index)
    else:
        file_format = GENERIC_FORMAT
        location = search_header(grid, rank)

    chunks = prefetch(
        grid.chunks(location.delimiter, location.first_record, file_format.substitutions)
    )
    width = len(location.header_variants[0])
    # The titles come first, then the header, and then perhaps rows of units, which have no numbers.
    rows_below = location.rows[location.title_rows + 1 :][:_MAX_UNIT_ROWS]
    return Table(
        file=grid.file,
        sheet=grid.sheet,
        format=file_format,
        header_variants=[padded(names, width) for names in location.header_variants],
        titles=location.rows[: location.title_rows],
        delimiter=location.delimiter,
        encoding=grid.encoding,
        may_have_thousands_marks=file_format.may_have_thousands_marks
        and grid.may_have_thousands_marks,
        first_chunk=_next_filled_chunk(chunks),
        later_chunks=chunks,
        below_header=list(takewhile(has_no_number, rows_below)),
    )


def _locate_known_header(grid: Grid, file_format: Format, header_index: int) -> HeaderLocation:
    """Return the delimiter, the columns' names and the first record of a grid in a known format.

    `header_index` is the header's line, from 0. Of the delimiters that the format allows, the one
    that splits the header and the records best is chosen.
    """
    # A sheet offers only the tab, which is then used even if the format does not list it.
    delimiters = [mark for mark in file_format.delimiters if mark in grid.delimiters] or ["\t"]
    rows_by_delimiter = {delimiter: grid.head(delimiter) for delimiter in delimiters}
    best = max(
        rows_by_delimiter,
        key=lambda delimiter: delimiter_score(rows_by_delimiter[delimiter][header_index:]),
    )
    rows = [*rows_by_delimiter[best], []]  # `header_index` may be just past the last line
    if file_format.column_names:  # a function that returns the header, and rows of other names
        head = FileHead(grid.file.path.name, grid.lines, rows, header_index)
        variants = file_format.column_names(head)
    else:
        variants = [rows[header_index]]
    first_record = header_index + file_format.header_rows
    return HeaderLocation(
        best, rows, title_rows=header_index, first_record=first_record, header_variants=variants
    )


def _next_filled_chunk(chunks: Iterator[Chunk]) -> Chunk:
    """Return the next chunk that has any rows, or an empty chunk at the end of the file."""
    return next(filter(len, chunks), RowChunk([], np.empty(0, int), progress=1))
