"""Runs the real firmware through a stretch of the past, in CPython or MicroPython.

A job is a dictionary that JSON can hold. Its times are true Unix times in ms. Its keys are:

- "settings": the constants of `fieldbit_settings`, with KEY and CA in hexadecimal;
- "begin", "end", "limit": when the board is switched on, when its last window ends, and when it
  is stopped even if its outbox is not empty;
- "times", "readings": each reading and its time;
- "slot": for how many ms before and after its time the sensor gives a reading;
- "seed": for all that happens by chance;
- "network": the chance of each fault of a request, by the fault's name;
- "outages": the [start, end] of each outage of the network;
- "reboots": the times of planned power cuts;
- "cuts": the chance of a power cut at each named step, such as "connect". "*" is for all others;
- "drift_ppm": how much too fast the board's clock runs.

It may also have "platform" ("esp32" or "rp2"), "windows" (the first and last that count),
"reading_ms", "offline" (to need no service), "flash" (the files that an earlier job left, in
hexadecimal), "slot_means" (each reading is already its slot's mean, so the board measures once a
slot whatever tables it gets), "skips_heartbeats" (to save time, a Wi-Fi board makes no contact when
it has nothing to send), and the keys that the fake parts describe.
"""

import json
import os
from binascii import hexlify, unhexlify

from fieldbit_edge.firmware.clock import Clock
from fieldbit_edge.firmware.hal import Hardware
from fieldbit_edge.firmware.loop import Firmware, recover
from fieldbit_edge.firmware.sampler import WINDOW_FILE
from fieldbit_edge.virtual import fake_machine
from fieldbit_edge.virtual.fake_io import FaultyConnection, MemoryFiles, OfflineConnection
from fieldbit_edge.virtual.fake_modem import Modem

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Callable, Sequence
    from typing import Any

# How long things take.
READING_MS = 10  # with its bookkeeping
_BOOT_MS = 700
_WRITE_MS = 50  # most of which is the erase
_REQUEST_MS = 300
_POWER_CUT_MS = 4300

_MINUTE_MS = 60000
_MILLION = 1000000
_ENOMEM = 12
_DONE_FILE = "done.v1"  # the sampler's note of the last window that it decided


class Reset(BaseException):
    """Ends the firmware when the board resets. The firmware's `except Exception` lets it pass."""


