"""Prometheus metrics. With several workers, the counters are summed over all of them."""

import os
import time
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fieldbit.service.agreement import agreement
from fieldbit.service.fleet import fleet_state
from fieldbit.service.live import Snapshot
from fieldbit.service.rollouts import Progress
from fieldbit.store.database import StoreUnavailable
from fieldbit.store.decisions import Store

_UP = "1 if the store can be read."
_counters = CollectorRegistry()
DECISIONS = Counter("fieldbit_decisions", "Posted decisions.", ["outcome"], registry=_counters)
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


class _Gauges(Collector):
    def __init__(self, store: Store, snapshot: Snapshot) -> None:
        self.store, self.snapshot = store, snapshot

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            fleet, latest = fleet_state(self.store, self.snapshot, limit=0), self.store.latest()
            refit = agreement(self.store, self.snapshot).refit
        except StoreUnavailable:
            yield GaugeMetricFamily("fieldbit_store_up", _UP, 0)
            return
        yield GaugeMetricFamily("fieldbit_store_up", _UP, 1)
        sensors = GaugeMetricFamily("fieldbit_sensors", "Sensors by state.", labels=["state"])
        for state in ("total", "silent", "old_tables", "dropping", "unhealthy", "needs_flash"):
            sensors.add_metric([state], getattr(fleet, state))
        yield sensors
        stages = GaugeMetricFamily("fieldbit_rollout", "Sensors by stage.", labels=["stage"])
        for stage in get_args(Progress):
            stages.add_metric([stage], fleet.rollout.get(stage, 0))
        yield stages
        yield GaugeMetricFamily(
            "fieldbit_refit_due", "1 if the references say to fit again.", refit
        )
        if latest is not None:
            yield GaugeMetricFamily("fieldbit_latest_window", "The newest with decisions.", latest)


def exposition(store: Store, snapshot: Snapshot) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Gauges(store, snapshot))
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(registry)
        return generate_latest(registry)
    return generate_latest(registry) + generate_latest(_counters)
