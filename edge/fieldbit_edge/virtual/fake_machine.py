"""Stand-ins for `time`, `machine` and `network` on rp2 and esp32, with those ports' known faults.

Each is given the `VirtualBoard`, which owns the true `time` and the board's drifting `board_time`.
Its `spend(mode, ms)` lets time pass. A method that MicroPython also has does what MicroPython's
documentation says.
"""

import time as real_time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TICKS_PERIOD = 1 << 30  # where ticks_ms wraps around, on both ports
_JOIN_MS = 3000
_WAKE_UP_MS = 1  # from a light sleep
_LWIP_TIMER_MS = 64
_RTC_START_MS = 1609459200000  # 1 January 2021
_RP2_TX_PINS = (0, 12, 16, 28), (4, 8, 20, 24)  # for each UART. Each RX pin is one higher
_RSSI_DBM = -67
_EPERM = 1


class Time:
    """The module `time`."""

    def __init__(self, board: "Any") -> None:
        self._board = board
        self.rtc_lead_ms = 0  # how far the real-time clock is ahead of `board_time`

    def ticks_ms(self) -> int:
        return (self._board.board_time - self._board.ticks_origin) % _TICKS_PERIOD

    def ticks_diff(self, later: int, earlier: int) -> int:
        half_period = _TICKS_PERIOD // 2
        return (later - earlier + half_period) % _TICKS_PERIOD - half_period

    def sleep_ms(self, ms: int) -> None:
        self._board.wait_awake(ms)

    def time(self) -> int:
        return (self._board.board_time + self.rtc_lead_ms) // 1000

    def gmtime(self, seconds: int) -> "tuple[int, ...]":
        # To set the real-time clock, the firmware passes this call's result to `Machine.datetime`.
        # Keep the seconds for that method, since CPython and MicroPython have no common function
        # that turns a date back into seconds.
        self.last_converted = seconds
        return tuple(real_time.gmtime(seconds))[:8]


class Pin:
    """`machine.Pin`. The only output that the firmware has is the one to a modem's reset."""

    IN = 0
    OUT = 1
    board: "Any" = None  # set in each board's own subclass

    def __init__(self, number: int, mode: int = IN, value: int = 1) -> None:
        self.number = number
        self._is_low = mode == self.OUT and not value

    def init(self, mode: int) -> None:
        """Release the pin, which restarts the modem if it was held low."""
        if self._is_low:
            self.board.modem.restart()


class Machine:
    """The module `machine`, which is also its own RTC and WDT objects.

    `unfed_ms` is the time since the watchdog was fed, and `watchdog_ms` its time-out, or 0 if off.
    With the job's "wakes_early", a Pico's light sleep is cut short as in MicroPython 1.24 and 1.25.
    """

    PWRON_RESET = 1
    HARD_RESET = 2
    WDT_RESET = 3
    DEEPSLEEP_RESET = 4
    SOFT_RESET = 5

    def __init__(self, board: "Any", time: Time) -> None:
        self._board = board
        self._time = time
        self._cause = self.PWRON_RESET
        self.watchdog_ms = 0  # its time-out, or 0 while it is off
        self.unfed_ms = 0
        self.Pin = type("Pin", (Pin,), {"board": board})

    def apply_reset(self, cause: int) -> None:
        """Record a reset's cause, stop the watchdog, and perhaps lose the real-time clock."""
        self._cause = cause
        self.watchdog_ms = 0
        # An ESP32 keeps its real-time clock unless the power is cut. An rp2 never keeps it.
        if cause == self.PWRON_RESET or self._board.platform == "rp2":
            # Put the real-time clock, which is `board_time + rtc_lead_ms`, back to its start.
            self._time.rtc_lead_ms = _RTC_START_MS - self._board.board_time

    def reset_cause(self) -> int:
        return self._cause

    def reset(self) -> None:
        # An rp2 resets itself by means of its watchdog, and reports that as the cause.
        self._board.reboot(self.WDT_RESET if self._board.platform == "rp2" else self.SOFT_RESET)

    def UART(self, number: int, baud: int, tx: "Pin", rx: "Pin") -> "Any":
        """Return the board's modem. On rp2, raise ValueError unless the pins are that UART's."""
        tx_pins = _RP2_TX_PINS[number]  # each of this UART's RX pins is one above a TX pin
        pins_fit = tx.number in tx_pins and rx.number - 1 in tx_pins
        if self._board.platform == "rp2" and not pins_fit:
            raise ValueError("bad TX pin")
        return self._board.modem

    def RTC(self) -> "Machine":
        return self

    def datetime(self, moment: "tuple[int, ...]") -> None:
        """Set the real-time clock, which is `board_time + rtc_lead_ms`."""
        # The firmware has just made `moment` with `gmtime`, which kept its Unix seconds.
        self._time.rtc_lead_ms = self._time.last_converted * 1000 - self._board.board_time

    def WDT(self, timeout: int) -> "Machine":
        self.watchdog_ms = timeout
        self.unfed_ms = 0
        return self

    def feed(self) -> None:
        self.unfed_ms = 0

    def lightsleep(self, ms: int) -> None:
        """Sleep lightly. Raise SystemExit where the real chip would never wake."""
        board = self._board
        if board.platform == "rp2":
            if ms >= (1 << 32) // 1000:  # the sleep's microseconds must fit 32 bits
                raise ValueError("sleep too long")
            # The timer of lwIP, the network stack, ends the sleep early while the radio is on. In
            # MicroPython 1.24 and 1.25 ("wakes_early"), it does so even while the radio is off.
            if board.job.get("wakes_early") or board.wifi.is_on:
                ms = min(ms, _LWIP_TIMER_MS)
            if self.watchdog_ms and self.unfed_ms + ms > self.watchdog_ms:
                raise SystemExit("an RP2040 hangs if its watchdog fires in light sleep")
        elif not ms:  # an ESP32 takes 0 to mean no time limit
            raise SystemExit("an ESP32 sleeps for ever")
        board.spend("light", ms)
        board.spend("awake", _WAKE_UP_MS)

    def deepsleep(self, ms: int) -> None:
        """Sleep, and then reset. On rp2 the sleep is only a light one."""
        self.watchdog_ms = 0
        if self._board.platform == "rp2":
            self.lightsleep(ms)
            self.reset()  # which raises, so the rest is for an ESP32
        self._board.wifi.power_off()
        self._board.spend("deep", ms)
        self._board.reboot(self.DEEPSLEEP_RESET)


