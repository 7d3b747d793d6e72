"""Runs the real firmware through a stretch of the past, in CPython or MicroPython."""

import json
import os
from binascii import unhexlify

from fieldbit_edge.firmware.chip import Chip
from fieldbit_edge.firmware.clock import Clock
from fieldbit_edge.firmware.loop import Firmware, recover
from fieldbit_edge.virtual import ports
from fieldbit_edge.virtual.modem import Modem
from fieldbit_edge.virtual.parts import Link, MemoryFiles, ObligingLink

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

# What things take, in ms. A write is mostly its erase, and a reading includes its bookkeeping.
BOOT, WRITE, READING, REQUEST = 700, 50, 10, 300
DOWNTIME = 4300  # without power, in a cut
ENOMEM = 12


class Reset(BaseException):
    """Not an Exception, so that the firmware cannot catch it."""


class VirtualBoard(Chip):
    """As `Board`. `job` holds its readings with their true times, and its faults.

    `spent` is the ms "awake", in "light" and "deep" sleep, and with the "radio" on.
    """

    def __init__(self, job: "dict[str, Any]", tables: "Any") -> None:
        self.job, self.tables, self.platform = job, tables, job.get("platform", "esp32")
        self.time = self.own_time = job["begin"]
        self.booted = self.own_time + 100000  # so that ticks wrap soon after the start
        settings = dict(job["settings"])
        settings.update({name: unhexlify(settings[name]) for name in ("KEY", "CA")})
        self.settings = type("Settings", (), settings)
        self.files = MemoryFiles(self.step)
        self.times = ports.Time(self)
        self.machine = ports.Machine(self, self.times)
        self.wifi = (ports.PicoNetwork if self.platform == "rp2" else ports.Network)(self)
        self.spent = {"awake": 0, "light": 0, "deep": 0, "radio": 0}
        self.cuts: "dict[str, int]" = {}
        self.queued: "list[tuple[int, int]]" = []
        self.failure = ""
        self._reboots = sorted(job["reboots"])
        self._seed, self._reading, self._drifted = job["seed"], 0, 0
        self._link: "Any" = None
        self.sockets = self
        self.modem: "Any" = None
        if "LINK" in settings:
            self.modem = Modem(job, lambda: self.time, self.chance)

    def boot(self) -> None:
        self.spend("awake", BOOT)
        super().__init__(self.settings, self.files, self.platform, self.machine, self.times)

    def reboot(self, cause: int) -> None:
        self.hang_up()
        self.wifi.power_off()
        self.wifi.cure("reset")
        self.machine.restarted(cause)
        self.uart = None
        if self.modem and cause == self.machine.PWRON_RESET:
            self.modem.restart()
        self.booted = self.own_time
        raise Reset

    def spend(self, state: str, ms: int) -> None:
        """Let `ms` pass on the board's own clock, unless the power or the watchdog ends them."""
        true, self._drifted = divmod(ms * 1000000 + self._drifted, 1000000 + self.job["drift_ppm"])
        if self._reboots and self._reboots[0] <= self.time + true:
            self.time = max(self._reboots.pop(0), self.time)
            self._cut("reboot")
        self.time += true
        self.own_time += ms
        self.spent[state] += true
        if self.wifi.is_on:
            self.spent["radio"] += true
        machine = self.machine
        machine.unfed += ms
        if 0 < machine.timeout < machine.unfed:
            self.reboot(machine.WDT_RESET)

    def nap(self, ms: int) -> None:
        # The network's naps are taken ten at a time, or a time-out would take 2,000 turns.
        self.spend("awake", 100 if ms == 10 and self.job["slot"] > 1000 else max(ms, 1))

    def chance(self, probability: float) -> bool:
        # Not `random`, which differs between the runtimes.
        self._seed = (self._seed * 6364136223846793005 + 1442695040888963407) % (1 << 64)
        return self._seed >> 40 < probability * (1 << 24)

    def step(self, name: str) -> None:
        """Called wherever the power could fail."""
        rate = self.job["cuts"]
        if rate and self.time < self.job["end"] and self.chance(rate.get(name, rate.get("*", 0))):
            self._cut(name)
        if name.startswith("after append"):
            self.spend("awake", WRITE)

    def _cut(self, name: str) -> None:
        self.cuts[name] = self.cuts.get(name, 0) + 1
        self.time += DOWNTIME
        self.reboot(self.machine.PWRON_RESET)

    def log(self, *words: object) -> None:
        doing, _, cause = str(words[0]).partition(": ")
        if doing in ("post failed", "refused", "modem failed", "cannot join"):
            self.failure = cause

    def driver(self) -> "Any":
        self.feed()
        return self

    def read(self) -> "float | None":
        """The reading whose true time is nearest, so a clock that drifts reads the wrong ones."""
        times, i = self.job["times"], self._reading
        while i + 1 < len(times) and times[i] + times[i + 1] < 2 * self.time:
            i += 1
        self._reading = i
        near = times and abs(times[i] - self.time) <= self.job["slot"]
        self.spend("awake", self.job.get("reading_ms", READING))
        return self.job["readings"][i] if near else None

    def flashed(self) -> "Any":
        return self.tables

    def network(self) -> "Any":
        return self.wifi

    def random(self, size: int) -> bytes:
        if size > 1:
            return os.urandom(size)
        self.chance(0)
        return bytes([self._seed >> 56])

    def connect(self, verify: bool, wait: "Callable[[], None]") -> "Any":
        self.step("connect")
        if self.wifi.fault() == "ENOMEM":
            raise OSError(ENOMEM)
        answered = self.time + REQUEST
        while self.time < answered or self.wifi.fault() or not self.wifi.isconnected():
            wait()
        faults = [name for name, rate in sorted(self.job["network"].items()) if self.chance(rate)]
        if self.job.get("offline"):
            self._link = ObligingLink(self.settings.KEY)
        else:
            self._link = Link(self.settings, verify, faults[0] if faults else "", self.step)
        return self._link

    def hang_up(self) -> None:
        if self._link:
            self._link.close()
        self._link = None

    def collect(self) -> None:
        """A host has heap to spare."""
        self.feed()


