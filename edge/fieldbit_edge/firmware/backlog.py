"""Which of the outbox's windows to send next, where no frame is acknowledged.

Each window goes out in several frames. Those that cannot have had their share, because of an
outage or a gap, are owed further passes. A place in the outbox is 512 times its file's number, plus
its record's.
"""

from fieldbit_edge.firmware import const, records
from fieldbit_edge.firmware.lorawan_frames import WINDOWS, decision_frame, health_frame
from fieldbit_edge.firmware.outbox import LAYOUT

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

COPIES = const(7)  # of which all are lost once in 4,000 times, where three frames in ten are
MOST_DEBTS = const(4)


class Resender:
    """In the link's state, the newest frame had the places from "first" until "sent", and the
    newest window "window". It is to go out "again" times more, unless newer frames repeat it. Each
    of the "debts" is [passes, next place, first place, end]. "sure" has "first" and "debts" as they
    were when the network last answered.
    """

    def __init__(self, firmware: "Any") -> None:
        hardware, state = firmware.hardware, firmware.state.lorawan
        self._numbers, self._files, self._state = firmware.outbox.numbers, hardware.files, state
        self._pack = hardware.settings.PACK
        self._copies = min(COPIES, WINDOWS // self._pack)
        if not 0 <= state.newest_end <= self._end():  # new, or the files are gone
            state.newest_start = state.newest_end = state.newest_window = state.repeats_left = 0
            state.resend_ranges, state.confirmed = [], [0, []]

    def _count(self, number: int) -> int:
        return records.count(self._files, "outbox.v1.%d" % number, LAYOUT)

    def _end(self) -> int:
        return 512 * self._numbers[-1] + self._count(self._numbers[-1]) if self._numbers else 0

    def _rows(self, start: int, end: int) -> "list[Any]":
        """(place, row) for up to a frame's worth."""
        found: "list[Any]" = []
        for number in self._numbers:
            first = 512 * number
            if start - 512 < first < end:
                for at in range(max(start - first, 0), min(self._count(number), end - first)):
                    name = "outbox.v1.%d" % number
                    for row in records.read(self._files, name, LAYOUT, at, at + 1):
                        found.append((first + at, row))
                    if len(found) == WINDOWS:
                        return found
        return found

    def health(self, told: "dict[str, Any]", dropped: int) -> bytes:
        return health_frame(told, dropped, self._pack)

    def unsent(self) -> int:
        return len(self._rows(self._state.newest_end, self._end()))

    def newest(self) -> "tuple[bytes, int, int, int]":
        """The frame of the latest windows, with its first place, its end and its newest window."""
        end = self._end()
        start = end - WINDOWS
        if end % 512 < WINDOWS and len(self._numbers) > 1:
            start = 512 * self._numbers[-2] + self._count(self._numbers[-2]) + end % 512 - WINDOWS
        rows = self._rows(start, end)
        while _fitting(rows) < len(rows):
            rows.pop(0)
        if not rows:  # all are damaged
            return b"", end, end, 0
        return decision_frame([row for _, row in rows]), rows[0][0], end, rows[-1][1][0]

    def sent_newest(self, first: int, end: int, window: int) -> None:
        state, unsent = self._state, self.unsent()
        if not unsent:
            state.repeats_left = max(state.repeats_left - 1, 0)
            return
        if unsent > self._pack + 2 or self._rows(state.newest_end, first):
            self._owe(self._copies, state.newest_start, end)
        elif state.repeats_left and (
            window - state.newest_window > self._pack + 2 or first >= state.newest_end
        ):
            self._owe(state.repeats_left, state.newest_start, state.newest_end)
        state.newest_start, state.newest_end, state.newest_window = first, end, window
        state.repeats_left = self._copies - 1

    def _owe(self, passes: int, first: int, end: int) -> None:
        debts = self._state.resend_ranges
        if passes <= 0 or first >= end:
            return
        if debts and (len(debts) == MOST_DEBTS or debts[-1][1] >= first):
            more, _, earlier, later = debts.pop()
            passes, first, end = max(passes, more), min(first, earlier), max(end, later)
        debts.append([passes, first, first, end])

    def owed(self) -> "tuple[bytes, list[int], int]":
        """The next frame of the debt with the most passes to go; that debt; and the frame's end."""
        debt = max(self._state.resend_ranges)
        rows = self._rows(debt[1], debt[3])
        rows = rows[: _fitting(rows)]
        if not rows:  # dropped from a full outbox
            return b"", debt, debt[3]
        after = self._rows(rows[-1][0] + 1, debt[3])
        return decision_frame([row for _, row in rows]), debt, after[0][0] if after else debt[3]

    def sent_owed(self, debt: "list[int]", end: int) -> None:
        debt[1] = end
        if end >= debt[3]:
            debt[0], debt[1] = debt[0] - 1, debt[2]
            if not debt[0]:
                self._state.resend_ranges.remove(debt)

    def answered(self, after_an_outage: bool) -> None:
        """The network is there. What it must have had by now can go."""
        state = self._state
        if after_an_outage:  # all that was sent since its last answer may be lost
            first, state.resend_ranges = state.confirmed
            left = max(WINDOWS - (state.newest_start - first), 0) // self._pack  # in other frames
            self._owe(self._copies - left, first, state.newest_end)
            state.repeats_left = self._copies - 1 if state.newest_end else 0
        state.confirmed = [state.newest_start, [list(debt) for debt in state.resend_ranges]]
        needed = min([debt[2] for debt in state.resend_ranges] + [state.newest_start])
        while len(self._numbers) > 1 and 512 * self._numbers[1] <= needed:
            self._files.remove("outbox.v1.%d" % self._numbers.pop(0))


def _fitting(rows: "list[Any]") -> int:
    """How many of the first can share a frame."""
    for at in range(1, len(rows)):
        first, before, own = rows[0][1], rows[at - 1][1], rows[at][1]
        if own[2] != first[2] or not before[0] <= own[0] < first[0] + WINDOWS:
            return at
    return len(rows)
