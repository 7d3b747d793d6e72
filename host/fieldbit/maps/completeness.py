"""Finds the windows that can be mapped, and whether all their bits have arrived."""

import time
from dataclasses import dataclass

from fieldbit.store.decisions import Store
from fieldbit.store.late_bits import count_late_host_bits
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule

# A window is expected to get the most bits that any of this many earlier windows got.
_COMPARED_WINDOWS = 3
# Only this many of the newest windows can be filling.
_MAX_FILLING_WINDOWS = 3
# A board posts at once, or within an hour if it has to retry.
_MIN_WAIT_SECONDS = 60
_MAX_WAIT_SECONDS = 3600


class NoDecisions(UserError):
    """There is nothing to map."""


@dataclass(frozen=True)
class Completeness:
    """Says how much of a window's data has arrived.

    `reporting` counts its bits, and `references` its references. It is `filling` while it has
    fewer bits than `expected`, and more are likely to come.
    """

    window: int
    reporting: int
    references: int
    expected: int
    filling: bool


def find_window(store: Store, schedule: Schedule, window: int | None) -> int:
    """Return `window`, or the latest window if `window` is None.

    The latest window is the newest one that has begun and has decisions in use or references. Raise
    NoDecisions if there is no such window.
    """
    if window is not None:
        return window
    current_window = schedule.window_at()
    newest = store.window_counts(limit=1, before=current_window + 1)
    if not newest:
        raise NoDecisions("No decisions are stored yet, but for any that are excluded.")
    return newest[0].window


def completeness_of(
    store: Store, schedule: Schedule, fleet_size: int, limit: int, before: int
) -> list[Completeness]:
    """Return the completeness of up to `limit` windows before window `before`, newest first.

    Only windows with decisions or references are listed. A window is *filling* if all of these
    hold:

        - It is one of the newest few windows.
        - It has fewer bits than usual, which is the most that any of the few windows before it got.
        - More bits may come: it is in progress, has just ended, or has just got a bit.

    Bits that the host made from late readings, such as those collected by cable, do not count
    towards what is usual. Their boards will send nothing in time for the next window either.
    """
    newest_first = store.window_counts(limit + _COMPARED_WINDOWS, before)
    if not newest_first:
        return []
    now = time.time()
    newest_window = store.latest_window(before=schedule.window_at(now) + 1) or 0
    wait_seconds = min(max(schedule.period_seconds, _MIN_WAIT_SECONDS), _MAX_WAIT_SECONDS)
    span = range(newest_first[-1].window, newest_first[0].window + 1)
    late_bits = count_late_host_bits(store.database, schedule, span, wait_seconds)

    windows = []
    for index, counts in enumerate(newest_first[:limit]):
        earlier = newest_first[index + 1 : index + 1 + _COMPARED_WINDOWS]
        most_earlier_bits = max(
            (other.decisions - late_bits.get(other.window, 0) for other in earlier), default=0
        )
        # With no earlier bits to compare with, expect a bit from every sensor, unless this
        # window's own readings came late too.
        usual_bits = min(most_earlier_bits or late_bits.get(counts.window, fleet_size), fleet_size)
        window_end = schedule.window_start(counts.window + 1)
        last_bit_time = counts.received
        may_get_more = now < max(window_end, last_bit_time) + wait_seconds
        is_recent = counts.window > newest_window - _MAX_FILLING_WINDOWS
        windows.append(
            Completeness(
                window=counts.window,
                reporting=counts.decisions,
                references=counts.references,
                expected=max(usual_bits, counts.decisions),
                filling=may_get_more and is_recent and counts.decisions < usual_bits,
            )
        )
    return windows
