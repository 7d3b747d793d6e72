"""Virtual boards of the small deployment, for tests of the firmware."""

from collections import Counter

import numpy as np

import fieldbit_edge
from fieldbit.client.destination import Destination
from fieldbit.deployment.folder import load
from fieldbit.deployment.state import credentials
from fieldbit.flashing.settings import BoardOptions, board_settings
from fieldbit.simulation.boards import Faults, make_job, slot_times_ms
from fieldbit_codegen.build import ensure_built, load_tables
from fieldbit_codegen.model.signal import simulate_states
from fieldbit_edge.virtual.board import VirtualBoard

HOUR, DAY = 3_600_000, 86_400_000


def prepare_job(server, windows, faults=None, sensor="a", options=None, **changes):
    """Return a job, its tables, and the bit that a faultless board decides in each window."""
    deployment, rng = load(server.folder), np.random.default_rng(5)
    config = deployment.config
    ensure_built(server.folder, config)
    profile, tables = config.profiles["point"], load_tables(server.folder, "point")
    readings = simulate_states(config.signal, profile, rng.integers(0, 2, len(windows)), rng)
    keys, destination = (
        credentials.read_or_create_keys(server.folder),
        Destination.parse(server.url, None),
    )
    options = BoardOptions(**options or {})
    settings = board_settings(deployment, sensor, keys, destination, options, 0)
    times = slot_times_ms(config.window, windows, profile.samples)
    job = make_job(config.window, windows, times, readings, settings, faults or Faults(), rng)
    bits = map(fieldbit_edge.load(tables).decide, readings.tolist())
    return job | changes, tables, dict(zip(windows, bits, strict=True))


def stored_bits(server):
    """Return the bit that the service holds for each window."""
    return {window: bit for _, window, bit in server.stored()}


def stored_tables_ids(server):
    """Return each stored decision's tables id."""
    rows = [line.split(",") for line in server.http.get("/v1/decisions.csv").text.splitlines()]
    return [row[rows[0].index("tables")] for row in rows[1:]]


def state_of(server, sensor="a"):
    """Return a sensor's entry in /v1/sensors."""
    return next(entry for entry in server.get("/v1/sensors")["sensors"] if entry["id"] == sensor)


class RecordingBoard(VirtualBoard):
    """Records when it reads, boots and calls, what it prints, and where the power could fail."""

    def __init__(self, job, tables):
        super().__init__(job, tables)
        self.read_at, self.called_at, self.boots, self.printed = [], [], [], []
        self.steps = Counter()

    def boot(self):
        super().boot()
        self.boots.append(self.reset_cause)

    def read(self):
        self.read_at.append(self.time)
        return super().read()

    def connect(self, verify, wait):
        self.called_at.append(self.time)
        return super().connect(verify, wait)

    def log(self, *words):
        self.printed.append(" ".join(map(str, words)))
        super().log(*words)

    def step(self, name):
        self.steps[name] += 1
        super().step(name)
