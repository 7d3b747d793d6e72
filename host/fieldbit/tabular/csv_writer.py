"""Writes CSV that a spreadsheet opens with every text still a text."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def guard(cell: object) -> object:
    """An apostrophe in front keeps a spreadsheet from running a text as a formula."""
    risky = isinstance(cell, str) and cell.lstrip("' ").startswith(_FORMULA)
    return f"'{cell}" if risky else cell


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and guard(text[1:]) == text else text


def csv_blocks(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """The file, a few thousand rows at a time. None is an empty cell."""
    remaining = chain([header], rows)
    while block := list(islice(remaining, 5000)):
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(guard, row) for row in block)
        yield text.getvalue()


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """With a byte-order mark where there is more than ASCII, which Excel would else garble."""
    text = "".join(csv_blocks(header, rows))
    return text if text.isascii() else "\ufeff" + text
