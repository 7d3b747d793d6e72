"""Checks that the logs held what the user asked for, so that a mistyped name does not pass.

A *role* is what a column of numbers is read as: "value" (the readings) or "truth". A *melted* table
has a row for each quantity, as in "time,sensor,variable,value".
"""

import difflib

from fieldbit.logs.checks.units import check_same_units
from fieldbit.logs.layout.detect import ReadRequest
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.table_reader import TableReader
from fieldbit.tabular.chunks import distinct_texts
from fieldbit.tabular.per_file import matches_file, parse_rule
from fieldbit_codegen.common.errors import UserError

_MAX_LISTED_IDS = 12
_MAX_COMPARED_IDS = 5000  # the search for a similar id is slow
_MAX_LISTED_QUANTITIES = 20


def note_unknown_ids(
    readers: list[TableReader], request: ReadRequest, read_summary: ReadSummary
) -> None:
    """Tell the user which ids are not in sensors.csv, and suggest a similar known id for each."""
    unknown_ids = sorted({text for reader in readers for text in reader.unknown_ids})
    if not unknown_ids:
        return
    known_ids = request.sensor_ids.ids[:_MAX_COMPARED_IDS]
    entries = []
    for text in unknown_ids[:_MAX_LISTED_IDS]:
        similar = difflib.get_close_matches(text, known_ids, n=1, cutoff=0.8)
        suggestion = f" (did you mean {similar[0]!r}?)" if similar else ""
        entries.append(f"{text[:40]!r}{suggestion}")
    if len(unknown_ids) > _MAX_LISTED_IDS:
        entries.append(f"and {len(unknown_ids) - _MAX_LISTED_IDS:,} more")
    read_summary.note(f"Not in sensors.csv: {', '.join(entries)}.")


def check_request_was_met(
    readers: list[TableReader], request: ReadRequest, read_summary: ReadSummary
) -> None:
    """Raise UserError unless the value and any truth were found, and each of them in one unit.

    A `--where` that fits no table is an error too. A `--per-file` that fits no table only gets a
    note.
    """
    _check_where_columns(readers)
    tables = [reader.table for reader in readers]
    for pattern, _ in map(parse_rule, request.options.per_file):
        if not any(matches_file(pattern, table.file.path, table.sheet) for table in tables):
            read_summary.note(f"No log is called {pattern!r}, so --per-file changed none.")

    readers_with_rows = [reader for reader in readers if reader.has_rows]
    # A mapping gives the column of each role, or None. A used mapping gave at least one row.
    used_mappings = [mapping for reader in readers_with_rows for mapping in reader.used_mappings]
    for role, name in request.quantities.items():
        if all(mapping.column(role) is None for mapping in used_mappings):
            if role == "truth" and request.is_truth_optional:
                continue
            raise _no_rows_error(readers, request, read_summary, role)
        check_same_units(readers_with_rows, role, name)


def _check_where_columns(readers: list[TableReader]) -> None:
    """Raise UserError if a `--where` names a column that none of the tables it applies to has."""
    # The distinct conditions, like "depth=10". `--per-file` may give each table its own.
    conditions = dict.fromkeys(text for reader in readers for text in reader.request.options.where)
    for condition in conditions:
        name, _, _ = condition.partition("=")
        tables = [reader.table for reader in readers if condition in reader.request.options.where]
        if not any(table.matching(name) for table in tables):
            raise tables[0].missing_error(f"no column {name!r}", "check --where")


def _no_rows_error(
    readers: list[TableReader], request: ReadRequest, read_summary: ReadSummary, role: str
) -> UserError:
    """Return the error for a value or truth that no row gave, and say what the first table has."""
    name = request.quantities[role]
    table = readers[0].table
    # The quantities that the first table's rows name. There are none unless it is melted.
    melted_quantities = [
        text
        for column in readers[0].layout.quantity_columns
        for text in distinct_texts(table.first_chunk.column(column))
        if text
    ]
    # `read_summary.rows` counts only the rows of the quantities that were asked for. If it is 0,
    # the name matched no row. If it is not, the truth's name may still have matched none.
    if melted_quantities and (not read_summary.rows or role == "truth"):
        listed = ", ".join(map(repr, melted_quantities[:_MAX_LISTED_QUANTITIES]))
        return UserError(
            f"No row of the logs is of {name!r}; check --{role}. {table.name} has {listed}."
        )
    if not any(reader.has_rows for reader in readers):
        return UserError(
            f"No row of the logs has {request.value!r}, a readable time and a known sensor.\n"
            + read_summary.as_text()
        )
    return UserError(
        f"No log has a column {name!r}; check --{role}. {table.name} has {table.column_list()}. "
        "A file with a column for each sensor holds what it is named after."
    )
