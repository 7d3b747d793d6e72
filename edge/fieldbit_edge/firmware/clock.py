"""Unix time in whole ms, never a float: single precision would be out by a minute."""

from fieldbit_edge.firmware import const, records

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

FILE = "clock.v1"
DAY = const(86400000)
# How fast a clock may drift, in parts per million: a crystal; and the RC oscillator of a sleeping
# ESP32, until its own drift is known, and at best.
CRYSTAL = const(25)
ASLEEP = const(10000)
ASLEEP_AT_BEST = const(1000)


class Clock:
    """Trusted from a signed answer until it could be out by half a window.

    FILE says when that answer came.
    """

    def __init__(self, hardware: "Any", period: int) -> None:
        self._hardware, self._period, self._state = hardware, period, hardware.state
        self._ticks = hardware.ticks_ms()
        self.uptime = 0
        self._boot: "int | None" = None  # the time at which uptime was 0
        self._noted = self.synced = 0
        self._set_trust()
        for (noted,) in records.read(hardware.files, FILE, "<q"):
            self._noted = self.synced = noted
        # The real-time clock counts only if it ran on since this firmware set it.
        kept = hardware.kept_time()
        if kept and self._noted and -2000 <= kept * 1000 - self._noted < self._trust:
            self._boot = kept * 1000 + 500
            return
        self._forget()
        if hardware.carried:  # through a reset of our own. Ticks count from it.
            then, self.synced = hardware.carried
            self._boot = then + (self._ticks if 0 <= self._ticks < 30000 else 1000)

    def _set_trust(self) -> None:
        drift = CRYSTAL
        if self._hardware.deep:
            drift = min(
                max(
                    2 * (ASLEEP if self._state.drift_ppm is None else self._state.drift_ppm),
                    ASLEEP_AT_BEST,
                ),
                ASLEEP,
            )
        self._trust = self._period * 500000000 // drift

    def tick(self) -> int:
        """Ms since boot. Ticks wrap after days, and this is called at least hourly."""
        ticks = self._hardware.ticks_ms()
        self.uptime += self._hardware.ticks_diff(ticks, self._ticks)
        self._ticks = ticks
        return self.uptime

    def now(self) -> "int | None":
        self.tick()
        if self._boot is not None and self._boot + self.uptime - self.synced < self._trust:
            return self._boot + self.uptime
        return None

    def to_carry(self) -> "list[int] | None":
        now = self.now()
        return None if now is None else [now, self.synced]

    def set(self, earliest: int, latest: int) -> None:
        """It is now between these two. A clock that agrees with that is left alone."""
        own = self.now()
        now = min(max(earliest if own is None else own, earliest), latest)
        if self._hardware.deep:
            self._measure_drift(own, now)
        self._boot, self.synced = now - self.uptime, now
        self._hardware.keep_time((now + 500) // 1000)
        if not 0 <= now - self._noted < self._trust // 4:
            self._forget()
            if records.append(self._hardware.files, FILE, "<q", [(now,)]):
                self._noted = now

    def _measure_drift(self, own: "int | None", now: int) -> None:
        """From the sum of a day's corrections, since warmth by day and cold by night cancel."""
        since, corrected = self._state.drift or (now, 0)
        if own is None or now < since:
            since, corrected = now, 0
        else:
            corrected += now - own
        if now - since >= DAY:
            self._state.drift_ppm = abs(corrected) * 1000000 // (now - since)
            since, corrected = now, 0
            self._set_trust()
        self._state.drift = [since, corrected]

    def _forget(self) -> None:
        self._hardware.files.remove(FILE)
        self._noted = 0
