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
    told = hardware.notes.kept.setdefault("health", {})
    told["error"] = "%s: %s" % (doing, describe(error))
    told["error_at"] = (clock.now() or 0) // 1000 or None
    hardware.log(told["error"])


class Health:
    """`told` is the report, whose fields are in docs/protocol.md."""

    def __init__(self, hardware: "Any", clock: "Clock") -> None:
        self._hardware, self._clock, self.kept = hardware, clock, hardware.notes.kept
        is_new = "health" not in self.kept
        self.told: "dict[str, Any]" = self.kept.setdefault("health", {"resets": 0})
        self.told.update(firmware=hardware.settings.FIRMWARE, serial=hardware.settings.SERIAL)
        if hardware.woke != "sleep":
            if not is_new and hardware.woke != "prompt":
                self._count("resets")
                self.told["reset_cause"] = hardware.woke
                if hardware.woke != "radio":
                    self._count("resets_today")
            hardware.notes.save()

    def _count(self, name: str) -> None:
        self.told[name] = self.told.get(name, 0) + 1

    def failed(self, doing: str, error: BaseException) -> None:
        note_failure(self._hardware, self._clock, doing, error)

    def read(self, window: int) -> "float | None":
        """A reading from the driver, or None."""
        try:
            reading = self._hardware.driver().read()
            if reading is None or float(reading) - float(reading) != 0:
                raise ValueError("the driver gave %s" % reading)
            self.told["failed_readings"] = 0
            return float(reading)
        except Exception as error:
            self.failed("no reading", error)
            self._count("failed_readings")
            self.kept["unread"] = window
            return None

    def abstained(self, why: str) -> None:
        self._count("abstentions")
        self._count("abstaining")
        self.told["abstained_for"] = why
