"""The Wi-Fi link: one contact with the service, and what to do with its answers or its silence."""

from . import const
from .http_client import Client
from .nvstate import LoraState
from .wifi import Radio

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable

    from .clock import Clock
    from .hal import Hardware
    from .health import Health
    from .outbox import Outbox
    from .ring import Ring

_MINUTE_MS = const(60000)
_HOUR_MS = const(3600000)
_HEARTBEAT_MS = const(6 * _HOUR_MS)  # between contacts when there is nothing to send
_UPLOAD_RETRY_MS = const(_HOUR_MS)  # until the next contact, if wanted readings could not be sent
_FIRST_BACKOFF_MS = const(2000)
# A stuck radio looks just like an outage, so the board resets during outages too, but seldom.
_FIRST_RESET_MS = const(10 * _MINUTE_MS)
_NEXT_RESET_MS = const(2 * _HOUR_MS)


class WifiLink:
    """Posts the outbox, the health report and any wanted readings, and downloads offered tables.

    It calls `idle` whenever it waits. It breaks off a long contact once `must_stop()` is true,
    which means that a finished window awaits its decision.
    """

    def __init__(
        self,
        hardware: "Hardware",
        clock: "Clock",
        health: "Health",
        outbox: "Outbox",
        ring: "Ring",
        idle: "Callable[[], None]",
        must_stop: "Callable[[], bool]",
    ) -> None:
        self._hardware = hardware
        self._clock = clock
        self._health = health
        self._outbox = outbox
        self._ring = ring
        self._must_stop = must_stop
        self._client = Client(hardware, clock, idle)
        self.radio = Radio(hardware)
        self._offer: "dict[str, int] | None" = None  # from the latest answer
        self.wanted: "list[int] | None" = None  # the windows whose readings that answer asks for
        # If the board was on LoRaWAN before, forget that link's positions in the outbox.
        hardware.state.lorawan = LoraState()

    def exchange(self) -> int:
        """Make one contact, and return the ms until the next."""
        state = self._hardware.state
        has_failed = was_interrupted = False
        try:
            was_interrupted = not self.deliver()  # by a window that awaits its decision
            if not was_interrupted and self._offer:  # the service's last answer offered new tables
                self._download(self._offer)
            if not was_interrupted and self.wanted:
                self._upload()
                was_interrupted = self._must_stop()
        except Exception as error:
            self._health.record_error("post failed", error)
            has_failed = True

        # If a whole contact leaves decisions in the outbox, the service has asked for them to be
        # sent again later. Back off then too.
        if has_failed or (not was_interrupted and not self._outbox.is_empty()):
            pause_ms = self._back_off()
        else:
            state.backoff_ms = 0
            usual_pause_ms = _UPLOAD_RETRY_MS if self.wanted else _HEARTBEAT_MS
            pause_ms = 0 if was_interrupted else usual_pause_ms
        if has_failed and not self._client.was_heard:  # nothing came back: the radio may be stuck
            self._revive_radio(pause_ms)
        else:
            state.silence = None  # the radio works, so forget any earlier silent contacts
        if self._hardware.settings.BATTERY and not was_interrupted:
            self.radio.off()
        return pause_ms

    def deliver(self) -> bool:
        """Join the Wi-Fi and post what is queued. Return False if `must_stop` cut that short."""
        health = self._health
        health.read_battery()
        self._client.join(self.radio)
        health.report.rssi = self.radio.rssi()
        # Get the time if it is unknown. Get it after a failed contact too, since the cause may be a
        # wrong clock, which makes a good certificate look bad.
        is_after_failure = bool(self._hardware.state.backoff_ms)
        if is_after_failure or self._clock.now() is None:
            self._client.get_time()
            self._hardware.log("connected")
        # With nothing to send, an empty batch still sets the clock and delivers the report.
        body = self._next_body() or self._encode([])
        while body:
            must_retry = self._post(body)
            self._outbox.ack(must_retry)
            body = self._next_body()
            if body and self._must_stop():
                return False
        health.on_delivered()
        return True

    def _encode(self, batch: "list[tuple[int, int, str]]") -> bytes:
        """Return the body of a post: a batch of (window, bit, tables id), and the health report."""
        report = self._health.report.as_dict()
        if self._health.latest_reading is not None:
            report["reading"] = self._health.latest_reading
        return self._client.encode(batch, self._outbox.dropped, report, self._ring.held())

    def _next_body(self) -> bytes:
        """Return the body of a post for the outbox's next batch, or b"" if there is none."""
        self._hardware.collect()
        batch = self._outbox.next_batch()
        return b"" if batch is None else self._encode(batch)

    def _post(self, body: bytes) -> bool:
        """Post a batch, and return whether any of its decisions must be posted again later."""
        self._hardware.collect()
        answer = self._client.post("/v1/decisions", body)
        self._offer = answer.get("offer")
        self.wanted = answer.get("wanted")
        refusals = answer["rejected"]  # one for each decision that the service did not store
        if refusals:
            error = OSError(refusals[0]["reason"])
            if refusals[0]["code"] == "unknown_sensor":  # all other batches would be refused too
                raise error
            self._health.record_error("refused", error)
        return any(refusal["retry"] for refusal in refusals)

    def _upload(self) -> None:
        """Post the wanted readings, until none are left or a window awaits its decision.

        A failure is only recorded. It must not make the link back off, which would delay the bits.
        """
        try:
            self._hardware.collect()
            from .upload import upload

            while self.wanted and not self._must_stop():
                answer = upload(
                    self._client, self._ring, self._hardware.settings.SENSOR, self.wanted
                )
                self.wanted = answer["wanted"]
                if answer["rejected"]:
                    self._health.record_error("refused", OSError(answer["rejected"][0]["reason"]))
        except Exception as error:
            self._health.record_error("cannot send readings", error)

    def _download(self, offer: "dict[str, int]") -> None:
        """Download new tables. A failure is only recorded, and the next contact tries again."""
        try:
            self._hardware.collect()
            from .ota_download import download

            download(self._hardware, self._client, offer, self._must_stop)
        except Exception as error:
            self._health.record_error("cannot fetch new tables", error)

    def _back_off(self) -> int:
        """Double `backoff_ms` within limits, and return a random pause from half of it to all."""
        hardware = self._hardware
        if hardware.settings.BATTERY or hardware.sleeps_deeply:  # each try costs charge
            min_ms = _MINUTE_MS
            max_ms = _HOUR_MS
        else:
            period_ms = 1000 * hardware.settings.SCHEDULE[1]
            min_ms = _FIRST_BACKOFF_MS
            # One period, but from half a minute to a quarter of an hour.
            max_ms = min(max(period_ms, _MINUTE_MS // 2), _HOUR_MS // 4)
        backoff_ms = min(max(2 * hardware.state.backoff_ms, min_ms), max_ms)
        hardware.state.backoff_ms = backoff_ms
        return backoff_ms // 2 + hardware.jitter(backoff_ms // 2)

    def _revive_radio(self, pause_ms: int) -> None:
        """Take the next step after a contact in which nothing came back.

        The steps are to try again, to leave the network, to cut the radio's power, and to reset the
        board. `pause_ms` is the time until the next contact.
        """
        state = self._hardware.state
        # `tries` counts the earlier contacts in a row that heard nothing. At 0, just try again.
        # `until_reset_ms` counts down, so that a long outage resets the board only seldom.
        tries, until_reset_ms = state.silence or (0, _FIRST_RESET_MS)
        if tries == 1:
            self.radio.leave()
        elif tries > 1:
            self.radio.off()
        if tries > 2 and until_reset_ms <= 0:
            self._hardware.must_reset = True  # the main loop resets when that loses no reading
            until_reset_ms = _NEXT_RESET_MS
        else:
            until_reset_ms -= pause_ms
        state.silence = [tries + 1, until_reset_ms]
