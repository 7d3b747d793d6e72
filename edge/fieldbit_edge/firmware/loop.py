"""The main loop: set the clock, sample, keep, decide, queue, post, sleep."""

import struct

from . import const
from .files import READY_TABLES
from .health import Health, record_error
from .inference import Inference
from .outbox import ABSTAINED, Outbox
from .ring import Ring
from .sampler import WINDOW_FILE, Sampler

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from array import array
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
        self.ring = Ring(hardware.files, hardware.settings.SCHEDULE, hardware.feed)
        self.outbox = Outbox(hardware.files, make_room=self.ring.drop_oldest)
        self.sampler: "Sampler | None" = None
        self._inference = Inference(hardware, self.health)
        self._is_lorawan = hasattr(hardware.settings, "LINK")  # a Wi-Fi board has no such setting
        self._link: "WifiLink | LoraLink | None" = None
        self._last_window = -1  # the window that the last sampler was in when it was stopped
        self._sample_at = self._contact_at = self._saved_at = 0
        now = clock.now()
        if hardware.reset_cause == "sleep" and now:
            # Keep the contact that was planned before the deep sleep. It is saved as a Unix time.
            self._contact_at = clock.uptime + self.state.contact_due_ms - now
        elif hardware.reset_cause not in ("sleep", "radio"):
            # The firmware did not plan this start, so end any back-off after failed contacts.
            self.state.backoff_ms = 0
            self.state.has_shown_reading = None

    def step(self) -> None:
        """Take any reading that is due. Then switch tables, reset, make contact, or sleep."""
        hardware = self.hardware
        until_reading_ms = self.sample(may_decide=True)
        self._show_first_reading()
        until_contact_ms = self._contact_at - self.clock.tick()
        pause_ms = max(min(until_reading_ms, until_contact_ms), 0)
        is_between_windows = not (self.sampler and self.sampler.is_open)
        has_time_to_reset = is_between_windows or until_reading_ms > _RESET_MS
        if is_between_windows and self._has_new_tables():
            self._switch_tables()
        elif hardware.must_reset and has_time_to_reset:  # the link has asked for a reset
            self._save_window()
            hardware.must_reset = False
            hardware.log("resetting, in case the radio is stuck")
            hardware.restart("radio", self.clock.time_to_save())
        elif until_contact_ms <= 0:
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
            if not self.sampler:  # so return the ms until a sampler is to start
                return max(self._sample_at - self.clock.uptime, _POLL_MS)
            if now is None:  # the time is unknown, so readings could go to the wrong window
                return _HOUR_MS
            next_reading_at = self.sampler.poll(now)  # a Unix time
            if may_decide and self.has_window():
                self.sampler.hand_over(self._decide)
                # Deciding sets `tables_lost` if the sampler's tables are gone. Then replace the
                # sampler with no pause, by one for the tables that the board still has.
                if self.state.tables_lost:
                    self.state.tables_lost = None
                    self._stop_sampling(0)
            # Read the clock again, since reading and deciding took time.
            return next_reading_at - (self.clock.now() or now)
        except Exception as error:
            # Drop the window in progress, or it would fail again. Keep running, to report why.
            self._stop_sampling(_RETRY_MS)
            self.hardware.files.remove(WINDOW_FILE)
            self.health.record_error("cannot sample", error)
            self.health.record_abstention("test")  # the report's word for an error in the detector
            return _RETRY_MS

    def idle(self) -> None:
        """Wait a moment, and take any reading that is due.

        A link calls this whenever it has to wait, so that the wait delays no reading.
        """
        until_reading_ms = self.sample(may_decide=False)
        self.hardware.sleep_ms(max(min(until_reading_ms, _POLL_MS), 0))

    def has_window(self) -> bool:
        """Return whether a finished window awaits its decision."""
        return bool(self.sampler and self.sampler.finished)

    def _start_sampling(self) -> None:
        """Start a sampler for the newest tables that the board has."""
        # `origin` holds SERIAL, the offer's serial, and READS, the measurements in each slot.
        tables, origin = self._inference.load_tables()
        self._inference.preload(tables)
        self.state.report.tables = tables.ID
        self.state.report.serial = origin.SERIAL
        self.sampler = Sampler(
            self.hardware, tables, origin.READS, self.health.read, self._last_window, self._keep
        )

    def _stop_sampling(self, pause_ms: int) -> None:
        """Drop the sampler. A new one starts after the pause."""
        if self.sampler:
            self._last_window = self.sampler.window
        self.sampler = None
        self._sample_at = self.clock.tick() + pause_ms

    def _save_window(self) -> None:
        """Save the window in progress to flash, and any that has not yet reached the ring."""
        try:
            self.ring.flush()
        except OSError:
            pass  # those windows have their bits
        if self.sampler:
            self.sampler.save()

    def _keep(self, window: int, readings: "array[float]") -> bool:
        """Store a finished window in the ring, and return whether it had finished before."""
        self.hardware.collect()
        try:
            tables_id = self.state.report.tables
            return self.ring.keep(window, tables_id, readings, self._inference.has_detector)
        except Exception as error:  # which must not cost the window its bit
            self.health.record_error("cannot keep readings", error)
            return False

    def _decide(self, window: int, readings: "Sequence[float] | None") -> None:
        """Decide a finished window and queue the result. Readings of None give an abstention."""
        tables_id = self.state.report.tables
        self.queue(window, self._inference.decide(window, readings, tables_id))

    def queue(self, window: int, bit: "int | None") -> None:
        """Put a decision in the outbox, and plan its post. A `bit` of None is an abstention."""
        # Only LoRaWAN sends abstentions. With no detector, they show that the board is recording.
        if bit is not None or self._is_lorawan:
            tables_id = self.state.report.tables
            self.outbox.add(window, ABSTAINED if bit is None else bit, tables_id)
        # After a crash, the board pauses for longer the more `crashes` it has counted. A decided
        # window shows that the board works again, so it takes one off that count.
        self.state.crashes = max(self.state.crashes - 1, 0)
        self._contact_soon()

    # New tables.

    def _has_new_tables(self) -> bool:
        """Return whether downloaded tables await activation. Put their serial in `report.fetched`.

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
        self._inference.detector = None  # to free the heap for checking the new detector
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

                self._link = WifiLink(
                    hardware, clock, health, outbox, self.ring, self.idle, self.has_window
                )
        return self._link

    def exchange(self) -> None:
        """Make one contact, and plan the next. Save the state too, at most once an hour."""
        self.hardware.collect()
        # This call puts the serial of any downloaded tables in the health report.
        self._has_new_tables()
        self.health.latest_reading = self._reading_to_show()
        pause_ms = self.link().exchange()
        self._plan_contact(pause_ms)
        if self.clock.uptime - self._saved_at > _HOUR_MS:
            self._saved_at = self.clock.uptime
            self.state.save()

    def _reading_to_show(self) -> "float | None":
        """Return the latest reading if the board only records, since a window may be days long."""
        if self._inference.has_detector or not self.sampler:
            return None
        return self.sampler.latest_reading()

    def _show_first_reading(self) -> None:
        """Report a recording board's first reading or failure soon, while its owner is there."""
        state = self.state
        if state.has_shown_reading or self._inference.has_detector:
            return
        if self._reading_to_show() is not None or state.report.failed_readings:
            state.has_shown_reading = True
            self._contact_soon()

    def _contact_soon(self) -> None:
        """Bring the next contact forward, unless the link is backing off.

        All boards decide at the same time, so each waits a random time, up to a tenth of a period.
        """
        if not self.state.backoff_ms:
            period_ms = 1000 * self.hardware.settings.SCHEDULE[1]
            delay_ms = self.hardware.jitter(min(period_ms // 10, _MAX_SPREAD_MS))
            self._plan_contact(min(self._contact_at - self.clock.tick(), delay_ms))

    def _plan_contact(self, pause_ms: int) -> None:
        """Plan the next contact for after the pause."""
        self._contact_at = self.clock.tick() + pause_ms
        # A deep sleep restarts the uptime, so keep the same moment as a Unix time too.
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
