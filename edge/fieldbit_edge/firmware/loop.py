"""The main loop: set the clock, sample, decide, queue, post, sleep."""

import struct

from . import const
from .files import READY_TABLES
from .health import Health, record_error
from .inference import Inference
from .outbox import ABSTAINED, Outbox
from .sampler import WINDOW_FILE, Sampler

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Sequence

    from .clock import Clock
    from .hal import Hardware
    from .lorawan import LoraLink
    from .wifi_link import WifiLink

_HOUR_MS = const(3600000)
_RESET_MS = const(10000)  # a reset surely fits in a pause this long between readings
_RETRY_MS = const(600000)  # until sampling starts again after a failure
_POLL_MS = const(10)  # between two polls while a link waits for the network
_MAX_SPREAD_MS = const(10000)  # the longest random delay before a decision is posted
_CRASH_PAUSE_MS = const(2500)  # before a reset. It doubles with each crash
_MAX_CRASHES = const(10)
_SERIAL_AT = const(64)  # where a file of tables has its serial, as `ota_tables.py` lays it out


class Firmware:
    """The main loop. Each call of `step` does the next thing that is due.

    `_sample_at` is when to start a sampler, `_contact_at` when to make the next contact, and
    `_saved_at` when `exchange` last saved the state. All three are in ms of the clock's uptime.
    """

    def __init__(self, hardware: "Hardware", clock: "Clock") -> None:
        self.hardware = hardware
        self.clock = clock
        self.state = hardware.state
        self.health = Health(hardware, clock)
        self.outbox = Outbox(hardware.files)
        self.sampler: "Sampler | None" = None
        self._inference = Inference(hardware, self.health)
        self._is_lorawan = hasattr(hardware.settings, "LINK")
        self._link: "WifiLink | LoraLink | None" = None
        self._last_window = -1  # the window that the last sampler was in when it was stopped
        self._sample_at = self._contact_at = self._saved_at = 0
        now = clock.now()
        # A deep sleep keeps the planned contact. A reset of a stuck radio keeps the back-off, and
        # any other start ends it.
        if hardware.reset_cause == "sleep" and now:
            self._contact_at = clock.uptime + self.state.contact_due_ms - now
        elif hardware.reset_cause not in ("sleep", "radio"):
            self.state.backoff_ms = 0

    def step(self) -> None:
        """Take any reading that is due. Then switch tables, reset, make contact, or sleep."""
        hardware = self.hardware
        until_reading = self.sample(may_decide=True)
        until_contact = self._contact_at - self.clock.tick()
        pause_ms = max(min(until_reading, until_contact), 0)
        between_windows = not (self.sampler and self.sampler.is_open)
        reset_loses_nothing = between_windows or until_reading > _RESET_MS
        if between_windows and self._has_new_tables():
            self._switch_tables()
        elif hardware.must_reset and reset_loses_nothing:
            self._save_window()
            hardware.must_reset = False
            hardware.log("resetting, in case the radio is stuck")
            hardware.restart("radio", self.clock.time_to_save())
        elif until_contact <= 0:
            self.exchange()
        elif hardware.fits_deep_sleep(pause_ms):
            self._save_window()
            hardware.deep_sleep(pause_ms)
        else:
            hardware.rest(pause_ms)

    # Sampling and deciding.

    def sample(self, may_decide: bool) -> int:
        """Take any reading that is due, and return the ms until the next.

        With `may_decide`, also start sampling when that is due, and decide finished windows.
        """
        try:
            if may_decide and not self.sampler and self.clock.tick() >= self._sample_at:
                self._start_sampling()
            now = self.clock.now()
            if not self.sampler:
                return max(self._sample_at - self.clock.uptime, _POLL_MS)
            if now is None:  # the time is unknown, so readings could go to the wrong window
                return _HOUR_MS
            next_reading_ms = self.sampler.poll(now)
            if may_decide and self.has_window():
                self.sampler.hand_over(self._decide)
                if self.state.tables_lost:  # so start a new sampler at once, for the other tables
                    self.state.tables_lost = None
                    self._stop_sampling(0)
            return next_reading_ms - (self.clock.now() or now)
        except Exception as error:
            # Drop the window, or it would fail again. The board lives on, and can report why.
            self._stop_sampling(_RETRY_MS)
            self.hardware.files.remove(WINDOW_FILE)
            self.health.failed("cannot sample", error)
            self.health.abstained("test")  # the report's word for an error in the detector
            return _RETRY_MS

    def idle(self) -> None:
        """Wait a moment, and take any reading that is due.

        A link calls this whenever it has to wait, so that the wait delays no reading.
        """
        until_reading = self.sample(may_decide=False)
        self.hardware.sleep_ms(max(min(until_reading, _POLL_MS), 0))

    def has_window(self) -> bool:
        """Return whether a finished window awaits its decision."""
        return bool(self.sampler and self.sampler.finished)

    def _start_sampling(self) -> None:
        """Start a sampler for the newest tables that the board has."""
        # `origin` holds the offer's serial, and READS: the number of measurements in each slot.
        tables, origin = self._inference.load_tables()
        self._inference.preload(tables)
        self.state.report.tables = tables.ID
        self.state.report.serial = origin.SERIAL
        self.sampler = Sampler(
            self.hardware, tables, origin.READS, self.health.read, self._last_window
        )

    def _stop_sampling(self, pause_ms: int) -> None:
        """Drop the sampler. A new one starts after the pause."""
        if self.sampler:
            self._last_window = self.sampler.window
        self.sampler = None
        self._sample_at = self.clock.tick() + pause_ms

    def _save_window(self) -> None:
        """Save the window in progress to flash, if there is one."""
        if self.sampler:
            self.sampler.save()

    def _decide(self, window: int, readings: "Sequence[float] | None") -> None:
        """Decide a finished window and queue the result. Readings of None give an abstention."""
        self.queue(window, self._inference.decide(window, readings, self.state.report.tables))

    def queue(self, window: int, bit: "int | None") -> None:
        """Put a decision in the outbox, and plan its post. A `bit` of None is an abstention."""
        # Only LoRaWAN sends abstentions.
        if bit is not None or self._is_lorawan:
            self.outbox.add(window, ABSTAINED if bit is None else bit, self.state.report.tables)
        # Each window that is decided cancels one crash, which shortens the pause in `recover`.
        self.state.crashes = max(self.state.crashes - 1, 0)
        self._contact_soon()

    # New tables.

    def _has_new_tables(self) -> bool:
        """Return whether downloaded tables await activation. Put their serial in the report.

        The serial is read from the file itself, so the report is correct even after a power cut.
        """
        files = self.hardware.files
        serial = None
        if files.size(READY_TABLES) > _SERIAL_AT + 8:  # the serial takes 8 bytes
            serial = struct.unpack("<Q", files.read(READY_TABLES, _SERIAL_AT, 8))[0]
        self.state.report.fetched = serial
        return serial is not None

    def _switch_tables(self) -> None:
        """Activate the downloaded tables, and soon tell the service whether that worked."""
        self._stop_sampling(0)  # with no pause before the next sampler starts
        self._inference.detector = None  # its heap is needed for checking the new one
        self.hardware.collect()
        from .ota_activate import activate

        activate(self.hardware)
        self._contact_soon()

    # Contacts.

    def link(self) -> "WifiLink | LoraLink":
        """Return the board's link, which is set up on first use. A board carries only one kind."""
        if self._link is None:
            hardware, clock, health, outbox = self.hardware, self.clock, self.health, self.outbox
            if self._is_lorawan:
                from .lorawan import LoraLink

                self._link = LoraLink(hardware, clock, health, outbox, self.idle)
            else:
                from .wifi_link import WifiLink

                self._link = WifiLink(hardware, clock, health, outbox, self.idle, self.has_window)
        return self._link

    def exchange(self) -> None:
        """Make one contact, and plan the next. Save the state too, at most once an hour."""
        self.hardware.collect()
        self._has_new_tables()  # called only to put their serial in the health report
        self._plan_contact(self.link().exchange())
        if self.clock.uptime - self._saved_at > _HOUR_MS:
            self._saved_at = self.clock.uptime
            self.state.save()

    def _contact_soon(self) -> None:
        """Bring the next contact forward, unless the link is backing off.

        All boards decide at the same time, so each waits a random time, up to a tenth of a period.
        """
        if not self.state.backoff_ms:
            period_ms = 1000 * self.hardware.settings.SCHEDULE[1]
            delay_ms = self.hardware.jitter(min(period_ms // 10, _MAX_SPREAD_MS))
            self._plan_contact(min(self._contact_at - self.clock.tick(), delay_ms))

    def _plan_contact(self, pause_ms: int) -> None:
        """Plan a contact after the pause. The state keeps its Unix time through a deep sleep."""
        self._contact_at = self.clock.tick() + pause_ms
        self.state.contact_due_ms = (self.clock.now() or 0) + pause_ms


def recover(hardware: "Hardware", clock: "Clock", error: Exception) -> None:
    """Record an unexpected error and reset the board, after a pause that doubles at each crash."""
    hardware.collect()
    record_error(hardware, clock, "resetting after", error)
    state = hardware.state
    state.crashes = min(state.crashes + 1, _MAX_CRASHES)
    reset_at = clock.tick() + (_CRASH_PAUSE_MS << state.crashes)
    while clock.tick() < reset_at:
        hardware.rest(reset_at - clock.uptime)
    hardware.restart("error", clock.time_to_save())
