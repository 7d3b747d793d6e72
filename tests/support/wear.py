"""How long a Pico W's flash lasts, from the firmware's writes replayed on real littlefs."""

import numpy as np
from littlefs import LittleFS, UserContext

from fieldbit.flashing import battery
from fieldbit_edge.virtual.board import VirtualBoard, run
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


def _writes(folder, period, samples, reads):
    """Return the writes of a steady stretch that includes the hourly ones, and its seconds."""
    tables, settings = with_schedule(folder, period, samples, reads)
    job = battery.steady_job(tables, settings, "rp2", -(-3700 // period))
    board, writes = VirtualBoard(job, tables), []
    board.read = lambda: 1 + board.time % 7001 / 7001
    first, last = job["metered"]

    def recording(method):
        def recorded(name, *args):
            if method.__name__ == "append":
                data = b"".join(args[0])
                write, args = ("append", name, data), ([data],)
            else:
                write = method.__name__, name, *args
            if first <= board.time < last:
                writes.append(write)
            method(name, *args)

        return recorded

    for name in ("append", "rename", "remove"):
        setattr(board.files, name, recording(getattr(board.files, name)))
    run(board)
    return writes, (last - first) / 1000


def years_of_flash(folder, flashed, period, samples, reads, erases):
    """Return the years until the most worn block is spent, from a replay of `erases` erases.

    `flashed` is a folder with the board's files.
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
    writes, seconds = _writes(folder, period, samples, reads)
    rounds, present = 0, set()
    while flash.erases.sum() < erases:
        rounds += 1
        for action, name, *args in writes:
            if action == "append":
                with disk.open(f"state/{name}", "ab" if name in present else "wb") as file:
                    file.write(args[0])
                present.add(name)
            elif name in present:
                getattr(disk, action)(*(f"state/{path}" for path in (name, *args)))
                present = present - {name} | set(args)
    return CYCLES / flash.erases.max() * rounds * seconds / YEAR
