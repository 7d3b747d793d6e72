"""Finds the delimiter and the header of a grid that is in no known format.

A grid is all the cells of one text file or sheet. From the top, it has titles (any rows above the
header), the header, perhaps rows of units, and then records (the rows of data).

A row's rank is a number from the caller that says how much the row looks like the header. It is 0
if the row names none of the columns that the caller needs, and SURE_RANK or more if it names them
all. Such a row is a "sure header". A row with a rank in between is a "partial match".
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from fieldbit.tabular.chunks import Row, fill_merged_cells, padded
from fieldbit.tabular.sheets import Grid

HeaderRank = Callable[[Row], int]  # returns a row's rank
SURE_RANK = 4
# Two of the ranks that the reader of logs gives to a row.
_QUANTITY_WITHOUT_TIME_RANK = SURE_RANK - 1
_TIME_AND_SENSORS_RANK = SURE_RANK + 1  # the row names a time and sensors, but not the quantity
_NO_HEADER = -1  # the rank of a table that has no header

# The start of a date: "2026-06-03", "3.6.26", "2026年6月3", "Wed, 3 Jun 2026".
_DATE_START = re.compile(
    r"'?(?:[A-Za-z]{3,9},? )?(?:\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d"
    r"|\d\d?[- /.]*[A-Za-z]{3,9}[- /.,]+\d\d)"
)
# A number or a time of day: "-1.5", "1 234,5", "2e-3", "08:30".
_NUMBER = re.compile(r"[-+−]?[\d.,: ]*\d[.,]?(?:[eE][-+]?\d+)?")
_RECORDS_FOR_WIDTH = 20  # the usual width is the commonest among this many last records


class HeaderLocation(NamedTuple):
    """How a grid splits into cells, and where its table starts."""

    delimiter: str
    rows: list[Row]  # the grid's first rows
    title_rows: int  # how many come before the header, or before the first record if there is none
    first_record: int  # the index of the first row to read as a record
    header_variants: list[Row]  # the header, and then rows of other names for the same columns


class _Candidate(NamedTuple):
    """A row that may be the header."""

    rank: int
    row_index: int


def search_header(grid: Grid, rank: HeaderRank) -> HeaderLocation:
    """Return the delimiter that gives the most convincing header, and where that header is."""
    delimiter, rows, header = _best_delimiter(grid, rank)
    index = header.row_index
    if header.rank == _NO_HEADER:
        unnamed_columns = [""] * max(map(len, rows[index:]))
        return HeaderLocation(
            delimiter, rows, title_rows=index, first_record=index, header_variants=[unnamed_columns]
        )
    has_two_rows = _is_two_row_header(rows[index : index + 2], rank)
    if has_two_rows:
        index += 1  # the lower of the two rows is the header
    variants = _header_variants(rows, index, has_two_rows)
    return HeaderLocation(
        delimiter, rows, title_rows=index, first_record=index + 1, header_variants=variants
    )


def delimiter_score(rows: Sequence[Row]) -> tuple[int, int]:
    """Return how well a delimiter has split these rows, as a key for `max`.

    The first row is the header, and a row's width is its number of cells. The key's first part
    counts the later rows that fit the header: more than half as wide as it, and not wider. The
    second part is the header's width, which breaks ties.
    """
    width = len(rows[0]) if rows else 0
    if width <= 1:
        return 0, width
    return sum(width // 2 < len(row) <= width for row in rows[1:]), width


def has_no_number(row: Row) -> bool:
    """Return whether no cell of the row is a number, a date or a time."""
    return not any(_DATE_START.match(cell) or _NUMBER.fullmatch(cell) for cell in row)


def _best_delimiter(grid: Grid, rank: HeaderRank) -> tuple[str, list[Row], _Candidate]:
    """Try each delimiter, and return the best with its rows and its header."""
    delimiters = grid.delimiters
    if any(mark in line for line in grid.lines[-2:] for mark in ",;\t|"):
        delimiters = delimiters.replace(" ", "")  # a space delimits only where nothing else can
    splits = {delimiter: rows for delimiter in delimiters if (rows := grid.head(delimiter))}
    splits = splits or {",": [[]]}  # if no delimiter can split the lines, use one empty row
    best_headers = {delimiter: _best_header(rows, rank) for delimiter, rows in splits.items()}

    def score(delimiter: str) -> tuple[object, ...]:
        """Compare by the header's rank, then by whether it is split, then by the rows below it."""
        header = best_headers[delimiter]
        rows = splits[delimiter][header.row_index :]
        # A space splits any sentence, so a header that spaces have split proves nothing.
        splits_header = delimiter != " " and len(splits[delimiter][header.row_index]) > 1
        header_rank = max(header.rank, 0)  # having no header counts the same as a rank of 0
        return header_rank, splits_header, delimiter_score(rows)

    best = max(best_headers, key=score)
    return best, splits[best], best_headers[best]


