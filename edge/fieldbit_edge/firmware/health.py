"""What a board tells of itself at each contact, so that a person can decide on a visit."""

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

    from fieldbit_edge.firmware.clock import Clock


def describe(error: BaseException) -> str:
    """Short, and in ASCII: a driver's message must not be able to spoil a post."""
    own = type(error) is OSError and not str(error).isdigit()  # which says enough by itself
    text = (str(error) if own else repr(error)).encode()[:100]
    return bytes(byte if 32 <= byte < 127 else 63 for byte in text).decode()


def note_failure(hardware: "Any", clock: "Clock", doing: str, error: BaseException) -> None:
    told = hardware.state.report
    told.error = "%s: %s" % (doing, describe(error))
    told.error_at = (clock.now() or 0) // 1000 or None
    hardware.log(told.error)


class Health:
    """`told` is the report, whose fields are in docs/protocol.md."""

    def __init__(self, hardware: "Any", clock: "Clock") -> None:
        self._hardware, self._clock, self.state = hardware, clock, hardware.state
        self.told = told = self.state.report
        is_new = not told.as_dict()
        if is_new:
            told.resets = 0
        told.firmware, told.serial = hardware.settings.FIRMWARE, hardware.settings.SERIAL
        if hardware.woke != "sleep":
            if not is_new and hardware.woke != "prompt":
                self.told.resets += 1
                self.told.reset_cause = hardware.woke
                if hardware.woke != "radio":
                    self.told.resets_today += 1
            hardware.state.save()

    def failed(self, doing: str, error: BaseException) -> None:
        note_failure(self._hardware, self._clock, doing, error)

    def read(self, window: int) -> "float | None":
        """A reading from the driver, or None."""
        try:
            reading = self._hardware.driver().read()
            if reading is None or float(reading) - float(reading) != 0:
                raise ValueError("the driver gave %s" % reading)
            self.told.failed_readings = 0
            return float(reading)
        except Exception as error:
            self.failed("no reading", error)
            self.told.failed_readings += 1
            self.state.unread_window = window
            return None

    def abstained(self, why: str) -> None:
        self.told.abstentions += 1
        self.told.abstaining += 1
        self.told.abstained_for = why
