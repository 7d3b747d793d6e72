"""Which windows there are to map, and whether their bits are all in."""

import time
from dataclasses import dataclass

from fieldbit.store.decisions import Counts, Store
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule

_COMPARED = 3  # earlier windows, the fullest of which says how many bits to expect
# A board posts at once, or within an hour if it has to retry.
_LEAST_WAIT, _MOST_WAIT = 60, 3600


class NoDecisions(UserError):
    """There is nothing to map."""


@dataclass(frozen=True)
class Completeness:
    """A window is `filling` while it has fewer bits than `expected`, and more may well come."""

    window: int
    reporting: int
    references: int
    expected: int
    filling: bool


def find_window(store: Store, schedule: Schedule, window: int | None) -> int:
    """`window`, or the latest that has begun and has decisions or references."""
    if window is not None:
        return window
    newest = store.windows(1, schedule.window_at() + 1)
    if not newest:
        raise NoDecisions("No decisions are stored yet, but for any that are excluded.")
    return newest[0].window


def completeness_of(
    store: Store, schedule: Schedule, sensors: int, limit: int, before: int
) -> list[Completeness]:
    """Of the windows that have decisions or references, newest first."""
    found, now = store.windows(limit + _COMPARED, before), time.time()
    newest = store.latest(schedule.window_at(now) + 1) or 0
    wait = min(max(schedule.period_seconds, _LEAST_WAIT), _MOST_WAIT)

    def turnout(own: Counts, earlier: list[Counts]) -> Completeness:
        usual = min(max((one.decisions for one in earlier), default=0) or sensors, sensors)
        is_open = now < max(schedule.begins(own.window + 1), own.received) + wait
        filling = is_open and own.window > newest - _COMPARED and own.decisions < usual
        return Completeness(*own[:3], max(usual, own.decisions), filling)

    return [turnout(own, found[i + 1 : i + 1 + _COMPARED]) for i, own in enumerate(found[:limit])]
