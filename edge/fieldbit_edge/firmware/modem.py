"""A LoRaWAN modem on a UART that speaks RAK's RUI3 commands. docs/lorawan.md has the sources."""

from binascii import hexlify

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

BAUD = const(115200)
ANSWERING = const(2000)
BOOTING = const(3000)
ON_AIR = const(30000)  # ms


class Modem:
    """Each failure is an OSError whose text ends with the modem's own words, and has no key.

    If the duty cycle forbids a frame, the error's second argument is the ms to wait.
    """

    def __init__(self, firmware: "Any") -> None:
        self._hardware, self._clock, self._wait = firmware.hardware, firmware.clock, firmware.idle
        self._buffer = b""
        self._events: "list[str]" = []

    def _uart(self) -> "Any":
        """Opened once, since the glitch of opening it can upset the modem."""
        hardware = self._hardware
        if hardware.uart is None:
            if hardware.settings.DEVICE:
                from fieldbit_edge.firmware.terminal import Terminal

                hardware.uart = Terminal(hardware.settings.DEVICE)
            else:
                machine, (tx, rx, _) = hardware.machine, hardware.settings.PINS
                number = (tx + 4) // 8 % 2 if hardware.platform == "rp2" else 1
                hardware.uart = machine.UART(number, BAUD, tx=machine.Pin(tx), rx=machine.Pin(rx))
        return hardware.uart

    def _line(self, until: int) -> "str | None":
        while self._clock.tick() < until + ANSWERING:  # a modem may babble for ever
            line, found, rest = self._buffer.partition(b"\n")
            if found:
                self._buffer = rest
                return bytes([byte for byte in line if 32 <= byte < 127]).decode()
            data = self._uart().read(64)
            if data:
                self._buffer = self._buffer[-128:] + data.replace(b"\r", b"\n")
            elif self._clock.tick() >= until:
                break
            else:
                self._wait()
        return None

    def _lines(self, ms: int) -> "Any":
        """Events are kept aside too, since they come at any time and in any order."""
        until = self._clock.tick() + ms
        while True:
            line = self._line(until)
            if line is None:
                return
            if line.startswith("Current Work Mode"):
                raise OSError("it restarted")
            if line.startswith("+EVT:"):
                self._events = self._events[-5:] + [line[5:].replace(" ", "_")]
            elif line.startswith("Restricted_Wait_") and line[16:-3].isdigit():
                raise OSError(line, int(line[16:-3]))
            if line:
                yield line

    def _drain(self, ms: int) -> None:
        until = self._clock.tick() + ms
        while self._line(until) is not None:
            pass
        self._buffer = b""

    def ask(self, name: str, value: object = "?") -> str:
        """`AT+name=value`, or a bare `AT`. Gives the value that it answers."""
        command = "AT+%s=%s" % (name, value) if name else "AT"
        answer = status = ""
        for _ in range(3):  # it may lose the byte that wakes it
            self._drain(0)
            self._events = []
            self._uart().write(command.encode() + b"\r\n")
            status = "no answer"
            for line in self._lines(ANSWERING):
                if line == "OK":
                    return answer
                if line.startswith("AT_") or line == "COMMAND_LOCKED":
                    status = line
                    break
                if line != command and line[0] != "+":  # neither an echo nor an event
                    answer = line.split("=")[-1]
            if status != "AT_COMMAND_NOT_FOUND" and (name or status != "no answer"):
                break
        raise OSError("%s: %s" % (command.split("=")[0], status))

    def _event(self, kind: str, ms: int) -> "str | None":
        lines = self._lines(ms)
        while True:
            for event in self._events:
                if event.startswith(kind):
                    return event
            try:
                next(lines)
            except StopIteration:
                return None

    def _finished(self, kind: str) -> str:
        event = self._event(kind, ON_AIR)
        if event is None:
            raise OSError("no %s event" % kind)
        return event

    def reset(self) -> None:
        """By its pin if that is wired, since a modem that hangs hears no ATZ. Its session ends."""
        machine, number = self._hardware.machine, self._hardware.settings.PINS[2]
        if number is None:
            self._uart().write(b"\r\nATZ\r\n")
        else:
            pin = machine.Pin(number, machine.Pin.OUT, value=0)
            self._drain(100)
            pin.init(machine.Pin.IN)
        self._drain(BOOTING)

    def set_up(self) -> None:
        """Only what differs is set, since each setting wears the modem's flash."""
        changed = False
        for setting in self._hardware.settings.MODEM.split():
            name, value = setting.split("=")
            if self.ask(name).upper() != value:
                changed = True
                if name == "NWM":  # which restarts some versions, with or without an answer
                    self._uart().write(b"AT+NWM=1\r\n")
                    self._drain(BOOTING)
                    self.ask("")
                else:
                    self.ask(name, value)
        if changed and self.has_joined():  # under other keys, perhaps
            self.reset()

    def has_joined(self) -> bool:
        return self.ask("NJS") == "1"

    def keep_rate(self) -> None:
        """The budget is counted in frames at one rate, which a join may change."""
        if self.ask("DR") != self._hardware.settings.RATE:
            self.ask("DR", self._hardware.settings.RATE)

    def join(self) -> bool:
        """One attempt, so that the pauses between them are ours to keep."""
        self.ask("JOIN", "1:0:8:0")
        return self._finished("JOIN") == "JOINED"

    def send(self, port: int, frame: bytes) -> None:
        self.ask("SEND", "%d:%s" % (port, hexlify(frame).decode()))
        self._finished("TX_DONE")

    def send_for_time(self, port: int, frame: bytes) -> "int | None":
        """Unix seconds, if the network answers. At other times the modem's clock may be stale."""
        self.ask("TIMEREQ", 1)
        self.send(port, frame)
        if self._event("TIMEREQ", ANSWERING) != "TIMEREQ_OK":
            return None
        text = self.ask("LTIME")  # like 15h08m55s on 08/17/2026
        digits = "".join([one if one.isdigit() else " " for one in text]).split()
        hour, minute, second, month, day, year = map(int, digits)
        if not (2025 <= year < 2100 and 1 <= month <= 12):
            raise OSError("its time is " + text)
        year, month = (year - 1, month + 9) if month < 3 else (year, month - 3)
        days = 365 * year + year // 4 + (153 * month + 2) // 5 + day - 719484
        return ((days * 24 + hour) * 60 + minute) * 60 + second
