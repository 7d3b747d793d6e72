"""The board's day: set the clock, sample, decide, queue, post, sleep."""

import struct

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.deciding import Inference
from fieldbit_edge.firmware.files import READY
from fieldbit_edge.firmware.health import Health, note_failure
from fieldbit_edge.firmware.outbox import ABSTAINED, Outbox
from fieldbit_edge.firmware.sampler import FILE, Sampler

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.firmware.clock import Clock

HOUR = const(3600000)
RESETTING = const(10000)  # ms between readings in which a reset surely fits
RETRY = const(600000)  # until sampling starts again after a failure


class Firmware:
    """`hardware` is a `board.Board`, or a virtual one."""

    def __init__(self, hardware: "Any", clock: "Clock") -> None:
        self.hardware, self.clock, self.state = hardware, clock, hardware.state
        self.health, self.outbox = Health(hardware, clock), Outbox(hardware.files)
        self._is_lorawan = hasattr(hardware.settings, "LINK")
        self._inference = Inference(self)
        self._link: "Any" = None
        self.sampler: "Any" = None
        self.must_reset = False
        self._done = -1
        self._start_at = self._contact_at = self._saved_at = 0  # in uptime
        now = clock.now()
        if hardware.woke == "sleep" and now:
            self._contact_at = clock.uptime + self.state.contact_due_ms - now
        elif hardware.woke not in ("sleep", "radio"):
            self.state.backoff_ms = 0

    def step(self) -> None:
        hardware = self.hardware
        until_reading, until_contact = self.sample(True), self._contact_at - self.clock.tick()
        between_windows = not (self.sampler and self.sampler.is_open)
        pause = max(min(until_reading, until_contact), 0)
        if between_windows and self._has_new_tables():
            self._stop_sampling(0)
            from fieldbit_edge.firmware.switching import OtaActivator

            OtaActivator(self).switch()
            self._announce()
        elif self.must_reset and (between_windows or until_reading > RESETTING):
            self._save_window()
            self.must_reset = False
            hardware.log("resetting, in case the radio is stuck")
            hardware.restart("radio", self.clock.to_carry())
        elif until_contact <= 0:
            self.exchange()
        elif hardware.fits_deep_sleep(pause):
            self._save_window()
            hardware.deep_sleep(pause)
        else:
            hardware.rest(pause)

    def sample(self, decide: bool) -> int:
        """Take any reading that is due, and return the ms until the next."""
        try:
            if decide and not self.sampler and self.clock.tick() >= self._start_at:
                self._start_sampling()
            now = self.clock.now()
            if not self.sampler or now is None:  # rather no decision than one in a guessed window
                return HOUR if self.sampler else max(self._start_at - self.clock.uptime, 10)
            due = self.sampler.poll(now)
            if decide and self.has_window():
                self.sampler.hand_over(self._decide)
                if self.state.tables_lost:
                    self.state.tables_lost = None
                    self._stop_sampling(0)
            return due - (self.clock.now() or now)
        except Exception as error:
            # The window goes, or it would fail again. The board lives on, and can say why.
            self._stop_sampling(RETRY)
            self.hardware.files.remove(FILE)
            self.health.failed("cannot sample", error)
            self.health.abstained("test")
            return RETRY

    def idle(self) -> None:
        """The network calls this whenever it has to wait, so it cannot delay a reading."""
        self.hardware.sleep_ms(max(min(self.sample(False), 10), 0))

    def has_window(self) -> bool:
        """Whether one awaits its decision."""
        return bool(self.sampler and self.sampler.finished)

    def _start_sampling(self) -> None:
        tables, source = self._inference.tables()
        self.health.told.tables, self.health.told.serial = tables.ID, source.SERIAL
        self.sampler = Sampler(self.hardware, tables, source.READS, self.health.read, self._done)

    def _stop_sampling(self, ms: int) -> None:
        if self.sampler:
            self._done = self.sampler.window
        self.sampler, self._start_at = None, self.clock.tick() + ms

    def _save_window(self) -> None:
        if self.sampler:
            self.sampler.save()

    def _decide(self, window: int, readings: "Any") -> None:
        tables = self.health.told.tables
        self.queue(window, self._inference.decide(window, readings, tables))

    def queue(self, window: int, bit: "int | None") -> None:
        if bit is not None or self._is_lorawan:
            self.outbox.add(window, ABSTAINED if bit is None else bit, self.health.told.tables)
        self.state.crashes = max(self.state.crashes - 1, 0)
        self._announce()

    def _has_new_tables(self) -> bool:
        """Read from the file itself, so that the report is right after any power cut."""
        files, serial = self.hardware.files, None
        if files.size(READY) > 72:
            serial = struct.unpack("<Q", files.read(READY, 64, 8))[0]
        self.health.told.fetched = serial
        return serial is not None

    def link(self) -> "Any":
        if self._link is None and self._is_lorawan:
            from fieldbit_edge.firmware.lorawan import LoraLink

            self._link = LoraLink(self)
        elif self._link is None:
            from fieldbit_edge.firmware.contact import WifiLink

            self._link = WifiLink(self)
        return self._link

    def exchange(self) -> None:
        self._has_new_tables()
        self._plan(self.link().exchange())
        if self.clock.uptime - self._saved_at > HOUR:
            self._saved_at = self.clock.uptime
            self.hardware.state.save()

    def jitter(self, most: int) -> int:
        return most * self.hardware.random(1)[0] // 255

    def _announce(self) -> None:
        """There is news. Boards spread their posts, since all decide at once."""
        if not self.state.backoff_ms:
            spread = self.jitter(min(100 * self.hardware.settings.SCHEDULE[1], 10000))
            self._plan(min(self._contact_at - self.clock.tick(), spread))

    def _plan(self, pause: int) -> None:
        """Also in the notes, since deep sleep forgets everything else."""
        self._contact_at = self.clock.tick() + pause
        self.state.contact_due_ms = (self.clock.now() or 0) + pause


def recover(hardware: "Any", clock: "Clock", error: Exception) -> None:
    """After anything unforeseen: note it, and reset, less and less often if it keeps coming."""
    hardware.collect()
    note_failure(hardware, clock, "resetting after", error)
    crashes = hardware.state.crashes = min(hardware.state.crashes + 1, 10)
    until = clock.tick() + (2500 << crashes)
    while clock.tick() < until:
        hardware.rest(until - clock.uptime)
    hardware.restart("error", clock.to_carry())
