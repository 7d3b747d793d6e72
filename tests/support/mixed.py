"""Ordinary concurrent use: posts and reads from several clients, beside a full export."""

import http.client
import itertools
import json
import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from tests.support.lengths import PATIENCE
from tests.support.services import TOKEN, board_key, signed

READS = (
    "/v1/windows?limit=20",
    "/v1/windows/latest/decisions",
    "/v1/windows/latest/field",
    "/v1/windows/3/point?x=1&y=1",
    "/v1/windows/latest/sites",
    "/v1/sensors",
    "/v1/decisions.csv?from=5&to=9",
    "/v1/status",
    "/metrics",
)


def mixed_use(server, requests, clients=8, history=2000):
    """Send a random mix of requests, and return how often each status came.

    The server must run the small deployment with short windows. It first gets `history` windows.
    """
    for start in range(0, history, 1000):
        server.post(*((s, w, w % 2) for w in range(start, start + 1000) for s in "abcdef"))
    keys = {sensor: board_key(server.folder, sensor) for sensor in "abcdef"}
    windows = itertools.count(history)
    done = threading.Event()

    def client(number):
        rng, statuses = random.Random(number), Counter()
        with closing(http.client.HTTPConnection("127.0.0.1", server.port, PATIENCE)) as connection:
            for _ in range(requests // clients):
                if rng.random() < 0.5:
                    connection.request(
                        "GET", rng.choice(READS), None, {"Authorization": f"Bearer {TOKEN}"}
                    )
                else:
                    sensor = rng.choice("abcdef")
                    decision = {"sensor": sensor, "window": next(windows), "bit": 1}
                    body = json.dumps({"decisions": [decision]}).encode()
                    connection.request(
                        "POST", "/v1/decisions", body, signed(keys[sensor], sensor, body)
                    )
                answer = connection.getresponse()
                answer.read()
                statuses[answer.status] += 1
        return statuses

    def export():
        """Export until the clients are done, and return the row counts. A broken one raises."""
        lengths = [len(server.stored())]
        while not done.is_set():
            lengths.append(len(server.stored()))
        return lengths

    with ThreadPoolExecutor(clients + 1) as pool:
        exports = pool.submit(export)
        try:
            statuses = sum(pool.map(client, range(clients)), Counter())
        finally:
            done.set()
    assert exports.result() == sorted(exports.result()) and exports.result()[0] >= 6 * history
    assert len(server.stored()) == 6 * history + next(windows) - history
    return statuses
