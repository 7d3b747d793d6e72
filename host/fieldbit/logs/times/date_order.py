"""Settles whether a table's dates have the day, the month or the year first."""

import re
from copy import deepcopy
from functools import cached_property

import numpy as np

from fieldbit.logs.column_buffer import Growing
from fieldbit.tabular.parsing.timestamps import ORDERS, Stamps
from fieldbit.tabular.table import Table
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array

_DAY = 86400
_SLIPS = 0.05  # the share of dates that may not fit a given order, as slips of the pen
_FIRST = {"d": "the day", "m": "the month", "y": "the year"}


def order_in(header: str) -> str | None:
    """From a header like "Date (dd/mm/yy)"."""
    match = re.search(r"(?i)\b(dd?|mm?|yy+)[-/.](dd?|mm?)[-/.](dd?|yy+)\b", header)
    order = "".join(part[0] for part in match.groups()).lower() if match else None
    return order if order in ORDERS else None


class Dates:
    """A table's local times, chunk by chunk, in each order that still fits all of them."""

    def __init__(self, firm: str | None, usual: str | None) -> None:
        """The `usual` order was given for all tables, and holds unless this one shows another."""
        self._given = firm or usual
        # Until a date's order matters, all orders share one array.
        self._parts = dict.fromkeys([firm] if firm else ORDERS, Growing())
        self._misfits, self._size = np.zeros(len(ORDERS), int), 0  # rows, if the order is firm
        self._firm, self.example = firm, ""

    def add(self, stamps: Stamps, keep: np.ndarray | slice, done: float) -> None:
        if stamps.doubtful and not self.example:
            self.example = stamps.doubtful
            self._parts = {order: deepcopy(own) for order, own in self._parts.items()}
        local = stamps.local[:, keep]
        readable = ~np.isnan(local).all(axis=0)
        if self._firm:
            self._misfits += (np.isnan(local) & readable).sum(axis=1)
            self._size += local.shape[1]
        for order in list(self._parts)[: len(ORDERS) if self.example else 1]:
            own = local[ORDERS.index(order) % len(local)]
            if order == self._given or len(local) == 1 or not np.isnan(own[readable]).any():
                self._parts[order].add(own, done)
            else:
                del self._parts[order]

    @property
    def mark(self) -> str:
        return "".join(re.findall(r"[-/.]", self.example)[:1])

    @cached_property
    def _days(self) -> dict[str, Array]:
        days = {order: np.unique(own.values // _DAY) for order, own in self._parts.items()}
        return {order: own[~np.isnan(own)] for order, own in days.items()}

    def _steady(self, orders: list[str]) -> list[str]:
        """Those in which its days follow one another. Others give leaps of a month or more."""
        gaps = {order: np.diff(self._days[order]) for order in orders}
        return [order for order, own in gaps.items() if len(own) and np.median(own) < 27]

    def may_follow(self, order: str, candidates: list[str]) -> bool:
        """Whether the order of other tables can settle this one's, without scattering it."""
        is_open = bool(self.example) and len(candidates) > 1
        return is_open and order in (self._steady(candidates) or candidates)

    def candidates(self, continuous: bool, around: float) -> list[str]:
        """The orders that the table does not rule out. `around` is the deployment's start."""
        orders = list(self._parts)
        if not self.example or len(orders) < 2:
            return orders
        if self._given:
            if np.isnan(self._parts[self._given].values).mean() <= _SLIPS:
                return self._by_leaps(orders, continuous) or [self._given]
            orders.remove(self._given)
        days = {order: self._days[order] for order in orders}
        if not all(map(len, days.values())):
            return orders[:1]
        spans = {order: np.ptp(own) for order, own in days.items()}
        # 03/06/12 could open with the year. It does not if that scatters the rows over more time,
        # or puts a single day further from the deployment's start.
        fit = {order: (spans[order], abs(days[order][0] - around / _DAY)) for order in orders}
        if "ymd" in orders and fit["ymd"] > min(fit.values()):
            orders.remove("ymd")
        return self._by_leaps(orders, continuous) or orders

    def _by_leaps(self, orders: list[str], continuous: bool) -> list[str]:
        """The one order in which its days follow one another, if that is evidence enough."""
        steady = self._steady(orders)
        is_sure = len(steady) == 1 and (continuous or (steady == ["dmy"] and self.mark == "."))
        return steady if is_sure else []

    def settle(self, table: Table, orders: list[str]) -> Array:
        """The local times, if `orders` all give the same."""
        fitting = [order for order, count in zip(ORDERS, self._misfits, strict=True) if not count]
        if self._firm and fitting and self._misfits[ORDERS.index(self._firm)] > _SLIPS * self._size:
            raise UserError(
                f"{table.name}: many of its dates cannot have {_FIRST[self._firm[0]]} first; all "
                f"of them fit {table.offer(f'--date-order {fitting[0]}')}"
            )
        readings = [self._parts[order].values for order in orders[: 3 if self.example else 1]]
        if not readings or any(not np.array_equal(r, readings[0], True) for r in readings[1:]):
            steady = self._steady(orders)
            first = " or ".join(_FIRST[order[0]] for order in orders)
            problem = f"could have {first} first" if orders else "come in mixed orders"
            choices = " or ".join(f"--date-order {order}" for order in orders or ORDERS[:2])
            raise UserError(
                f"{table.name}: dates like {self.example!r} {problem}; settle it with {choices}"
                + table.alone(f"--date-order {(steady or orders or ORDERS)[0]}")
            )
        self._parts.clear()
        return readings[0]
