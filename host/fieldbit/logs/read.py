"""Reads logs of any layout into arrays, with a summary of how each one was understood.

A *reader* is the TableReader of one table. A *date order*, such as "dmy", is the order of the day,
the month and the year in a date.
"""

import datetime as dt
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from fieldbit.logs.checks.consistency import check_joinable
from fieldbit.logs.checks.request import check_request_was_met, note_unknown_ids
from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.sections import read_sections
from fieldbit.logs.summarize_table import summarize_table
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.table_reader import Rows, TableReader
from fieldbit.tabular.chunks import Row
from fieldbit.tabular.header_search import SURE_RANK
from fieldbit.tabular.logger_formats import METADATA_FILE
from fieldbit.tabular.sheets import SheetGrid, grids_in
from fieldbit.tabular.sources import File, MatchLevel, UnusableFile, files_in
from fieldbit.tabular.table import Table, find_table
from fieldbit_codegen.common.progress import ReportProgress

_MAX_LISTED_SKIPS = 10


@dataclass(frozen=True, eq=False)
class Logs:
    """The rows of all the logs, one table after another.

    `readers`, `paths` and `table_ends` have an entry for each table that gave any rows. A path is
    as the user gave it, so it may be the folder or archive that holds the table. `table_ends` has
    the index in `rows` after each table's last row.
    """

    rows: Rows
    read_summary: ReadSummary
    request: ReadRequest
    readers: list[TableReader]
    paths: list[Path]  # as the user gave them, so perhaps a folder or an archive
    table_ends: np.ndarray  # the index after each table's last row

    @cached_property
    def has_inferred_sensor(self) -> np.ndarray:
        """For each table, whether all its rows went to one sensor that the user did not name."""
        sources = (reader.layout.sensor_source for reader in self.readers)
        return np.array([source.is_one_inferred_sensor for source in sources])

    def table_indices(self, rows: np.ndarray) -> np.ndarray:
        """Return the index of the table that each of those rows came from."""
        return np.searchsorted(self.table_ends, rows, "right")

    def reread_lines(self, table_index: int, lines: Sequence[int]) -> list[Row]:
        """Return the cells of those lines of a table, by reading its file again.

        `lines` are line numbers in the file. The result is in the order of the file.
        """
        wanted_table = self.readers[table_index].table
        rows = []
        for file in files_in(self.paths[table_index]):
            if file.path != wanted_table.file.path:
                continue
            for table, _ in _tables_in(file, self.request, skipped=[]):
                if table.sheet != wanted_table.sheet:
                    continue
                for chunk in table.chunks():
                    indices = np.flatnonzero(np.isin(chunk.lines, lines)).tolist()
                    rows += [chunk.row(index) for index in indices]
        return rows


def read_logs(
    paths: Sequence[Path],
    request: ReadRequest,
    start: dt.datetime,
    report: ReportProgress,
) -> Logs:
    """Read every log in those files, folders and archives.

    Raise UserError if a log can be understood in more than one way. `start` is the start of the
    deployment's first window. Times that name no zone are read at the UTC offset of `start`, unless
    the options name another zone. `report` is called with a message and the share of the work that
    is done.
    """
    read_summary = ReadSummary()

    def report_progress(paths_done: int, share_of_file: float) -> None:
        report("Reading logs", (paths_done + share_of_file) / len(paths))

    # First read the cells of every table.
    all_readers: list[TableReader] = []
    table_paths: list[Path] = []  # an entry for each reader that has rows
    for index, path in enumerate(paths):
        path_readers = _read_path(
            path,
            request,
            read_summary,
            has_other_paths=len(paths) > 1,
            report_progress=partial(report_progress, index),
        )
        all_readers += path_readers
        table_paths += [path for reader in path_readers if reader.has_rows]
    note_unknown_ids(all_readers, request, read_summary)
    check_request_was_met(all_readers, request, read_summary)

    # Then finish each table. That has to wait until now, because one table's date order and decimal
    # mark may depend on the other tables.
    readers = [reader for reader in all_readers if reader.has_rows]
    has_common_delimiter = len({reader.table.delimiter for reader in readers}) == 1
    table_rows = []
    for reader, orders in zip(readers, _date_orders(readers, start), strict=True):
        table_rows.append(reader.finish(orders, start.tzinfo or dt.UTC, has_common_delimiter))
        # `finish` raises unless all of `orders` give the same times, so the first will do.
        read_summary.tables.append(summarize_table(reader, table_rows[-1], date_order=orders[0]))
    check_joinable(list(zip(readers, read_summary.tables, strict=True)))

    table_ends = np.cumsum([len(rows.time) for rows in table_rows])
    return Logs(
        _join_and_clear(table_rows), read_summary, request, readers, table_paths, table_ends
    )


def has_only_headers(path: Path, request: ReadRequest) -> bool:
    """Return whether a path has tables with the header that is asked for, and no rows at all."""
    has_header = False
    for file in files_in(path):
        for table, table_request in _tables_in(file, request, skipped=[]):
            for chunk in table.chunks():
                if any("".join(chunk.row(index)).strip() for index in range(len(chunk))):
                    return False
            has_header |= table_request.header_rank(table.header) >= SURE_RANK
            if request.visits:
                request.visits.value_column(table, request.value)  # notes the truth's column
    return has_header


