"""Reads a file section by section. Joined files, and some exports, go on under another header."""

from collections.abc import Callable, Iterator

import numpy as np

from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.table_reader import TableReader
from fieldbit.logs.times.detect import find_time_columns
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row
from fieldbit.tabular.parsing.timestamps import Timestamps
from fieldbit.tabular.prefetch import prefetch
from fieldbit.tabular.sources import UnusableFile
from fieldbit.tabular.table import Table


def read_sections(
    first_section: Table,
    request: ReadRequest,
    read_summary: ReadSummary,
    skipped: list[UnusableFile],
    report_progress: Callable[[float], None],
) -> Iterator[TableReader]:
    """Yield a reader for each section that is a log, once it has read that section's rows.

    The errors of the other sections are added to `skipped`.
    """
    section: Table | None = first_section
    while section:
        try:
            reader = TableReader(section, request, read_summary)
        except UnusableFile as error:
            skipped.append(error)
            section = _read_section(section, None, report_progress)
        else:
            section = _read_section(section, reader, report_progress)
            yield reader


def _read_section(
    table: Table, reader: TableReader | None, report_progress: Callable[[float], None]
) -> Table | None:
    """Give a section's rows to the reader, if there is one, and return any next section."""
    time_columns = reader.layout.times if reader else find_time_columns(table, (), ())
    if time_columns is None:
        return None
    may_have_sections = table.format.may_have_sections and table.format.header_rows > 0
    time_name = table.header[time_columns.columns[0]] if may_have_sections else ""
    titles_matter = reader is not None and reader.layout.sensor_source.column is None
    next_section = None

    def chunks_with_times() -> Iterator[tuple[Chunk, Timestamps]]:
        """Yield the chunks up to the next header, and set `next_section` if there is one."""
        nonlocal next_section
        for chunk in table.chunks():
            times = time_columns.read(chunk)
            boundary = _find_next_header(table, chunk, times, time_name, titles_matter)
            if boundary is None:
                yield chunk, times
                continue
            index, titles = boundary
            if index > 0:
                yield chunk[:index], time_columns.read(chunk[:index])
            header, rest_of_chunk = chunk.row(index), chunk[index + 1 :]
            next_section = table.next_section(header, titles or table.titles, rest_of_chunk)
            return

    for chunk, times in prefetch(chunks_with_times()):
        if reader:
            reader.read_chunk(chunk, times)
        report_progress(chunk.progress)
    return next_section


def _find_next_header(
    table: Table, chunk: Chunk, times: Timestamps, time_name: str, titles_matter: bool
) -> tuple[int, list[Row]] | None:
    """Return the index of the chunk's first header that starts a section, and the titles above it.

    A mere repeat of the header starts none, unless it has titles and `titles_matter`, because they
    may name another sensor. If the time column has no name, no header can be recognised.
    """
    if not headers.unbracketed_words(time_name):
        return None
    titles: list[Row] = []
    previous_index = -1
    for index in np.flatnonzero(times.unreadable).tolist():
        if index != previous_index + 1:  # records lie between, so those were no titles
            titles = []
        previous_index = index
        row = chunk.row(index)
        if _is_header(row, table.header, time_name):
            if row != table.header or (titles_matter and titles):
                return index, titles
        elif row:
            titles.append(row)
    return None


def _is_header(row: Row, current_header: Row, time_name: str) -> bool:
    """Return whether a row without a readable time is a header.

    It is if it has the time column's name after its first cell. Otherwise it must be about as wide
    as the current header, have a name that starts with the same word, and have no new numbers.
    """
    if time_name in row[1:]:
        return True
    first_word = headers.unbracketed_words(time_name)[:1]
    return (
        len(row) >= max(len(current_header) - 1, 2)
        and any(headers.unbracketed_words(cell)[:1] == first_word for cell in row)
        and not any(cell[:1].isdigit() and cell not in current_header for cell in row)
    )
