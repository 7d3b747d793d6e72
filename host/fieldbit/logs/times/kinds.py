"""Tells from a column's cells whether it holds dates, times of day, both or neither."""

import re
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from fieldbit.tabular.parsing.timestamps import DAY_SECONDS, parse_timestamps

# A time of day, perhaps after a spreadsheet's dummy date: "8:30", "PM 8:30", "1899-12-30 08:30".
_CLOCK_CELL = re.compile(r"(?:(?:1899|190[04]|1970)-\d\d-\d\d[T ])?\D{0,4}\d\d?[:h时時]\d")


class TimeKind(Enum):
    """What most of a column's cells hold."""

    TIMESTAMP = auto()  # a date with a time of day
    DATE = auto()
    CLOCK = auto()  # a time of day
    OTHER = auto()


def time_kind(cells: Sequence[str]) -> TimeKind:
    """Return the kind of time that most cells hold. Cells without digits are ignored.

    "8:30" is a CLOCK, "2026-06-03" a DATE, and "2026-06-03 8:30" a TIMESTAMP.
    """
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    if 2 * sum(bool(_CLOCK_CELL.match(cell)) for cell in cells) > len(cells):
        return TimeKind.CLOCK
    # `local` has seconds since 1970, for each date order, with NaN where the order does not fit.
    # `fmax` picks an order that fits each cell.
    local = np.fmax.reduce(parse_timestamps(cells).local)
    local = local[~np.isnan(local)]
    if 2 * len(local) <= len(cells):
        return TimeKind.OTHER
    has_time_of_day = (local % DAY_SECONDS).any()
    return TimeKind.TIMESTAMP if has_time_of_day else TimeKind.DATE