class VirtualBoard(Hardware):
    """Stands in for `firmware.board.Board`, and for its driver and its sockets, during one job.

    `time` is the true time, and `board_time` the same on the board's drifting clock. `spent` holds
    the ms "awake", in "light" and "deep" sleep, and with the "radio" on. `cuts` counts the power
    cuts by their step, `queued` has each (window, bit), and `failure` is the link's last error.
    `taken` has the number of readings in each finished window, by the window.
    `has_news` is true from the end of a window until a contact has offered its readings.
    `ticks_origin` is the `board_time` at which `ticks_ms` is 0.
    """

    files: "Any"

    def __init__(self, job: "dict[str, Any]", tables: "Any") -> None:
        self.job = job
        self.tables = tables
        self.platform = job.get("platform", "esp32")
        self.time = self.board_time = job["begin"]
        # Start the ticks just below zero, so that they wrap around after 100 seconds.
        self.ticks_origin = self.board_time + 100000
        settings = dict(job["settings"])
        settings.update({name: unhexlify(settings[name]) for name in ("KEY", "CA")})
        self.settings = type("Settings", (), settings)  # with attributes, as a module has

        self.spent = {"awake": 0, "light": 0, "deep": 0, "radio": 0}
        self.cuts: "dict[str, int]" = {}
        self.queued: "list[tuple[int, int]]" = []
        self.taken: "dict[int, int]" = {}
        self.failure = ""
        self.has_news = False
        self._reboots = sorted(job["reboots"])
        self._random_state = job["seed"]
        self._reading_index = 0
        self._drift_remainder = 0

        self.files = MemoryFiles(self.step)
        for name, digits in job.get("flash", {}).items():
            self.files.content[name] = unhexlify(digits)
        self._offline_windows: "set[int]" = (
            set()
        )  # whose readings an offline job has been asked for
        self.time_module = fake_machine.Time(self)
        self.machine = fake_machine.Machine(self, self.time_module)
        is_pico = self.platform == "rp2"
        self.wifi = fake_machine.PicoNetwork(self) if is_pico else fake_machine.Network(self)
        self.sockets = self  # so the firmware calls this object's `connect` and `hang_up`
        self._connection: "FaultyConnection | OfflineConnection | None" = None
        # Only a LoRaWAN board has the setting LINK.
        self.modem = Modem(job, lambda: self.time, self.chance) if "LINK" in settings else None

    # Time, chance and power.

    def boot(self) -> None:
        """Start the board, with nothing in RAM."""
        self.spend("awake", _BOOT_MS)
        super().__init__(self.settings, self.files, self.platform, self.machine, self.time_module)

    def reboot(self, cause: int) -> None:
        """Reset the hardware, and raise `Reset`. `cause` is one of `machine`'s `..._RESET`."""
        self.hang_up()
        self.wifi.power_off()
        self.wifi.clear_fault_cured_by("reset")
        self.machine.apply_reset(cause)
        self.uart = None
        if self.modem and cause == self.machine.PWRON_RESET:  # the modem lost its power too
            self.modem.restart()
        self.ticks_origin = self.board_time
        raise Reset

    def spend(self, mode: str, ms: int) -> None:
        """Let `ms` pass on the board's own clock, and count them under `mode` in `spent`.

        Raise `Reset` if a power cut comes or the watchdog fires in that time.
        """
        # Convert to true time. The remainder is carried over, so that short waits drift too.
        rate = _MILLION + self.job["drift_ppm"]  # the board's ms in a million true ms
        true_ms, self._drift_remainder = divmod(ms * _MILLION + self._drift_remainder, rate)
        # `_reboots` holds the times of the planned power cuts that are still to come, in order.
        if self._reboots and self._reboots[0] <= self.time + true_ms:
            self.time = max(self._reboots.pop(0), self.time)
            self.cut_power("reboot")
        self.time += true_ms
        self.board_time += ms
        self.spent[mode] += true_ms
        if self.wifi.is_on:
            self.spent["radio"] += true_ms
        machine = self.machine
        machine.unfed_ms += ms
        if 0 < machine.watchdog_ms < machine.unfed_ms:  # 0 means that the watchdog is off
            self.reboot(machine.WDT_RESET)

    def wait_awake(self, ms: int) -> None:
        """Let the time of a `time.sleep_ms` pass."""
        # While a link waits for the network, it sleeps for 10 ms at a time, so one time-out takes
        # 2,000 calls. To run faster, each such sleep lasts 100 ms. That is done only if the sensor
        # gives each reading for over a second, so that no reading is missed.
        may_stretch = ms == 10 and self.job["slot"] > 1000
        self.spend("awake", 100 if may_stretch else max(ms, 1))

    def _next_random(self) -> int:
        """Return 64 bits from a linear congruential generator.

        Unlike the module `random`, it gives the same numbers in CPython and in MicroPython.
        """
        product = self._random_state * 6364136223846793005
        self._random_state = (product + 1442695040888963407) % (1 << 64)
        return self._random_state

    def chance(self, probability: float) -> bool:
        """Return True with that probability."""
        # Compare the top 24 bits, which are the generator's most random ones.
        return self._next_random() >> 40 < probability * (1 << 24)

    def step(self, name: str) -> None:
        """Mark a step at which the power could fail, and cut it with the chance in "cuts"."""
        chances = self.job["cuts"]
        may_fail = chances and self.time < self.job["end"]
        if may_fail and self.chance(chances.get(name, chances.get("*", 0))):
            self.cut_power(name)
        if name.startswith("after append"):  # a write to flash has just ended, and took time
            self.spend("awake", _WRITE_MS)

    def cut_power(self, step: str) -> None:
        """Cut the power for a few seconds, and count that under the step's name."""
        self.cuts[step] = self.cuts.get(step, 0) + 1
        self.time += _POWER_CUT_MS
        self.reboot(self.machine.PWRON_RESET)

    # In place of a real board's methods.

    def log(self, *words: object) -> None:
        """Print nothing. If the line reports a failure of the link, keep its cause in `failure`."""
        # The firmware logs an error as "what it was doing: the cause".
        doing, _, cause = str(words[0]).partition(": ")
        if doing in ("post failed", "refused", "modem failed", "cannot join"):
            self.failure = cause

    def driver(self) -> "VirtualBoard":
        self.feed()
        return self

    def flashed_tables(self) -> "Any":
        return self.tables

    def network(self) -> "fake_machine.Network":
        return self.wifi

    def collect(self) -> None:
        """Only feed the watchdog, since a host has heap to spare."""
        self.feed()

    def random(self, size: int) -> bytes:
        """Return random bytes.

        A single byte is for jitter, and follows the job's seed so that a run can be repeated.
        More bytes are for a nonce, and are truly random.
        """
        if size > 1:
            return os.urandom(size)
        return bytes([self._next_random() >> 56])

    # In place of the driver and the sockets.

    def read(self) -> "float | None":
        """Return the job's reading whose time is nearest to the true time, or None if none is near.

        So a board whose clock has drifted gets a reading that was meant for another slot.
        """
        times = self.job["times"]
        index = self._reading_index  # of the last reading returned, since time only moves forward
        # Move on while the present is past the midpoint between this reading and the next.
        while index + 1 < len(times) and times[index] + times[index + 1] < 2 * self.time:
            index += 1
        self._reading_index = index
        is_near = times and abs(times[index] - self.time) <= self.job["slot"]
        self.spend("awake", self.job.get("reading_ms", READING_MS))
        return self.job["readings"][index] if is_near else None

    def connect(
        self, verify: bool, wait: "Callable[[], None]"
    ) -> "FaultyConnection | OfflineConnection":
        """Connect to the service, with any faults that the job brings.

        `verify` asks for a check of the certificate. `wait` lets a moment pass.
        """
        self.step("connect")  # the power may be cut here
        if self.wifi.fault() == "ENOMEM":
            raise OSError(_ENOMEM)
        connected_at = self.time + _REQUEST_MS
        # A stuck radio or an outage keeps this waiting until `wait` raises at its time-out.
        while self.time < connected_at or self.wifi.fault() or not self.wifi.isconnected():
            wait()
        faults = [name for name, rate in sorted(self.job["network"].items()) if self.chance(rate)]
        if self.job.get("offline"):
            self._connection = OfflineConnection(self.settings.KEY, self._offline_windows)
        else:
            fault = faults[0] if faults else ""  # a connection has at most one fault
            self._connection = FaultyConnection(self.settings, verify, fault, self.step)
        return self._connection

    def hang_up(self) -> None:
        """Close the connection, if there is one."""
        if self._connection:
            self._connection.close()
        self._connection = None


