"""Unix time in whole ms. It is never a float: single precision would be wrong by a minute."""

from . import const, record_log

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .hal import Hardware

CLOCK_FILE = "clock.v1"  # holds a recent time at which the clock was set
_DAY_MS = const(86400000)
# How fast a clock may drift, in parts per million.
_CRYSTAL_PPM = const(25)
ASLEEP_PPM = const(10000)  # the RC oscillator of a sleeping ESP32, until its drift is measured
_MIN_ASLEEP_PPM = const(1000)  # the least that is assumed once the drift is measured
_RTC_SLACK_MS = const(2000)  # the real-time clock has only whole seconds
_MAX_BOOT_MS = const(30000)  # if the ticks are higher at the start, the reset did not zero them
_USUAL_BOOT_MS = const(1000)


class Clock:
    """The time. Once set, it is trusted for `_trust_ms`: until it could be half a window wrong.

    `period` is a window's length in seconds. `uptime` is the ms since the start, as of the last
    `tick`, and `_boot_time` is the Unix time at an uptime of 0. `synced` is the Unix time at which
    the clock was last set. `_synced_on_flash` is an earlier such time, kept in CLOCK_FILE, or 0.
    """

    def __init__(self, hardware: "Hardware", period: int) -> None:
        self._hardware = hardware
        self._period = period
        self._ticks = hardware.ticks_ms()
        self.uptime = 0
        self._boot_time: "int | None" = None  # the Unix time at which the uptime was 0
        self._synced_on_flash = self.synced = 0
        self._update_trust()
        for (time_on_flash,) in record_log.read(hardware.files, CLOCK_FILE, "<q"):
            self._synced_on_flash = self.synced = time_on_flash

        # First choice: the real-time clock, if it has kept running since this firmware set it. It
        # has whole seconds, so it may seem slightly behind the time on flash.
        rtc_seconds = hardware.read_rtc()
        if rtc_seconds and self._synced_on_flash:
            elapsed_ms = rtc_seconds * 1000 - self._synced_on_flash
            if -_RTC_SLACK_MS <= elapsed_ms < self._trust_ms:
                self._boot_time = rtc_seconds * 1000 + 500  # the middle of that second
                return
        self._remove_clock_file()
        # Second choice: the time that the firmware saved just before it reset the board itself.
        if hardware.saved_time:
            reset_time, self.synced = hardware.saved_time
            # Add the time that the boot took. The ticks tell that, if the reset has zeroed them.
            boot_ms = self._ticks if 0 <= self._ticks < _MAX_BOOT_MS else _USUAL_BOOT_MS
            self._boot_time = reset_time + boot_ms

    def _update_trust(self) -> None:
        """Work out for how long the clock can be trusted once it has been set."""
        drift_ppm = _CRYSTAL_PPM
        if self._hardware.sleeps_deeply:
            drift_ppm = ASLEEP_PPM  # the clock of a sleeping chip drifts far more than a crystal
            measured_ppm = self._hardware.state.drift_ppm
            if measured_ppm is not None:
                # Assume twice the measured drift as a margin, within fixed limits.
                drift_ppm = min(max(2 * measured_ppm, _MIN_ASLEEP_PPM), ASLEEP_PPM)
        half_window_ms = 500 * self._period
        self._trust_ms = half_window_ms * 1000000 // drift_ppm

    def tick(self) -> int:
        """Advance the uptime and return it. Call this at least hourly, since the ticks wrap."""
        ticks = self._hardware.ticks_ms()
        self.uptime += self._hardware.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self.uptime

    def now(self) -> "int | None":
        """Return the Unix time in ms, or None if it is unknown or no longer trusted."""
        self.tick()
        if self._boot_time is None:
            return None
        now = self._boot_time + self.uptime
        return now if now - self.synced < self._trust_ms else None

    def time_to_save(self) -> "list[int] | None":
        """Return [now, synced] for the start after a planned reset, or None without a time."""
        now = self.now()
        return None if now is None else [now, self.synced]

    def set(self, earliest: int, latest: int) -> None:
        """Set the clock, given that the true time is between two Unix times in ms."""
        hardware = self._hardware
        before = self.now()
        # Move the clock as little as possible: not at all if it is already between the two times.
        guess = earliest if before is None else before
        now = min(max(guess, earliest), latest)
        if hardware.sleeps_deeply:
            self._measure_drift(before, now)
        self._boot_time = now - self.uptime
        self.synced = now
        hardware.set_rtc((now + 500) // 1000)  # rounded to whole seconds
        # To spare the flash, renew CLOCK_FILE only once its age is a quarter of `_trust_ms`.
        file_age_ms = now - self._synced_on_flash
        if not 0 <= file_age_ms < self._trust_ms // 4:
            self._remove_clock_file()
            # The file gets one record, which holds one 64-bit integer.
            if record_log.append(hardware.files, CLOCK_FILE, "<q", [(now,)]):
                self._synced_on_flash = now

    def _measure_drift(self, before: "int | None", now: int) -> None:
        """Add up the clock's corrections, and take its drift from the sum of each whole day.

        `before` and `now` are the clock's time before and after it is set. A whole day is used
        because the drifts of the warm day and the cold night cancel.
        """
        state = self._hardware.state
        # `state.drift` is [the Unix time at which the sum began, the sum in ms], or None at first.
        since, corrections_ms = state.drift or (now, 0)
        if before is None or now < since:  # the correction is unknown, so start a new sum
            since, corrections_ms = now, 0
        else:
            corrections_ms += now - before
        if now - since >= _DAY_MS:
            state.drift_ppm = abs(corrections_ms) * 1000000 // (now - since)
            since, corrections_ms = now, 0
            self._update_trust()
        state.drift = [since, corrections_ms]

    def _remove_clock_file(self) -> None:
        """Remove the file that lets the next start trust the real-time clock."""
        self._hardware.files.remove(CLOCK_FILE)
        self._synced_on_flash = 0
