"""Parses numbers as people write them: with either decimal mark, thousands marks and units.

A mark is a comma or a point. "1,234" is ambiguous, since it may be 1.234 or 1234. It is first read
as 1.234, and the array `ambiguous_mark` gets `ord(",")` for that cell. Other cells get 0 there.
A number like "21,5" proves that the comma is a decimal mark, since a thousands mark could not stand
there. When the whole table has been seen, `NumberParser.thousands_marks` says which marks were
thousands marks after all, and `apply_thousands_marks` corrects those numbers.

A plain number, like "-21.5" or "2e-3", has no unit and no grouping of digits, so Arrow can read it.
The other cells are read by their shape, which is the text with a 9 in place of each digit.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fieldbit.tabular.chunks import Cells, as_array, factorize
from fieldbit.tabular.parsing.digit_patterns import group_by_shape
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

# Numbers that loggers write for a missing value.
SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_MISSING_TEXTS = {
    *("", "-", "--", "---", "—", "–", "−", "?", ".", "*", "x", "m", "na", "n/a", "n.a.", "nan"),
    *("nd", "n.d.", "nil", "none", "null", "missing", "#n/a", "#nv", "#value!", "#div/0!", "\\n"),
}
_BOOLEANS = {"true": 1.0, "yes": 1.0, "on": 1.0, "false": 0.0, "no": 0.0, "off": 0.0}

# Patterns for Arrow, on the cells themselves.
_PLAIN_NUMBER = r"^-?\d+(\.\d*)?([eE][-+]?\d{1,2})?$"  # "-21.5", "2e-3"
_AMBIGUOUS_NUMBER = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # "1,234", but not "0,234" or "1234,567"

# Patterns on shapes, which have a 9 for each digit.
# A number with any marks, and perhaps a unit: "−9 999,9", "99.9 °C", "99%RH".
_NUMBER_SHAPE = re.compile(
    r"'?(?P<number>[-+−–]?(?P<mantissa>9[9.,'’ \xa0\u202f]*(?<=[9.,])|[.,]9+)(?:[eE][-+−]?9+)?)"
    r"\s*(?:%(?:\s?RH)?|(?:[°º]\s?)?(?P<unit>[CFK]|[hk]?Pa|m?bar|[kcm]?m|m?V|pp[mb])?)"
)
_AMBIGUOUS_SHAPE = re.compile(r"[-+−–]?9{1,3}[.,]999")
_UNGROUPED_MANTISSA = re.compile(r"9*(?P<decimal>[.,]?)9*")  # "9999,9"
# "9.999.999,9" or "9 999".
_GROUPED_MANTISSA = re.compile(
    r"9{1,3}(?P<thousands>\D)999(?:(?P=thousands)999)*(?:(?P<decimal>[.,])9*)?"
)

_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")  # "(1.5)" or "1.5-"
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# Dashes become minus signs, and the apostrophes and spaces that group digits are removed.
_SIGNS_AND_SPACES = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’ \xa0\u202f"))


@dataclass(frozen=True)
class ParsedNumbers:
    """The numbers in some cells. Each array has an entry for each cell."""

    values: Array  # NaN where a cell is missing or unreadable
    unreadable: np.ndarray  # True where a cell is neither a number nor a mark for a missing one
    # The character code of the mark in an ambiguous number like 1,234, and 0 for any other cell.
    ambiguous_mark: np.ndarray
    units: frozenset[str] = frozenset()  # the units that are written after any of the numbers


class NumberParser:
    """Parses one table's numbers, and learns from them which decimal mark the table uses.

    `missing_marks` are further texts or numbers that stand for a missing value. `likely_mark` is
    the expected decimal mark: once a number has proved it, plain numbers are no longer checked for
    ambiguity, which saves time.

    Over all calls of `parse`, `_proven_marks` collects the marks that are proved to be decimal
    marks, and `_ambiguous_examples` keeps the first ambiguous number with each mark.
    """

    def __init__(self, missing_marks: Sequence[str] = (), likely_mark: str = "") -> None:
        self._likely_mark = likely_mark
        self._missing_texts = _MISSING_TEXTS | {mark.strip().casefold() for mark in missing_marks}
        # The missing marks as numbers, so that "-999" matches "-999.0" too.
        self._missing_numbers = (
            NumberParser().parse(missing_marks).values if missing_marks else np.empty(0)
        )
        self._proven_marks: set[str] = set()
        self._ambiguous_examples: dict[str, str] = {}

    def parse(self, cells: Cells) -> ParsedNumbers:
        """Return the cells' numbers. Arrow reads the plain ones, and patterns read the rest.

        A missing value gives NaN. Any other cell that is no number gives NaN too, and is flagged
        in `unreadable`.
        """
        array = as_array(cells)
        # Arrow's third buffer holds the text of all the cells, end to end.
        all_text = array.buffers()[2].to_pybytes() if len(array) else b""
        if b" " in all_text:
            array = pc.ascii_trim_whitespace(array)
        # The decimal mark of the plain numbers. Cells with the other mark are read by shape below.
        mark = "," if b"," in all_text and b"." not in all_text else "."

        values = _parse_plain(array, mark)
        is_plain = np.isfinite(values)
        ambiguous_mark = self._find_ambiguous(array, mark, is_plain)
        if len(self._missing_numbers):
            values[np.isin(values, self._missing_numbers)] = np.nan
        unreadable = np.zeros(len(values), bool)

        other_rows = np.flatnonzero(~is_plain)
        if not len(other_rows):
            return ParsedNumbers(values, unreadable, ambiguous_mark)
        others = self._parse_by_shape(array.take(other_rows))
        values[other_rows] = others.values
        unreadable[other_rows] = others.unreadable
        ambiguous_mark[other_rows] = others.ambiguous_mark
        return ParsedNumbers(values, unreadable, ambiguous_mark, others.units)

    def _find_ambiguous(self, array: pa.Array, mark: str, is_plain: np.ndarray) -> np.ndarray:
        """Return `ord(mark)` for each plain number like 1,234, and 0 for the other cells.

        Remember the first such number in `_ambiguous_examples`. If `mark` also occurs in a number
        like 21,5, it must be a decimal mark, so add it to `_proven_marks`.
        """
        ambiguous_mark = np.zeros(len(array), np.uint8)
        is_settled = mark == self._likely_mark and mark in self._proven_marks
        if is_settled:
            return ambiguous_mark
        mark_position = pc.find_substring(array, mark).to_numpy()
        has_mark = is_plain & (mark_position >= 0)
        has_three_decimals = pc.binary_length(array).to_numpy() - mark_position == len(",234")
        # The cheap test of the length leaves few cells for the slow pattern.
        rows = np.flatnonzero(has_mark & has_three_decimals)
        is_ambiguous = pc.match_substring_regex(array.take(rows), _AMBIGUOUS_NUMBER)
        rows = rows[is_ambiguous.to_numpy(zero_copy_only=False)]
        ambiguous_mark[rows] = ord(mark)
        if len(rows):
            self._ambiguous_examples.setdefault(mark, array[rows[0]].as_py())
        has_unambiguous_number = has_mark.sum() > len(rows)
        if has_unambiguous_number:
            self._proven_marks.add(mark)
        return ambiguous_mark

    def _parse_by_shape(self, cells: Cells) -> ParsedNumbers:
        """Return the numbers in cells that are not plain, like "1.234,5", "21.5 °C" or "yes".

        Each distinct text is read once. The arrays here have an entry for each distinct text, and
        `codes` maps them back to the cells at the end. Also note what the numbers show of the
        decimal mark, in `_proven_marks` and `_ambiguous_examples`.
        """
        codes, texts = factorize(cells)
        text_array = np.array(texts, dtype=object)
        values = np.full(len(texts), np.nan)
        ambiguous_mark = np.zeros(len(texts), np.uint8)
        units = set()
        for shape, rows, digits in group_by_shape(texts):
            # Full-width digits, and negatives like (1.5), are rewritten and then parsed again.
            has_non_ascii_digits = any(map(str.isdigit, shape.replace("9", "")))
            if has_non_ascii_digits or _ACCOUNTING_NEGATIVE.fullmatch(shape):
                rewritten = [_in_usual_notation(texts[row]) for row in rows]
                if rewritten != text_array[rows].tolist():
                    parsed = self._parse_by_shape(rewritten)
                    values[rows] = parsed.values
                    ambiguous_mark[rows] = parsed.ambiguous_mark
                    continue

            # In "-9,9e9 °C", the "number" is -9,9e9, its "mantissa" is 9,9, and the "unit" is C.
            match = _NUMBER_SHAPE.fullmatch(shape)
            marks = _find_marks(match["mantissa"]) if match else None
            if not match or marks is None:  # not a number, but a word like "yes" gives 1 or 0
                values[rows] = _BOOLEANS.get(shape.casefold(), np.nan)
                continue
            decimal, thousands = marks
            values[rows] = _to_floats(text_array[rows], match, decimal, thousands)
            if match["unit"]:
                units.add(match["unit"])

            # Note whether these numbers are ambiguous, like 1,234, or prove their decimal mark.
            is_ambiguous = np.zeros(len(rows), bool)
            if _AMBIGUOUS_SHAPE.fullmatch(match["number"]):
                first_digit = digits.integer(start=0, stop=1)
                is_ambiguous = first_digit > 0  # 0,234 can only be a fraction
            if is_ambiguous.any():
                ambiguous_mark[rows[is_ambiguous]] = ord(decimal)
                self._ambiguous_examples.setdefault(decimal, texts[rows[is_ambiguous.argmax()]])
            if decimal and not is_ambiguous.all():
                self._proven_marks.add(decimal)

        is_missing = np.array([text.casefold() in self._missing_texts for text in texts], bool)
        is_missing |= np.isin(values, self._missing_numbers)
        values[is_missing | ~np.isfinite(values)] = np.nan
        unreadable = np.isnan(values) & ~is_missing
        return ParsedNumbers(
            values[codes], unreadable[codes], ambiguous_mark[codes], frozenset(units)
        )

    @property
    def proven_decimal_mark(self) -> str:
        """The decimal mark if the numbers so far prove exactly one, and otherwise ""."""
        # `min` only takes the one element out of the set.
        return min(self._proven_marks) if len(self._proven_marks) == 1 else ""

    def thousands_marks(
        self, table: Table, decimal_option: str | None, option_is_binding: bool = True
    ) -> list[int]:
        """Return the character codes of the ambiguous marks that are thousands marks.

        For example, a table with "1,234" and "21.5" gives [ord(",")]. The result is [] if no number
        needs correcting. Every ambiguous mark other than the decimal mark is a thousands mark. The
        decimal mark is the first of these that is known:

        1. `decimal_option`, which is the user's `--decimal`, if `option_is_binding`.
        2. The mark that the table's numbers prove.
        3. `decimal_option`, even if it is not binding.

        If none is known, assume the usual decimal mark: a comma if semicolons delimit the cells,
        and otherwise a point. Then raise UserError if an ambiguous number has the other mark.
        """
        if decimal_option and option_is_binding:
            decimal: str | None = decimal_option
        else:
            decimal = self.proven_decimal_mark or decimal_option
        if decimal:
            return [ord(mark) for mark in self._ambiguous_examples if mark != decimal]
        for mark, example in self._ambiguous_examples.items():
            if mark != usual_decimal_mark(table.delimiter):
                raise UserError(
                    f"{table.name}: {example!r} may have a decimal mark or a thousands mark; say "
                    "which mark is the decimal one with --decimal , or --decimal ."
                    + table.per_file_hint(f"--decimal {mark}")
                )
        return []


def usual_decimal_mark(delimiter: str) -> str:
    """Return the usual decimal mark: a comma if the delimiter is a semicolon, and else a point."""
    return "," if delimiter == ";" else "."


def apply_thousands_marks(
    values: Array, ambiguous_mark: np.ndarray, thousands_marks: list[int]
) -> Array:
    """Multiply by 1000 each value whose ambiguous mark is a thousands mark, and return `values`.

    For example, "1,234" was read as 1.234, and becomes 1234. `ambiguous_mark` has the shape of
    `values`, and holds character codes, as `thousands_marks` does. `values` is changed in place.
    """
    if thousands_marks:
        has_thousands = np.isin(ambiguous_mark, thousands_marks)
        values[has_thousands] = np.round(1000 * values[has_thousands])
    return values


def _parse_plain(array: pa.Array, decimal_mark: str) -> Array:
    """Return the numbers that Arrow can read with that decimal mark, and NaN for other cells."""
    if decimal_mark == ",":
        array = pc.replace_substring(array, ",", ".")
    try:
        has_empty_cells = pc.min(pc.binary_length(array)).as_py() == 0
        with_nulls = pc.if_else(pc.equal(array, ""), None, array) if has_empty_cells else array
        values = with_nulls.cast(pa.float64())
    except pa.ArrowInvalid:  # some cell is not a number, so pick out the numbers with a pattern
        is_plain = pc.match_substring_regex(array, _PLAIN_NUMBER)
        values = pc.if_else(is_plain, array, None).cast(pa.float64())
    return values.to_numpy(zero_copy_only=False, writable=True)


def _to_floats(
    texts: np.ndarray, shape_match: re.Match[str], decimal: str, thousands: str
) -> Array | list[float]:
    """Return the numbers in texts of one shape, such as "9.999,9 Pa".

    `shape_match.string` is that shape, and the group "number" is its part without the unit,
    "9.999,9". `decimal` and `thousands` are the shape's marks, or "" for a mark that it lacks.
    """
    # This translates "−1.234,5" to "-1234.5". An absent mark is given as "_", which no number has.
    to_python = _SIGNS_AND_SPACES | str.maketrans({thousands or "_": None, decimal or "_": "."})
    # If there is no unit and nothing to translate, the texts are in Python's notation already.
    translated_shape = shape_match["number"].translate(to_python)
    if decimal in ("", ".") and shape_match.string == translated_shape:
        return texts.astype(float)
    # One translation of all the texts is several times quicker than one for each.
    start, end = shape_match.span("number")
    joined = "\n".join([text[start:end] for text in texts.tolist()])
    return list(map(float, joined.translate(to_python).split("\n")))


def _in_usual_notation(text: str) -> str:
    """Return the text with full-width characters made ASCII, and (1.5) or 1.5- made -1.5."""
    text = text.translate(_FULL_WIDTH_TO_ASCII)
    negative = _ACCOUNTING_NEGATIVE.fullmatch(text)
    if not negative:
        return text
    in_brackets, before_minus = negative.groups()  # one of the two is None
    return f"-{in_brackets or before_minus}"


def _find_marks(mantissa: str) -> tuple[str, str] | None:
    """Return the decimal mark and the thousands mark in a shape, or None if it is no number.

    "9.999,9" gives a comma and a point. A mark that is absent is "".
    """
    if ungrouped := _UNGROUPED_MANTISSA.fullmatch(mantissa):
        return ungrouped["decimal"], ""
    grouped = _GROUPED_MANTISSA.fullmatch(mantissa)
    if not grouped or grouped["decimal"] == grouped["thousands"]:
        return None
    return grouped["decimal"] or "", grouped["thousands"]
