"""Durable posts beside a bare FastAPI endpoint that only parses the same body."""

import asyncio
import itertools
import json
import re
import subprocess
import sys
import time
from contextlib import ExitStack, closing

import httpx
import numpy as np
from fastapi import FastAPI

from fieldbit.service.schemas import Batch
from tests.benchmarks.report import show
from tests.support.deployments import SMALL, write_deployment
from tests.support.services import (
    TOKEN,
    Postgres,
    ServerProcess,
    board_key,
    free_port,
    signed,
    wait_for,
)

SENSORS, POSTS, ROUNDS = 1000, 4000, 5
bare = FastAPI()


@bare.post("/v1/decisions")
async def parse(batch: Batch):
    return {"stored": len(batch.decisions)}


def encode_request(body, headers):
    """Return the bytes of an HTTP post of decisions."""
    lines = ["POST /v1/decisions HTTP/1.1", "Host: bench", "Content-Type: application/json"]
    lines += [f"Content-Length: {len(body)}", f"Authorization: {headers['Authorization']}"]
    return "\r\n".join([*lines, "", ""]).encode() + body


def measure_rate(port, requests, connections):
    """Send the requests, and return how many decisions were stored a second.

    It uses raw sockets, so that the client is not what is measured.
    """

    async def send(share):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        stored = 0
        for raw_request in share:
            writer.write(raw_request)
            head = await reader.readuntil(b"\r\n\r\n")
            length = int(re.search(rb"content-length: (\d+)", head)[1])
            stored += json.loads(await reader.readexactly(length))["stored"]
        writer.close()
        return stored

    async def send_all():
        async with asyncio.timeout(120):
            return await asyncio.gather(
                *(send(requests[k::connections]) for k in range(connections))
            )

    start = time.perf_counter()
    return sum(asyncio.run(send_all())) / (time.perf_counter() - start)


def try_get(port):
    """Return any answer from the port, or None while nothing listens there."""
    try:
        return httpx.get(f"http://127.0.0.1:{port}/", trust_env=False)
    except httpx.TransportError:
        return None


def run(scratch):
    rows = "".join(f"s{i},{i % 40 / 10},{i // 40 / 10},point\n" for i in range(SENSORS))
    folder = write_deployment(scratch, SMALL.replace('"1h"', '"1m"'), "id,x,y,profile\n" + rows)
    windows = itertools.count()

    def decisions(count):
        for window in itertools.islice(windows, count // SENSORS):
            yield from ({"sensor": f"s{i}", "window": window, "bit": i % 2} for i in range(SENSORS))

    def singles():
        bodies = [(d["sensor"], json.dumps({"decisions": [d]}).encode()) for d in decisions(POSTS)]
        return [encode_request(body, signed(keys[sensor], sensor, body)) for sensor, body in bodies]

    with ExitStack() as stack:
        port = free_port()
        command = [sys.executable, "-m", "uvicorn", f"{__name__}:bare", "--port", str(port)]
        baseline = stack.enter_context(subprocess.Popen([*command, "--log-level", "warning"]))
        stack.callback(baseline.terminate)
        wait_for(lambda: try_get(port))
        cluster = stack.enter_context(closing(Postgres()))
        for name, db in (("SQLite", scratch / "bench.db"), ("PostgreSQL", cluster.new_database())):
            with ServerProcess(folder, "--db", db, fresh=True) as server:
                keys = {f"s{i}": board_key(folder, f"s{i}") for i in range(SENSORS)}
                for connections in (1, 32):
                    rounds = [
                        [measure_rate(p, singles(), connections) for p in (port, server.port)]
                        for _ in range(ROUNDS)
                    ]
                    bare_median, service_median = np.median(rounds, axis=0)
                    label = f"{name}, {connections} at a time"
                    show(f"{label}: bare endpoint", bare_median, "a second")
                    show(f"{label}: signed single posts", service_median, "a second")
                    least = 0.333 if connections > 1 else None
                    # Round by round, since the machine's speed changes between them.
                    ratio = np.median(
                        [service_rate / bare_rate for bare_rate, service_rate in rounds]
                    )
                    show(f"{label}: against the bare endpoint", ratio, "times", least=least)
                bodies = [
                    json.dumps({"decisions": list(decisions(SENSORS))}).encode() for _ in range(100)
                ]
                batches = [
                    encode_request(body, {"Authorization": f"Bearer {TOKEN}"}) for body in bodies
                ]
                show(
                    f"{name}: batches of {SENSORS:,}, 4 at a time",
                    measure_rate(server.port, batches, 4),
                    "a second",
                    least=20_000,
                )
