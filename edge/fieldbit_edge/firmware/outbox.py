"""Decisions that await the service's answer, in numbered files of one flash block each.

Progress within a file is kept in RAM alone, which spares the flash: after a reset the file is
sent again from its start, and the service takes repeats as harmless.
"""

from binascii import hexlify, unhexlify

from fieldbit_edge.firmware import const, records

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

LAYOUT = "<IB4s"  # window, bit, tables id
ABSTAINED = const(2)  # in place of a bit, for a link that reports each such window
PER_FILE = const(336)
FILES = const(32)  # all but one are full when the oldest is dropped: 10,416 decisions
BATCH = const(12)  # so that an answer refusing every one still fits a small heap


class Outbox:
    def __init__(self, files: "Any") -> None:
        self._files = files
        self.numbers = self._listed("outbox.v1.")
        self.dropped = max(self._listed("dropped.v1.") + [0])
        self._next = max(self.numbers + [0]) + 1
        self._cursor = self._end = (0, 0)  # a file's number, and a position in it
        self._held = -1  # the latest file with a decision that must be sent again

    def _listed(self, prefix: str) -> "list[int]":
        endings = [name[len(prefix) :] for name in self._files.names() if name.startswith(prefix)]
        return sorted([int(ending) for ending in endings if ending.isdigit()])

    def _count(self, number: int) -> int:
        return records.count(self._files, "outbox.v1.%d" % number, LAYOUT)

    def is_empty(self) -> bool:
        return not self.numbers

    def add(self, window: int, bit: int, tables: str) -> None:
        numbers = self.numbers
        if not numbers or self._count(numbers[-1]) >= PER_FILE:
            if len(numbers) >= FILES:
                self._drop_oldest()
            numbers.append(self._next)
            self._next += 1
        row = window, bit, unhexlify(tables)
        while not records.append(self._files, "outbox.v1.%d" % numbers[-1], LAYOUT, [row]):
            if len(numbers) == 1:
                self.dropped += 1
                return
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        number = self.numbers.pop(0)
        name = "outbox.v1.%d" % number
        start = self._cursor[1] if self._cursor[0] == number != self._held else 0
        lost = sum(1 for _ in records.read(self._files, name, LAYOUT, start))
        if not lost:
            self._files.remove(name)
            return
        # One rename both drops the decisions and counts them, so no power cut can part the two.
        self.dropped += lost
        self._files.rename(name, "dropped.v1.%d" % self.dropped)
        self._files.empty("dropped.v1.%d" % self.dropped)
        for total in self._listed("dropped.v1.")[:-1]:
            self._files.remove("dropped.v1.%d" % total)

    def batch(self) -> "list[tuple[int, int, str]] | None":
        """The next decisions of this pass through the outbox, or None at its end."""
        for number in self.numbers:
            start = self._cursor[1] if number == self._cursor[0] else 0
            size = self._count(number)
            if number >= self._cursor[0] and (start < size or number != self._held):
                self._end = number, min(start + BATCH, size)
                rows = records.read(
                    self._files, "outbox.v1.%d" % number, LAYOUT, start, self._end[1]
                )
                return [(n, bit, hexlify(own).decode()) for n, bit, own in rows if bit != ABSTAINED]
        self._cursor, self._end, self._held = (0, 0), (0, 0), -1
        return None

    def settle(self, keep: bool) -> None:
        """The last batch was answered. With `keep`, its file stays for the next pass."""
        number, position = self._cursor = self._end
        if keep:
            self._held = number
        if number in self.numbers and number != self._held and position >= self._count(number):
            self._files.remove("outbox.v1.%d" % number)
            self.numbers.remove(number)
