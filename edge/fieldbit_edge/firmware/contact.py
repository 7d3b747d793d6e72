"""One contact with the service, and what to do with its answers, or with its silence."""

from fieldbit_edge.firmware import const
from fieldbit_edge.firmware.client import Client
from fieldbit_edge.firmware.notes import LoraState
from fieldbit_edge.firmware.radio import Radio
from fieldbit_edge.firmware.vitals import read_battery, reported

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

MINUTE = const(60000)
HOUR = const(3600000)
HEARTBEAT = const(6 * HOUR)
# A stuck radio looks just like an outage, so resets go on through one, but seldom.
FIRST_RESET = const(10 * MINUTE)
NEXT_RESET = const(2 * HOUR)


class WifiLink:
    def __init__(self, firmware: "Any") -> None:
        self._firmware, self._hardware = firmware, firmware.hardware
        self._health, self._outbox, self._state = firmware.health, firmware.outbox, firmware.state
        self._client = Client(firmware.hardware, firmware.clock, firmware.idle)
        self.radio, self._offer = Radio(firmware.hardware), None
        self._state.lorawan = LoraState()  # whose places in the outbox are about to mean nothing

    def exchange(self) -> int:
        """Returns the ms until the next."""
        hardware, failed, done = self._hardware, False, True
        try:
            done = self.deliver()
            if done and self._offer:
                self._fetch()
        except Exception as error:
            self._health.failed("post failed", error)
            failed = True
        if failed or (done and not self._outbox.is_empty()):
            pause = self._back_off()
        else:
            self._state.backoff_ms, pause = 0, HEARTBEAT if done else 0
        if failed and not self._client.was_heard:
            self._escalate(pause)
        else:
            self._state.silence = None
        if hardware.settings.BATTERY and done:
            self.radio.off()
        return pause

    def deliver(self) -> bool:
        """Join, and post what is queued. False if it broke off to let a window be decided."""
        told, clock = self._health.told, self._firmware.clock
        read_battery(self._firmware)
        self._client.join(self.radio)
        told.rssi = self.radio.strength()
        # Also after a failure: a wrong clock makes a good certificate look bad.
        if self._state.backoff_ms or clock.now() is None:
            self._client.get_time()
            self._hardware.log("connected")
        # With nothing to send, an empty batch still sets the clock and shows life.
        body = self._next_body() or self._client.encode([], self._outbox.dropped, told.as_dict())
        while body:
            self._outbox.settle(self._must_retry(body))
            body = self._next_body()
            if body and self._firmware.has_window():
                return False
        reported(self._firmware)
        return True

    # These two are apart so that what one builds is gone from a small heap before the other runs.
    def _next_body(self) -> bytes:
        self._hardware.collect()
        batch = self._outbox.batch()
        if batch is None:
            return b""
        return self._client.encode(batch, self._outbox.dropped, self._health.told.as_dict())

    def _must_retry(self, body: bytes) -> bool:
        answer = self._client.post("/v1/decisions", body)
        refusals, self._offer = answer["rejected"], answer.get("offer")
        if refusals:
            refusal = OSError(refusals[0]["reason"])
            if refusals[0]["code"] == "unknown_sensor":  # so would all the others be
                raise refusal
            self._health.failed("refused", refusal)
        return any(refusal["retry"] for refusal in refusals)

    def _fetch(self) -> None:
        """A failure here holds up no bit. The next contact brings the offer again."""
        try:
            self._hardware.collect()
            from fieldbit_edge.firmware.fetching import fetch

            fetch(self._hardware, self._client, self._offer, self._firmware.has_window)
        except Exception as error:
            self._health.failed("cannot fetch new tables", error)

    def _back_off(self) -> int:
        hardware = self._hardware
        shortest, longest = 2000, min(max(1000 * hardware.settings.SCHEDULE[1], 30000), HOUR // 4)
        if hardware.settings.BATTERY or hardware.deep:  # each try costs charge
            shortest, longest = MINUTE, HOUR
        backoff = self._state.backoff_ms = min(max(2 * self._state.backoff_ms, shortest), longest)
        return backoff // 2 + self._firmware.jitter(backoff // 2)

    def _escalate(self, pause: int) -> None:
        """Nothing came back. Try again; then leave the network; then power off; then reset."""
        tries, until_reset = self._state.silence or (0, FIRST_RESET)
        if tries == 1:
            self.radio.leave()
        elif tries > 1:
            self.radio.off()
        if tries > 2 and until_reset <= 0:
            self._firmware.must_reset, until_reset, pause = True, NEXT_RESET, 0
        self._state.silence = [tries + 1, until_reset - pause]
