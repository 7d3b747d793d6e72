"""Finds the table in a grid: by a known format's signature, or else by its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, takewhile

import numpy as np

from fieldbit.tabular import headers
from fieldbit.tabular.chunks import Chunk, Row, RowChunk, padded, spread
from fieldbit.tabular.logger_formats import GENERAL, Format, Head, recognise
from fieldbit.tabular.prefetch import ahead
from fieldbit.tabular.sheets import Grid
from fieldbit.tabular.sources import File, Near, NotALog
from fieldbit_codegen.common.errors import UserError

# How surely a row is the header: 0 if nothing says so, and SURE or more if it has all it needs.
Rank = Callable[[Row], int]
SURE = 4
_DATE = re.compile(
    r"'?(?:[A-Za-z]{3,9},? )?(?:\d{1,4}[-/.年] ?\d\d?[-/.月] ?\d"
    r"|\d\d?[- /.]*[A-Za-z]{3,9}[- /.,]+\d\d)"
)
_NUMBER = re.compile(r"[-+−]?[\d.,: ]*\d[.,]?(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Table:
    file: File
    sheet: str
    format: Format
    names: list[Row]  # the header, with "" for a column that has no name; then other names
    titles: list[Row]  # the rows above it
    delimiter: str
    encoding: str
    thousands: bool  # whether a number might have such marks
    first: Chunk
    rest: Iterator[Chunk]
    below_header: Sequence[Row] = ()  # the rows before the first record, which may have units

    @property
    def name(self) -> str:
        return f"{self.file.path}, sheet {self.sheet!r}" if self.sheet else str(self.file.path)

    @property
    def header(self) -> Row:
        return self.names[0]

    def chunks(self) -> Iterator[Chunk]:
        return filter(len, chain([self.first], self.rest))

    def continued(self, header: Row, titles: list[Row], start: Chunk) -> "Table":
        """The table that follows this one in the same file, with the rows that are left."""
        first = start if len(start) else _first(self.rest)
        return replace(self, names=[header], titles=titles, below_header=(), first=first)

    def matching(self, name: str) -> list[int]:
        """The columns with that name, or else the one with that number. `#3` is always a number."""
        number = re.fullmatch(r"(#?)([1-9]\d{0,4})", name.strip())
        if number and (number[1] or number[2] not in self.header):
            return [int(number[2]) - 1] if int(number[2]) <= len(self.header) else []
        return next(filter(None, (headers.matching(row, name) for row in self.names)), [])

    def only(self, name: str, option: str) -> int | None:
        """The column that the user named, which must not be in doubt."""
        found = self.matching(name)
        if len(found) > 1:
            raise self.choice(f"{name!r} matches the columns", found, option)
        return found[0] if found else None

    def named(self, name: str, option: str) -> int:
        column = self.only(name, option)
        if column is None:
            raise self.lacks(f"no column {name!r}", f"check {option}")
        return column

    def label(self, column: int) -> str:
        return (
            f"{column + 1} {self.header[column][:70]!r}" if self.header[column] else f"{column + 1}"
        )

    def number(self, column: int) -> str:
        """What to type for it."""
        return f"'#{column + 1}'" if str(column + 1) in self.header else str(column + 1)

    def choice(self, problem: str, columns: Sequence[int], option: str) -> UserError:
        return UserError(
            f"{self.name}: {problem} {' and '.join(map(self.label, columns[:8]))}; choose one by "
            f"its number, like {self.offer(f'{option} {self.number(columns[0])}')}"
        )

    def alone(self, options: str) -> str:
        return self.file.alone(options, self.sheet)

    def offer(self, options: str) -> str:
        """The end of a refusal: those options for all tables, and for this one."""
        return options + self.alone(options)

    def lacks(self, what: str, advice: str, nearness: Near = Near.TABLE, end: str = "") -> NotALog:
        if any(self.header):
            seen = "Its columns are " + ", ".join(map(self.label, range(len(self.header))[:40]))
        else:
            cells = enumerate(self.first.row(0)[:16] if len(self.first) else [], 1)
            seen = "It has no header row, so name columns by number. Its first row is "
            seen += ", ".join(f"{number} {cell[:30]!r}" for number, cell in cells)
        return NotALog(self.name, f"has {what}", f"; {advice}. {seen}.{end}", nearness)


def find_table(grid: Grid, rank: Rank) -> Table:
    if not any(line.strip() for line in grid.lines):
        raise NotALog(str(grid.file.path), "is empty", "; it needs a header row and the records.")
    known, at = recognise(grid.lines) or (GENERAL, -1)
    if known is GENERAL:
        delimiter, rows, at, headed = _search(grid, rank)
        goes_on = headed and _goes_on(rows[at : at + 2], rank)
        at, below = at + goes_on, int(headed)
        names = _names(rows, at, goes_on) if headed else [[""] * max(map(len, rows[at:]))]
    else:
        split = {d: grid.head(d) for d in known.delimiters if d in grid.delimiters}
        split = split or {"\t": grid.head("\t")}
        delimiter = max(split, key=lambda d: _fit(split[d][at:]))
        rows, below = [*split[delimiter], []], known.below
        head = Head(grid.file.path.name, grid.lines, rows, at)
        names = known.names(head) if known.names else [rows[at]]
    rest = ahead(grid.chunks(delimiter, at + below, known.mends))
    return Table(
        grid.file,
        grid.sheet,
        known,
        [padded(row, len(names[0])) for row in names],
        rows[:at],
        delimiter,
        grid.encoding,
        known.thousands and grid.has_thousands,
        _first(rest),
        rest,
        list(takewhile(_has_no_number, rows[at + 1 : at + 4])),
    )


def _has_no_number(row: Row) -> bool:
    return not any(_DATE.match(cell) or _NUMBER.fullmatch(cell) for cell in row)


def _goes_on(rows: list[Row], rank: Rank) -> bool:
    """Whether a header of stations has their quantities in the next row."""
    if len(rows) < 2 or rank(rows[0]) != SURE + 1 or rows[1][:1] != [""]:
        return False
    upper, lower = padded(rows[0], len(rows[1])), rows[1]
    is_merged = any(b and not a for a, b in zip(upper, lower, strict=False))
    return _has_no_number(lower) and (is_merged or rank(lower) >= SURE - 1)


def _names(rows: list[Row], at: int, is_lower_half: bool) -> list[Row]:
    """The header; and the same with the row above, whose cells may be merged."""
    header, above = rows[at], rows[at - 1] if at else []
    if len(above) < 2:
        return [header]
    both = zip(spread(above, len(header)), header, strict=False)
    names = [f"{a} {b}".strip() for a, b in both]
    if not is_lower_half:
        return [header, names]
    width = max(len(header), len(above))  # a cell that is merged downwards has its name above
    return [
        [b or a for a, b in zip(padded(above, width), padded(header, width), strict=True)],
        names,
    ]


def _first(chunks: Iterator[Chunk]) -> Chunk:
    return next(filter(len, chunks), RowChunk([], np.empty(0, int), 1))


def _search(grid: Grid, rank: Rank) -> tuple[str, list[Row], int, bool]:
    """The delimiter, the first rows, and the header's place or else the first record's."""
    others = any(mark in line for line in grid.lines[-2:] for mark in ",;\t|")
    split = {
        d: rows for d in grid.delimiters if (d != " " or not others) and (rows := grid.head(d))
    }
    split = split or {",": [[]]}
    found = {delimiter: _header(rows, rank) for delimiter, rows in split.items()}

    def merit(delimiter: str) -> tuple[object, ...]:
        level, at = found[delimiter]
        return (
            max(level, 0),
            delimiter != " " and len(split[delimiter][at]) > 1,
            _fit(split[delimiter][at:]),
        )

    best = max(found, key=merit)
    return best, split[best], found[best][1], found[best][0] >= 0


def _fit(rows: Sequence[Row]) -> tuple[int, int]:
    """How well a delimiter explains the rows below the first."""
    width = len(rows[0]) if rows else 0
    return (width > 1) * sum(width // 2 < len(row) <= width for row in rows[1:]), width


def _header(rows: Sequence[Row], rank: Rank) -> tuple[int, int]:
    """The best row's rank and place; or -1, and the first record's place."""
    candidates, records = list[tuple[int, int]](), []
    for index, row in enumerate(rows):
        filled = [cell for cell in row if cell]
        if len(row) < 2:
            continue
        dated = any(map(_DATE.match, filled))
        level = 0 if dated else rank(row)
        numeric = 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) >= len(filled)
        if dated or (numeric and level < SURE):
            records.append(index)
            if any(own >= SURE and 2 * len(rows[i]) > len(row) for own, i in candidates):
                break
        else:
            candidates.append((level, index))
    usual = Counter(len(rows[i]) for i in records[-20:]).most_common(1)[0][0] if records else 2
    body = next((i for i in records if len(rows[i]) == usual), len(rows))
    fitting = [(level, i) for level, i in candidates if level >= SURE or len(rows[i]) >= usual - 1]
    fitting = [(level, i) for level, i in fitting if level or i < body or not records[1:]]
    if not fitting:
        return -1, min(body, len(rows) - 1)

    def merit(candidate: tuple[int, int]) -> tuple[int, ...]:
        level, index = candidate
        # Titles come before the header, and its units and its repeats after.
        return (
            level,
            len(rows[index]) >= usual,
            index if 0 < level < SURE and index < body else -index,
        )

    return max(fitting, key=merit)
