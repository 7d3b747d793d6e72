"""Stand-ins for `time`, `machine` and `network` on rp2 and esp32, which fail as those are known to.

Each keeps its state on the board, which owns the true time and counts what is spent.
"""

import time as real_time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

TICKS = 1 << 30  # where ticks_ms wraps on both
JOINING, WAKING = 3000, 1  # ms to join the Wi-Fi, and to come out of a light sleep
EPERM = 1


class Time:
    def __init__(self, board: "Any") -> None:
        self._board = board
        self.lead = 0  # of the real-time clock over the board's own time, in ms

    def ticks_ms(self) -> int:
        return (self._board.own_time - self._board.booted) % TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        return (later - earlier + TICKS // 2) % TICKS - TICKS // 2

    def sleep_ms(self, ms: int) -> None:
        self._board.nap(ms)

    def time(self) -> int:
        return (self._board.own_time + self.lead) // 1000

    def gmtime(self, seconds: int) -> "Any":
        self.asked = seconds  # for the RTC, since the runtimes share no way back from a date
        return tuple(real_time.gmtime(seconds))[:8]


class Pin:
    """The only output that the firmware has is the one to a modem's reset."""

    IN, OUT = 0, 1
    board: "Any" = None

    def __init__(self, number: int, mode: int = IN, value: int = 1) -> None:
        self.number, self._is_low = number, mode == self.OUT and not value

    def init(self, mode: int) -> None:
        if self._is_low:
            self.board.modem.restart()


class Machine:
    """Also its own RTC and WDT."""

    PWRON_RESET, HARD_RESET, WDT_RESET, DEEPSLEEP_RESET, SOFT_RESET = 1, 2, 3, 4, 5

    def __init__(self, board: "Any", time: Time) -> None:
        self._board, self._time = board, time
        self.cause = self.PWRON_RESET
        self.timeout = self.unfed = 0
        self.Pin = type("Pin", (Pin,), {"board": board})

    def restarted(self, cause: int) -> None:
        self.cause, self.timeout = cause, 0
        if cause == self.PWRON_RESET or self._board.platform == "rp2":
            self._time.lead = 1609459200000 - self._board.own_time  # 2021

    def reset_cause(self) -> int:
        return self.cause

    def reset(self) -> None:
        self._board.reboot(self.WDT_RESET if self._board.platform == "rp2" else self.SOFT_RESET)

    def UART(self, number: int, baud: int, tx: "Pin", rx: "Pin") -> "Any":
        own = ((0, 12, 16, 28), (4, 8, 20, 24))[number]
        if self._board.platform == "rp2" and (tx.number not in own or rx.number - 1 not in own):
            raise ValueError("bad TX pin")
        return self._board.modem

    def RTC(self) -> "Machine":
        return self

    def datetime(self, moment: "Any") -> None:
        self._time.lead = self._time.asked * 1000 - self._board.own_time

    def WDT(self, timeout: int) -> "Machine":
        self.timeout, self.unfed = timeout, 0
        return self

    def feed(self) -> None:
        self.unfed = 0

    def lightsleep(self, ms: int) -> None:
        board = self._board
        if board.platform == "rp2":
            if ms >= (1 << 32) // 1000:
                raise ValueError("sleep too long")
            # lwIP's timer ends it: always in 1.24 and 1.25, and later while the radio is on.
            if board.job.get("wakes_early") or board.wifi.is_on:
                ms = min(ms, 64)
            if self.timeout and self.unfed + ms > self.timeout:
                raise SystemExit("an RP2040 hangs if its watchdog fires in light sleep")
        elif not ms:
            raise SystemExit("an ESP32 sleeps for ever")
        board.spend("light", ms)
        board.spend("awake", WAKING)

    def deepsleep(self, ms: int) -> None:
        self.timeout = 0
        if self._board.platform == "rp2":
            self.lightsleep(ms)
            self.reset()
        self._board.wifi.power_off()
        self._board.spend("deep", ms)
        self._board.reboot(self.DEEPSLEEP_RESET)


class Network:
    """An ESP32's, and its own WLAN. The job's "radio_faults" are [time, fault, cure]:

    - "dead link": it says that it is connected, and nothing gets through;
    - "EPERM": every call fails, but for `active` and `deinit`;
    - "ENOMEM": no socket can be had.

    The cure is the least that ends it: "leave", "power" or "reset".
    """

    STA_IF = 0
    GOT_IP, CONNECTING, NO_NETWORK = 1010, 1001, 201

    def __init__(self, board: "Any") -> None:
        self._board, self._faults = board, sorted(board.job.get("radio_faults", []))
        self._fault = self._cure = ""
        self.is_on = False
        self._joined: "int | None" = None  # when the join is, or will be, complete

    def fault(self) -> str:
        while self._faults and self._faults[0][0] <= self._board.time:
            _, self._fault, self._cure = self._faults.pop(0)
        return self._fault

    def cure(self, *cures: str) -> None:
        if self.fault() and self._cure in cures:
            self._fault = ""

    def power_off(self) -> None:
        self.is_on, self._joined = False, None
        self.cure("leave", "power")

    def _call(self) -> None:
        if self.fault() == "EPERM":
            raise OSError(EPERM)

    def _in_outage(self) -> bool:
        now = self._board.time
        return any(first <= now < last for first, last in self._board.job["outages"])

    def country(self, code: str) -> None:
        pass

    def WLAN(self, interface: int) -> "Network":
        return self

    def active(self, on: bool) -> None:
        if on:
            self.is_on = True
        else:
            self.power_off()

    def connect(self, ssid: str, key: "str | None", **options: int) -> None:
        self._call()
        self._board.step("join")
        if not self.is_on or (self._joined is not None and self._board.platform == "esp32"):
            raise OSError("Wifi Internal Error")
        self._joined = self._board.time + JOINING

    def disconnect(self) -> None:
        self._call()
        self._joined = None
        self.cure("leave")

    def isconnected(self) -> bool:
        self._call()
        if self._joined is None or self._board.time < self._joined:
            return False
        return self.fault() == "dead link" or not self._in_outage()

    def status(self, what: str = "") -> int:
        if self.isconnected():
            return -67 if what == "rssi" else self.GOT_IP
        return self.NO_NETWORK if self._in_outage() else self.CONNECTING


class PicoNetwork(Network):
    """A CYW43 keeps its power until `deinit`, and most calls give it power again."""

    GOT_IP, CONNECTING, NO_NETWORK = 3, 1, -2
    SEC_WPA2_WPA3 = 0x01400004

    def active(self, on: bool) -> None:
        self.is_on = True

    def disconnect(self) -> None:
        self.is_on = True
        super().disconnect()

    def deinit(self) -> None:
        self.power_off()
