"""The LoRaWAN link: when to join, to ask for the time, and to send which frame.

The request for the time is the link check too, so that one downlink serves both.
"""

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.airtime import DOWNLINK, FRAME, HOUR, SPARE_FRAME, Airtime
from fieldbit_edge.firmware.backlog import Resender
from fieldbit_edge.firmware.lorawan_frames import DECISIONS_PORT, HEALTH_PORT
from fieldbit_edge.firmware.modem import Modem
from fieldbit_edge.firmware.vitals import read_battery, reported

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

MINUTE = const(60000)
TRIES = const(4)
OUTAGE = const(HOUR)  # a check is tried that often in half an hour; longer silence is an outage
REJOIN = const(48 * HOUR)  # without one, after which the network may have forgotten the session
REPEAT = const(2 * HOUR)  # at most, until a frame that no newer one repeats is sent again
FAULTS = const(3)  # in a row, until the modem is reset
# Refusals after which nothing was sent. After others, an empty frame may have been.
UNSENT = ("AT_BUSY_ERROR", "AT_NO_NETWORK_JOINED", "AT_COMMAND_NOT_FOUND")


class LoraLink:
    """Its `state` lasts through resets. All times in it are `Airtime`'s."""

    def __init__(self, firmware: "Any") -> None:
        self._firmware, hardware = firmware, firmware.hardware
        self._hardware, self._settings = hardware, hardware.settings
        state = self.state = firmware.state.lorawan
        self._airtime = Airtime(hardware, firmware.clock, state)
        if hardware.woke != "sleep":
            # Boards that get their power back together must not all join together.
            hold = self._airtime.now(False) + firmware.jitter(15000)
            state.hold = max(hold, state.hold)
            state.set_up = False
            if hardware.woke in ("power", "button", "prompt"):
                state.hold = hold
                state.failed_joins = 0
                state.join_at = 0
                state.failed_checks = 0
        self.resender, self.modem = Resender(firmware), Modem(firmware)

    def exchange(self) -> int:
        """Sends at most one frame. Returns the ms until the next."""
        due, act = self._next()
        if due <= 0:
            self._attempt(act)
            due = self._next()[0]
        return max(due, 0)

    def _next(self) -> "tuple[int, Any]":
        state, now = self.state, self._airtime.now()
        pack, period = self._settings.PACK, 1000 * self._settings.SCHEDULE[1]
        timeless, last = self._firmware.clock.now() is None, state.last_sent_at
        # Some downlinks are kept for a power cut, after which nothing is read without them.
        is_urgent = timeless or not state.joined or 0 < state.failed_checks < TRIES
        keep = 0 if is_urgent else min(self._settings.BUDGET[2] // 2, TRIES)
        if not state.joined:
            wishes = [(state.join_at, self._settings.JOIN[0] + DOWNLINK, self._join)]
        else:
            check_at = 0 if timeless and not state.failed_checks else state.check_at
            wishes = [(check_at, FRAME + DOWNLINK, self._check)]
            unsent = self.resender.unsent()
            if (
                unsent >= pack and state.newest_due is None
            ):  # spread, since all boards decide at once
                state.newest_due = now + self._firmware.jitter(min(period * 3 // 4, 10 * MINUTE))
            if unsent:
                latest = state.newest_at + (pack + 1) * period
                wishes.append(
                    (
                        latest if state.newest_due is None else state.newest_due,
                        FRAME,
                        self._send_newest,
                    )
                )
            elif state.repeats_left:
                pause = min((pack + 1) * period, REPEAT)
                wishes.append((last + pause, FRAME + SPARE_FRAME, self._send_again))
            if state.resend_ranges and state.unanswered_since is None:
                wishes.append((last + 2 * MINUTE, FRAME + SPARE_FRAME, self._send_owed))
        best: "tuple[int, Any]" = 6 * HOUR, None
        for at, cost, act in wishes:
            if not self._airtime.allows(cost, keep):
                at = max(at, now - now % HOUR + HOUR)
            pause = max(at, state.hold) - now
            if max(pause, 0) < best[0]:
                best = max(pause, 0), act
        return best

    def _attempt(self, act: "Callable[[], None]") -> None:
        """A modem that keeps failing is reset."""
        state = self.state
        try:
            act()
            state.faults = 0
        except Exception as error:
            if isinstance(error, OSError) and len(error.args) > 1:  # the duty cycle
                self._hold(min(error.args[1], 24 * HOUR) + 1000)
                return
            self._firmware.health.failed("modem failed", error)
            faults = state.faults = state.faults + 1
            state.set_up = False
            self._hold(min(5000 << min(faults, 10), HOUR))
            if faults % FAULTS == 0:
                self._reset()

    def _reset(self) -> None:
        try:
            self.modem.reset()
        except Exception as error:
            self._firmware.health.failed("modem failed", error)

    def _has_joined(self) -> bool:
        """Wakes the modem first, and sets it up if it may have changed."""
        state, modem = self.state, self.modem
        modem.ask("")
        if not state.set_up:
            modem.set_up()
        state.set_up, state.joined = True, modem.has_joined()
        modem.keep_rate()
        return state.joined

    def _hold(self, ms: int) -> None:
        self.state.hold = max(self._airtime.now() + ms, self.state.hold)

    def _on_air(self, cost: int, method: str, *args: object) -> "tuple[bool, Any]":
        """Whether that method of the modem was called, and its result."""
        self._airtime.spend(cost)
        may_have_sent = False
        try:
            if self._has_joined() == (method == "join"):
                return False, None
            may_have_sent = True
            self._hold(self._settings.GAP)
            return True, getattr(self.modem, method)(*args)
        except OSError as error:
            if len(error.args) > 1 or str(error).split(" ")[-1] in UNSENT:
                may_have_sent = False
            raise
        finally:
            if not may_have_sent:
                self._airtime.refund(cost)

    def _back_off(self, name: str, first: int, factor: int, longest: int) -> int:
        """The time of the next try, after one that had no answer."""
        state, now = self.state, self._airtime.now()
        if state.unanswered_since is None:
            state.unanswered_since = now
        setattr(state, name, min(getattr(state, name) + 1, 12))
        pause = min(first * factor ** (getattr(state, name) - 1), longest)
        return now + pause + self._firmware.jitter(pause // 4)

    def _join(self) -> None:
        cost, longest = self._settings.JOIN
        tried, joined = self._on_air(cost + DOWNLINK, "join")
        if joined:
            self.state.joined = True
            self.state.joined_at = self._airtime.now()
            self.state.failed_joins = 0
            self._hardware.log("joined")
        elif tried:
            self._firmware.health.failed("cannot join", OSError("no answer"))
            self.state.join_at = self._back_off("failed_joins", 15000, 3, longest)

    def _check(self) -> None:
        firmware, state, every = self._firmware, self.state, self._settings.CHECK
        read_battery(firmware)
        frame = self.resender.health(firmware.health.told.as_dict(), firmware.outbox.dropped)
        sent, seconds = self._on_air(FRAME + DOWNLINK, "send_for_time", HEALTH_PORT, frame)
        if not sent:
            return
        now = self._airtime.now()
        if seconds is None:
            first, factor = (15000, 3) if firmware.clock.now() is None else (MINUTE, 5)
            state.check_at = self._back_off("failed_checks", first, factor, every // 2)
            if now - max(state.unanswered_since, state.joined_at) > REJOIN:
                state.joined = False
                state.joined_at = now
                self._reset()
            return
        firmware.clock.set(1000 * seconds, 1000 * seconds + 1200)
        self._airtime.now(not self._hardware.deep)
        self.resender.answered(
            state.unanswered_since is not None and now - state.unanswered_since > OUTAGE
        )
        state.unanswered_since = None
        state.failed_checks = 0
        state.check_at = now + every + firmware.jitter(10 * MINUTE)
        reported(firmware)
        self._hardware.state.save()

    def _send(self, cost: int, frame: bytes) -> bool:
        if frame and not self._on_air(cost, "send", DECISIONS_PORT, frame)[0]:
            return False
        self.state.last_sent_at = self._airtime.now()
        return True

    def _send_newest(self, cost: int = FRAME) -> None:
        frame, first, end, window = self.resender.newest()
        if self._send(cost, frame):
            self.resender.sent_newest(first, end, window)
            self.state.newest_due = None
            if cost == FRAME:
                self.state.newest_at = self.state.last_sent_at

    def _send_again(self) -> None:
        self._send_newest(FRAME + SPARE_FRAME)

    def _send_owed(self) -> None:
        frame, debt, end = self.resender.owed()
        if self._send(FRAME + SPARE_FRAME, frame):
            self.resender.sent_owed(debt, end)
