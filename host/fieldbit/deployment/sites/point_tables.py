"""Finds the table of places in a text file or workbook, and reads its rows."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from fieldbit.deployment.sites.degrees import LATITUDE_HEADERS, LONGITUDE_HEADERS
from fieldbit.deployment.sites.points import PointRows
from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Row, padded
from fieldbit.tabular.header_search import SURE_RANK
from fieldbit.tabular.options import ReadOptions
from fieldbit.tabular.sheets import grids_in
from fieldbit.tabular.sources import UnusableFile, files_in
from fieldbit.tabular.table import Table, find_table
from fieldbit_codegen.common.errors import Notice, UserError

X_HEADERS = ("x", *LONGITUDE_HEADERS, "easting", "east")
Y_HEADERS = ("y", *LATITUDE_HEADERS, "northing", "north")
_COLUMNS_ADVICE = "name them with --x-column and --y-column"


def read_point_table(path: Path, options: ReadOptions, expected_words: Sequence[str]) -> PointRows:
    """Return the rows of the file's first table that has x and y columns.

    If `--sheet` names several sheets, those with the same header are joined. Any other table
    with coordinates is left out, with a warning.
    """
    may_join_sheets = len(options.sheet) > 1
    errors: list[UnusableFile] = []  # the loop's generator adds one for each unusable table
    points: PointRows | None = None
    for table, xy_columns in _tables_with_coordinates(path, options, expected_words, errors):
        if points is None:
            rows, row_labels = _read_rows(table)
            points = PointRows(table, rows, row_labels, options, xy_columns, crs=options.crs)
        elif may_join_sheets and table.header == points.table.header:
            rows, row_labels = _read_rows(table)
            points = replace(
                points, rows=points.rows + rows, row_labels=points.row_labels + row_labels
            )
        else:
            _warn_table_left_out(table)
    if points is not None:
        return points
    if not errors:
        raise UserError(f"{path} is empty.")
    # The longest message is likely to tell the user most.
    raise max(errors, key=lambda error: len(str(error)))


def read_id_table(path: Path, options: ReadOptions) -> PointRows | None:
    """Return the rows of the file's first table that has a column of ids, or None if none has.

    This is for a table with no coordinates, so the rows have no points.
    """

    def has_ids(row: Row) -> bool:
        return headers.first_matching(row, headers.SENSOR_COLUMN_NAMES) is not None

    def rank_as_header(row: Row) -> int:
        return SURE_RANK if has_ids(row) and sum(map(bool, row)) > 1 else 0

    for file in files_in(path):
        with suppress(UnusableFile):
            for grid in grids_in(file, options, ()):
                with suppress(UnusableFile):
                    table = find_table(grid, rank_as_header)
                    if has_ids(table.header):
                        return PointRows(table, *_read_rows(table), options)
    return None


def _warn_table_left_out(table: Table) -> None:
    message = f"{table.name} has places too, and was left out."
    if table.sheet:
        message += " For sheets with the same columns, give --sheet once for each."
    warnings.warn(message, Notice, stacklevel=1)


def _tables_with_coordinates(
    path: Path, options: ReadOptions, expected_words: Sequence[str], errors: list[UnusableFile]
) -> Iterator[tuple[Table, tuple[int, int]]]:
    """Yield each table that has x and y columns, together with those two columns.

    `path` may be an archive of several files, and a file may have several grids (sheets). For each
    file or sheet that is skipped, append the reason to `errors`.
    """
    for file in files_in(path):
        try:
            grids = list(grids_in(file, options, expected_words))
        except UnusableFile as error:
            errors.append(error)
            continue
        for grid in grids:
            try:
                table = find_table(grid, partial(_rank_as_header, options))
                yield table, _find_xy_columns(table, options)
            except UnusableFile as error:
                errors.append(error)


def _rank_as_header(options: ReadOptions, row: Row) -> int:
    """Return how much a row looks like the header, where a higher rank is more convincing.

    The rank is SURE_RANK, which is above 1, if the row names both x and y. It is 1 if the row names
    only one of them, and otherwise 0.
    """
    x_names = [options.x_column] if options.x_column else X_HEADERS
    y_names = [options.y_column] if options.y_column else Y_HEADERS
    has_x = headers.first_matching(row, x_names) is not None
    has_y = headers.first_matching(row, y_names) is not None
    if has_x and has_y:
        return SURE_RANK
    return 1 if has_x or has_y else 0


def _find_xy_columns(table: Table, options: ReadOptions) -> tuple[int, int]:
    """Return the columns of x and y: those that the options name, or else those with usual names.

    Raise UnusableFile if the table lacks either.
    """
    x_column = _find_column(table, options.x_column, "--x-column", X_HEADERS)
    y_column = _find_column(table, options.y_column, "--y-column", Y_HEADERS)
    if x_column is None or y_column is None:
        raise table.missing_error("no columns named x and y, or lon and lat", _COLUMNS_ADVICE)
    return x_column, y_column


def with_other_advice(error: UnusableFile, advice: str) -> UserError:
    """Return a table's error for a command that has no --x-column, with `advice` in its place."""
    return UserError(str(error).replace(_COLUMNS_ADVICE, advice))


def _find_column(
    table: Table, chosen_name: str | None, option: str, usual_names: Sequence[str]
) -> int | None:
    """Return the column that the user chose with `option`, or else one with a usual name."""
    if chosen_name:
        return table.require_column(chosen_name, option)
    return headers.first_matching(table.header, usual_names)


def _read_rows(table: Table) -> tuple[list[Row], list[str]]:
    """Return the rows that describe points, and a label that says where each is in the file.

    Empty rows and repeats of the header are skipped silently. Units and remarks are skipped
    with a warning.
    """
    width = len(table.header)
    rows: list[Row] = []
    row_labels: list[str] = []
    for row, label in _labelled_rows(table):
        filled_cells = [cell for cell in row if cell]
        if not filled_cells or row[:width] == table.header:
            continue
        # A row of units comes before the first point, has no digits, and leaves some column empty.
        is_units = not rows and len(filled_cells) < width and not re.search(r"\d", "".join(row))
        # A remark is a single cell, or starts with "# ".
        is_remark = len(filled_cells) == 1 or re.match(r"#\s", filled_cells[0])
        if is_units or is_remark:
            message = f"{label}: {filled_cells[0]!r} is no site, and was left out."
            warnings.warn(message, Notice, stacklevel=1)
            continue
        # Only in a text file can a stray delimiter have moved cells into the wrong columns.
        if len(row) > width and table.file.kind == "text":
            raise UserError(
                f"{label} has more cells than the header; quote cells that hold a "
                f"{table.delimiter!r}, or use decimal points."
            )
        rows.append(padded(row, width))
        row_labels.append(label)
    if not rows:
        raise UserError(f"{table.name} lists no sites; add a row for each.")
    return rows, row_labels


def _labelled_rows(table: Table) -> Iterator[tuple[Row, str]]:
    """Yield each row below the header, with a label like "sites.csv, line 3"."""
    for chunk in table.chunks():
        for index, line_number in enumerate(chunk.lines):
            yield chunk.row(index), f"{table.name}, line {line_number}"
