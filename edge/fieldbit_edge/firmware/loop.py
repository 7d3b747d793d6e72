"""The board's day: set the clock, sample, decide, queue, post, sleep."""

from fieldbit_edge import load
from fieldbit_edge.firmware.outbox import Outbox
from fieldbit_edge.firmware.sampler import Sampler
from fieldbit_edge.firmware.uplink import Uplink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.firmware.clock import Clock

WAKING = 3000  # ms from the end of a deep sleep until the board can read


class Firmware:
    """`hardware` is a `board.Board`, or anything with the same methods."""

    def __init__(self, hardware: "Any", clock: "Clock", settings: "Any", tables: "Any") -> None:
        self.hardware, self.clock, self.deep_sleep = hardware, clock, settings.DEEP_SLEEP
        self.outbox = Outbox(hardware.files)
        self.uplink = Uplink(hardware, clock, settings, tables.SCHEDULE[1], self.outbox, self.idle)
        times = getattr(tables, "TIMES", b"")
        self.sampler = Sampler(
            hardware, load(tables), tables.SCHEDULE, settings.READS, self.queue, times
        )

    def step(self) -> None:
        until_reading, until_exchange = self.sample(), self.uplink.wait()
        pause = min(until_reading, until_exchange)
        if until_exchange <= 0:
            self.uplink.exchange()
        elif self.deep_sleep and pause > 5 * WAKING and not self.uplink.has_news:
            self.sampler.save()
            self.hardware.deep_sleep(pause - WAKING)
        else:
            self.hardware.sleep_ms(max(min(pause, 3600000), 0))

    def sample(self) -> int:
        """Take any reading that is due, and return the ms until the next."""
        now = self.clock.now()
        if now is None:  # rather no decision than one under a guessed window
            return 3600000
        due = self.sampler.poll(now)
        return due - (self.clock.now() or now)

    def idle(self) -> None:
        """The network calls this whenever it has to wait, so it cannot delay a reading."""
        self.hardware.sleep_ms(max(min(self.sample(), 10), 0))

    def queue(self, window: int, bit: int) -> None:
        self.outbox.add(window, bit, self.sampler.detector.tables)
        self.uplink.announce()
