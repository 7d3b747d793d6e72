"""How long a Pico W's flash lasts, from the firmware's writes replayed on real littlefs."""

import itertools
from array import array
from unittest import mock

import numpy as np
from littlefs import LittleFS, UserContext

from fieldbit.flashing import battery
from fieldbit_edge.firmware.ring import Ring
from fieldbit_edge.virtual.board import VirtualBoard, run
from fieldbit_edge.virtual.fake_io import MemoryFiles
from tests.support.duty import with_schedule

BLOCK, BLOCKS = 4096, 212  # the 848 KB that MicroPython leaves for files
CYCLES = 100_000  # the least that the W25Q16JV's data sheet promises for each block
YEAR = 365.25 * 86400
# As the rp2 port mounts it.
GEOMETRY = {"read_size": 32, "prog_size": 256, "cache_size": 1024, "lookahead_size": 32}


class _Flash(UserContext):
    """A flash chip in memory, which counts each block's erases."""

    def __init__(self):
        super().__init__(BLOCK * BLOCKS)
        self.erases = np.zeros(BLOCKS, int)

    def read(self, cfg, block, off, size):
        return self.buffer[block * BLOCK + off : block * BLOCK + off + size]

    def prog(self, cfg, block, off, data):
        self.buffer[block * BLOCK + off : block * BLOCK + off + len(data)] = data
        return 0

    def erase(self, cfg, block):
        self.erases[block] += 1
        self.buffer[block * BLOCK : (block + 1) * BLOCK] = b"\xff" * BLOCK
        return 0


class _MirroredFiles(MemoryFiles):
    """Files in memory, whose changes are made on a littlefs disk too."""

    def __init__(self, disk):
        super().__init__(lambda step: None)
        self.disk = disk

    def append(self, name, pieces):
        data = b"".join(pieces)
        with self.disk.open(f"state/{name}", "ab" if name in self.content else "wb") as file:
            file.write(data)
        self.content[name] = self.content.get(name, b"") + data

    def rename(self, name, new_name):
        if name in self.content:
            self.disk.rename(f"state/{name}", f"state/{new_name}")
            super().rename(name, new_name)

    def remove(self, name):
        if name in self.content:
            self.disk.remove(f"state/{name}")
            super().remove(name)


def _writes(folder, period, samples, reads, has_detector):
    """Return the writes of a steady stretch with the hourly ones, its seconds, and the ring.

    The ring's files move on, so its writes cannot be replayed. A "keep" stands for each window.
    """
    tables, settings = with_schedule(folder, period, samples, reads)
    tables.TEST = tables.TEST if has_detector else ""
    job = battery.steady_job(tables, settings, "rp2", -(-3700 // period))
    board, writes = VirtualBoard(job, tables), []
    board.read = lambda: 1 + board.time % 7001 / 7001
    first, last = job["metered"]

    def recording(method):
        def recorded(name, *args):
            if method.__name__ == "append":
                data = b"".join(args[0])
                write, args = ("append", name, [data]), ([data],)
            else:
                write = method.__name__, name, *args
            if first <= board.time < last and not name.startswith("ring."):
                writes.append(write)
            method(name, *args)

        return recorded

    def keep(ring, window, tables_id, readings, has_detector):
        rings.append(ring)
        if first <= board.time < last:
            writes.append(("keep",))
        return real_keep(ring, window, tables_id, readings, has_detector)

    for name in ("append", "rename", "remove"):
        setattr(board.files, name, recording(getattr(board.files, name)))
    rings, real_keep = [], Ring.keep
    with mock.patch.object(Ring, "keep", keep):
        run(board)
    return writes, (last - first) / 1000, rings[0]


def years_of_flash(folder, flashed, period, samples, reads, erases, has_detector=True):
    """Return the years until the most worn block is spent, from a replay of `erases` erases.

    `flashed` is a folder with the board's files. The ring of readings is full from the start.
    """
    flash = _Flash()
    disk = LittleFS(flash, block_size=BLOCK, block_count=BLOCKS, block_cycles=100, **GEOMETRY)
    disk.mkdir("state")
    for path in sorted(flashed.rglob("*")):
        name = str(path.relative_to(flashed))
        if path.is_dir():
            disk.mkdir(name)
        else:
            with disk.open(name, "wb") as file:
                file.write(path.read_bytes())
    writes, seconds, ring = _writes(folder, period, samples, reads, has_detector)
    files, windows = _MirroredFiles(disk), itertools.count(1_000_000)
    ring._files, ring._waiting = files, []

    def keep_window():
        ring.keep(next(windows), "0badc0de", array("f", range(samples)), has_detector)

    keep_window()
    ring.flush()
    [first_part] = files.names()
    while first_part in files.content:
        keep_window()
    flash.erases[:] = rounds = 0
    while flash.erases.sum() < erases:
        rounds += 1
        for action, *args in writes:
            if action == "keep":
                keep_window()
            else:
                getattr(files, action)(*args)
    return CYCLES / flash.erases.max() * rounds * seconds / YEAR