def _join_and_clear(table_rows: list[Rows]) -> Rows:
    """Return the rows of all the tables joined together, and empty the list.

    Each column's parts are freed as soon as it is joined, so only one column is ever held twice.
    """
    if len(table_rows) == 1:
        return table_rows.pop()
    parts_by_column = list(zip(*table_rows, strict=True))
    table_rows.clear()
    # `pop` drops the last reference to a column's parts.
    return Rows(*(np.concatenate(parts_by_column.pop(0)) for _ in Rows._fields))


def _read_path(
    path: Path,
    request: ReadRequest,
    read_summary: ReadSummary,
    has_other_paths: bool,
    report_progress: Callable[[float], None],
) -> list[TableReader]:
    """Read each log in a file, folder or archive, and return their readers.

    A file or table that is not a log is skipped with a note. If no log is found, raise the error of
    the file or table that came closest to being a log. `has_other_paths` says whether the command
    reads further paths with the same options.
    """
    readers: list[TableReader] = []
    skipped: list[UnusableFile] = []
    for file in files_in(path):
        # A folder or archive may have files that only describe its logs.
        if not file.is_named_by_user and METADATA_FILE.match(file.path.name):
            continue
        # A file from a folder or archive shares the command's options with the files beside it.
        file = replace(file, shares_options=has_other_paths or not file.is_named_by_user)
        for table, table_request in _tables_in(file, request, skipped):
            readers += read_sections(table, table_request, read_summary, skipped, report_progress)
    if not readers:
        no_files = UnusableFile(str(path), "holds no files")
        # `match_level` says how close a file came to being a log. In a tie, the longest message
        # tells the user most.
        raise max(skipped, key=lambda error: (error.match_level, len(str(error))), default=no_files)
    _note_skipped(path, skipped, read_summary)
    return readers


def _note_skipped(path: Path, skipped: list[UnusableFile], read_summary: ReadSummary) -> None:
    """Tell the user which files and tables were not read, and why."""
    for error in skipped[:_MAX_LISTED_SKIPS]:
        read_summary.note(f"Passed over {error.name}, which {error.reason}.")
    if len(skipped) > _MAX_LISTED_SKIPS:
        read_summary.note(f"Passed over {len(skipped) - _MAX_LISTED_SKIPS:,} more in {path}.")
    # From this level on, the skipped file did hold a table, so an option might make it readable.
    has_skipped_a_table = any(error.match_level >= MatchLevel.TABLE for error in skipped)
    if has_skipped_a_table:
        read_summary.note(
            "If one of those is a log, inspect it alone for the option that reads it, and give "
            "that with --per-file."
        )


def _tables_in(
    file: File, request: ReadRequest, skipped: list[UnusableFile]
) -> Iterator[tuple[Table, ReadRequest]]:
    """Yield each table in a file, with the request as `--per-file` changes it for that table.

    If the file holds no table, its error is added to `skipped`. An error is also added for each
    sheet that the logger's format fills with raw counts (numbers that are not yet in physical
    units).
    """
    file_request = request.for_file(file)
    # Words that the file should contain. They help to recognise its text encoding.
    expected_words = [*file_request.quantities.values(), *request.sensor_ids.ids]
    try:
        # A grid is the cells of one file or sheet, before its header has been found.
        for grid in grids_in(file, file_request.options, expected_words):
            if grid.sheet and not any(grid.lines):  # workbooks often have blank sheets
                continue
            if isinstance(grid, SheetGrid) and grid.has_other_sheets:
                # The command's options apply to the other sheets too.
                grid.file = replace(file, shares_options=True)
            table_request = request.for_file(file, grid.sheet)
            # `header_rank` is a function that rates each row as a possible header.
            table = find_table(grid, table_request.header_rank)
            raw_sheet_pattern = table.format.skipped_sheets
            has_raw_counts = raw_sheet_pattern and re.fullmatch(raw_sheet_pattern, table.sheet)
            if has_raw_counts and not table_request.options.sheet:
                option = f"--sheet {shlex.quote(table.sheet)}"
                advice = f"; to read them, give {option}{file.per_file_hint(option)}"
                skipped.append(UnusableFile(table.name, "has raw counts", advice, MatchLevel.TABLE))
            else:
                yield table, table_request
    except UnusableFile as error:
        skipped.append(error)


def _date_orders(readers: list[TableReader], start: dt.datetime) -> list[list[str]]:
    """Return the date orders that remain possible for each table.

    A table may adopt the order of similar tables. For example, a table with only 03/06/2026 adopts
    "dmy" from a table with 14/06/2026. Similar tables form a *group*: they have the same format,
    and the same separator in their dates. An order is adopted only if all the group's tables that
    are sure of their order agree.

    `start` is the start of the deployment's first window.
    """

    def group(reader: TableReader) -> tuple[str, str]:
        return reader.table.format.name, reader.local_times.separator

    own_orders = [
        reader.local_times.candidate_orders(reader.table.format.is_continuous, start.timestamp())
        for reader in readers
    ]
    sure_by_group: dict[tuple[str, str], set[str]] = {group(reader): set() for reader in readers}
    for reader, orders in zip(readers, own_orders, strict=True):
        if len(orders) == 1:
            sure_by_group[group(reader)].update(orders)

    remaining = []
    for reader, orders in zip(readers, own_orders, strict=True):
        group_orders = list(sure_by_group[group(reader)])
        may_adopt = len(group_orders) == 1 and reader.local_times.can_adopt(group_orders[0], orders)
        remaining.append(group_orders if may_adopt else orders)
    return remaining
