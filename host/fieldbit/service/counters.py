"""The Prometheus counters, which the service increments as it answers requests."""

from collections.abc import Mapping

from prometheus_client import CollectorRegistry, Counter, Histogram

REGISTRY = CollectorRegistry()
_DECISIONS = Counter("fieldbit_decisions", "Posted decisions.", ["outcome"], registry=REGISTRY)
_FRAMES = Counter("fieldbit_frames", "LoRaWAN messages.", ["outcome"], registry=REGISTRY)
REQUEST_SECONDS = Histogram(
    "fieldbit_request_seconds",
    "Time to answer.",
    ["route", "status"],
    buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10, 60),
    registry=REGISTRY,
)


def count_decisions(counts: Mapping[str, int]) -> None:
    """Count posted decisions by their outcome: "stored", "duplicate" or a refusal's code."""
    for outcome, count in counts.items():
        _DECISIONS.labels(outcome).inc(count)


def count_frame(outcome: str) -> None:
    """Count a LoRaWAN message as "taken", "ignored", "wrong_route" or a refusal's code."""
    _FRAMES.labels(outcome).inc()
