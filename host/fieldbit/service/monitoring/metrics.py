"""Prometheus metrics. With several workers, the counters are summed over all of them."""

import asyncio
import os
import time
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fieldbit.service.monitoring.drift import agreement
from fieldbit.service.monitoring.fleet import fleet_state
from fieldbit.service.monitoring.status import PATIENCE, Shared, Status
from fieldbit.service.ota import Progress
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.service.schemas import ProblemKind
from fieldbit.store.decisions import Store

_STATES = "total", "silent", "old_tables", "dropping", "unhealthy", "needs_flash"
_counters = CollectorRegistry()
DECISIONS = Counter("fieldbit_decisions", "Posted decisions.", ["outcome"], registry=_counters)
FRAMES = Counter("fieldbit_frames", "LoRaWAN messages.", ["outcome"], registry=_counters)
_REQUESTS = Histogram(
    "fieldbit_request_seconds",
    "Time to answer.",
    ["route", "status"],
    buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10, 60),
    registry=_counters,
)


class Timed:
    """Times requests by their route's pattern, so that no user's text becomes a label."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def observe(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "path", "other")
                _REQUESTS.labels(route, message["status"]).observe(time.perf_counter() - start)
            await send(message)

        await self.app(scope, receive, observe)


class _Given(Collector):
    def __init__(self, gauges: list[GaugeMetricFamily]) -> None:
        self._gauges = gauges

    def collect(self) -> list[GaugeMetricFamily]:
        return self._gauges


def _by(name: str, text: str, label: str, values: Mapping[Any, float]) -> GaugeMetricFamily:
    gauge = GaugeMetricFamily(name, text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge


def _of_the_store(store: Store, snapshot: Snapshot) -> Iterator[GaugeMetricFamily]:
    fleet = fleet_state(store, snapshot, limit=0)
    states = {state: getattr(fleet, state) for state in _STATES}
    yield _by("fieldbit_sensors", "Sensors by state.", "state", states)
    stages = {stage: fleet.rollout.get(stage, 0) for stage in get_args(Progress)}
    yield _by("fieldbit_rollout", "Sensors by stage.", "stage", stages)
    refit = agreement(store, snapshot).refit
    yield GaugeMetricFamily("fieldbit_refit_due", "1 if the references say to fit again.", refit)
    latest = store.latest(snapshot.deployment.config.window.window_at() + 1)
    if latest is not None:
        yield GaugeMetricFamily("fieldbit_latest_window", "The newest with decisions.", latest)


class Metrics:
    """Those that need the store are left out while it fails or is too slow."""

    def __init__(self, store: Store, live: DeploymentReloader, status: Status) -> None:
        self._status = status
        self._stored = Shared(lambda: asyncio.to_thread(list, _of_the_store(store, live.snapshot)))

    async def exposition(self) -> bytes:
        problems = await self._status.problems()
        kinds = {kind: kind in problems for kind in get_args(ProblemKind)}
        gauges = [
            GaugeMetricFamily("fieldbit_store_up", "1 if the store works.", not kinds["store"]),
            _by("fieldbit_problem", "1 while /v1/status has it.", "kind", kinds),
        ]
        if not kinds["store"]:
            gauges += await self._stored.within(2 * PATIENCE) or []
        registry = CollectorRegistry()
        registry.register(_Given(gauges))
        if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
            multiprocess.MultiProcessCollector(registry)
            return generate_latest(registry)
        return generate_latest(registry) + generate_latest(_counters)
