"""Chooses which of the outbox's windows to send next, on a link that acknowledges no frame.

A frame holds the latest 16 (WINDOWS) windows, so each window is repeated in several frames. Windows
that were sent too few times, because of an outage or a gap, form a resend range: [passes left, next
position, start, end]. A pass sends the whole range once more.

The outbox has one record for each decided window, in numbered files. A record's position is 512
(_FILE_SPAN) times its file's number, plus its index in that file. An end is an exclusive position.
"""

from . import const
from .lorawan_frames import WINDOWS, decision_frame

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .nvstate import LoraState
    from .outbox import Outbox, Row

COPIES = const(7)  # if 3 frames in 10 are lost, 1 window in 4,000 loses all of its copies
_MAX_RANGES = const(4)
_FILE_SPAN = const(512)  # the positions that each file takes up
_MAX_LATE_WINDOWS = const(2)  # a frame with this many more new windows than `pack` is still on time
# The members of a resend range.
_PASSES = const(0)  # that are left
_NEXT = const(1)  # the position that this pass has reached
_START = const(2)
_END = const(3)


class Resender:
    """Makes frames from the outbox, and keeps track of what has gone out in `state`.

    `pack` is the number of new windows in each frame, and `_copies` how often each window should be
    sent. The newest frame that was sent covers the positions `state.newest_start` to `newest_end`,
    and must go out `state.repeats_left` more times.
    """

    def __init__(self, outbox: "Outbox", state: "LoraState", pack: int) -> None:
        self._outbox = outbox
        self._state = state
        self._pack = pack
        self._copies = min(COPIES, WINDOWS // pack)

    def reconcile(self) -> None:
        """Start afresh if the state is new, or if the outbox no longer has the files it names."""
        state = self._state
        # `newest_end` is -1 in a new state, and is past the outbox's end if files are gone.
        if not 0 <= state.newest_end <= self._end():
            state.newest_start = state.newest_end = state.newest_window = state.repeats_left = 0
            state.resend_ranges = []
            state.confirmed = [0, []]  # [newest_start, resend_ranges] at the network's last answer

    def _file_end(self, number: int) -> int:
        """Return the position after a file's last record."""
        return _FILE_SPAN * number + self._outbox.count(number)

    def _end(self) -> int:
        """Return the position after the outbox's last record."""
        file_numbers = self._outbox.file_numbers
        return self._file_end(file_numbers[-1]) if file_numbers else 0

    def _read(self, start: int, end: int) -> "tuple[list[int], list[Row]]":
        """Return the positions and rows of the first WINDOWS undamaged records in a range."""
        outbox = self._outbox
        positions: "list[int]" = []
        rows: "list[Row]" = []
        for number in outbox.file_numbers:
            file_start = _FILE_SPAN * number
            if start - _FILE_SPAN < file_start < end:  # the file overlaps the range
                stop = min(outbox.count(number), end - file_start)
                for index in range(max(start - file_start, 0), stop):
                    # One record at a time, since a damaged one yields no row and has no position.
                    for row in outbox.read(number, index, index + 1):
                        positions.append(file_start + index)
                        rows.append(row)
                    if len(rows) == WINDOWS:
                        return positions, rows
        return positions, rows

    def _count(self, start: int, end: int) -> int:
        """Return the number of undamaged records in a range, but at most WINDOWS."""
        positions, _ = self._read(start, end)
        return len(positions)

    def count_unsent(self) -> int:
        """Return the number of windows that have been in no frame yet, but at most WINDOWS."""
        return self._count(self._state.newest_end, self._end())

    def newest_frame(self) -> "tuple[bytes, int, int, int]":
        """Return the frame of the latest windows, its start and end positions, and its last window.

        The frame is empty if all of those records are damaged.
        """
        file_numbers = self._outbox.file_numbers
        end = self._end()
        start = end - WINDOWS
        records_in_last_file = end % _FILE_SPAN
        # If the last file has too few records to fill a frame, start in the file before it.
        if records_in_last_file < WINDOWS and len(file_numbers) > 1:
            start = self._file_end(file_numbers[-2]) - (WINDOWS - records_in_last_file)
        positions, rows = self._read(start, end)
        # A row is (window, bit, tables id). Drop the oldest rows until the rest can share a frame:
        # they must have one tables id, and span no more than WINDOWS windows.
        while _count_fitting(rows) < len(rows):
            positions.pop(0)
            rows.pop(0)
        if not rows:
            return b"", end, end, 0
        last_window = rows[-1][0]
        return decision_frame(rows), positions[0], end, last_window

    def on_newest_sent(self, start: int, end: int, window: int) -> None:
        """Record that the frame from `newest_frame` went out, and plan any needed resend."""
        # The arguments are that frame's start and end positions, and its latest window. Until the
        # last lines, `state.newest_...` still describe the previous frame.
        state = self._state
        new_windows = self.count_unsent()  # those after the previous frame's end
        if not new_windows:  # the frame was a repeat
            state.repeats_left = max(state.repeats_left - 1, 0)
            return
        max_new_windows = self._pack + _MAX_LATE_WINDOWS  # in a frame that is on time
        if new_windows > max_new_windows or self._count(state.newest_end, start):
            # The frame was late, or records between the two frames were left out. The coming frames
            # would repeat those windows too seldom, so resend all from the previous frame on.
            self._add_range(self._copies, state.newest_start, end)
        elif window - state.newest_window > max_new_windows or start >= state.newest_end:
            # The window numbers jumped, as after a power cut, or the two frames do not overlap.
            # The coming frames will not give the previous frame its repeats, so a range must.
            self._add_range(state.repeats_left, state.newest_start, state.newest_end)
        state.newest_start = start
        state.newest_end = end
        state.newest_window = window
        state.repeats_left = self._copies - 1

    def _add_range(self, passes: int, start: int, end: int) -> None:
        """Plan to send the records from position `start` to `end` again, `passes` times."""
        ranges = self._state.resend_ranges
        if passes <= 0 or start >= end:
            return
        # Merge the new range with the last range in the list, if the list is full or if the last
        # range's next position is at or past `start`. The merged range begins its pass again.
        if ranges and (len(ranges) == _MAX_RANGES or ranges[-1][_NEXT] >= start):
            last_range = ranges.pop()
            passes = max(passes, last_range[_PASSES])
            start = min(start, last_range[_START])
            end = max(end, last_range[_END])
        next_position = start
        ranges.append([passes, next_position, start, end])

    def next_resend(self) -> "tuple[bytes, list[int], int]":
        """Return the next frame to resend, its resend range, and the position after that frame.

        The frame is empty if its records were dropped from a full outbox.
        """
        # Lists compare by their first member, so this is the range with the most passes left.
        resend_range = max(self._state.resend_ranges)
        end = resend_range[_END]
        positions, rows = self._read(resend_range[_NEXT], end)
        if not rows:
            return b"", resend_range, end
        rows_in_frame = _count_fitting(rows)  # how many of the first rows can share a frame
        # Go on at the first undamaged record after those rows.
        later_positions, _ = self._read(positions[rows_in_frame - 1] + 1, end)
        next_position = later_positions[0] if later_positions else end
        return decision_frame(rows[:rows_in_frame]), resend_range, next_position

    def on_resend_sent(self, resend_range: "list[int]", next_position: int) -> None:
        """Record that the frame from `next_resend` went out. A range ends after its last pass."""
        resend_range[_NEXT] = next_position
        if next_position >= resend_range[_END]:  # this pass is complete
            resend_range[_PASSES] -= 1
            resend_range[_NEXT] = resend_range[_START]
            if not resend_range[_PASSES]:
                self._state.resend_ranges.remove(resend_range)

    def on_network_answer(self, after_outage: bool) -> None:
        """Record that the network has answered, and remove the files that need no more sending.

        After an outage, all that was sent since the previous answer may be lost, and is sent again.
        """
        state = self._state
        if after_outage:
            # `confirmed` is a copy of [newest_start, resend_ranges] from the previous answer.
            # Restore those ranges, and add a range for all that was sent from that start on.
            start, state.resend_ranges = state.confirmed
            # After a short outage, some coming frames still hold the record at `start`, and so save
            # passes. Each frame starts `pack` windows later than the frame before.
            coming_copies = max(WINDOWS - (state.newest_start - start), 0) // self._pack
            self._add_range(self._copies - coming_copies, start, state.newest_end)
            state.repeats_left = self._copies - 1 if state.newest_end else 0
        ranges = state.resend_ranges
        state.confirmed = [state.newest_start, [list(resend_range) for resend_range in ranges]]
        # Records before the newest frame and before all ranges will never be sent again.
        first_needed = min([resend_range[_START] for resend_range in ranges] + [state.newest_start])
        file_numbers = self._outbox.file_numbers
        # The oldest file can go if the next file starts at or before the first needed position.
        while len(file_numbers) > 1 and _FILE_SPAN * file_numbers[1] <= first_needed:
            self._outbox.remove(file_numbers[0])


def _count_fitting(rows: "list[Row]") -> int:
    """Return how many of the first rows, each (window, bit, tables id), can share a frame.

    Those rows must have one tables id, be in order, and span no more than WINDOWS windows.
    """
    for index in range(1, len(rows)):
        first_window, _, first_tables_id = rows[0]
        previous_window = rows[index - 1][0]
        window, _, tables_id = rows[index]
        if tables_id != first_tables_id or not previous_window <= window < first_window + WINDOWS:
            return index
    return len(rows)
