"""The LoRaWAN link: when to join, when to ask for the time, and when to send which frame.

A check is a health frame with a request for the time. The answer both sets the clock and shows that
the link works. A cost is a sum of the airtime budget's units: FRAME for any frame, plus SPARE_FRAME
if the frame is a repeat, plus DOWNLINK if the network must answer.
"""

from . import const
from .lorawan_airtime import DOWNLINK, FRAME, SPARE_FRAME, AirtimeBudget
from .lorawan_frames import DECISIONS_PORT, HEALTH_PORT, health_frame
from .lorawan_modem import Modem
from .lorawan_resend import Resender

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from .clock import Clock
    from .hal import Hardware
    from .health import Health
    from .outbox import Outbox

    Action = Callable[[], None]

_MINUTE_MS = const(60000)
_HOUR_MS = const(3600000)
# The longest wait before the newest frame is sent again, if no newer frame has repeated it.
MAX_REPEAT_PAUSE_MS = const(2 * _HOUR_MS)
_MAX_IDLE_MS = const(6 * _HOUR_MS)
_RESEND_GAP_MS = const(2 * _MINUTE_MS)  # between the frames of a resend range
_START_SPREAD_MS = const(15000)
_MAX_SPREAD_MS = const(10 * _MINUTE_MS)  # the longest random delay of a frame or a check
_FIRST_RETRY_MS = const(15000)  # after a join or an urgent check that had no answer
_URGENT_GROWTH = const(3)  # the factor by which that pause grows with each failure
_ROUTINE_GROWTH = const(5)  # the same for the checks of a board that has the time
_CHECK_TRIES = const(4)  # a check is tried this often in half an hour
_MAX_COUNTED_TRIES = const(12)
_OUTAGE_MS = const(_HOUR_MS)  # a longer silence is an outage
_REJOIN_MS = const(48 * _HOUR_MS)  # of silence, after which the network may have lost the session
_TIME_SLACK_MS = const(1200)  # the network's time has whole seconds, and takes a moment to read
_FAULT_PAUSE_MS = const(5000)  # it doubles with each fault of the modem
_FAULTS_PER_RESET = const(3)
# Refusals after which nothing was sent. After others, an empty frame may have been.
_NOTHING_SENT = ("AT_BUSY_ERROR", "AT_NO_NETWORK_JOINED", "AT_COMMAND_NOT_FOUND")


