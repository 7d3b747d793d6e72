"""A LoRaWAN modem on a UART that speaks RAK's RUI3 commands. docs/lorawan.md has the sources."""

from binascii import hexlify

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Any

    from .clock import Clock
    from .hal import Hardware

_BAUD = const(115200)
_ANSWER_MS = const(2000)  # the longest that the modem takes to answer a command
_BOOT_MS = const(3000)  # to start
_ON_AIR_MS = const(30000)  # to join, or to send a frame
_RESET_PULSE_MS = const(100)
_COMMAND_TRIES = const(3)  # since the modem may lose the byte that wakes it
_READ_BYTES = const(64)
_MAX_LINE_BYTES = const(128)
_MAX_EVENTS = const(6)


class Modem:
    """Sends AT commands and awaits their answers. It calls `idle` while it waits.

    Each failure is an OSError whose text ends with the modem's own words, and never holds a secret
    key. If the duty cycle forbids a frame, the error's second argument is the ms to wait. An event
    is a line that starts with "+EVT:", which the modem prints when a radio operation ends.
    """

    def __init__(self, hardware: "Hardware", clock: "Clock", idle: "Callable[[], None]") -> None:
        self._hardware = hardware
        self._clock = clock
        self._idle = idle
        self._buffer = b""  # what has come of the next lines
        self._events: "list[str]" = []  # since the last command, without their "+EVT:"

    def _uart(self) -> "Any":
        """Return the UART. It is opened only once: the glitch of opening can upset the modem."""
        hardware = self._hardware
        if hardware.uart is None:
            if hardware.settings.DEVICE:  # the path of a serial device, on the Unix port
                from .unix_uart import UnixUart

                hardware.uart = UnixUart(hardware.settings.DEVICE)
            else:
                machine = hardware.machine
                tx, rx, _ = hardware.settings.PINS  # the third is the modem's reset pin
                # On rp2, TX pins 0, 12, 16 and 28 go with UART 0, and the others with UART 1.
                number = (tx + 4) // 8 % 2 if hardware.platform == "rp2" else 1
                hardware.uart = machine.UART(number, _BAUD, tx=machine.Pin(tx), rx=machine.Pin(rx))
        return hardware.uart

    def _read_line(self, deadline: int) -> "str | None":
        """Return the next line's printable characters, or None if none comes by `deadline`."""
        # `deadline` is in ms of uptime. While bytes keep coming, reading goes on past the deadline,
        # but only for _ANSWER_MS, since a faulty modem may never end its line. `_buffer` holds the
        # bytes that have come and have not been returned yet.
        while self._clock.tick() < deadline + _ANSWER_MS:
            line, newline, rest = self._buffer.partition(b"\n")
            if newline:
                self._buffer = rest
                return bytes([byte for byte in line if 32 <= byte < 127]).decode()
            data = self._uart().read(_READ_BYTES)
            if data:
                # Keep only the end of a line that is too long, to protect the heap.
                self._buffer = self._buffer[-_MAX_LINE_BYTES:] + data.replace(b"\r", b"\n")
            elif self._clock.tick() >= deadline:
                break
            else:
                self._idle()
        return None

    def _read_lines(self, ms: int) -> "Iterator[str]":
        """Yield the lines that come within `ms`. Keep the events among them in `_events` too.

        Raise OSError if the modem says that it has restarted, or that the duty cycle needs a wait.
        """
        deadline = self._clock.tick() + ms
        while True:
            line = self._read_line(deadline)
            if line is None:
                return
            if line.startswith("Current Work Mode"):  # the modem prints this as it starts
                raise OSError("it restarted")
            if line.startswith("+EVT:"):
                # Drop the "+EVT:". Some versions of the modem write a space in place of a "_".
                event = line[5:].replace(" ", "_")
                self._events = (self._events + [event])[-_MAX_EVENTS:]
            elif line.startswith("Restricted_Wait_"):  # the duty cycle forbids sending yet
                wait_ms = line[16:-3]  # the 1500 in Restricted_Wait_1500_ms
                if wait_ms.isdigit():
                    raise OSError(line, int(wait_ms))
            if line:
                yield line

    def _drain(self, ms: int) -> None:
        """Discard all that the modem has sent, and all that it sends within `ms`."""
        deadline = self._clock.tick() + ms
        while self._read_line(deadline) is not None:
            pass
        self._buffer = b""

    def ask(self, name: str, value: object = "?") -> str:
        """Send `AT+name=value`, or a bare `AT` for no name. Return the value in the answer."""
        # For example, ask("DR") sends AT+DR=?, gets the lines AT+DR=3 and OK, and returns "3".
        # ask("DR", 3) sends AT+DR=3, gets only OK, and returns "".
        command = "AT+%s=%s" % (name, value) if name else "AT"
        answer = status = ""
        self._hardware.collect()
        for _ in range(_COMMAND_TRIES):
            self._drain(0)  # discards old lines, with no wait
            self._events = []
            self._uart().write(command.encode() + b"\r\n")
            status = "no answer"
            for line in self._read_lines(_ANSWER_MS):
                if line == "OK":
                    return answer
                if line.startswith("AT_") or line == "COMMAND_LOCKED":  # an error status
                    status = line
                    break
                if line != command and line[0] != "+":  # neither an echo nor an event
                    answer = line.split("=")[-1]
            # AT_COMMAND_NOT_FOUND means that the command arrived garbled, and was not carried out.
            # An unanswered command may have been carried out, so only a bare AT is then repeated.
            may_repeat = status == "AT_COMMAND_NOT_FOUND" or (not name and status == "no answer")
            if not may_repeat:
                break
        # The value is left out of the message, since it may be a secret key.
        raise OSError("%s: %s" % (command.split("=")[0], status))

    def _await_event(self, prefix: str, ms: int) -> "str | None":
        """Return the first event with that prefix since the last command, or None after `ms`."""
        lines = self._read_lines(ms)
        while True:
            for event in self._events:
                if event.startswith(prefix):
                    return event
            try:
                next(lines)  # reading a line adds any event to `_events`
            except StopIteration:
                return None

    def _await_radio(self, prefix: str) -> str:
        """Return the event that ends a join or a frame. Raise OSError if it does not come."""
        event = self._await_event(prefix, _ON_AIR_MS)
        if event is None:
            raise OSError("no %s event" % prefix)
        return event

    def reset(self) -> None:
        """Reset the modem, which ends its session.

        The reset pin is used if it is wired, since a modem that hangs ignores the command ATZ.
        """
        machine = self._hardware.machine
        reset_pin = self._hardware.settings.PINS[2]
        if reset_pin is None:
            self._uart().write(b"\r\nATZ\r\n")
        else:
            pin = machine.Pin(reset_pin, machine.Pin.OUT, value=0)
            self._drain(_RESET_PULSE_MS)  # as a wait, while the pin is held low
            pin.init(machine.Pin.IN)  # which releases the pin
        self._drain(_BOOT_MS)

    def set_up(self) -> None:
        """Give the modem our settings. Only those that differ are set, to spare its flash."""
        has_changed = False
        # MODEM is a text like "NWM=1 BAND=4". `ask` reads a setting, or sets it if given a value.
        for setting in self._hardware.settings.MODEM.split():
            name, value = setting.split("=")
            if self.ask(name).upper() != value:
                has_changed = True
                if name == "NWM":
                    # This selects LoRaWAN mode. Some versions then restart, perhaps with no answer.
                    self._uart().write(b"AT+NWM=1\r\n")
                    self._drain(_BOOT_MS)
                    self.ask("")  # a bare AT, to see that the modem answers again
                else:
                    self.ask(name, value)
        if has_changed and self.has_joined():  # the session may use the old keys, so end it
            self.reset()

    def has_joined(self) -> bool:
        return self.ask("NJS") == "1"  # the network join status

    def restore_rate(self) -> None:
        """Set the data rate back to RATE if a join has changed it. The budget assumes RATE."""
        rate = self._hardware.settings.RATE
        if self.ask("DR") != rate:
            self.ask("DR", rate)

    def join(self) -> bool:
        """Try to join, and return whether it worked. The caller plans any further tries."""
        # The fields: join now, no joining at power-up, 8 s between tries, and no further tries.
        self.ask("JOIN", "1:0:8:0")
        return self._await_radio("JOIN") == "JOINED"

    def send(self, port: int, frame: bytes) -> None:
        """Send a frame, and wait until it has gone out."""
        self.ask("SEND", "%d:%s" % (port, hexlify(frame).decode()))
        self._await_radio("TX_DONE")

    def send_for_time(self, port: int, frame: bytes) -> "int | None":
        """Send a frame with a request for the time. Return Unix seconds, or None with no answer.

        The modem's clock is read only just after an answer, since at other times it may be stale.
        """
        self.ask("TIMEREQ", 1)
        self.send(port, frame)
        if self._await_event("TIMEREQ", _ANSWER_MS) != "TIMEREQ_OK":
            return None
        return _parse_time(self.ask("LTIME"))  # the modem's clock, as text


def _parse_time(text: str) -> int:
    """Return the Unix seconds of a time like "15h08m55s on 08/17/2026", which is in UTC."""
    # Loop over bytes, since MicroPython would intern each character of a string and never free it.
    # Bytes 48 to 57 are the digits, and all others become a space (32).
    digits = bytes([byte if 48 <= byte <= 57 else 32 for byte in text.encode()])
    hour, minute, second, month, day, year = map(int, digits.decode().split())
    if not (2025 <= year < 2100 and 1 <= month <= 12):
        raise OSError("its time is " + text)
    # Years are counted from March, so that a leap day comes last.
    if month < 3:
        year -= 1
    months_since_march = (month + 9) % 12
    # From March on, each five months have 153 days: 31, 30, 31, 30 and 31.
    day_of_year = (153 * months_since_march + 2) // 5 + day
    # Each fourth year before 2100 has a leap day. The constant makes 1 January 1970 day 0.
    days = 365 * year + year // 4 + day_of_year - 719484
    return ((days * 24 + hour) * 60 + minute) * 60 + second
