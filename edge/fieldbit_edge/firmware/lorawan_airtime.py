"""What a board has sent in each of the last 25 hours, so that no 24 hours exceed its budget.

A cost, like an hour's usage, packs three counts of ten bits each into one integer: frames, spare
frames (repeats) and downlinks. It is a sum of the units FRAME (1), SPARE_FRAME (1 << 10) and
DOWNLINK (1 << 20). For example, FRAME + DOWNLINK is one frame that the network must answer.
"""

from . import const

TYPE_CHECKING = const(False)
if TYPE_CHECKING:
    from .clock import Clock
    from .hal import Hardware

HOUR_MS = const(3600000)
BUDGET_HOURS = const(25)
FRAME = const(1)
SPARE_FRAME = const(1 << 10)  # a repeat, which could wait. Its cost has a FRAME too
DOWNLINK = const(1 << 20)
_COUNT_RANGE = const(1 << 10)


class AirtimeBudget:
    """Keeps account of frames and downlinks, against the limits in the setting BUDGET.

    Its time is `lived_ms`: how long the board has run, over all its starts. So no power cut or
    wrong clock refills the budget. `_usage` is a ring of each hour's total cost.
    """

    def __init__(self, hardware: "Hardware", clock: "Clock") -> None:
        self._hardware = hardware
        self._clock = clock
        self._state = hardware.state.lorawan
        if not hasattr(self._state, "hourly_usage"):
            self._state.hourly_usage = [0] * BUDGET_HOURS
        self._usage = self._state.hourly_usage

    def now(self, clock_jumped: bool = False) -> int:
        """Return the ms that the board has lived, and clear the usage of hours that have expired.

        `clock_jumped` means that the clock was set or restarted, so its change is not counted.
        """
        state = self._state
        # The stamp is the uptime. `lived_ms` grows by the change in the stamp since the last call.
        stamp_ms = self._clock.tick()
        if self._hardware.sleeps_deeply:  # that restarts the uptime, so use the real-time clock
            stamp_ms = 1000 * int(self._hardware.time_module.time())
        last_hour = state.lived_ms // HOUR_MS
        passed_ms = 0
        if not clock_jumped and state.stamp_ms is not None:
            passed_ms = max(stamp_ms - state.stamp_ms, 0)
        state.stamp_ms = stamp_ms
        state.lived_ms += passed_ms
        # Each hour that has begun since the last call takes over the oldest entry of the ring.
        this_hour = state.lived_ms // HOUR_MS
        for hour in range(last_hour, min(this_hour, last_hour + BUDGET_HOURS)):
            self._usage[(hour + 1) % BUDGET_HOURS] = 0
        return state.lived_ms

    def allows(self, cost: int, reserve: int = 0) -> bool:
        """Return whether the budget has room for a cost, with `reserve` downlinks left over."""
        frames, spare_frames, downlinks = self._hardware.settings.BUDGET
        limits = (FRAME, frames), (SPARE_FRAME, spare_frames), (DOWNLINK, downlinks - reserve)
        for unit, limit in limits:
            wanted = cost // unit % _COUNT_RANGE  # unpacks this unit's count
            if wanted:
                used = sum([usage // unit % _COUNT_RANGE for usage in self._usage])
                if used + wanted > limit:
                    return False
        return True

    def spend(self, cost: int) -> None:
        """Add a cost to this hour's usage, on flash. Call this before sending."""
        # Keep this hour's index in the ring, for `refund`.
        self._spent_in = self._state.lived_ms // HOUR_MS % BUDGET_HOURS
        self._usage[self._spent_in] += cost
        self._hardware.state.save()

    def refund(self, cost: int) -> None:
        """Take back the last cost that was spent, because nothing was sent."""
        self._usage[self._spent_in] -= cost