def _best_header(rows: Sequence[Row], rank: HeaderRank) -> _Candidate:
    """Return the row that is most likely to be the header.

    If no row can be the header, return the first record, and give it the rank _NO_HEADER.
    """
    candidates, records = _classify_rows(rows, rank)
    widths = Counter(len(rows[index]) for index in records[-_RECORDS_FOR_WIDTH:])
    # The commonest number of cells in a record. With no records, it is the least a table has.
    usual_width = widths.most_common(1)[0][0] if records else 2
    first_record = next((index for index in records if len(rows[index]) == usual_width), len(rows))

    def is_possible(candidate: _Candidate) -> bool:
        # A header may be one cell short, since an empty name at the end of a row is dropped.
        is_wide_enough = len(rows[candidate.row_index]) >= usual_width - 1
        # A lone record proves nothing, since it may be a title with a date in it.
        is_above_records = candidate.row_index < first_record or len(records) < 2
        if candidate.rank >= SURE_RANK:
            return True
        return is_wide_enough and (candidate.rank > 0 or is_above_records)

    def score(candidate: _Candidate) -> tuple[int, bool, int]:
        # Compare by rank, then by width, and then by position. A partial match above the records
        # may be a title, and titles come before the header, so there the last row wins. Otherwise
        # the first row wins, because units and repeats of the header come after the header.
        index = candidate.row_index
        prefers_last = 0 < candidate.rank < SURE_RANK and index < first_record
        return candidate.rank, len(rows[index]) >= usual_width, index if prefers_last else -index

    no_header = _Candidate(_NO_HEADER, min(first_record, len(rows) - 1))
    return max(filter(is_possible, candidates), key=score, default=no_header)


def _classify_rows(rows: Sequence[Row], rank: HeaderRank) -> tuple[list[_Candidate], list[int]]:
    """Return the rows that may be the header, and the indices of those that look like records.

    A record is a row with a date. A row with numbers in at least half of its filled cells is a
    record too, unless it is a sure header, whose names may be sensors' numbers. The search stops
    at a record once a sure header has been found that has more than half as many cells as the
    record. A narrower sure header may be only a title.
    """
    candidates: list[_Candidate] = []
    records = []
    for index, row in enumerate(rows):
        if len(row) < 2:  # an empty line or a title
            continue
        cells = [cell for cell in row if cell]
        has_date = any(map(_DATE_START.match, cells))
        row_rank = 0 if has_date else rank(row)
        is_numeric = 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= len(cells)
        is_record = has_date or (is_numeric and row_rank < SURE_RANK)
        if not is_record:
            candidates.append(_Candidate(row_rank, index))
            continue
        records.append(index)
        sure_headers = (rows[header.row_index] for header in candidates if header.rank >= SURE_RANK)
        if any(2 * len(header) > len(row) for header in sure_headers):
            break
    return candidates, records


def _is_two_row_header(rows: list[Row], rank: HeaderRank) -> bool:
    """Return whether the first row names sensors, and the second row their quantities.

    For example, "time,S1,,S2," above ",Temp,RH,Temp,RH".
    """
    # The lower row must start with an empty cell, below the name of the time.
    if len(rows) < 2 or rank(rows[0]) != _TIME_AND_SENSORS_RANK or rows[1][:1] != [""]:
        return False
    lower = rows[1]
    upper = padded(rows[0], len(lower))
    has_merged_cell = any(below and not above for above, below in zip(upper, lower, strict=False))
    return has_no_number(lower) and (has_merged_cell or rank(lower) >= _QUANTITY_WITHOUT_TIME_RANK)


def _header_variants(rows: list[Row], index: int, has_two_rows: bool) -> list[Row]:
    """Return the header at `index`, and a second row of names that include the row above.

    "Temp" below "S1" gets the second name "S1 Temp". The cells of the row above may be merged.
    If the row above has fewer than two cells, only the header is returned. `has_two_rows` says
    that the row above is known to be part of the header.
    """
    header = rows[index]
    row_above = rows[index - 1] if index else []
    if len(row_above) < 2:
        return [header]
    pairs = zip(fill_merged_cells(row_above, len(header)), header, strict=False)
    joined = [f"{above} {below}".strip() for above, below in pairs]
    if has_two_rows:  # a cell that is merged downwards, such as "time", has its name above
        width = max(len(header), len(row_above))
        pairs = zip(padded(row_above, width), padded(header, width), strict=True)
        header = [below or above for above, below in pairs]
    return [header, joined]
