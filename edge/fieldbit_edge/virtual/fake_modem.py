"""A stand-in for a RAK3172 modem with RUI3, and for the LoRaWAN network behind it.

It answers as RAK's manual and source do, and fails as their change log and forum describe. Times
are true Unix times in ms, and `chance(p)` returns True with probability p. The main settings are
NWM (1 for LoRaWAN mode), BAND (the region), DR (the data rate), CFM (1 for confirmed frames) and
LPM (1 for low-power mode).
"""

import time
from binascii import hexlify, unhexlify

from fieldbit_edge.virtual.airtime import JOIN_BYTES, OVERHEAD_BYTES, airtime_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_FACTORY_SETTINGS = {
    "VER": "RUI_4.2.4_RAK3172-E",
    "NWM": "1",
    "NJM": "1",
    "CLASS": "A",
    "BAND": "4",
    "MASK": "01FF",
    "DEVEUI": "AC1F09FFFE000001",
    "APPEUI": "0" * 16,
    "APPKEY": "0" * 32,
    "ADR": "1",
    "DR": "0",
    "CFM": "1",
    "LPM": "0",
    "LPMLVL": "2",
}
_HEX_DIGITS = {"DEVEUI": 16, "APPEUI": 16, "APPKEY": 32, "MASK": 4}
# RUI3's numbers for regions.
_EU868 = "4"
_US915 = "5"
_LOW_BANDS = "0", "1"  # which need the modem's other hardware
_BANDS_WITH_MASK = "1", "5", "6"
_BANDS_WITH_DWELL_TIME = "5", "6", "8", "9", "10", "11"

_BOOT_MS = 400
_LISTEN_MS = 6000  # after each transmission, until its receive windows have closed
_DOZE_MS = 3  # without a command, after which a modem in low-power mode sleeps
_GARBLE_CHANCE = 0.05  # that the byte that wakes the modem is garbled
_MAC_ANSWER_BYTES = 3  # that the fault "answers due" adds to a frame
_MAX_PAYLOAD_BYTES = 51
_MAX_DWELL_PAYLOAD_BYTES = 11  # at spreading factor 10, where a region limits a frame's airtime


class Network:
    """The gateways and the network server, which lose frames as the job says.

    `uplinks` has (time, port, payload in hex, spreading factor) for each frame that arrived.
    `on_air` has (time, ms, whether it is a join) for all that was sent. `downlinks` has times.
    """

    def __init__(self, job: "dict[str, Any]", chance: "Callable[[float], bool]") -> None:
        self._job = job
        self._chance = chance
        self.uplinks: "list[tuple[int, int, str, int]]" = []
        self.on_air: "list[tuple[int, int, bool]]" = []
        self.downlinks: "list[int]" = []
        self.has_session = False

    def hears(self, now: int, ms: int, is_join: bool) -> bool:
        """Record a transmission that lasts `ms`, and return whether a gateway heard it."""
        self.on_air.append((now, ms, is_join))
        if any(start <= now < end for start, end in self._job["outages"]):
            return False
        return not self._chance(self._job["network"].get("lose request", 0))

    def answers(self, now: int) -> bool:
        """Record a downlink, and return whether it reached the modem."""
        self.downlinks.append(now)
        return not self._chance(self._job["network"].get("lose answer", 0))


