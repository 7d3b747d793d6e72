"""The readings of the latest windows, in a ring of files on flash.

Each file is a *part* of the ring. It has records of one size, for windows that rise from a first
one, and it spans as many windows as fit two blocks. Its name holds five numbers: its place in the
ring, that first window, the samples in a window, 1 if the board had a detector, and a tag of the
schedule. So the names alone tell which windows the ring holds.

A record has the window, the tables id, the readings as 32-bit floats, and three bytes of the
SHA-256 of all that. It is written and read in pieces, since a copy may not fit the heap.

A board may be flashed again for another schedule, whose windows have other numbers. Parts with
another tag are then not read, and are dropped in their turn.
"""

import struct
from array import array
from binascii import unhexlify
from hashlib import sha256

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence

    from .files import Files

    Part = list[int]  # the five numbers in a file's name
    # A record on flash: its window and tables id, its file, and the offsets of its readings.
    Record = tuple[int, bytes, str, range]

MAX_BLOCKS = const(32)
OTHER_BYTES = const(11)  # of a record, besides its readings
_HEAD_BYTES = const(8)
_CHECKSUM_BYTES = const(3)
_BLOCK_BYTES = const(4088)  # of data, beside the file system's pointers
_PART_BLOCKS = const(2)  # few parts keep the folder's listing short, which spares the flash
_PIECE_READINGS = const(24)  # few, since a heap that has been in use has only small gaps
_GROUP_SECONDS = const(90)  # a short window waits this long at most for others to be written with
_MAX_GROUP = const(4)
_TAGS = const(9973)  # a prime, so that starts that are whole days apart seldom share a tag
_ENOSPC = const(28)
_PREFIX = "ring.v1."


def _file(part: "Part") -> str:
    return _PREFIX + ".".join(map(str, part))


