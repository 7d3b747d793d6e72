"""What a board has sent in each of the last 25 hours, so that no 24 of them exceed its budget."""

from fieldbit_edge.firmware import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from typing import Any

HOUR = const(3600000)
HOURS = const(25)
# An hour's number counts three things, in ten bits each. A spare frame is one that could wait.
FRAME = const(1)
SPARE_FRAME = const(1 << 10)
DOWNLINK = const(1 << 20)


class Airtime:
    """Its time is the ms that the board has lived, so no power cut or wrong clock refills it."""

    def __init__(self, hardware: "Any", clock: "Any", state: "Any") -> None:
        self._hardware, self._clock, self._state = hardware, clock, state
        self._hours = state.hourly_usage = getattr(state, "hourly_usage", [0] * HOURS)

    def now(self, counts: bool = True) -> int:
        """Without `counts`, what has passed since the last call was a change of the clock."""
        hardware, state = self._hardware, self._state
        then, stamp = state.lived_ms, self._clock.tick()
        if hardware.deep:  # whose sleep ends in a reset, and leaves only the real-time clock
            stamp = 1000 * int(hardware.times.time())
        passed = max(stamp - state.stamp_ms, 0) if counts and state.stamp_ms is not None else 0
        state.stamp_ms, state.lived_ms = stamp, then + passed
        for hour in range(then // HOUR, min((then + passed) // HOUR, then // HOUR + HOURS)):
            self._hours[(hour + 1) % HOURS] = 0
        return then + passed

    def allows(self, cost: int, keep: int = 0) -> bool:
        """With `keep` downlinks left over."""
        frames, spare, downlinks = self._hardware.settings.BUDGET
        for unit, most in ((FRAME, frames), (SPARE_FRAME, spare), (DOWNLINK, downlinks - keep)):
            wanted = cost // unit % 1024
            if wanted and wanted + sum([one // unit % 1024 for one in self._hours]) > most:
                return False
        return True

    def spend(self, cost: int) -> None:
        """Before sending, and on flash."""
        self._last = self._state.lived_ms // HOUR % HOURS
        self._hours[self._last] += cost
        self._hardware.state.save()

    def refund(self, cost: int) -> None:
        self._hours[self._last] -= cost