class LoraLink:
    """Sends the outbox and the health report through the modem, within the airtime budget.

    `state`, a `LoraState`, lasts through resets. Times are the ms that the board has run over all
    its starts, from `_budget.now()`. Nothing is sent before the time `state.hold`. An action is a
    method that sends one frame or join request. The link calls `idle` whenever it waits.
    """

    def __init__(
        self,
        hardware: "Hardware",
        clock: "Clock",
        health: "Health",
        outbox: "Outbox",
        idle: "Callable[[], None]",
    ) -> None:
        self._hardware = hardware
        self._settings = hardware.settings
        self._clock = clock
        self._health = health
        self._outbox = outbox
        state = self.state = hardware.state.lorawan
        self._budget = AirtimeBudget(hardware, clock)
        self._modem = Modem(hardware, clock, idle)
        self.resender = Resender(outbox, state, hardware.settings.PACK)
        self.resender.reconcile()
        if hardware.reset_cause == "sleep":  # after a deep sleep, go on as planned
            return
        state.is_configured = False  # the modem's settings must be checked again
        now = self._budget.now(clock_jumped=True)  # the reset has restarted the uptime
        # Wait a random time, so that boards that get their power back together do not all send.
        hold_until = now + hardware.jitter(_START_SPREAD_MS)
        # A person may be waiting at the board after these starts, so drop any back-off.
        if hardware.reset_cause in ("power", "button", "prompt"):
            state.hold = hold_until
            state.failed_joins = state.join_at = state.failed_checks = 0
        else:
            state.hold = max(hold_until, state.hold)

    def exchange(self) -> int:
        """Send at most one frame, and return the ms until the next."""
        pause_ms, action = self._next_action()
        if action and pause_ms == 0:
            self._attempt(action)
            pause_ms, _ = self._next_action()
        return pause_ms

    # Choosing what to do.

    def _next_action(self) -> "tuple[int, Action | None]":
        """Return the ms until the next action, and that action, or None if nothing is due."""
        state = self.state
        now = self._budget.now()
        has_time = self._clock.now() is not None
        # After a power cut, the board needs downlinks to join and to get the time, before it can
        # sample. So a few of the day's downlinks are reserved, for urgent actions only.
        is_retrying_check = 0 < state.failed_checks < _CHECK_TRIES
        is_urgent = not has_time or not state.joined or is_retrying_check
        daily_downlinks = self._settings.BUDGET[2]
        reserved_downlinks = 0 if is_urgent else min(daily_downlinks // 2, _CHECK_TRIES)
        next_hour = now - now % _HOUR_MS + _HOUR_MS
        # Find the action that can start first.
        first_pause_ms = _MAX_IDLE_MS
        first_action = None
        for due, cost, action in self._due_actions(now, has_time):
            if not self._budget.allows(cost, reserved_downlinks):
                due = max(due, next_hour)  # when the oldest hour's usage leaves the budget
            pause_ms = max(due, state.hold, now) - now
            if pause_ms < first_pause_ms:
                first_pause_ms, first_action = pause_ms, action
        return first_pause_ms, first_action

    def _due_actions(self, now: int, has_time: bool) -> "list[tuple[int, int, Action]]":
        """Return (when it is due, its cost, the action) for all that waits, most urgent first."""
        state = self.state
        if not state.joined:
            join_cost = self._settings.JOIN[0]
            return [(state.join_at, join_cost + DOWNLINK, self._join)]
        # A board without the time checks at once, unless it is backing off after a failed check.
        check_at = state.check_at if has_time or state.failed_checks else 0
        actions: "list[tuple[int, int, Action]]" = [(check_at, FRAME + DOWNLINK, self._check)]

        # Frames of decisions. The newest frame holds the latest windows.
        pack = self._settings.PACK  # the number of new windows that fills a frame
        period_ms = 1000 * self._settings.SCHEDULE[1]
        overdue_ms = (pack + 1) * period_ms  # by then the next frame should have been full
        unsent = self.resender.count_unsent()  # the windows that have been in no frame yet
        if unsent >= pack and state.newest_due is None:
            # The frame has just become full, so plan when to send it. All boards decide at the same
            # time, so each waits a random time.
            state.newest_due = now + self._hardware.jitter(min(period_ms * 3 // 4, _MAX_SPREAD_MS))
        if unsent:
            # A frame that is not full has no `newest_due`, and goes out once it is overdue.
            # `newest_at` is when new windows were last sent.
            due = state.newest_at + overdue_ms if state.newest_due is None else state.newest_due
            actions.append((due, FRAME, self._send_newest))
        elif state.repeats_left:  # there is no new window, so repeat the last frame
            due = state.last_sent_at + min(overdue_ms, MAX_REPEAT_PAUSE_MS)
            actions.append((due, FRAME + SPARE_FRAME, self._repeat_newest))
        # `resend_ranges` holds older windows to send again, but only while the network answers.
        if state.resend_ranges and state.unanswered_since is None:
            actions.append((state.last_sent_at + _RESEND_GAP_MS, FRAME + SPARE_FRAME, self._resend))
        return actions

    def _hold(self, ms: int) -> None:
        """Send nothing for at least `ms`."""
        self.state.hold = max(self._budget.now() + ms, self.state.hold)

    def _back_off(self, tries: int, first_ms: int, factor: int, max_ms: int) -> int:
        """Record that a join or a check had no answer, and return the time of the next try.

        The pause is `first_ms` after one failed try, and grows by `factor` with each further one.
        """
        now = self._budget.now()
        if self.state.unanswered_since is None:
            self.state.unanswered_since = now
        pause_ms = min(first_ms * factor ** (tries - 1), max_ms)
        return now + pause_ms + self._hardware.jitter(pause_ms // 4)

    # Using the modem.

    def _attempt(self, action: "Action") -> None:
        """Carry out an action. After a fault of the modem, pause; after several, reset it too."""
        state = self.state
        try:
            action()
            state.faults = 0
        except Exception as error:
            # The modem raises OSError(message, wait_ms) if the duty cycle (the legal limit on
            # airtime) forbids sending yet. Its other errors have only a message.
            is_duty_cycle = isinstance(error, OSError) and len(error.args) > 1
            if is_duty_cycle:  # this is no fault, so only wait, with one second to spare
                wait_ms = error.args[1]
                self._hold(min(wait_ms, 24 * _HOUR_MS) + 1000)
                return
            self._health.record_error("modem failed", error)
            state.faults += 1
            state.is_configured = False  # the modem's settings must be checked again
            # The pause doubles with each fault in a row, up to an hour.
            self._hold(min(_FAULT_PAUSE_MS << min(state.faults, 10), _HOUR_MS))
            if state.faults % _FAULTS_PER_RESET == 0:
                self._reset_modem()

    def _reset_modem(self) -> None:
        try:
            self._modem.reset()
        except Exception as error:
            self._health.record_error("modem failed", error)

    def _wake_modem(self) -> None:
        """Wake the modem, check its settings if in doubt, and find whether it has joined."""
        state = self.state
        modem = self._modem
        modem.ask("")  # a bare AT, which wakes it
        if not state.is_configured:
            modem.set_up()
        state.joined = modem.has_joined()
        state.is_configured = True
        modem.restore_rate()  # a join may have changed the data rate

    def _transmit(
        self, cost: int, send: "Callable[[], Any]", is_join: bool = False
    ) -> "tuple[bool, Any]":
        """Pay from the budget and call `send`. Return (whether `send` was called, its result).

        The cost is refunded whenever it is certain that nothing was sent.
        """
        self._budget.spend(cost)
        may_have_sent = False
        try:
            self._wake_modem()  # which also updates `state.joined`
            # Skip a join if the modem has joined already, and skip a frame if it has not joined.
            if self.state.joined == is_join:
                return False, None
            may_have_sent = True
            self._hold(self._settings.GAP)  # the least ms between two frames
            return True, send()
        except OSError as error:
            # The modem raises OSError(message, wait_ms) if the duty cycle forbids sending yet. Its
            # other errors end with a status, as in "AT+SEND: AT_BUSY_ERROR".
            is_duty_cycle = len(error.args) > 1
            if is_duty_cycle or str(error).split(" ")[-1] in _NOTHING_SENT:
                may_have_sent = False
            raise
        finally:
            if not may_have_sent:
                self._budget.refund(cost)

    # The actions.

    def _join(self) -> None:
        """Try once to join the network, and plan the next try if that fails."""
        state = self.state
        cost, max_pause_ms = self._settings.JOIN
        # No try is made if the modem turns out to have joined already.
        has_tried, has_joined = self._transmit(cost + DOWNLINK, self._modem.join, is_join=True)
        if has_joined:
            state.joined = True
            # The board joins again only if the network is silent for two days after this.
            state.rejoin_timer_start = self._budget.now()
            state.failed_joins = 0
            self._hardware.log("joined")
        elif has_tried:
            self._health.record_error("cannot join", OSError("no answer"))
            state.failed_joins = min(state.failed_joins + 1, _MAX_COUNTED_TRIES)
            state.join_at = self._back_off(
                state.failed_joins, _FIRST_RETRY_MS, _URGENT_GROWTH, max_pause_ms
            )

    def _check(self) -> None:
        """Check the link: send the health report with a request for the time."""
        self._health.read_battery()
        report = self._health.report.as_dict()
        frame = health_frame(report, self._outbox.dropped, self._settings.PACK)
        # `unix_seconds` is the network's time, or None if no answer came.
        was_sent, unix_seconds = self._transmit(
            FRAME + DOWNLINK, lambda: self._modem.send_for_time(HEALTH_PORT, frame)
        )
        if was_sent and unix_seconds is None:
            self._on_unanswered_check()
        elif was_sent:
            self._on_answered_check(unix_seconds)

    def _on_unanswered_check(self) -> None:
        """Plan the next check, sooner if the clock is unset. After two silent days, rejoin."""
        state = self.state
        now = self._budget.now()
        is_clock_unset = self._clock.now() is None  # then the board cannot sample, so it is urgent
        first_pause_ms = _FIRST_RETRY_MS if is_clock_unset else _MINUTE_MS
        growth = _URGENT_GROWTH if is_clock_unset else _ROUTINE_GROWTH
        max_pause_ms = self._settings.CHECK // 2  # CHECK is the usual ms between checks
        state.failed_checks = min(state.failed_checks + 1, _MAX_COUNTED_TRIES)
        state.check_at = self._back_off(state.failed_checks, first_pause_ms, growth, max_pause_ms)
        # After a long silence, the network may have lost the session. The rejoin timer starts at
        # each join and each reset below, and silence before that does not count.
        silent_since = max(state.unanswered_since or 0, state.rejoin_timer_start)
        if now - silent_since > _REJOIN_MS:
            state.joined = False
            state.rejoin_timer_start = now
            self._reset_modem()  # which ends the modem's session

    def _on_answered_check(self, seconds: int) -> None:
        """Set the clock to the network's Unix time, tell the resender, and plan the next check."""
        state = self.state
        now = self._budget.now()
        earliest_ms = 1000 * seconds
        self._clock.set(earliest_ms, earliest_ms + _TIME_SLACK_MS)
        # On a board that sleeps deeply, the budget measures time by the real-time clock. That clock
        # has just been set, and this call keeps the budget from counting the jump as time passed.
        self._budget.now(clock_jumped=self._hardware.sleeps_deeply)
        silence_ms = 0 if state.unanswered_since is None else now - state.unanswered_since
        self.resender.on_network_answer(after_outage=silence_ms > _OUTAGE_MS)
        state.unanswered_since = None
        state.failed_checks = 0
        # CHECK is the usual ms between checks.
        state.check_at = now + self._settings.CHECK + self._hardware.jitter(_MAX_SPREAD_MS)
        self._health.on_delivered()
        self._hardware.state.save()

    def _send(self, cost: int, frame: bytes) -> bool:
        """Send a frame of decisions, and return whether it went out."""
        # The frame is b"" if its records were damaged or dropped. It then counts as sent, so that
        # the link moves past those records.
        if frame:
            was_sent, _ = self._transmit(cost, lambda: self._modem.send(DECISIONS_PORT, frame))
            if not was_sent:
                return False
        self.state.last_sent_at = self._budget.now()
        return True

    def _send_newest(self, is_repeat: bool = False) -> None:
        """Send the frame of the latest windows. A repeat uses the budget's spare frames."""
        # `start` and `end` are positions in the outbox, and `window` is the frame's latest window.
        frame, start, end, window = self.resender.newest_frame()
        cost = FRAME + (SPARE_FRAME if is_repeat else 0)
        if self._send(cost, frame):
            self.resender.on_newest_sent(start, end, window)
            # No time is set for the next frame until enough new decisions have come to fill one.
            self.state.newest_due = None
            if not is_repeat:  # `newest_at` is when new windows were last sent
                self.state.newest_at = self.state.last_sent_at

    def _repeat_newest(self) -> None:
        self._send_newest(is_repeat=True)

    def _resend(self) -> None:
        """Send the next frame of older windows that must go out again."""
        frame, resend_range, next_position = self.resender.next_resend()
        if self._send(FRAME + SPARE_FRAME, frame):
            self.resender.on_resend_sent(resend_range, next_position)
