"""Settles whether a table's dates have the day, the month or the year first."""

import re
from copy import deepcopy

import numpy as np

from fieldbit.tabular.growing import Growing
from fieldbit.tabular.stamps import ORDERS, Stamps
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.base import Array

_DAY = 86400
_FIRST = {"d": "the day", "m": "the month", "y": "the year"}


def order_in(header: str) -> str | None:
    """From a header like "Date (dd/mm/yy)"."""
    match = re.search(r"(?i)\b(dd?|mm?|yy+)[-/.](dd?|mm?)[-/.](dd?|yy+)\b", header)
    order = "".join(part[0] for part in match.groups()).lower() if match else None
    return order if order in ORDERS else None


class Dates:
    """A table's local times, chunk by chunk, in each order that still fits all of them."""

    def __init__(self, given: str | None) -> None:
        self._given = given
        # Until a date's order matters, all orders share one array.
        self._parts = dict.fromkeys([given] if given else ORDERS, Growing())
        self.example = ""
        self.steady: list[str] = []  # the orders in which its days follow one another

    def add(self, stamps: Stamps, keep: np.ndarray | slice, done: float) -> None:
        if stamps.doubtful and not self.example:
            self.example = stamps.doubtful
            self._parts = {order: deepcopy(own) for order, own in self._parts.items()}
        local = stamps.local[:, keep]
        readable = ~np.isnan(local).all(axis=0)
        for order in list(self._parts)[: len(ORDERS) if self.example else 1]:
            own = local[ORDERS.index(order) % len(local)]
            if self._given or len(local) == 1 or not np.isnan(own[readable]).any():
                self._parts[order].add(own, done)
            else:
                del self._parts[order]

    @property
    def mark(self) -> str:
        return "".join(re.findall(r"[-/.]", self.example)[:1])

    def candidates(self, continuous: bool, around: float) -> list[str]:
        """The orders that the table does not rule out. `around` is the deployment's start."""
        orders = list(self._parts)
        if not self.example or len(orders) < 2:
            return orders
        days = {o: np.unique(self._parts[o].values // _DAY) for o in orders}
        days = {order: own[~np.isnan(own)] for order, own in days.items()}
        if not all(map(len, days.values())):
            return orders[:1]
        spans = {order: np.ptp(own) for order, own in days.items()}
        # 03/06/12 could open with the year. It does not if that scatters the rows over more time,
        # or puts a single day further from the deployment's start.
        fit = {order: (spans[order], abs(days[order][0] - around / _DAY)) for order in orders}
        if "ymd" in orders and fit["ymd"] > min(fit.values()):
            orders.remove("ymd")
        # One order may give days that follow one another, and the others leaps of a month or more.
        self.steady = [o for o in orders if len(days[o]) > 1 and np.median(np.diff(days[o])) < 27]
        if len(self.steady) == 1 and (continuous or (self.steady == ["dmy"] and self.mark == ".")):
            return self.steady
        return orders

    def settle(self, name: str, orders: list[str]) -> Array:
        """The local times, if `orders` all give the same."""
        readings = [self._parts[order].values for order in orders[: 3 if self.example else 1]]
        self._parts.clear()
        if not readings or any(not np.array_equal(r, readings[0], True) for r in readings[1:]):
            first = " or ".join(_FIRST[order[0]] for order in orders)
            problem = f"could have {first} first" if orders else "come in mixed orders"
            choices = " or ".join(f"--date-order {order}" for order in orders or ORDERS[:2])
            raise UserError(
                f"{name}: dates like {self.example!r} {problem}; settle it with {choices}"
            )
        return readings[0]