class Modem:
    """The modem, which is also its own UART. `writes` counts the settings written to its flash.

    `_joined_at` is when its session begins, or None without one. `_busy_until` is when the last
    transmission's receive windows close. `_mac_bytes` is the size of the MAC answers (LoRaWAN's own
    control messages) that wait for the next frame.

    The job's "modem" overrides the factory settings. If the job has an "app_key", the network lets
    the modem join only with that key. Each of the job's "modem_faults" is [time, fault]:

    - "reboot": it restarts, and has lost its session;
    - "busy": each frame gets AT_BUSY_ERROR, until a reset;
    - "mute": each frame gets OK and no event, until a reset;
    - "deaf": it answers nothing, until its reset pin or a power cut;
    - "answers due": MAC answers take room in the next frame;
    - "forgotten": the network has lost the session.
    """

    def __init__(
        self, job: "dict[str, Any]", now: "Callable[[], int]", chance: "Callable[[float], bool]"
    ) -> None:
        self._now = now
        self._chance = chance
        self.network = Network(job, chance)
        self.settings = dict(_FACTORY_SETTINGS)
        self.settings.update(job.get("modem", {}))
        self._app_key = job.get("app_key")
        self._coming_faults = sorted(job.get("modem_faults", []))
        self._handler_by_command = {
            "JOIN": self._join,
            "SEND": self._send,
            "TIMEREQ": self._request_time,
        }
        self.writes = 0
        self.restart()

    def restart(self) -> None:
        """Lose the session and any fault, and print the banner once booted."""
        self._restarted_at = self._used_at = self._now()
        self._input = b""
        self._output: "list[list[Any]]" = []  # each is [when it can be read, bytes]
        self._fault = ""
        self._joined_at: "int | None" = None
        self._busy_until = 0
        self._duty_cycle_until = 0
        self._mac_bytes = 0  # of MAC answers that wait for the next frame
        self._wants_time = self._has_time = False
        self._print(_BOOT_MS, "RAKwireless RAK3172", "Version: " + self.settings["VER"])
        self._print(_BOOT_MS, "Current Work Mode: LoRaWAN.")

    def _print(self, delay_ms: int, *lines: str) -> None:
        """Send lines to the board, after a delay."""
        text = "".join([line + "\r\n" for line in lines])
        self._output.append([self._now() + delay_ms, text.encode()])

    def _start_due_faults(self) -> None:
        """Start each of the job's faults whose time has come."""
        while self._coming_faults and self._coming_faults[0][0] <= self._now():
            _, fault = self._coming_faults.pop(0)
            if fault == "reboot":
                self.restart()
            elif fault == "answers due":
                self._mac_bytes = _MAC_ANSWER_BYTES
            elif fault == "forgotten":
                self.network.has_session = False
            else:
                self._fault = fault

    # The UART.

    def read(self, size: int) -> "bytes | None":
        """Return up to `size` bytes that the modem has printed, or None if there are none."""
        self._start_due_faults()
        for piece in self._output:  # each is [when it can be read, its unread bytes]
            readable_at, data = piece
            if readable_at <= self._now():
                piece[1] = data[size:]
                if not piece[1]:
                    self._output.remove(piece)
                return data[:size]
        return None

    def write(self, data: bytes) -> None:
        """Take bytes from the board, and answer each whole line among them."""
        self._start_due_faults()
        now = self._now()
        if self._fault == "deaf" or now < self._restarted_at + _BOOT_MS:
            return
        # In low-power mode, the modem sleeps soon after its last use, and may wake too slowly.
        is_asleep = self.settings["LPM"] == "1" and now > self._used_at + _DOZE_MS
        if is_asleep and self._chance(_GARBLE_CHANCE):
            data = bytes([data[0] | 0x80]) + data[1:]  # garble the first byte
        self._used_at = now
        lines = (self._input + data).replace(b"\r", b"\n").split(b"\n")
        self._input = lines.pop()  # the start of a line that has not ended yet
        for line in lines:
            if line:
                command = "".join([chr(byte) for byte in line]).upper()
                if self.settings.get("echo"):  # the modem then repeats each command
                    self._output.append([now, line + b"\n\r"])
                self._print(0, *self._answer(command))  # with no delay

    # The commands. Each returns the lines of its answer.

    def _answer(self, command: str) -> "list[str]":
        """Carry out a command, and return the lines of its answer."""
        settings = self.settings
        if command == "AT":
            return ["OK"]
        if command == "AT+NWM=1":
            settings["NWM"] = "1"
        if command in ("ATZ", "AT+NWM=1"):  # ATZ is the command to restart
            self.restart()
            return []  # it restarts without an answer
        # Other commands are like AT+DR=3, or like AT+DR=? to ask for a value.
        name, _, value = command[3:].partition("=")
        # NJS is the network join status, and LTIME is the modem's time.
        read_only = {"NJS": "1" if self._is_joined() else "0", "LTIME": self._time_text()}
        is_known = (
            name in _FACTORY_SETTINGS or name in read_only or name in self._handler_by_command
        )
        if not command.startswith("AT+") or not is_known:
            return ["AT_COMMAND_NOT_FOUND"]
        # Outside LoRaWAN mode, only a few general commands work.
        if settings["NWM"] != "1" and name not in ("NWM", "VER", "LPM", "LPMLVL"):
            return ["AT_MODE_NO_SUPPORT"]
        # MASK selects radio frequencies, which only some regions allow.
        if name == "MASK" and settings["BAND"] not in _BANDS_WITH_MASK:
            return ["AT_ERROR" if value == "?" else "AT_PARAM_ERROR"]
        if name in self._handler_by_command:
            return self._handler_by_command[name](value)
        if value == "?":
            return ["AT+%s=%s" % (name, read_only.get(name) or settings[name]), "OK"]
        return ["AT_PARAM_ERROR"] if name in read_only else self._set(name, value)

    def _set(self, name: str, value: str) -> "list[str]":
        """Change a setting, and return the lines of the answer."""
        if name in _HEX_DIGITS and len(value) != _HEX_DIGITS[name]:
            return ["AT_PARAM_ERROR"]
        if name == "BAND":
            if value in _LOW_BANDS:  # these need another model of the modem
                return ["AT_UNSUPPORTED_BAND"]
            # A new region resets the data rate and the mask of frequencies, and ends the session.
            self.settings["DR"] = "0"
            self.settings["MASK"] = _FACTORY_SETTINGS["MASK"]
            self._joined_at = None
        self.settings[name] = value
        self.writes += 1
        return ["OK"]

    def _join(self, value: str) -> "list[str]":
        """Try once to join. Return the answer's lines; a later event tells the outcome."""
        if self._refusal_lines():
            return self._refusal_lines()
        # In the region US915, a join request has a fixed spreading factor.
        spreading_factor = 10 if self.settings["BAND"] == _US915 else self._spreading_factor()
        was_heard = self._transmit(airtime_ms(JOIN_BYTES, spreading_factor), is_join=True)
        self._joined_at = None
        is_key_accepted = self._app_key in (None, self.settings["APPKEY"])  # None accepts any key
        if was_heard and is_key_accepted:
            self.network.has_session = True
            if self.network.answers(self._now()):
                self._joined_at = self._busy_until  # once the receive windows have closed
        self._print_events("JOINED" if self._joined_at else "JOIN_FAILED_RX_TIMEOUT")
        return ["OK"]

    def _request_time(self, value: str) -> "list[str]":
        """Have the next frame ask the network for the time."""
        self._wants_time = self._is_joined()
        return ["OK" if self._wants_time else "AT_NO_NETWORK_JOINED"]

    def _send(self, value: str) -> "list[str]":
        """Send a frame, given as "port:payload in hex". Later events tell the outcome."""
        if not self._is_joined():
            return ["AT_NO_NETWORK_JOINED"]
        if self._refusal_lines():
            return self._refusal_lines()
        port, _, payload_hex = value.partition(":")
        payload = unhexlify(payload_hex)
        # A request for the time is a MAC command of one byte.
        mac_bytes = self._mac_bytes + 1 if self._wants_time else self._mac_bytes
        spreading_factor = self._spreading_factor()
        # Some regions limit the airtime of one frame (the dwell time), and so its size at SF10.
        has_dwell_limit = self.settings["BAND"] in _BANDS_WITH_DWELL_TIME and spreading_factor == 10
        max_bytes = _MAX_DWELL_PAYLOAD_BYTES if has_dwell_limit else _MAX_PAYLOAD_BYTES
        fits = len(payload) + mac_bytes <= max_bytes
        if not fits:  # the modem then sends the MAC commands alone, in an empty frame
            payload, port = b"", "0"

        ms = airtime_ms(OVERHEAD_BYTES + len(payload) + mac_bytes, spreading_factor)
        arrived = self._transmit(ms, is_join=False) and self.network.has_session
        if arrived:
            uplink = self._now(), int(port), hexlify(payload).decode(), spreading_factor
            self.network.uplinks.append(uplink)
        self._finish_frame(arrived)
        return ["OK" if fits else "AT_PARAM_ERROR"]

    # The radio.

    def _finish_frame(self, arrived: bool) -> None:
        """Let the network answer a frame if an answer is needed, and print the frame's events.

        `arrived` tells whether the frame reached the network server.
        """
        is_confirmed = self.settings["CFM"] == "1"
        needs_answer = is_confirmed or self._wants_time  # a request for the time needs one too
        was_answered = arrived and needs_answer and self.network.answers(self._now())
        if is_confirmed:
            events = ["SEND_CONFIRMED_OK" if was_answered else "SEND_CONFIRMED_FAILED(4)"]
        else:
            events = ["TX_DONE"]
        if self._wants_time:
            events.append("TIMEREQ_OK" if was_answered else "TIMEREQ_FAILED")
            self._has_time = self._has_time or was_answered
        self._print_events(*events)
        self._mac_bytes = 0
        self._wants_time = False

    def _is_joined(self) -> bool:
        return self._joined_at is not None and self._now() >= self._joined_at

    def _time_text(self) -> str:
        """Return the modem's time as text. Until the network sets it, it counts from a restart."""
        ms = self._now() if self._has_time else self._now() - self._restarted_at
        year, month, day, hour, minute, second = time.gmtime(ms // 1000)[:6]
        return "%02dh%02dm%02ds on %02d/%02d/%04d" % (hour, minute, second, month, day, year)

    def _spreading_factor(self) -> int:
        """Return the spreading factor, which falls by one with each step of the data rate."""
        at_rate_0 = 10 if self.settings["BAND"] == _US915 else 12
        return at_rate_0 - int(self.settings["DR"])

    def _refusal_lines(self) -> "list[str]":
        """Return the lines with which the modem refuses to transmit now, or [] if it can."""
        now = self._now()
        if self._fault == "busy" or now < self._busy_until:
            return ["AT_BUSY_ERROR"]
        if now < self._duty_cycle_until:  # the legal limit on airtime needs a longer pause
            return ["Restricted_Wait_%d_ms" % (self._duty_cycle_until - now), "AT_BUSY_ERROR"]
        return []

    def _transmit(self, ms: int, is_join: bool) -> bool:
        """Transmit for `ms`, and return whether a gateway heard it."""
        now = self._now()
        self._busy_until = now + ms + _LISTEN_MS
        if self.settings["BAND"] == _EU868:  # there, a radio may send for only 1% of the time
            self._duty_cycle_until = now + 100 * ms
        return self._fault != "mute" and self.network.hears(now, ms, is_join)

    def _print_events(self, *events: str) -> None:
        """Print events when the transmission and its receive windows are over."""
        if self._fault != "mute":
            self._print(self._busy_until - self._now(), *["+EVT:" + event for event in events])