class Network:
    """An ESP32's module `network`, which is also its own WLAN object.

    Each of the job's "radio_faults" is [time, fault, cure]. The faults are:

    - "dead link": it says that it is connected, and nothing gets through;
    - "EPERM": every call fails, but for `active` and `deinit`;
    - "ENOMEM": no socket can be had.

    The cure is the mildest action that ends the fault: "leave" (leaving the network), "power"
    (cutting the radio's power) or "reset" (resetting the board).
    """

    STA_IF = 0
    GOT_IP = 1010
    CONNECTING = 1001
    NO_NETWORK = 201

    def __init__(self, board: "Any") -> None:
        self._board = board
        self._coming_faults = sorted(board.job.get("radio_faults", []))
        self._fault = self._cure = ""
        self.is_on = False
        self._joined_at: "int | None" = None  # when the join is, or will be, complete

    def fault(self) -> str:
        """Return the fault that the radio has now, or "" for none."""
        # `_coming_faults` is sorted by time. Start each fault whose time has come.
        while self._coming_faults and self._coming_faults[0][0] <= self._board.time:
            _, self._fault, self._cure = self._coming_faults.pop(0)
        return self._fault

    def clear_fault_cured_by(self, *actions: str) -> None:
        """End the radio's fault, if its cure is one of these actions."""
        if self.fault() and self._cure in actions:
            self._fault = ""

    def power_off(self) -> None:
        self.is_on = False
        self._joined_at = None
        self.clear_fault_cured_by("leave", "power")  # cutting the power leaves the network too

    def _fail_if_stuck(self) -> None:
        if self.fault() == "EPERM":
            raise OSError(_EPERM)

    def _is_in_outage(self) -> bool:
        now = self._board.time
        return any(start <= now < end for start, end in self._board.job["outages"])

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
        """Begin to join. An ESP32 refuses while it is still joined, or still trying."""
        self._fail_if_stuck()
        self._board.step("join")  # the power may be cut here
        # `_joined_at` is when the join is or will be complete, and None if no join has begun.
        is_busy = self._joined_at is not None and self._board.platform == "esp32"
        if not self.is_on or is_busy:
            raise OSError("Wifi Internal Error")
        self._joined_at = self._board.time + _JOIN_MS

    def disconnect(self) -> None:
        self._fail_if_stuck()
        self._joined_at = None
        self.clear_fault_cured_by("leave")

    def isconnected(self) -> bool:
        self._fail_if_stuck()
        if self._joined_at is None or self._board.time < self._joined_at:  # no join is complete
            return False
        return self.fault() == "dead link" or not self._is_in_outage()

    def status(self, parameter: str = "") -> int:
        if self.isconnected():
            return _RSSI_DBM if parameter == "rssi" else self.GOT_IP
        return self.NO_NETWORK if self._is_in_outage() else self.CONNECTING


class PicoNetwork(Network):
    """A Pico W's `network`. Only `deinit` cuts its radio's power, and most calls restore power."""

    GOT_IP = 3
    CONNECTING = 1
    NO_NETWORK = -2
    SEC_WPA2_WPA3 = 0x01400004

    def active(self, on: bool) -> None:
        self.is_on = True

    def disconnect(self) -> None:
        self.is_on = True
        super().disconnect()

    def deinit(self) -> None:
        self.power_off()