class VirtualClock(Clock):
    """A clock that is always set to the virtual board's true time.

    A job runs in the past, so the present time that the service gives is ignored.
    """

    _hardware: VirtualBoard

    def set(self, earliest: int, latest: int) -> None:
        super().set(self._hardware.time, self._hardware.time)


class ObservedFirmware(Firmware):
    """The firmware, which also records its bits, and can tell when its job is done.

    If the job names its "windows", the board neither reads nor decides outside them, so that the
    lack of readings there is not reported as trouble.
    """

    hardware: VirtualBoard

    def __init__(self, hardware: VirtualBoard, clock: Clock) -> None:
        super().__init__(hardware, clock)
        read = self.health.read

        def read_within_job(window: int) -> "float | None":
            return read(window) if self._is_in_job(window) else None

        self.health.read = read_within_job  # type: ignore[method-assign]
        load_tables = self._inference.load_tables

        def load_tables_of_one_read() -> "tuple[Any, Any]":
            tables, origin = load_tables()
            origin.READS = 1
            return tables, origin

        if hardware.job.get("slot_means"):
            self._inference.load_tables = load_tables_of_one_read  # type: ignore[method-assign]

    def _is_in_job(self, window: int) -> bool:
        # If the job names no windows, every window is in it.
        first, last = self.hardware.job.get("windows", (window, window))
        return first <= window <= last

    def _decide(self, window: int, readings: "Sequence[float] | None") -> None:
        if self._is_in_job(window):
            super()._decide(window, readings)

    def _keep(self, window: int, readings: "array[float]") -> bool:
        if self._is_in_job(window):
            self.hardware.has_news = True
            # Count before the write, since the power may be cut once the ring has the readings. A
            # window that then finishes a second time has fewer.
            count = sum(reading == reading for reading in readings)  # those that are not NaN
            self.hardware.taken[window] = max(count, self.hardware.taken.get(window, 0))
        return super()._keep(window, readings)

    def prepare_for_next_job(self) -> None:
        """Leave on flash what a board that ran on would have, so that a later job can carry on."""
        self.ring.flush()
        # A sampler that has gone on past the job's windows has found no readings there. The later
        # job has them, so must sample those windows afresh.
        if self.sampler and not self._is_in_job(self.sampler.window):
            for name in (WINDOW_FILE, _DONE_FILE):
                self.hardware.files.content.pop(name, None)

    def exchange(self) -> None:
        super().exchange()
        was_cut_short = self.has_window() or getattr(self.link(), "wanted", None)
        if not self.state.backoff_ms and not was_cut_short:
            board = self.hardware
            board.has_news = False
            if board.job.get("skips_heartbeats") and not board.modem:
                # The end of the next window brings this contact forward.
                self._plan_contact(board.job["limit"] - board.time)

    def queue(self, window: int, bit: "int | None") -> None:
        super().queue(window, bit)
        if bit is not None:
            self.hardware.queued.append((window, bit))

    def has_work_before(self, end: int) -> bool:
        """Return whether a window that began before `end` is undecided, or anything is unsent."""
        # The start of window 0 and a window's length are in seconds, while `end` is in ms.
        start, period = self.hardware.settings.SCHEDULE[:2]
        sampler = self.sampler
        if sampler and sampler.is_open and 1000 * (start + sampler.window * period) < end:
            return True
        return self.has_window() or not self._has_sent_all()

    def _has_sent_all(self) -> bool:
        """Return whether the link has nothing left to send.

        On LoRaWAN, the network must also have answered a check since new windows were last sent.
        A check is a frame that asks for the time, and its answer shows that the link works.
        """
        if not self.hardware.modem:
            return self.outbox.is_empty() and not self.hardware.has_news
        link: "Any" = self.link()
        state = link.state
        # The link does not keep the time of the last answer, but only `check_at`, the time of the
        # next check. That is CHECK ms after the answer, plus a random delay of up to ten minutes.
        max_check_pause_ms = self.hardware.settings.CHECK + 10 * _MINUTE_MS
        earliest_answer_at = state.check_at - max_check_pause_ms
        new_windows_sent_at = state.newest_at
        if state.unanswered_since is not None or earliest_answer_at < new_windows_sent_at:
            return False
        # There must be no older windows to resend, no repeats to make, and no new windows.
        return not (state.resend_ranges or state.repeats_left or link.resender.count_unsent())

    def sample(self, may_decide: bool) -> int:
        """Take any reading that is due, and return the ms until the next.

        A LoRaWAN job runs for many hours before and after its windows. To save time, the board
        samples only from ten minutes before the first reading until the end of the last window.
        """
        board = self.hardware
        # `has_window` is true while a finished window awaits its decision, which must not wait.
        if board.modem and "windows" in board.job and self.sampler and not self.has_window():
            until_start_ms = board.job["times"][0] - 10 * _MINUTE_MS - board.time
            if until_start_ms > 0:
                return until_start_ms
            last_window = board.job["windows"][1]
            if self.sampler.window > last_window:
                return 60 * _MINUTE_MS  # no more readings are needed, so any long pause will do
        return super().sample(may_decide)


