"""Numbers as people write them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Cells, as_array, distinct
from fieldbit.tabular.parsing.digit_patterns import by_shape
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

MISSING = {
    *("", "-", "--", "---", "—", "–", "−", "?", ".", "*", "x", "m", "na", "n/a", "n.a.", "nan"),
    *("nd", "n.d.", "nil", "none", "null", "missing", "#n/a", "#nv", "#value!", "#div/0!", "\\n"),
}
SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_TRUTHS = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}
_PLAIN_NUMBER = r"^-?\d+(\.\d*)?([eE][-+]?\d{1,2})?$"
_NUMBER = re.compile(
    r"'?(?P<number>[-+−–]?(?P<body>9[9.,'’ \xa0\u202f]*(?<=[9.,])|[.,]9+)(?:[eE][-+−]?9+)?)"
    r"\s*(?:%(?:\s?RH)?|(?:[°º]\s?)?(?P<unit>[CFK]|[hk]?Pa|m?bar|[kcm]?m|m?V|pp[mb])?)"
)
_ACCOUNTING = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_PLAIN = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’ \xa0\u202f"))


@dataclass(frozen=True)
class Parsed:
    """`doubt` holds the code of the mark in a number like 1,234, which may be 1234, or else 0."""

    values: Array
    unreadable: np.ndarray
    doubt: np.ndarray
    units: frozenset[str] = frozenset()  # those that follow the numbers


class Numbers:
    """Reads one table's numbers, and learns from them which decimal mark it uses."""

    def __init__(self, missing: Sequence[str] = (), likely: str = "") -> None:
        """Once the `likely` decimal mark is seen to be one, nothing can put it in doubt."""
        self._likely = likely
        self._missing = MISSING | {mark.strip().casefold() for mark in missing}
        self._missing_numbers = Numbers().parse(missing).values if missing else np.empty(0)
        self._decimal_marks: set[str] = set()
        self._doubtful: dict[str, str] = {}

    def parse(self, cells: Cells) -> Parsed:
        """Arrow reads the plain numbers, and patterns the rest."""
        array, mark = as_array(cells), "."
        content = array.buffers()[2].to_pybytes() if len(array) else b""
        if b" " in content:
            array = pc.ascii_trim_whitespace(array)
        if b"," in content and b"." not in content:
            mark = ","
        pointed = array if mark == "." else pc.replace_substring(array, ",", ".")
        try:
            has_gaps = pc.min(pc.binary_length(pointed)).as_py() == 0
            filled = pc.if_else(pc.equal(pointed, ""), None, pointed) if has_gaps else pointed
            values = filled.cast(pa.float64())
        except pa.ArrowInvalid:
            plain = pc.match_substring_regex(pointed, _PLAIN_NUMBER)
            values = pc.if_else(plain, pointed, None).cast(pa.float64())
        values = values.to_numpy(zero_copy_only=False, writable=True)
        is_plain = np.isfinite(values)
        doubt = self._doubts(array, mark, is_plain)
        if len(self._missing_numbers):
            values[np.isin(values, self._missing_numbers)] = np.nan
        unreadable, units = np.zeros(len(values), bool), frozenset[str]()
        if len(rows := np.flatnonzero(~is_plain)):
            rest = self._by_patterns(array.take(rows))
            values[rows], unreadable[rows], doubt[rows], units = vars(rest).values()
        return Parsed(values, unreadable, doubt, units)

    def _doubts(self, array: pa.Array, mark: str, is_plain: np.ndarray) -> np.ndarray:
        doubt = np.zeros(len(array), np.uint8)
        if mark == self._likely and mark in self._decimal_marks:
            return doubt
        at = pc.find_substring(array, mark).to_numpy()
        marked = is_plain & (at >= 0)
        rows = np.flatnonzero(marked & (pc.binary_length(array).to_numpy() - at == 4))
        unsure = pc.match_substring_regex(array.take(rows), r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$")
        rows = rows[unsure.to_numpy(zero_copy_only=False)]
        doubt[rows] = ord(mark)
        if len(rows):
            self._doubtful.setdefault(mark, array[rows[0]].as_py())
        if marked.sum() > len(rows):
            self._decimal_marks.add(mark)
        return doubt

    def _by_patterns(self, cells: Cells) -> Parsed:
        codes, texts = distinct(cells)
        values, doubt = np.full(len(texts), np.nan), np.zeros(len(texts), np.uint8)
        marked = np.fromiter(map(self._missing.__contains__, map(str.casefold, texts)), bool)
        objects, units = np.array(texts, dtype=object), set()
        for shape, rows, digits in by_shape(texts):
            if any(map(str.isdigit, shape.replace("9", ""))) or _ACCOUNTING.fullmatch(shape):
                plain = [_conventional(texts[row]) for row in rows]
                if plain != objects[rows].tolist():
                    again = self._by_patterns(plain)
                    values[rows], doubt[rows] = again.values, again.doubt
                    continue
            match = _NUMBER.fullmatch(shape)
            marks = _marks(match["body"]) if match else None
            if not match or marks is None:
                values[rows] = _TRUTHS.get(shape.casefold(), np.nan)
                continue
            decimal, thousands = marks
            units.add(match["unit"])
            table = _PLAIN | str.maketrans({thousands or "_": None, decimal or "_": "."})
            first, last = match.span("number")
            if decimal in ("", ".") and shape == match["number"].translate(table):
                values[rows] = objects[rows].astype(float)
            else:
                # All at once, which is several times quicker than a cell at a time.
                joined = "\n".join([text[first:last] for text in objects[rows].tolist()])
                values[rows] = list(map(float, joined.translate(table).split("\n")))
            unsure = np.zeros(len(rows), bool)
            if re.fullmatch(r"[-+−–]?9{1,3}[.,]999", match["number"]):
                unsure = digits.number(0, 1) > 0
            if unsure.any():
                doubt[rows[unsure]] = ord(decimal)
                self._doubtful.setdefault(decimal, texts[rows[unsure.argmax()]])
            if decimal and not unsure.all():
                self._decimal_marks.add(decimal)
        marked |= np.isin(values, self._missing_numbers)
        values[marked | ~np.isfinite(values)] = np.nan
        unreadable = np.isnan(values) & ~marked
        return Parsed(values[codes], unreadable[codes], doubt[codes], frozenset(units - {None}))

    @property
    def shown(self) -> str:
        """The decimal mark, if the numbers so far decide it."""
        return min(self._decimal_marks) if len(self._decimal_marks) == 1 else ""

    def thousands_marks(self, table: Table, decimal: str | None, is_firm: bool = True) -> list[int]:
        """The `doubt` codes of the numbers that must be multiplied by 1000."""
        if not (decimal and is_firm):
            decimal = self.shown or decimal
        if decimal:
            return [ord(mark) for mark in self._doubtful if mark != decimal]
        usual = usual_mark(table.delimiter)
        for mark, example in self._doubtful.items():
            if mark != usual:
                raise UserError(
                    f"{table.name}: {example!r} may have a decimal mark or a thousands mark; say "
                    "which mark is the decimal one with --decimal , or --decimal ."
                    + table.alone(f"--decimal {mark}")
                )
        return []


def usual_mark(delimiter: str) -> str:
    """Semicolons go with decimal commas, and other delimiters with points."""
    return "," if delimiter == ";" else "."


def with_thousands(values: Array, doubt: np.ndarray, marks: list[int]) -> Array:
    """`values`, changed in place wherever the `doubt` is one of the thousands marks."""
    if not marks:
        return values
    thousands = np.isin(doubt, marks)
    values[thousands] = np.round(1000 * values[thousands])
    return values


def _conventional(text: str) -> str:
    """With ordinary digits for full-width ones, and -1.5 for (1.5) or 1.5-."""
    text = text.translate(_NARROW)
    negative = _ACCOUNTING.fullmatch(text)
    return f"-{negative[1] or negative[2]}" if negative else text


def _marks(body: str) -> tuple[str, str] | None:
    """The decimal and thousands marks in a number's shape, or None if it is no number."""
    if plain := re.fullmatch(r"9*([.,]?)9*", body):
        return plain[1], ""
    grouped = re.fullmatch(r"9{1,3}(?P<mark>\D)999(?:(?P=mark)999)*(?:([.,])9*)?", body)
    return (grouped[2] or "", grouped[1]) if grouped and grouped[1] != grouped[2] else None
