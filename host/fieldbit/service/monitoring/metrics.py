"""Prometheus metrics. With several workers, the counters are summed over all of them."""

import asyncio
import os
import time
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from prometheus_client import CollectorRegistry, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from fieldbit.service import counters
from fieldbit.service.monitoring.drift import compare_with_references
from fieldbit.service.monitoring.fleet import fleet_state
from fieldbit.service.monitoring.single_flight import SingleFlight
from fieldbit.service.monitoring.status import STATUS_TIMEOUT_SECONDS, Status
from fieldbit.service.ota import RolloutStage
from fieldbit.service.reload.deployment import DeploymentReloader, Snapshot
from fieldbit.service.schemas import ProblemKind
from fieldbit.store.decisions import Store

# The fields of schemas.Fleet that become the labels of `fieldbit_sensors`.
_SENSOR_STATES = (
    "total",
    "silent",
    "old_tables",
    "dropping",
    "unhealthy",
    "needs_flash",
    "recording",
)
_STORE_GAUGES_TIMEOUT_SECONDS = 2 * STATUS_TIMEOUT_SECONDS


class TimingMiddleware:
    """Records how long each request takes, labelled with its route's pattern.

    The pattern is used and not the path, so that a user's text never becomes a label.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def time_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                route = getattr(scope.get("route"), "path", "other")
                seconds = time.perf_counter() - start
                counters.REQUEST_SECONDS.labels(route, message["status"]).observe(seconds)
            await send(message)

        await self.app(scope, receive, time_and_send)


class Metrics:
    """The source of /metrics: the counters, and gauges that are computed for each request.

    `_store_gauges` reads the gauges that need the store. Requests that overlap share one such read.
    """

    def __init__(self, store: Store, reloader: DeploymentReloader, status: Status) -> None:
        async def read_store_gauges() -> list[GaugeMetricFamily]:
            # `_store_gauges` is a generator, so it reads the store on the thread that runs `list`.
            return await asyncio.to_thread(list, _store_gauges(store, reloader.snapshot))

        self._status = status
        self._store_gauges = SingleFlight(read_store_gauges)

    async def exposition(self) -> bytes:
        """Return all the metrics in Prometheus's text format.

        The gauges that need the store are left out while the store fails or is too slow.
        """
        problems = await self._status.problems()  # a sentence for each kind that is present
        store_works = "store" not in problems
        has_problem = {kind: kind in problems for kind in get_args(ProblemKind)}
        gauges = [
            GaugeMetricFamily("fieldbit_store_up", "1 if the store works.", store_works),
            _labelled_gauge(
                "fieldbit_problem", "1 while /v1/status has it.", label="kind", values=has_problem
            ),
        ]
        if store_works:
            # The result is None after a failure or a time-out.
            gauges += await self._store_gauges.result_within(_STORE_GAUGES_TIMEOUT_SECONDS) or []

        registry = CollectorRegistry()
        registry.register(_FixedCollector(gauges))
        has_several_workers = "PROMETHEUS_MULTIPROC_DIR" in os.environ
        if has_several_workers:
            multiprocess.MultiProcessCollector(registry)  # adds the counters of all the workers
            return generate_latest(registry)
        return generate_latest(registry) + generate_latest(counters.REGISTRY)


class _FixedCollector(Collector):
    """Hands gauges that are already computed to a registry."""

    def __init__(self, gauges: list[GaugeMetricFamily]) -> None:
        self._gauges = gauges

    def collect(self) -> list[GaugeMetricFamily]:
        return self._gauges


def _store_gauges(store: Store, snapshot: Snapshot) -> Iterator[GaugeMetricFamily]:
    """Yield the gauges that are read from the store."""
    fleet = fleet_state(store, snapshot, limit=0)  # only the counts, and no list of sensors
    count_by_state = {state: getattr(fleet, state) for state in _SENSOR_STATES}
    yield _labelled_gauge(
        "fieldbit_sensors", "Sensors by state.", label="state", values=count_by_state
    )

    count_by_stage = {stage: fleet.rollout.get(stage, 0) for stage in get_args(RolloutStage)}
    yield _labelled_gauge(
        "fieldbit_rollout", "Sensors by stage.", label="stage", values=count_by_stage
    )

    is_refit_due = compare_with_references(store, snapshot).refit
    yield GaugeMetricFamily(
        "fieldbit_refit_due", "1 if the references say to fit again.", is_refit_due
    )

    current_window = snapshot.deployment.config.window.window_at()
    latest = store.latest_window(before=current_window + 1)
    if latest is not None:
        yield GaugeMetricFamily("fieldbit_latest_window", "The newest with decisions.", latest)


def _labelled_gauge(
    name: str, help_text: str, label: str, values: Mapping[Any, float]
) -> GaugeMetricFamily:
    """Return a gauge with one label, and a sample for each item of `values`.

    With the label "state", the item {"silent": 3} becomes the sample `name{state="silent"} 3`.
    """
    gauge = GaugeMetricFamily(name, help_text, labels=[label])
    for key, value in values.items():
        gauge.add_metric([key], value)
    return gauge