class VirtualClock(Clock):
    """The service tells today's time. Given that, this clock takes its own day's."""

    def set(self, earliest: int, latest: int) -> None:
        super().set(self._hardware.time, self._hardware.time)


class Observed(Firmware):
    """If the job names its `windows`, a lack of readings before and after them is no trouble."""

    def __init__(self, hardware: VirtualBoard, clock: Clock) -> None:
        super().__init__(hardware, clock)
        read = self.health.read
        self.health.read = lambda window: read(window) if self._is_lived(window) else None  # type: ignore[method-assign]

    def _is_lived(self, window: int) -> bool:
        first, last = self.hardware.job.get("windows", (window, window))
        return first <= window <= last

    def _decide(self, window: int, readings: "Any") -> None:
        if self._is_lived(window):
            super()._decide(window, readings)

    def queue(self, window: int, bit: "int | None") -> None:
        super().queue(window, bit)
        if bit is not None:
            self.hardware.queued.append((window, bit))

    def has_work_before(self, end: int) -> bool:
        start, period = self.hardware.settings.SCHEDULE[:2]
        sampler = self.sampler
        undecided = sampler and sampler.is_open and 1000 * (start + sampler.window * period) < end
        return undecided or self.has_window() or not self._has_sent_all()

    def _has_sent_all(self) -> bool:
        if not self.hardware.modem:
            return self.outbox.is_empty()
        link = self.link()
        state = link.state
        checked = state.check_at - self.hardware.settings.CHECK - 600000
        is_sure = state.unanswered_since is None and checked >= state.newest_at
        return is_sure and not (state.resend_ranges or state.repeats_left or link.resender.unsent())

    def sample(self, decide: bool) -> int:
        """A modem's board lives for hours before and after its windows, and is spared reading."""
        board, sampler = self.hardware, self.sampler
        if board.modem and "windows" in board.job and sampler and not self.has_window():
            early = board.job["times"][0] - board.time - 600000
            if early > 0 or sampler.window > board.job["windows"][1]:
                return early if early > 0 else 3600000
        return super().sample(decide)


def run(board: VirtualBoard) -> "dict[str, Any]":
    """Until the job's end, and then until the outbox is empty or the job's limit."""
    job = board.job
    while True:
        try:
            board.boot()
            clock = (Clock if board.modem else VirtualClock)(board, board.settings.SCHEDULE[1])
            firmware = Observed(board, clock)
            try:
                firmware.sample(True)  # which finds any window that was left unfinished
                while board.time < job["limit"]:
                    over = board.time >= job["end"] and clock.now() is not None
                    if over and not firmware.has_work_before(job["end"]):
                        break
                    firmware.step()
            except Exception as error:
                recover(board, clock, error)
        except Reset:
            continue
        network = board.modem.network if board.modem else None
        return {
            "air": network and (network.uplinks, network.on_air, network.downlinks),
            "queued": board.queued,
            "cuts": board.cuts,
            "dropped": firmware.outbox.dropped,
            "failure": board.failure,
            "spent": board.spent,
        }


def main() -> None:
    """In a MicroPython process: the job comes as a line on standard input."""
    import sys

    __import__("gc").threshold(1 << 20)  # or what a long life keeps is scattered over the heap
    job = json.loads(sys.stdin.readline())
    print(json.dumps(run(VirtualBoard(job, __import__("fieldbit_tables")))))
