"""Decides whether a table's dates have the day, the month or the year first.

An *order* is "dmy", "mdy" or "ymd". A date like 03/06/2026 is *ambiguous*: its meaning depends on
the order. A *local* time is in seconds since 1970 on the logger's clock.
"""

import re
from copy import deepcopy
from functools import cached_property

import numpy as np

from fieldbit.logs.column_buffer import ColumnBuffer
from fieldbit.tabular.chunks import distinct_texts
from fieldbit.tabular.parsing.timestamps import DATE_ORDERS, DAY_SECONDS, Timestamps
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

# With day and month swapped, consecutive days lie at least this far apart.
SWAPPED_GAP_DAYS = 27
_MAX_TYPO_SHARE = 0.05  # of the dates, which may fail to fit an order that was given
_PART_NAMES = {"d": "the day", "m": "the month", "y": "the year"}
_ORDER_IN_HEADER = re.compile(r"(?i)\b(dd?|mm?|yy+)[-/.](dd?|mm?)[-/.](dd?|yy+)\b")
# These search a column's texts, one on each line.
_ISO_DATE_DAY = re.compile(r"(?m)^\d{4}-\d\d-(\d\d)")  # the 03 of "2026-06-03"
_DAY_AND_MONTH = re.compile(r"(?m)^(\d\d?)[-/.](\d\d?)[-/.]\d\d")  # the 14 and 6 of "14/6/2026"


def order_in_header(header: str) -> str | None:
    """Return the order that a header states, as "dmy" for "Date (dd/mm/yy)", or else None."""
    match = _ORDER_IN_HEADER.search(header)
    # The groups are like "dd", "mm" and "yy".
    order = "".join(part[0] for part in match.groups()).lower() if match else None
    return order if order in DATE_ORDERS else None


def check_not_half_swapped(table: Table, column: int) -> None:
    """Raise UserError if a spreadsheet has swapped day and month in some of a column's dates.

    A spreadsheet that expects the month first turns "12/6/2026" into 6 December. It cannot do that
    with "13/6/2026", and leaves that as text.
    """
    cells = "\n".join(distinct_texts(table.first_chunk.column(column)))
    # Cells that the spreadsheet converted to dates are read as ISO dates. In a cell that stayed
    # text, the greater of the first two numbers is the day.
    converted_days = [int(day) for day in _ISO_DATE_DAY.findall(cells)]
    unconverted_days = [max(map(int, pair)) for pair in _DAY_AND_MONTH.findall(cells)]
    # The sign of a swap is that only days up to 12 were converted, and only later days were not.
    if converted_days and unconverted_days and max(converted_days) <= 12 < min(unconverted_days):
        raise UserError(
            f"{table.name}: column {table.label(column)} has dates up to the 12th, and texts after "
            "it, so the spreadsheet has swapped days and months; use the file it was made from."
        )


