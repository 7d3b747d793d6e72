"""Finds the delimiter and the header of a grid that is in no known format.

A grid is all the cells of one text file or sheet. From the top, it has titles (any rows above the
header), the header, perhaps rows of units, and then records (the rows of data). A row's width is
its number of cells, without the empty cells at its end.

The caller's function `rank(row)` says how much a row looks like the header:

- SURE_RANK or more: a "sure header", which names all the columns that the caller needs.
- Between 0 and SURE_RANK: a "partial match", which names some of those columns.
- 0: the row names none of them.

A candidate is a row that may be the header, given by its index and its rank. If a table has no
header, its first record stands in as the candidate, with the negative rank _NO_HEADER.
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
_MIN_TABLE_WIDTH = 2  # cells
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

    The first row is the header. The key is (the number of later rows that fit the header, the
    header's width). A row fits if it is more than half as wide as the header, and not wider. So
    a header of 4 cells, above rows of 4, 3 and 2 cells, gives (2, 4).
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
    # `grid.lines` is the start of the file, so its last two lines are likely to be records.
    has_other_delimiter = any(mark in line for line in grid.lines[-2:] for mark in ",;\t|")
    if has_other_delimiter:
        delimiters = delimiters.replace(" ", "")  # try the space only if there is nothing else
    rows_by_delimiter = {
        delimiter: rows for delimiter in delimiters if (rows := grid.head(delimiter))
    }
    if not rows_by_delimiter:  # no delimiter can split the lines, so go on with one empty row
        rows_by_delimiter = {",": [[]]}
    best_headers = {
        delimiter: _best_header(rows, rank) for delimiter, rows in rows_by_delimiter.items()
    }

    def score(delimiter: str) -> tuple[object, ...]:
        """Compare by the header's rank, then by whether it is split, then by the rows below it."""
        header = best_headers[delimiter]
        rows = rows_by_delimiter[delimiter][header.row_index :]
        # A space splits any sentence, so a header that spaces have split proves nothing.
        is_header_split = (
            delimiter != " " and len(rows_by_delimiter[delimiter][header.row_index]) > 1
        )
        header_rank = max(header.rank, 0)  # having no header counts the same as a rank of 0
        return header_rank, is_header_split, delimiter_score(rows)

    best = max(best_headers, key=score)
    return best, rows_by_delimiter[best], best_headers[best]


def _best_header(rows: Sequence[Row], rank: HeaderRank) -> _Candidate:
    """Return the row that is most likely to be the header.

    If no row can be the header, return the first record, and give it the rank _NO_HEADER.
    """
    candidates, records = _classify_rows(rows, rank)  # `records` has indices into `rows`
    widths = Counter(len(rows[index]) for index in records[-_RECORDS_FOR_WIDTH:])
    # The commonest width among the last records.
    usual_width = widths.most_common(1)[0][0] if records else _MIN_TABLE_WIDTH
    first_record = next((index for index in records if len(rows[index]) == usual_width), len(rows))

    def is_possible(candidate: _Candidate) -> bool:
        # A header may be one cell short, since an empty name at the end of a row is dropped.
        is_wide_enough = len(rows[candidate.row_index]) >= usual_width - 1
        # A single record may really be a title with a date in it, so the header may be below it.
        is_above_records = candidate.row_index < first_record or len(records) < 2
        if candidate.rank >= SURE_RANK:
            return True
        return is_wide_enough and (candidate.rank > 0 or is_above_records)

    def score(candidate: _Candidate) -> tuple[int, bool, int]:
        """Compare by rank, then by width, and then by position."""
        index = candidate.row_index
        has_full_width = len(rows[index]) >= usual_width
        # Usually the top row wins a tie, since units and repeats of the header come below the
        # header. But a partial match above the records may be a title, so there the lowest wins.
        may_be_title = 0 < candidate.rank < SURE_RANK and index < first_record
        return candidate.rank, has_full_width, index if may_be_title else -index

    no_header = _Candidate(_NO_HEADER, min(first_record, len(rows) - 1))
    return max(filter(is_possible, candidates), key=score, default=no_header)


def _classify_rows(rows: Sequence[Row], rank: HeaderRank) -> tuple[list[_Candidate], list[int]]:
    """Return the rows that may be the header, and the indices of the rows that look like records.

    A row with a date is a record. So is a row with numbers in at least half of its filled cells,
    unless it is a sure header: "time,101,102" may name the sensors 101 and 102.
    """
    candidates: list[_Candidate] = []
    records = []
    for index, row in enumerate(rows):
        if len(row) < _MIN_TABLE_WIDTH:  # an empty line or a title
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
        # Stop at the first record below a sure header. A sure header that is at most half as wide
        # as the record does not count, since it may be only a title.
        sure_headers = (rows[header.row_index] for header in candidates if header.rank >= SURE_RANK)
        if any(2 * len(header) > len(row) for header in sure_headers):
            break
    return candidates, records


def _is_two_row_header(rows: list[Row], rank: HeaderRank) -> bool:
    """Return whether the first row names sensors, and the second row their quantities.

    For example, "time,S1,,S2," above ",Temp,RH,Temp,RH".
    """
    if len(rows) < 2 or rank(rows[0]) != _TIME_AND_SENSORS_RANK:
        return False
    lower = rows[1]
    if lower[:1] != [""]:  # the cell below "time" must be empty
        return False
    upper = padded(rows[0], len(lower))
    # A sensor's name that is merged over two columns leaves an empty cell above "RH".
    has_merged_cell = any(below and not above for above, below in zip(upper, lower, strict=False))
    return has_no_number(lower) and (has_merged_cell or rank(lower) >= _QUANTITY_WITHOUT_TIME_RANK)


def _header_variants(rows: list[Row], index: int, has_two_rows: bool) -> list[Row]:
    """Return the header, which is `rows[index]`, and a row of longer names for the same columns.

    A longer name starts with the cell above: "Temp" below "S1" is also named "S1 Temp". There are
    no longer names if the row above has fewer than two cells. `has_two_rows` says that the row
    above is known to be part of the header, and not a title.
    """
    header = rows[index]
    row_above = rows[index - 1] if index else []
    if len(row_above) < 2:
        return [header]
    pairs = zip(fill_merged_cells(row_above, len(header)), header, strict=False)
    joined = [f"{above} {below}".strip() for above, below in pairs]
    if has_two_rows:  # an empty cell of the header takes the name above it, such as "time"
        width = max(len(header), len(row_above))
        pairs = zip(padded(row_above, width), padded(header, width), strict=True)
        header = [below or above for above, below in pairs]
    return [header, joined]