def _span(samples: int) -> int:
    """Return the number of windows that a part spans. A very large window has a part to itself."""
    return max(_PART_BLOCKS * _BLOCK_BYTES // (4 * samples + OTHER_BYTES), 1)


class Ring:
    """Keeps the latest windows' readings. It calls `feed` during long work, for the watchdog.

    Each write erases a block of flash, which would not last ten years of very short windows. So
    these wait in `_waiting`, each as (window, tables id, readings), until there are `_group_size`.
    A board with no detector has nothing but its readings, and writes each window at once.
    """

    def __init__(
        self, files: "Files", schedule: "Sequence[int]", feed: "Callable[[], None]" = lambda: None
    ) -> None:
        self._files = files
        self._feed = feed
        start, period, opens, active = schedule  # in seconds
        self.tag = (start + 3 * period + 5 * opens + 7 * active) % _TAGS
        self._group_size = min(1 + _GROUP_SECONDS // period, _MAX_GROUP)
        self._waiting: "list[tuple[int, bytes, array[float]]]" = []
        self._has_detector = True  # when the waiting windows were read

    # Reading.

    def _parts(self) -> "list[Part]":
        """Return the parts, oldest first."""
        parts = []
        for name in self._files.names():
            numbers = name[len(_PREFIX) :].split(".")
            if name.startswith(_PREFIX) and len(numbers) == 5 and all(map(str.isdigit, numbers)):
                parts.append(list(map(int, numbers)))
        return sorted(parts)

    def records(self, windows: "Sequence[int] | None" = None) -> "Iterator[Record]":
        """Yield the undamaged records of these windows, or of all, the last written first."""
        for part in reversed(self._parts()):
            _, first, samples, _, tag = part
            stop = first + _span(samples)
            is_needed = windows is None or any(first <= window < stop for window in windows)
            if is_needed and tag == self.tag:
                name, size = _file(part), 4 * samples + OTHER_BYTES
                for index in reversed(range(self._files.size(name) // size)):
                    if record := self._check(name, index * size, size, windows):
                        yield record

    def _check(
        self, name: str, start: int, size: int, windows: "Sequence[int] | None"
    ) -> "Record | None":
        """Return the record at an offset, or None if it is damaged or for none of the windows."""
        self._feed()
        end = start + size - _CHECKSUM_BYTES
        try:
            head = self._files.read(name, start, _HEAD_BYTES)
            window, tables_id = struct.unpack("<I4s", head)
            if windows is not None and window not in windows:
                return None
            record = window, tables_id, name, range(start + _HEAD_BYTES, end, 4 * _PIECE_READINGS)
            digest = sha256(head)
            for piece in self.readings(record):
                digest.update(piece)
            checksum = self._files.read(name, end, _CHECKSUM_BYTES)
        except OSError:  # a damaged block, which must not stop the board for ever
            return None
        return record if checksum == digest.digest()[:_CHECKSUM_BYTES] else None

    def readings(self, record: "Record") -> "Iterator[bytes]":
        """Yield a record's readings as 32-bit floats, a few at a time."""
        _, _, name, offsets = record
        for offset in offsets:
            self._feed()
            yield self._files.read(name, offset, min(offsets.step, offsets.stop - offset))

    def _last(self) -> "Record":
        """Return the record that was written last. An empty ring gives one for window -1."""
        for record in self.records():
            return record
        return -1, b"", "", range(0)

    def held(self, before: int = 1 << 32) -> "list[list[int]]":
        """Return the runs of windows that the ring holds, up to window `before`, oldest first.

        Each is [its first window, the window after its last, 1 if the board had a detector]. A run
        may have gaps.
        """
        runs: "list[list[int]]" = []
        before = min(before, self._last()[0] + 1)
        # Go back from the newest part, and take from each only the windows before those so far.
        # That passes over any part that was written while the clock was ahead.
        for _, first, samples, has_detector, tag in reversed(self._parts()):
            if tag == self.tag and first < before:
                stop = min(first + _span(samples), before)
                if runs and runs[0][0] == stop and runs[0][2] == has_detector:
                    runs[0][0] = first
                else:
                    runs.insert(0, [first, stop, has_detector])
                before = first
        return runs

    # Writing.

    def keep(
        self, window: int, tables_id: str, readings: "array[float]", has_detector: bool
    ) -> bool:
        """Store a finished window, and return False. Raise OSError if it cannot be written.

        After a power cut, a window may finish a second time, with fewer readings. Then put those of
        the first time into `readings` and return True, so that the window cannot give two bits.
        """
        packed_id = unhexlify(tables_id)
        last = self._last()
        if last[:2] == (window, packed_id):
            slot = 0
            for piece in self.readings(last):
                for reading in array("f", piece):
                    readings[slot] = reading
                    slot += 1
            return True
        if any(reading == reading for reading in readings):  # some are not NaN
            # A group is of consecutive windows with one tables id, and must fit one part.
            if self._waiting and self._waiting[-1][:2] != (window - 1, packed_id):
                self.flush()
            self._waiting.append((window, packed_id, readings))
            self._has_detector = has_detector
            is_whole_group = len(self._waiting) >= min(self._group_size, _span(len(readings)))
            if is_whole_group or not has_detector:
                self.flush()
        return False

    def flush(self) -> None:
        """Write the waiting windows, and drop old parts to make room. Raise OSError on failure."""
        group, self._waiting = self._waiting, []
        if not group:
            return
        first, _, readings = group[0]
        kind = [len(readings), int(self._has_detector), self.tag]
        parts = self._parts()
        newest = parts[-1] if parts else [0, 0]
        newest_number, newest_first = newest[:2]
        new_part = [newest_number + 1, first] + kind
        # The windows in a part must rise, and they do not if the clock was put back.
        is_later = first >= newest_first and first > self._last()[0]
        is_in_span = group[-1][0] < newest_first + _span(len(readings))
        if not (is_later and is_in_span and newest[2:] == kind):
            parts.append(new_part)

        size = 4 * len(readings) + OTHER_BYTES
        blocks_per_part = max(1 + size // _BLOCK_BYTES, _PART_BLOCKS)
        while len(parts) * blocks_per_part > MAX_BLOCKS:
            self._files.remove(_file(parts.pop(0)))
        while True:
            name = _file(parts[-1])
            # A power cut may have left half a record. Pad it, so that new records are aligned.
            padding = -self._files.size(name) % size
            try:
                return self._files.append(name, _pieces(padding, group))
            except OSError as error:
                if error.args[0] == _ENOSPC and len(parts) > 1:
                    self._files.remove(_file(parts.pop(0)))
                elif parts[-1] is not new_part:  # the newest part may be damaged
                    parts.append(new_part)
                else:
                    raise

    def drop_oldest(self) -> bool:
        """Give up the oldest part, to make room on the disk. Return False if nothing was freed."""
        for part in self._parts():
            self._files.remove(_file(part))
            return part not in self._parts()
        return False


def _pieces(padding: int, group: "list[tuple[int, bytes, array[float]]]") -> "Iterator[bytes]":
    """Yield `padding` zero bytes, and then a record for each window of the group."""
    for start in range(0, padding, 4 * _PIECE_READINGS):
        yield bytes(min(padding - start, 4 * _PIECE_READINGS))
    for window, tables_id, readings in group:
        head = struct.pack("<I4s", window, tables_id)
        digest = sha256(head)
        yield head
        for start in range(0, len(readings), _PIECE_READINGS):
            piece = bytes(readings[start : start + _PIECE_READINGS])
            digest.update(piece)
            yield piece
        yield digest.digest()[:_CHECKSUM_BYTES]
