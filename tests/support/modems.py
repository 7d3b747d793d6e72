"""Virtual LoRaWAN boards of the small deployment, and what their frames said."""

import os
import pty
import random
import select
import threading
import time
import tty
from contextlib import contextmanager

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import load
from fieldbit.deployment.state.lorawan_keys import Device
from fieldbit.flashing.lorawan.airtime_plan import RadioSettings, link_settings, plan_airtime
from fieldbit.flashing.settings import BoardOptions, common_settings
from fieldbit.simulation.boards import Faults, make_job, slot_times_ms
from fieldbit.simulation.network_server import busiest_day
from fieldbit_codegen.build import ensure_built, load_tables
from fieldbit_codegen.model.signal import simulate_states
from fieldbit_edge.virtual.fake_modem import Modem

LOSSY = Faults(lose_requests=0.3, lose_answers=0.3)


def prepare_job(folder, windows, faults=None, radio=None, options=None, seed=5, **changes):
    """Return a job, its tables, and the bit that a faultless board decides in each window."""
    deployment, rng = load(folder), np.random.default_rng(seed)
    config, options = deployment.config, BoardOptions(**options or {})
    ensure_built(folder, config)
    profile, tables = config.profiles["point"], load_tables(folder, "point")
    windows = [n for n in windows if len(config.window.slot_starts(n, 1))]
    readings = simulate_states(config.signal, profile, rng.integers(0, 2, len(windows)), rng)
    plan = plan_airtime(config.window, RadioSettings(**{"pins": (4, 5, 6)} | (radio or {})))
    device = Device()
    settings = common_settings(deployment, "a", options)
    settings |= link_settings(plan, device, options.battery)
    times = slot_times_ms(config.window, windows, profile.samples)
    job = make_job(config.window, windows, times, readings, settings, faults or Faults(), rng)
    job |= {"windows": [windows[0], windows[-1]], "app_key": device.app_key}
    bits = map(fieldbit_edge.load(tables).decide, readings.tolist())
    return job | changes, tables, dict(zip(windows, bits, strict=True))


def decode_uplinks(uplinks):
    """Return {window: (bit or None, tables id, when it came)}, read as docs/protocol.md says."""
    decisions = {}
    for when, port, payload, _ in uplinks:
        if port == 1:
            assert len(payload) == 22
            codes = f"{int(payload[14:], 16):032b}"
            for age in range(16):
                if (code := codes[2 * age : 2 * age + 2]) != "00":
                    bit, tables_id = {"01": None, "10": 0, "11": 1}[code], payload[6:14]
                    window = int(payload[:6], 16) - age
                    if decisions.get(window, (None,))[0] is None:
                        decisions[window] = bit, tables_id, when
                    assert bit is None or decisions[window][:2] == (bit, tables_id)
    return decisions


def bits_heard(uplinks):
    """Return the bit of each window that arrived with one."""
    return {window: bit for window, (bit, *_) in decode_uplinks(uplinks).items() if bit is not None}


def check_budget(on_air, downlinks, seconds=30, max_downlinks=10):
    """Assert that no 24 hours exceed the airtime or the downlinks."""
    times, lengths, _ = zip(*on_air, strict=True)
    assert busiest_day(times, lengths) <= 1000 * seconds
    assert busiest_day(downlinks, [1] * len(downlinks)) <= max_downlinks


class SerialModem:
    """The stand-in behind a pseudo-terminal. It acts only in `pump`, at the time in `now`."""

    def __init__(self, job, now=0):
        self.now, rng = now, random.Random(1)
        self.modem = Modem(job, lambda: self.now, lambda share: rng.random() < share)
        self._modem_end, self._board_end = pty.openpty()
        tty.setraw(self._board_end)
        self.device = os.ttyname(self._board_end)

    def pump(self, now):
        """Set the time, and pass all waiting bytes to the modem and from it."""
        self.now = now
        while select.select([self._modem_end], [], [], 0)[0]:
            self.modem.write(os.read(self._modem_end, 4096))
        while data := self.modem.read(4096):
            os.write(self._modem_end, data)

    @contextmanager
    def in_real_time(self):
        """Keep pumping on a thread, at the real time."""

        def keep_pumping():
            while not done.wait(0.002):
                self.pump(int(1000 * time.time()))

        done, thread = threading.Event(), threading.Thread(target=keep_pumping)
        thread.start()
        try:
            yield self
        finally:
            done.set()
            thread.join()

    def close(self):
        os.close(self._modem_end)
        os.close(self._board_end)
