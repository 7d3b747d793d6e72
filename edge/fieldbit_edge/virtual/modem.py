"""A stand-in for a RAK3172 with RUI3, and for the network behind it.

It answers as RAK's manual and source do, and fails as their change log and forum describe.
"""

import time
from binascii import hexlify, unhexlify

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

OVERHEAD, JOIN_BYTES = 13, 23
FACTORY = {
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
_HEX = {"DEVEUI": 16, "APPEUI": 16, "APPKEY": 32, "MASK": 4}


def airtime(size: int, factor: int) -> int:
    """The ms, rounded up, of a whole frame at that spreading factor, at 125 kHz and rate 4/5."""
    blocks = -(-(8 * size - 4 * factor + 44) // (4 * (factor - 2 * (factor > 10))))
    return -(-((81 + 20 * blocks) << factor) // 500)


class Network:
    """`uplinks` are (time, port, payload in hex, spreading factor) for those that arrived.

    `on_air` is (time, ms, whether a join) for all that was sent, and `downlinks` their times.
    """

    def __init__(self, job: "dict[str, Any]", chance: "Callable[[float], bool]") -> None:
        self._job, self._chance = job, chance
        self.uplinks: "list[Any]" = []
        self.on_air: "list[Any]" = []
        self.downlinks: "list[int]" = []
        self.has_session = False

    def hears(self, now: int, ms: int, is_join: bool) -> bool:
        self.on_air.append((now, ms, is_join))
        if any(first <= now < last for first, last in self._job["outages"]):
            return False
        return not self._chance(self._job["network"].get("lose request", 0))

    def answers(self, now: int) -> bool:
        self.downlinks.append(now)
        return not self._chance(self._job["network"].get("lose answer", 0))


class Modem:
    """Also its own UART. The job's "modem" changes its settings, and its "modem_faults" are
    [time, fault]:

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
        self._now, self._chance, self.network = now, chance, Network(job, chance)
        self.settings = dict(FACTORY)
        self.settings.update(job.get("modem", {}))
        self._app_key, self._faults = job.get("app_key"), sorted(job.get("modem_faults", []))
        self.writes = 0  # to its flash
        self.restart()

    def restart(self) -> None:
        now = self._booted = self._used = self._now()
        self._input, self._fault = b"", ""
        self._output: "list[Any]" = []
        self._joined_at: "int | None" = None
        self._busy_until = self._free_at = self._mac = 0
        self._wants_time = self._has_time = False
        self._say(400, "RAKwireless RAK3172", "Version: " + self.settings["VER"])
        self._say(400, "Current Work Mode: LoRaWAN.")
        self._ready = now + 400

    def _say(self, after: int, *lines: str) -> None:
        self._output.append([self._now() + after, "".join([s + "\r\n" for s in lines]).encode()])

    def _suffer(self) -> None:
        while self._faults and self._faults[0][0] <= self._now():
            fault = self._faults.pop(0)[1]
            if fault == "reboot":
                self.restart()
            elif fault == "answers due":
                self._mac = 3
            elif fault == "forgotten":
                self.network.has_session = False
            else:
                self._fault = fault

    def read(self, size: int) -> "bytes | None":
        self._suffer()
        for piece in self._output:
            if piece[0] <= self._now():
                data, piece[1] = piece[1][:size], piece[1][size:]
                if not piece[1]:
                    self._output.remove(piece)
                return data
        return None

    def write(self, data: bytes) -> None:
        self._suffer()
        now = self._now()
        if self._fault == "deaf" or now < self._ready:
            return
        if self.settings["LPM"] == "1" and now > self._used + 3 and self._chance(0.05):
            data = bytes([data[0] | 0x80]) + data[1:]  # the byte that wakes it is garbled
        lines = (self._input + data).replace(b"\r", b"\n").split(b"\n")
        self._input, self._used = lines.pop(), now
        for line in lines:
            if line:
                text = "".join([chr(byte) for byte in line]).upper()
                if self.settings.get("echo"):
                    self._output.append([now, line + b"\n\r"])
                self._say(0, *self._answer(text))

    def _answer(self, line: str) -> "list[str]":
        name, _, value = line[3:].partition("=")
        settings = self.settings
        if line in ("AT", "ATZ", "AT+NWM=1"):
            if line != "AT":
                settings["NWM"] = "1" if value else settings["NWM"]
                self.restart()
            return ["OK"] if line == "AT" else []
        own = {"NJS": str(int(self._is_joined())), "LTIME": self._time_text()}
        if line[:3] != "AT+" or not (name in FACTORY or name in own or name in _ACTIONS):
            return ["AT_COMMAND_NOT_FOUND"]
        if settings["NWM"] != "1" and name not in ("NWM", "VER", "LPM", "LPMLVL"):
            return ["AT_MODE_NO_SUPPORT"]
        if name == "MASK" and settings["BAND"] not in ("1", "5", "6"):
            return ["AT_ERROR" if value == "?" else "AT_PARAM_ERROR"]
        if name in _ACTIONS:
            return getattr(self, _ACTIONS[name])(value)
        if value == "?":
            return ["AT+%s=%s" % (name, own.get(name) or settings[name]), "OK"]
        if name in own or len(value) != _HEX.get(name, len(value)):
            return ["AT_PARAM_ERROR"]
        if name == "BAND" and value in ("0", "1"):  # which need the other hardware
            return ["AT_UNSUPPORTED_BAND"]
        if name == "BAND":
            settings["DR"], settings["MASK"], self._joined_at = "0", FACTORY["MASK"], None
        settings[name] = value
        self.writes += 1
        return ["OK"]

    def _is_joined(self) -> bool:
        return self._joined_at is not None and self._now() >= self._joined_at

    def _time_text(self) -> str:
        ms = self._now() - (0 if self._has_time else self._booted)
        year, month, day, hour, minute, second = time.gmtime(ms // 1000)[:6]
        return "%02dh%02dm%02ds on %02d/%02d/%04d" % (hour, minute, second, month, day, year)

    def _factor(self) -> int:
        return (10 if self.settings["BAND"] == "5" else 12) - int(self.settings["DR"])

    def _refusal(self) -> "list[str]":
        now = self._now()
        if self._fault == "busy" or now < self._busy_until:
            return ["AT_BUSY_ERROR"]
        if now < self._free_at:
            return ["Restricted_Wait_%d_ms" % (self._free_at - now), "AT_BUSY_ERROR"]
        return []

    def _transmit(self, ms: int, listening: int, is_join: bool) -> bool:
        now = self._now()
        self._busy_until = now + ms + listening
        if self.settings["BAND"] == "4":  # Europe's 1%
            self._free_at = now + 100 * ms
        return self._fault != "mute" and self.network.hears(now, ms, is_join)

    def _events(self, *events: str) -> None:
        if self._fault != "mute":
            self._say(self._busy_until - self._now(), *["+EVT:" + event for event in events])

    def _join(self, value: str) -> "list[str]":
        if self._refusal():
            return self._refusal()
        factor = 10 if self.settings["BAND"] == "5" else self._factor()
        heard = self._transmit(airtime(JOIN_BYTES, factor), 6000, True)
        self._joined_at = None
        if heard and self._app_key in (None, self.settings["APPKEY"]):
            self.network.has_session = True
            if self.network.answers(self._now()):
                self._joined_at = self._busy_until
        self._events("JOINED" if self._joined_at else "JOIN_FAILED_RX_TIMEOUT")
        return ["OK"]

    def _ask_time(self, value: str) -> "list[str]":
        self._wants_time = self._is_joined()
        return ["OK" if self._wants_time else "AT_NO_NETWORK_JOINED"]

    def _send(self, value: str) -> "list[str]":
        port, _, payload = value.partition(":")
        if not self._is_joined():
            return ["AT_NO_NETWORK_JOINED"]
        if self._refusal():
            return self._refusal()
        data, extra, factor = unhexlify(payload), self._mac + self._wants_time, self._factor()
        dwell = self.settings["BAND"] in ("5", "6", "8", "9", "10", "11") and factor == 10
        fits = len(data) + extra <= (11 if dwell else 51)
        if not fits:  # an empty frame then takes the MAC commands
            data, port = b"", "0"
        heard = self._transmit(airtime(OVERHEAD + len(data) + extra, factor), 6000, False)
        heard = heard and self.network.has_session
        if heard:
            self.network.uplinks.append((self._now(), int(port), hexlify(data).decode(), factor))
        confirmed = self.settings["CFM"] == "1"
        answered = heard and (confirmed or self._wants_time) and self.network.answers(self._now())
        events = [
            "SEND_CONFIRMED_" + ("OK" if answered else "FAILED(4)") if confirmed else "TX_DONE"
        ]
        if self._wants_time:
            events.append("TIMEREQ_OK" if answered else "TIMEREQ_FAILED")
            self._has_time = self._has_time or answered
        self._events(*events)
        self._mac, self._wants_time = 0, False
        return ["OK" if fits else "AT_PARAM_ERROR"]


_ACTIONS = {"JOIN": "_join", "SEND": "_send", "TIMEREQ": "_ask_time"}
