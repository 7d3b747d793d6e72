"""Decides whether a table's dates have the day, the month or the year first."""

import re
from copy import deepcopy
from functools import cached_property

import numpy as np

from fieldbit.logs.column_buffer import ColumnBuffer
from fieldbit.tabular.parsing.timestamps import DATE_ORDERS, DAY_SECONDS, Timestamps
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

# With day and month swapped, consecutive days lie at least this far apart.
SWAPPED_GAP_DAYS = 27
_MAX_TYPO_SHARE = 0.05  # of the dates, which may fail to fit an order that was given
_PART_NAMES = {"d": "the day", "m": "the month", "y": "the year"}
_ORDER_IN_HEADER = re.compile(r"(?i)\b(dd?|mm?|yy+)[-/.](dd?|mm?)[-/.](dd?|yy+)\b")


def order_in_header(header: str) -> str | None:
    """Return the order that a header states, as "dmy" for "Date (dd/mm/yy)", or else None."""
    match = _ORDER_IN_HEADER.search(header)
    order = "".join(part[0] for part in match.groups()).lower() if match else None
    return order if order in DATE_ORDERS else None


class LocalTimes:
    """Collects a table's local times chunk by chunk, in each date order that still fits them all.

    A `fixed_order` was stated for this very table, so no other is tried. A `default_order` was
    given for all tables, and holds unless this one shows another.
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
        """Store the times of those rows, and drop each order that one of them rules out.

        An order that was given is never dropped, since a date that misfits it may be a typo.
        """
        if times.ambiguous_example and not self.ambiguous_example:
            self.ambiguous_example = times.ambiguous_example
            self._buffers = {order: deepcopy(shared) for order, shared in self._buffers.items()}
        local = times.local[:, rows]
        is_readable = ~np.isnan(local).all(axis=0)
        if self._fixed_order:
            self._misfit_counts += (np.isnan(local) & is_readable).sum(axis=1)
            self._row_count += local.shape[1]

        order_matters = len(local) > 1
        for order in self._with_own_buffers(list(self._buffers)):
            in_order = local[DATE_ORDERS.index(order) if order_matters else 0]
            may_be_dropped = order_matters and order != self._given_order
            if may_be_dropped and np.isnan(in_order[is_readable]).any():
                del self._buffers[order]
            else:
                self._buffers[order].append(in_order, progress)

    def _with_own_buffers(self, orders: list[str]) -> list[str]:
        """Return the orders, or only the first while all of them share one buffer."""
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
        """Return the orders in which the days follow one another, and do not leap by months."""
        consecutive = []
        for order in orders:
            gaps = np.diff(self._days[order])
            if len(gaps) and np.median(gaps) < SWAPPED_GAP_DAYS:
                consecutive.append(order)
        return consecutive

    def can_adopt(self, order: str, candidates: list[str]) -> bool:
        """Return whether other tables' order can decide among the candidates of this one.

        It cannot if it scatters days that follow one another in another candidate order.
        """
        is_undecided = bool(self.ambiguous_example) and len(candidates) > 1
        return is_undecided and order in (self._consecutive_orders(candidates) or candidates)

    def candidate_orders(self, is_continuous: bool, start_seconds: float) -> list[str]:
        """Return the orders that the table does not rule out.

        `is_continuous` says that its format has no long gaps. `start_seconds` is the deployment's
        start, as a Unix time.
        """
        orders = list(self._buffers)
        if not self.ambiguous_example or len(orders) < 2:
            return orders
        if self._given_order:
            misfit_share = np.isnan(self._buffers[self._given_order].values).mean()
            if misfit_share <= _MAX_TYPO_SHARE:
                return [self._order_shown_by_gaps(orders, is_continuous) or self._given_order]
            orders.remove(self._given_order)
        if not all(len(self._days[order]) for order in orders):
            return orders[:1]

        def implausibility(order: str) -> tuple[float, float]:
            days = self._days[order]
            return float(np.ptp(days)), abs(days[0] - start_seconds / DAY_SECONDS)

        # 03/06/12 could open with the year. It does not if that scatters the rows over more time,
        # or puts a single day further from the deployment's start.
        if "ymd" in orders and implausibility("ymd") > min(map(implausibility, orders)):
            orders.remove("ymd")
        shown_order = self._order_shown_by_gaps(orders, is_continuous)
        return [shown_order] if shown_order else orders

    def _order_shown_by_gaps(self, orders: list[str], is_continuous: bool) -> str | None:
        """Return the only order in which the days follow one another, if that is evidence enough.

        A log in no known format may really have a row each month. There it is enough only for the
        day first with dots, as in 03.06.2026 and 04.06.2026.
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
        """Return the error for dates that fit several orders, or no single one."""
        first_parts = " or ".join(_PART_NAMES[order[0]] for order in orders)
        problem = f"could have {first_parts} first" if orders else "come in mixed orders"
        choices = " or ".join(f"--date-order {order}" for order in orders or ("dmy", "mdy"))
        likeliest = (self._consecutive_orders(orders) or orders or DATE_ORDERS)[0]
        return UserError(
            f"{table.name}: dates like {self.ambiguous_example!r} {problem}; settle it with "
            f"{choices}{table.per_file_hint(f'--date-order {likeliest}')}"
        )