def run(board: VirtualBoard) -> "dict[str, Any]":
    """Run the board's job, through any resets, and return what came of it.

    The result has the board's "queued", "cuts", "failure" and "spent", and the outbox's "dropped".
    Its "taken" is the number of readings that the board took, and its "tables" is the id of the
    tables that the board ends with. Its "flash" has the board's files, for a later job to carry on
    from. On LoRaWAN, "air" has the network's uplinks, all that was on the air, and the downlinks.
    """
    while True:
        try:
            firmware = _boot_and_run(board)
            if "windows" in board.job:
                firmware.prepare_for_next_job()
            break
        except Reset:
            pass  # boot again
    network = board.modem.network if board.modem else None
    return {
        "air": network and (network.uplinks, network.on_air, network.downlinks),
        "queued": board.queued,
        "taken": sum(board.taken.values()),
        "tables": board.state.report.tables,
        "cuts": board.cuts,
        "dropped": firmware.outbox.dropped,
        "failure": board.failure,
        "spent": board.spent,
        "flash": {name: hexlify(data).decode() for name, data in board.files.content.items()},
    }


def _boot_and_run(board: VirtualBoard) -> ObservedFirmware:
    """Run the firmware until the job's "end", and on until all is sent or the job's "limit".

    Raise `Reset` if the board resets before that.
    """
    job = board.job
    board.boot()
    period = board.settings.SCHEDULE[1]
    # The fake modem gives the job's own time, so a LoRaWAN board can use the real `Clock`.
    clock = Clock(board, period) if board.modem else VirtualClock(board, period)
    firmware = ObservedFirmware(board, clock)
    try:
        firmware.sample(may_decide=True)  # which finds any window that was left unfinished
        while board.time < job["limit"]:
            # Without the time, the board cannot finish a window that it has restored.
            is_over = board.time >= job["end"] and clock.now() is not None
            if is_over and not firmware.has_work_before(job["end"]):
                break
            firmware.step()
    except Exception as error:
        recover(board, clock, error)  # which ends by raising `Reset`
    return firmware


def main() -> None:
    """In a MicroPython process, run the job on standard input's first line and print the result."""
    import sys

    # Collect after each megabyte, or a long job's lasting objects would fragment the heap.
    __import__("gc").threshold(1 << 20)
    job = json.loads(sys.stdin.readline())
    print(json.dumps(run(VirtualBoard(job, __import__("fieldbit_tables")))))
