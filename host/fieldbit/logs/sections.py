"""Walks through a table. Joined files, and some exports, go on under another header."""

from collections.abc import Callable, Iterator

import numpy as np

from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.table_reader import Gatherer
from fieldbit.logs.times.detect import find_times
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row
from fieldbit.tabular.parsing.timestamps import Stamps
from fieldbit.tabular.prefetch import ahead
from fieldbit.tabular.sources import NotALog
from fieldbit.tabular.table import Table


def gather_sections(
    first: Table,
    request: ReadRequest,
    read_summary: ReadSummary,
    passed: list[NotALog],
    report: Callable[[float], None],
) -> Iterator[Gatherer]:
    """One for each section that is a log. The others go to `passed`."""
    table: Table | None = first
    while table:
        try:
            gatherer = Gatherer(table, request, read_summary)
        except NotALog as error:
            passed.append(error)
            table = _walk(table, None, report)
        else:
            table = _walk(table, gatherer, report)
            yield gatherer


def _walk(table: Table, gatherer: Gatherer | None, report: Callable[[float], None]) -> Table | None:
    """As far as the next section, which it returns."""
    times = gatherer.layout.times if gatherer else find_times(table, (), ())
    if times is None:
        return None
    name = table.header[times.columns[0]] if table.format.sections and table.format.below else ""
    by_title = gatherer is not None and gatherer.layout.origin.column is None
    following = None

    def timed() -> Iterator[tuple[Chunk, Stamps]]:
        nonlocal following
        for chunk in table.chunks():
            stamps = times.read(chunk)
            at, titles = _next_header(table, chunk, stamps, name, by_title)
            if at:
                yield (chunk, stamps) if at == len(chunk) else (chunk[:at], times.read(chunk[:at]))
            if at < len(chunk):
                following = table.continued(chunk.row(at), titles or table.titles, chunk[at + 1 :])
                return

    for chunk, stamps in ahead(timed()):
        if gatherer:
            gatherer.take(chunk, stamps)
        report(chunk.done)
    return following


def _next_header(
    table: Table, chunk: Chunk, stamps: Stamps, name: str, by_title: bool
) -> tuple[int, list[Row]]:
    """Where a header is that changes anything, or else the chunk's end; and the titles above it.

    `name` is the time column's, which a header begins one of its own names like.
    """
    titles: list[Row] = []
    last, start = -1, headers.bare(name)[:1]
    for index in np.flatnonzero(stamps.timeless).tolist() if start else ():
        row, titles = chunk.row(index), titles if index == last + 1 else []
        is_header = name in row[1:] or (
            len(row) >= max(len(table.header) - 1, 2)
            and any(headers.bare(cell)[:1] == start for cell in row)
            and not any(cell[:1].isdigit() and cell not in table.header for cell in row)
        )
        if is_header and (row != table.header or (by_title and titles)):
            return index, titles
        titles += [row] if row and not is_header else []
        last = index
    return len(chunk), []
