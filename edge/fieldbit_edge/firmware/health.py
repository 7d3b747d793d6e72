"""Keeps the board's health report up to date. It tells a person whether the board needs a visit."""

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .clock import Clock
    from .hal import Hardware

_DAY_MS = const(86400000)
_MAX_ERROR_BYTES = const(100)
_QUESTION_MARK = const(63)


def describe(error: BaseException) -> str:
    """Return an error's text, short and in ASCII, so that no driver's message can spoil a post."""
    # The firmware's own OSErrors have a message in words, which is clear without the class name.
    has_words = type(error) is OSError and not str(error).isdigit()
    text = (str(error) if has_words else repr(error)).encode()[:_MAX_ERROR_BYTES]
    # Bytes 32 to 126 are printable ASCII.
    return bytes(byte if 32 <= byte < 127 else _QUESTION_MARK for byte in text).decode()


def record_error(hardware: "Hardware", clock: "Clock", doing: str, error: BaseException) -> None:
    """Put an error in the report and in the log, after a few words on what the board was doing."""
    report = hardware.state.report
    report.error = "%s: %s" % (doing, describe(error))
    report.error_at = (clock.now() or 0) // 1000 or None  # None if the time is unknown
    hardware.log(report.error)


class Health:
    """Records resets, errors, failed readings and abstentions in `report`.

    Creating it counts the reset that started the board, unless that was expected.

    `latest_reading` is posted with the report, but is no part of it, since it need not be saved.
    """

    latest_reading: "float | None" = None

    def __init__(self, hardware: "Hardware", clock: "Clock") -> None:
        self._hardware = hardware
        self._clock = clock
        report = self.report = hardware.state.report
        is_first_start = not report.as_dict()  # no field of the report was found on flash
        if is_first_start:
            report.resets = 0  # a field is posted only once it has been set
        report.firmware = hardware.settings.FIRMWARE
        report.serial = hardware.settings.SERIAL  # of the last offer before the board was flashed
        cause = hardware.reset_cause
        if cause == "sleep":  # waking from deep sleep is no reset
            return
        if not is_first_start and cause != "prompt":  # "prompt": a person had stopped the board
            report.resets += 1
            report.reset_cause = cause
            if cause != "radio":  # a reset of a stuck radio is planned
                report.resets_today += 1
        hardware.state.save()

    def record_error(self, doing: str, error: BaseException) -> None:
        """Put an error in the report and the log. `doing` is a few words, such as "no reading"."""
        record_error(self._hardware, self._clock, doing, error)

    def read(self, window: int) -> "float | None":
        """Return a reading from the driver, or record why there is none and return None."""
        try:
            reading = self._hardware.driver().read()
            # Refuse NaN and infinity too: x - x is 0 for any other x.
            if reading is None or float(reading) - float(reading) != 0:
                raise ValueError("the driver gave %s" % reading)
            self.report.failed_readings = 0
            return float(reading)
        except Exception as error:
            self.record_error("no reading", error)
            self.report.failed_readings += 1
            # If this window ends in an abstention, this shows that the driver was the cause.
            self._hardware.state.unread_window = window
            return None

    def record_abstention(self, reason: str) -> None:
        """Count a window with no bit. `reason` is "sensor", "wild", "interrupted" or "test"."""
        self.report.abstentions += 1  # in all
        self.report.abstaining += 1  # in a row
        self.report.abstained_for = reason

    def read_battery(self) -> None:
        """Put the battery's voltage in the report, if the driver can measure it.

        Call this while the radio is off. The radio loads the battery, and on a Pico W it shares the
        pin that measures the voltage.
        """
        report = self.report
        report.battery_volts = None
        report.battery_low = False
        driver = None
        try:
            driver = self._hardware.driver()
            if hasattr(driver, "battery"):
                report.battery_volts = round(1000 * driver.battery()) / 1000
                report.battery_low = report.battery_volts < getattr(driver, "LOW_BATTERY", 0)
        except Exception as error:
            # `driver` is None if its import failed. Then there are no readings either, so report
            # that larger problem.
            self.record_error("no battery voltage" if driver else "no reading", error)

    def on_delivered(self) -> None:
        """Note that the report has reached the service. Once a day, zero `resets_today`."""
        # The count is zeroed only here, so that no reset goes unreported.
        state = self._hardware.state
        now = self._clock.now() or 0
        if state.day_began_ms is None:
            state.day_began_ms = now
        # A new day begins after 24 hours, or if the clock was put back.
        if not 0 <= now - state.day_began_ms < _DAY_MS:
            state.day_began_ms = now
            self.report.resets_today = 0
