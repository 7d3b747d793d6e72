"""Decisions that await the service's answer, in numbered files of one flash block each.

Progress within a file is kept in RAM alone, which spares the flash: after a reset the file is
sent again from its start, and the service ignores the repeats.
"""

from binascii import hexlify, unhexlify

from . import const, record_log

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from .files import Files

    Row = tuple[int, int, bytes]  # the window, the bit and the tables id

ABSTAINED = const(2)  # in place of a bit, on a link that sends abstentions too
RECORDS_PER_FILE = const(336)
MAX_FILES = const(32)  # all but one are full when the oldest is dropped: 10,416 decisions
BATCH_SIZE = const(12)  # so that an answer that refuses every one still fits the heap
_LAYOUT = "<IB4s"  # of a Row
_FILE = "outbox.v1.%d"
_DROPPED_FILE = "dropped.v1.%d"  # an empty file, whose name holds the count


class Outbox:
    """A queue of decisions on flash. When it is full, the oldest file is dropped.

    `file_numbers` lists its files, oldest first. `dropped` counts all decisions that were dropped.
    A pass sends the outbox once from start to end, batch by batch. `_cursor` is where the next
    batch starts, as (file number, index). `_retry_file` is the number of the latest file that must
    be sent again in the next pass, or -1.

    On a full disk, the outbox calls `make_room`, which returns whether it freed some space.
    """

    def __init__(self, files: "Files", make_room: "Callable[[], bool]" = lambda: False) -> None:
        self._files = files
        self._make_room = make_room
        self.file_numbers = self._numbers_in_names(_FILE)
        # The count of dropped decisions is kept on flash as the number in a file's name.
        self.dropped = max(self._numbers_in_names(_DROPPED_FILE) + [0])
        self._next_number = max(self.file_numbers + [0]) + 1
        # Each of these two is a file's number and an index in it.
        self._cursor = (0, 0)  # where the next batch starts
        self._batch_end = (0, 0)  # where the batch that is being sent ends
        self._retry_file = -1  # the latest file with a decision that must be sent again

    def _numbers_in_names(self, pattern: str) -> "list[int]":
        """Return the numbers of the files whose names fit a pattern that ends in %d, in order."""
        # For the pattern "outbox.v1.%d", the files outbox.v1.3 and outbox.v1.4 give [3, 4].
        prefix = pattern[:-2]
        endings = [name[len(prefix) :] for name in self._files.names() if name.startswith(prefix)]
        return sorted([int(ending) for ending in endings if ending.isdigit()])

    def count(self, number: int) -> int:
        """Return the number of records in one file."""
        return record_log.count(self._files, _FILE % number, _LAYOUT)

    def read(self, number: int, start: int, stop: int) -> "Iterator[Row]":
        """Yield (window, bit, tables id) for one file's undamaged records in range(start, stop)."""
        return record_log.read(self._files, _FILE % number, _LAYOUT, start, stop)

    def remove(self, number: int) -> None:
        """Remove a file whose decisions have all reached the service."""
        self._files.remove(_FILE % number)
        self.file_numbers.remove(number)

    def is_empty(self) -> bool:
        return not self.file_numbers

    def add(self, window: int, bit: int, tables_id: str) -> None:
        """Queue a decision. If the outbox or the disk is full, drop the oldest decisions first."""
        numbers = self.file_numbers  # the same list, so `_drop_oldest` shortens it too
        # Start a new file if there is none, or if the last file is full.
        if not numbers or self.count(numbers[-1]) >= RECORDS_PER_FILE:
            if len(numbers) >= MAX_FILES:
                self._drop_oldest()
            numbers.append(self._next_number)
            self._next_number += 1
        row = window, bit, unhexlify(tables_id)
        # `append` returns False if the disk is full.
        while not record_log.append(self._files, _FILE % numbers[-1], _LAYOUT, [row]):
            if self._make_room():
                continue
            if len(numbers) == 1:  # no older file is left to drop, so this decision is lost
                self.dropped += 1
                return
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        """Drop the oldest file, and count those of its decisions that have not been delivered."""
        files = self._files
        number = self.file_numbers.pop(0)
        # Decisions before the cursor were delivered, unless the service wants the file again.
        cursor_file, cursor_index = self._cursor
        is_partly_delivered = number == cursor_file and number != self._retry_file
        start = cursor_index if is_partly_delivered else 0
        lost = sum(1 for _ in self.read(number, start, self.count(number)))
        if not lost:
            files.remove(_FILE % number)
            return
        # On flash, `dropped` is kept in the name of an empty file, such as "dropped.v1.336". The
        # oldest file becomes that file. So one rename both drops the decisions and counts them, and
        # a power cut cannot come between the two.
        self.dropped += lost
        files.rename(_FILE % number, _DROPPED_FILE % self.dropped)
        files.empty(_DROPPED_FILE % self.dropped)
        for earlier_count in self._numbers_in_names(_DROPPED_FILE)[:-1]:
            files.remove(_DROPPED_FILE % earlier_count)

    def next_batch(self) -> "list[tuple[int, int, str]] | None":
        """Return the next decisions of this pass through the outbox, or None at its end.

        Each is (window, bit, tables id). The same batch comes again until `ack` is called. A batch
        is [] if its records are all abstentions or damaged. Such a batch needs its `ack` too.
        """
        cursor_file, cursor_index = self._cursor
        for number in self.file_numbers:
            start = cursor_index if number == cursor_file else 0
            record_count = self.count(number)
            # Skip a file that was sent to its end and stays for the next pass. Any other file with
            # nothing left gives an empty batch, so that `ack` removes it.
            awaits_next_pass = start >= record_count and number == self._retry_file
            if number >= cursor_file and not awaits_next_pass:
                stop = min(start + BATCH_SIZE, record_count)
                self._batch_end = number, stop  # `ack` will move the cursor here
                return [
                    (window, bit, hexlify(tables_id).decode())
                    for window, bit, tables_id in self.read(number, start, stop)
                    if bit != ABSTAINED
                ]
        # The pass is over, and the next one starts from the oldest file.
        self._cursor = self._batch_end = (0, 0)
        self._retry_file = -1
        return None

    def ack(self, retry: bool) -> None:
        """Move past the batch that was answered. With `retry`, its file stays for the next pass."""
        self._cursor = self._batch_end
        number, index = self._cursor
        if retry:
            self._retry_file = number
        # Remove the file once it is all sent. A full outbox may have dropped it in the meantime.
        is_removable = number in self.file_numbers and number != self._retry_file
        if is_removable and index >= self.count(number):
            self.remove(number)