class LocalTimes:
    """Collects a table's local times chunk by chunk, in each date order that still fits them all.

    A `fixed_order` was stated for this very table, so no other order is tried. A `default_order`
    was given for all tables, and holds unless this table's dates show another order. `_given_order`
    is whichever of the two applies, or None.

    `_buffers` maps each order that is still possible to the times as read in that order. A time is
    NaN if its date does not fit the order. `ambiguous_example` is the first ambiguous date. While
    it is "", all the orders share one buffer. `_days` has the sorted distinct days in each order.

    With a fixed order, `_misfit_counts` counts the dates that do not fit each of DATE_ORDERS, out
    of `_row_count`.
    """

    def __init__(self, fixed_order: str | None, default_order: str | None) -> None:
        self.ambiguous_example = ""  # the first date whose order matters
        self._fixed_order = fixed_order
        self._given_order = fixed_order or default_order
        # Until a date's order matters, all orders share one buffer.
        self._buffers = dict.fromkeys([fixed_order] if fixed_order else DATE_ORDERS, ColumnBuffer())
        # With a fixed order, these count the rows, and those that do not fit each of DATE_ORDERS.
        self._row_count = 0
        self._misfit_counts = np.zeros(len(DATE_ORDERS), int)

    def append(self, times: Timestamps, rows: np.ndarray | slice, progress: float) -> None:
        """Store the times of those rows, and drop each order that one of their dates rules out.

        14/06/2026 rules out "mdy". But the given order is never dropped, since a date that does not
        fit it may be a typo. `progress` is the share of the file that has been read.
        """
        if times.ambiguous_example and not self.ambiguous_example:
            self.ambiguous_example = times.ambiguous_example
            # From now on the orders differ, so each needs its own copy of the shared buffer.
            self._buffers = {order: deepcopy(shared) for order, shared in self._buffers.items()}
        # The shape is (3, rows), for the DATE_ORDERS, or (1, rows) if no date is ambiguous.
        local = times.local[:, rows]
        is_readable = ~np.isnan(local).all(axis=0)  # in at least one order
        if self._fixed_order:
            self._misfit_counts += (np.isnan(local) & is_readable).sum(axis=1)
            self._row_count += local.shape[1]

        is_ambiguous = len(local) > 1
        for order in self._with_own_buffers(list(self._buffers)):
            local_in_order = local[DATE_ORDERS.index(order) if is_ambiguous else 0]
            may_be_dropped = is_ambiguous and order != self._given_order
            if may_be_dropped and np.isnan(local_in_order[is_readable]).any():
                del self._buffers[order]
            else:
                self._buffers[order].append(local_in_order, progress)

    def _with_own_buffers(self, orders: list[str]) -> list[str]:
        """Return one order for each separate buffer.

        That is all of `orders` once an ambiguous date has been seen, and before that only the
        first.
        """
        return orders if self.ambiguous_example else orders[:1]

    @property
    def separator(self) -> str:
        """The character between the parts of the ambiguous dates, or "" if there are none."""
        match = re.search(r"[-/.]", self.ambiguous_example)
        return match[0] if match else ""

    @cached_property
    def _days(self) -> dict[str, Array]:
        """The distinct days since 1970, sorted, in each order. Use it after the last `append`."""
        days_by_order = {}
        for order, buffer in self._buffers.items():
            days = np.unique(buffer.values // DAY_SECONDS)
            days_by_order[order] = days[~np.isnan(days)]
        return days_by_order

    def _consecutive_orders(self, orders: list[str]) -> list[str]:
        """Return the orders in which the table's days are mostly less than a month apart."""
        consecutive = []
        for order in orders:
            gaps = np.diff(self._days[order])
            if len(gaps) and np.median(gaps) < SWAPPED_GAP_DAYS:
                consecutive.append(order)
        return consecutive

    def can_adopt(self, order: str, candidates: list[str]) -> bool:
        """Return whether this table may take the `order` that other tables have shown.

        `candidates` are the orders that this table's own dates allow. A table with 03/06 and 04/06
        does not take "mdy": that puts its days a month apart, while "dmy" makes them consecutive.
        """
        is_undecided = bool(self.ambiguous_example) and len(candidates) > 1
        return is_undecided and order in (self._consecutive_orders(candidates) or candidates)

    def candidate_orders(self, is_continuous: bool, start_seconds: float) -> list[str]:
        """Return the orders that remain possible, judging by this table alone.

        `is_continuous` says that logs of this format have no long gaps, so that days a month apart
        show a wrong order. `start_seconds` is the deployment's start, as a Unix time.
        """
        orders = list(self._buffers)
        if not self.ambiguous_example or len(orders) < 2:
            return orders
        if self._given_order:
            misfit_share = np.isnan(self._buffers[self._given_order].values).mean()
            if misfit_share <= _MAX_TYPO_SHARE:
                # The given order fits. It holds unless the gaps between days show another order.
                return [self._order_shown_by_gaps(orders, is_continuous) or self._given_order]
            orders.remove(self._given_order)
        if not all(len(self._days[order]) for order in orders):
            return orders[:1]  # the table has no readable date, so any order will do

        def implausibility(order: str) -> tuple[float, float]:
            """Return a sort key: the log's length, then its distance from the start, in days."""
            days = self._days[order]
            return float(np.ptp(days)), abs(days[0] - start_seconds / DAY_SECONDS)

        # 03/06/12 could have the year first. Rule that out if another order gives the rows a
        # shorter span, or the same span and a first day that is nearer to the deployment's start.
        if "ymd" in orders and implausibility("ymd") > min(map(implausibility, orders)):
            orders.remove("ymd")
        shown_order = self._order_shown_by_gaps(orders, is_continuous)
        return [shown_order] if shown_order else orders

    def _order_shown_by_gaps(self, orders: list[str], is_continuous: bool) -> str | None:
        """Return the only order in which the days follow one another, or None if that is in doubt.

        03.06.2026 and 04.06.2026 follow one another only in "dmy". That is proof if
        `is_continuous`, which says that logs of this format have no long gaps. Other logs may
        really have one row a month. For them, the result is trusted only if it is "dmy" and the
        dates have dots.
        """
        consecutive = self._consecutive_orders(orders)
        if len(consecutive) != 1:
            return None
        [order] = consecutive
        return order if is_continuous or (order == "dmy" and self.separator == ".") else None

    def finish(self, table: Table, orders: list[str]) -> Array:
        """Return the local times, and release the buffers.

        Raise UserError unless the remaining `orders` all give the same times.
        """
        self._check_fixed_order(table)
        versions = [self._buffers[order].values for order in self._with_own_buffers(orders)]
        are_same = all(np.array_equal(other, versions[0], equal_nan=True) for other in versions[1:])
        if not versions or not are_same:
            raise self._undecided_error(table, orders)
        self._buffers.clear()
        return versions[0]

    def _check_fixed_order(self, table: Table) -> None:
        """Raise UserError if many dates do not fit the fixed order, and all fit another."""
        if not self._fixed_order:
            return
        misfits = dict(zip(DATE_ORDERS, self._misfit_counts, strict=True))
        fitting = [order for order, count in misfits.items() if not count]
        if fitting and misfits[self._fixed_order] > _MAX_TYPO_SHARE * self._row_count:
            first_part = _PART_NAMES[self._fixed_order[0]]
            raise UserError(
                f"{table.name}: many of its dates cannot have {first_part} first; all "
                f"of them fit {table.option_hint(f'--date-order {fitting[0]}')}"
            )

    def _undecided_error(self, table: Table, orders: list[str]) -> UserError:
        """Return the error for dates whose order cannot be decided.

        `orders` are the several orders that fit all the dates. It is empty if no order fits them
        all.
        """
        first_parts = " or ".join(_PART_NAMES[order[0]] for order in orders)
        problem = f"could have {first_parts} first" if orders else "come in mixed orders"
        choices = " or ".join(f"--date-order {order}" for order in orders or ("dmy", "mdy"))
        likeliest = (self._consecutive_orders(orders) or orders or DATE_ORDERS)[0]
        return UserError(
            f"{table.name}: dates like {self.ambiguous_example!r} {problem}; settle it with "
            f"{choices}{table.per_file_hint(f'--date-order {likeliest}')}"
        )
