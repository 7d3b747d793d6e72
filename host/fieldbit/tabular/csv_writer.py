"""Writes CSV in which a spreadsheet will not take any text for a formula."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_BLOCK_ROWS = 5000


def escape_formula(cell: object) -> object:
    """Return the cell, with an apostrophe in front if a spreadsheet would run it as a formula.

    So =1+1 becomes '=1+1. A text that already looks escaped, like '=1+1, gets a second apostrophe.
    Removing one apostrophe then always restores the original text.
    """
    looks_like_formula = isinstance(cell, str) and cell.lstrip("' ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if looks_like_formula else cell


def unescape_formula(text: str) -> str:
    """Return the text without the apostrophe that `escape_formula` put in front, if it did.

    So '=1+1 becomes =1+1. But 'abc stays as it is, since abc needs no escaping.
    """
    was_escaped = text.startswith("'") and escape_formula(text[1:]) == text
    return text[1:] if was_escaped else text


def csv_blocks(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """Yield a CSV file's text, a few thousand rows at a time. None becomes an empty cell."""
    remaining = chain([header], rows)
    while block := list(islice(remaining, _BLOCK_ROWS)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(escape_formula, row) for row in block)
        yield text.getvalue()


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a whole CSV file's text.

    A text that is not all ASCII starts with a byte-order mark, so that Excel reads it as UTF-8.
    """
    text = "".join(csv_blocks(header, rows))
    return text if text.isascii() else "\ufeff" + text
