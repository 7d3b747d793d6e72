"""Chooses which of the outbox's windows to send next, on a link that acknowledges no frame.

Each window goes out in several frames. Windows that cannot have had their share, because of an
outage or a gap, form a resend range, which gets further passes.

A record's position in the outbox is 512 times its file's number, plus its index in that file.
"""

from . import const
from .lorawan_frames import WINDOWS, decision_frame

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .nvstate import LoraState
    from .outbox import Outbox, Row

COPIES = const(7)  # where three frames in ten are lost, all of these are once in 4,000 times
_MAX_RANGES = const(4)
_FILE_SPAN = const(512)  # the positions that each file takes up
_MAX_LATE_WINDOWS = const(2)  # that a frame may have beyond its share, and still be on time
# The members of a resend range.
_PASSES = const(0)  # that are left
_NEXT = const(1)  # the position that this pass has reached
_START = const(2)
_END = const(3)


class Resender:
    """Makes frames from the outbox, and keeps track of what has gone out in `state`.

    `pack` is the number of new windows that each frame brings.
    """

    def __init__(self, outbox: "Outbox", state: "LoraState", pack: int) -> None:
        self._outbox = outbox
        self._state = state
        self._pack = pack
        self._copies = min(COPIES, WINDOWS // pack)

    def reconcile(self) -> None:
        """Start afresh if the state is new, or if the files that it refers to are gone."""
        state = self._state
        if not 0 <= state.newest_end <= self._end():
            state.newest_start = state.newest_end = state.newest_window = state.repeats_left = 0
            state.resend_ranges = []
            state.confirmed = [0, []]

    def _file_end(self, number: int) -> int:
        """Return the position after a file's last record."""
        return _FILE_SPAN * number + self._outbox.count(number)

    def _end(self) -> int:
        """Return the position after the outbox's last record."""
        numbers = self._outbox.file_numbers
        return self._file_end(numbers[-1]) if numbers else 0

    def _read(self, start: int, end: int) -> "tuple[list[int], list[Row]]":
        """Return the positions and rows of the undamaged records in a range, up to a frameful."""
        outbox = self._outbox
        positions: "list[int]" = []
        rows: "list[Row]" = []
        for number in outbox.file_numbers:
            file_start = _FILE_SPAN * number
            if start - _FILE_SPAN < file_start < end:
                stop = min(outbox.count(number), end - file_start)
                for index in range(max(start - file_start, 0), stop):
                    for row in outbox.read(number, index, index + 1):
                        positions.append(file_start + index)
                        rows.append(row)
                    if len(rows) == WINDOWS:
                        return positions, rows
        return positions, rows

    def _count(self, start: int, end: int) -> int:
        """Return the number of undamaged records in a range, up to a frameful."""
        return len(self._read(start, end)[0])

    def count_unsent(self) -> int:
        """Return the number of windows that have been in no frame yet, up to a frameful."""
        return self._count(self._state.newest_end, self._end())

    def newest_frame(self) -> "tuple[bytes, int, int, int]":
        """Return the frame of the latest windows, its start and end positions, and its last window.

        The frame is empty if all of those records are damaged.
        """
        numbers = self._outbox.file_numbers
        end = self._end()
        start = end - WINDOWS
        in_last_file = end % _FILE_SPAN
        if in_last_file < WINDOWS and len(numbers) > 1:
            start = self._file_end(numbers[-2]) - (WINDOWS - in_last_file)
        positions, rows = self._read(start, end)
        while _count_fitting(rows) < len(rows):
            positions.pop(0)
            rows.pop(0)
        if not rows:
            return b"", end, end, 0
        return decision_frame(rows), positions[0], end, rows[-1][0]

    def sent_newest(self, start: int, end: int, window: int) -> None:
        """Record that the frame from `newest_frame` went out, and plan for what it leaves short."""
        state = self._state
        unsent = self.count_unsent()
        if not unsent:  # it was a repeat
            state.repeats_left = max(state.repeats_left - 1, 0)
            return
        max_step = self._pack + _MAX_LATE_WINDOWS
        if unsent > max_step or self._count(state.newest_end, start):
            # Windows have piled up, or some were left out, so later frames repeat them too seldom.
            self._add_range(self._copies, state.newest_start, end)
        elif window - state.newest_window > max_step or start >= state.newest_end:
            # After a gap, this frame and the next no longer repeat all of the one before.
            self._add_range(state.repeats_left, state.newest_start, state.newest_end)
        state.newest_start = start
        state.newest_end = end
        state.newest_window = window
        state.repeats_left = self._copies - 1

    def _add_range(self, passes: int, start: int, end: int) -> None:
        """Plan further passes over a range of positions.

        It is merged with the last range if that one has reached it, or if there are too many.
        """
        ranges = self._state.resend_ranges
        if passes <= 0 or start >= end:
            return
        if ranges and (len(ranges) == _MAX_RANGES or ranges[-1][_NEXT] >= start):
            last_range = ranges.pop()
            passes = max(passes, last_range[_PASSES])
            start = min(start, last_range[_START])
            end = max(end, last_range[_END])
        ranges.append([passes, start, start, end])

    def next_resend(self) -> "tuple[bytes, list[int], int]":
        """Return the next frame of the range with most passes left, that range, and where to go on.

        The frame is empty if its records were dropped from a full outbox.
        """
        resend_range = max(self._state.resend_ranges)
        end = resend_range[_END]
        positions, rows = self._read(resend_range[_NEXT], end)
        if not rows:
            return b"", resend_range, end
        fitting = _count_fitting(rows)
        later_positions, _ = self._read(positions[fitting - 1] + 1, end)
        next_position = later_positions[0] if later_positions else end
        return decision_frame(rows[:fitting]), resend_range, next_position

    def sent_resend(self, resend_range: "list[int]", next_position: int) -> None:
        """Record that the frame from `next_resend` went out. A range ends after its last pass."""
        resend_range[_NEXT] = next_position
        if next_position >= resend_range[_END]:
            resend_range[_PASSES] -= 1
            resend_range[_NEXT] = resend_range[_START]
            if not resend_range[_PASSES]:
                self._state.resend_ranges.remove(resend_range)

    def network_answered(self, after_outage: bool) -> None:
        """Record that the network is there, and remove the files that it must have had by now.

        After an outage, all that was sent since its last answer may be lost, and goes out again.
        """
        state = self._state
        if after_outage:
            start, state.resend_ranges = state.confirmed
            # The newest frames will still repeat the oldest of those windows this often.
            coming_copies = max(WINDOWS - (state.newest_start - start), 0) // self._pack
            self._add_range(self._copies - coming_copies, start, state.newest_end)
            state.repeats_left = self._copies - 1 if state.newest_end else 0
        ranges = state.resend_ranges
        state.confirmed = [state.newest_start, [list(resend_range) for resend_range in ranges]]
        first_needed = min([resend_range[_START] for resend_range in ranges] + [state.newest_start])
        numbers = self._outbox.file_numbers
        while len(numbers) > 1 and _FILE_SPAN * numbers[1] <= first_needed:
            self._outbox.remove(numbers[0])


def _count_fitting(rows: "list[Row]") -> int:
    """Return how many of the first rows can share a frame.

    They must have one tables id, be in order, and span no more than WINDOWS windows.
    """
    for index in range(1, len(rows)):
        first_window, _, first_tables_id = rows[0]
        previous_window = rows[index - 1][0]
        window, _, tables_id = rows[index]
        if tables_id != first_tables_id or not previous_window <= window < first_window + WINDOWS:
            return index
    return len(rows)
