"""Reads a file section by section.

A *section* is a header with the rows below it. A file has several sections if it was joined from
several files, and in some exports. *Titles* are the lines of text just above a header.
"""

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
            section = _read_section(section, reader=None, report_progress=report_progress)
        else:
            section = _read_section(section, reader, report_progress)
            yield reader


def _read_section(
    table: Table, reader: TableReader | None, report_progress: Callable[[float], None]
) -> Table | None:
    """Give a section's rows to the reader, and return the next section, or None after the last.

    `reader` is None for a section that is not a log. Its rows are then only searched for the next
    header, which is recognised among the rows that have no readable time.
    """
    time_columns = (
        reader.layout.times if reader else find_time_columns(table, names=(), value_columns=())
    )
    if time_columns is None:
        return None
    may_have_sections = table.format.may_have_sections and table.format.header_rows > 0
    # With an empty name, no further header is looked for.
    time_name = table.header[time_columns.columns[0]] if may_have_sections else ""
    # Without a column of ids, the titles may be what names the sensor.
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

    Return None if no section starts in the chunk. `time_name` is the name of the current time
    column; if it is empty, no header can be recognised. An exact repeat of the current header
    starts a section only if `titles_matter` and it has titles, which may name another sensor.
    """
    if not headers.unbracketed_words(time_name):
        return None
    titles: list[Row] = []
    previous_index = -1
    for index in np.flatnonzero(times.unreadable).tolist():
        if index != previous_index + 1:  # rows of data came after the lines collected so far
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

    The row is a header if any cell but its first is `time_name`, the name of the time column. It is
    also a header if it is about as wide as the current header, has a cell that starts with the
    first word of `time_name`, and has no number that the current header lacks.
    """
    if time_name in row[1:]:
        return True
    first_word = headers.unbracketed_words(time_name)[:1]
    return (
        len(row) >= max(len(current_header) - 1, 2)
        and any(headers.unbracketed_words(cell)[:1] == first_word for cell in row)
        and not any(cell[:1].isdigit() and cell not in current_header for cell in row)
    )
