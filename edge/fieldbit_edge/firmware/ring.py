"""The readings of the latest windows, in a ring of files on flash.

Each file is a *part* of the ring. It has records of one size, for windows that rise from a first
one, and it spans as many windows as fit a block. Its name holds five numbers: its place in the
ring, that first window, the samples in a window, 1 if the board had a detector, and a tag of the
schedule. So the names alone tell which windows the ring holds.

A board may be flashed again for another schedule, whose windows have other numbers. Parts with
another tag are then not read, and are dropped in their turn.
"""

from array import array
from binascii import unhexlify

from . import const, record_log

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from .files import Files

    Part = list[int]  # the five numbers in a file's name
    Row = tuple[int, bytes, bytes]  # the window, the tables id, and the readings as 32-bit floats

MAX_BLOCKS = const(32)  # all but one are full when the oldest is dropped
_BLOCK_BYTES = const(4096)
OTHER_BYTES = const(11)  # of a record: its window, tables id and checksum
_LAYOUT = "<I4s%ds"  # of a Row, given the size of its readings
# Short windows are written in groups that last this long, but have no more than this many.
_GROUP_SECONDS = const(90)
_MAX_GROUP = const(3)
_TAGS = const(9973)  # a prime, so that starts that are whole days apart seldom share a tag
_NO_END = 1 << 32  # a window after all others
_PREFIX = "ring.v1."


def _file(part: "Part") -> str:
    return _PREFIX + ".".join(map(str, part))


def _span(samples: int) -> int:
    """Return the number of windows that a part spans. A very large window has a part to itself."""
    return max(_BLOCK_BYTES // (4 * samples + OTHER_BYTES), 1)


def _blocks(part: "Part") -> int:
    """Return the number of blocks of flash that a full part takes."""
    return 1 + (4 * part[2] + OTHER_BYTES) // _BLOCK_BYTES


class Ring:
    """Keeps the latest windows' readings.

    Each write erases a block of flash, which would not last ten years of very short windows. So
    windows wait in `_waiting` until there is a `_group` of them. A board with no detector has
    nothing but its readings, and writes each window at once.
    """

    def __init__(self, files: "Files", schedule: "Sequence[int]") -> None:
        self._files = files
        start, period, opens, active = schedule  # in seconds
        self.tag = (start + 3 * period + 5 * opens + 7 * active) % _TAGS
        self._group = min(1 + (_GROUP_SECONDS - 1) // period, _MAX_GROUP)
        self._waiting: "list[Row]" = []
        self._has_detector = True  # when the waiting windows were read

    def _parts(self) -> "list[Part]":
        """Return the parts, oldest first."""
        parts = []
        for name in self._files.names():
            numbers = name[len(_PREFIX) :].split(".")
            if name.startswith(_PREFIX) and len(numbers) == 5 and all(map(str.isdigit, numbers)):
                parts.append(list(map(int, numbers)))
        return sorted(parts)

    def read(self, start: int = 0, stop: int = _NO_END) -> "Iterator[Row]":
        """Yield the undamaged rows of the windows in range(start, stop), the last written first."""
        for part in reversed(self._parts()):
            _, first, samples, _, tag = part
            if tag != self.tag or first >= stop or first + _span(samples) <= start:
                continue
            name, layout = _file(part), _LAYOUT % (4 * samples)
            # Read one record at a time, since a heap that has been in use has only small gaps.
            index = record_log.count(self._files, name, layout)
            while index:
                index -= 1
                for row in record_log.read(self._files, name, layout, index, index + 1):
                    if row[0] < start:
                        index = 0  # the rest of this part is older still
                    elif row[0] < stop:
                        yield row

    def _last(self) -> "Row":
        """Return the row that was written last. An empty ring gives one for window -1."""
        for row in self.read():
            return row
        return -1, b"", b""

    def keep(
        self, window: int, tables_id: str, readings: "array[float]", has_detector: bool
    ) -> "array[float]":
        """Store a finished window, and return the readings that stand for it.

        After a power cut, a window may finish a second time, with fewer readings. Those of the
        first time then stand, so that the window cannot give two different bits.
        """
        row = window, unhexlify(tables_id), bytes(readings)
        last = self._last()
        if last[:2] == row[:2]:
            return array("f", last[2])
        if not any(reading == reading for reading in readings):  # all are NaN
            return readings
        # A group is of consecutive windows with one tables id, and must fit one part.
        if self._waiting and self._waiting[-1][:2] != (window - 1, row[1]):
            self.flush()
        self._waiting.append(row)
        self._has_detector = has_detector
        if not has_detector or len(self._waiting) >= min(self._group, _span(len(readings))):
            self.flush()
        return readings

    def flush(self) -> None:
        """Write the windows that are waiting, and drop old parts to make room."""
        rows, self._waiting = self._waiting, []
        if not rows:
            return
        first, _, packed = rows[0]
        parts = self._parts()
        newest = parts[-1] if parts else [0] * 5
        new_part = [newest[0] + 1, first, len(packed) // 4, int(self._has_detector), self.tag]
        is_later = first > self._last()[0] and first >= newest[1]
        is_in_span = rows[-1][0] < newest[1] + _span(newest[2])
        if not (is_later and is_in_span and newest[2:] == new_part[2:]):
            parts.append(new_part)
        while sum(map(_blocks, parts)) > MAX_BLOCKS:
            self._files.remove(_file(parts.pop(0)))
        # `append` returns False if the disk is full.
        name, layout = _file(parts[-1]), _LAYOUT % len(packed)
        while not record_log.append(self._files, name, layout, rows) and len(parts) > 1:
            self._files.remove(_file(parts.pop(0)))

    def drop_oldest(self) -> bool:
        """Give up the oldest part, to make room on the disk. Return False if nothing was freed."""
        for part in self._parts():
            self._files.remove(_file(part))
            return part not in self._parts()
        return False

    def held(self, stop: int = _NO_END) -> "list[list[int]]":
        """Return the runs of windows before `stop` that the ring holds, oldest first.

        Each is [its first window, the window after its last, 1 if the board had a detector]. A run
        may have gaps.
        """
        runs: "list[list[int]]" = []
        stop = min(stop, self._last()[0] + 1)
        # Go back in time. Each part ends where the later ones begin, at the latest.
        for part in reversed(self._parts()):
            _, first, samples, has_detector, tag = part
            # A part may also begin after `stop` because it was written while the clock was ahead.
            if tag != self.tag or first >= stop:
                continue
            part_stop = min(first + _span(samples), stop)
            if runs and runs[0][0] == part_stop and runs[0][2] == has_detector:
                runs[0][0] = first
            else:
                runs.insert(0, [first, part_stop, has_detector])
            stop = first
        return runs
