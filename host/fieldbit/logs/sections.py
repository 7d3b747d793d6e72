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
    """Read each section of a file or sheet, and yield the reader of each one that is a log.

    For a section that is not a log, the error is added to `skipped`.
    """
    section: Table | None = first_section
    while section:  # `_read_section` returns the next section, or None after the last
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
    if time_columns is None:  # without times, a header cannot be told from the other rows
        return None
    may_have_sections = table.format.may_have_sections and table.format.header_rows > 0
    # A later header is recognised by the name of the time column. An empty name turns that search
    # off.
    time_name = table.header[time_columns.columns[0]] if may_have_sections else ""
    # Without a column of ids, the sensor's id may be in a title.
    titles_may_name_sensor = reader is not None and reader.layout.sensor_source.column is None
    next_section = None

    def chunks_with_times() -> Iterator[tuple[Chunk, Timestamps]]:
        """Yield the chunks up to the next header, and set `next_section` if there is one."""
        nonlocal next_section
        for chunk in table.chunks():
            times = time_columns.read(chunk)
            boundary = _find_next_header(table, chunk, times, time_name, titles_may_name_sensor)
            if boundary is None:
                yield chunk, times
                continue
            header_index, titles = boundary
            if header_index > 0:
                yield chunk[:header_index], time_columns.read(chunk[:header_index])
            header, rest_of_chunk = chunk.row(header_index), chunk[header_index + 1 :]
            next_section = table.next_section(header, titles or table.titles, rest_of_chunk)
            return

    # `prefetch` prepares the next chunk while this one is being stored.
    for chunk, times in prefetch(chunks_with_times()):
        if reader:
            reader.read_chunk(chunk, times)
        report_progress(chunk.progress)
    return next_section


def _find_next_header(
    table: Table, chunk: Chunk, times: Timestamps, time_name: str, titles_may_name_sensor: bool
) -> tuple[int, list[Row]] | None:
    """Return the row index and the titles of the next section's header, or None.

    Only this chunk is searched. `time_name` is the name of the current time column, or "" to search
    for nothing. An exact repeat of the current header usually starts no section. It does start one
    if it has titles and `titles_may_name_sensor`, since a title like "Logger 8" may change the
    sensor.
    """
    if not headers.unbracketed_words(time_name):
        return None
    titles: list[Row] = []
    previous_index = -1
    # Only a row with no readable time can be a title or a header.
    for index in np.flatnonzero(times.unreadable).tolist():
        if index != previous_index + 1:
            titles = []  # rows of data came in between, so those lines were not titles
        previous_index = index
        row = chunk.row(index)
        if _is_header(row, table.header, time_name):
            if row != table.header or (titles_may_name_sensor and titles):
                return index, titles
        elif row:
            titles.append(row)
    return None


def _is_header(row: Row, current_header: Row, time_name: str) -> bool:
    """Return whether a row without a readable time is a header.

    `time_name` is the name of the time column in `current_header`.
    """
    if time_name in row[1:]:
        return True
    # Otherwise the row must resemble the current header. It must be about as wide, have a cell that
    # starts like `time_name` ("Date Time" for "Date"), and have no new number.
    first_word = headers.unbracketed_words(time_name)[:1]
    return (
        len(row) >= max(len(current_header) - 1, 2)
        and any(headers.unbracketed_words(cell)[:1] == first_word for cell in row)
        and not any(cell[:1].isdigit() and cell not in current_header for cell in row)
    )
