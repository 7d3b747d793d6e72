"""All that is stored, as CSV."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from fieldbit.deployment.folder import Deployment
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.references import Reference
from fieldbit.tabular.csv_writer import csv_blocks


def decisions_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Every decision from window `first` until `before`, of one sensor or of all."""
    header = ["sensor", "window", "bit", "tables", "begins", "received", "x", "y"]
    schedule = deployment.config.window
    text = lru_cache(1024)(schedule.time_text)

    def row(d: Decision) -> tuple[object, ...]:
        begins, received = text(schedule.begins(d.window)), text(d.received)
        return d.sensor, d.window, d.bit, d.tables, begins, received, d.x, d.y

    return csv_blocks(
        _marked(header, deployment.sites.ids), map(row, store.history(first, before, sensor))
    )


def references_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Every reference from window `first` until `before`. It has a sensor or a name."""
    header = ["sensor", "name", "window", "value", "begins", "received", "x", "y"]
    schedule = deployment.config.window

    def row(r: Reference) -> tuple[object, ...]:
        who = (r.name, None) if r.at_sensor else (None, r.name)
        begins = schedule.time_text(schedule.begins(r.window))
        return *who, r.window, r.value, begins, schedule.time_text(r.received), r.x, r.y

    return csv_blocks(
        _marked(header, store.references.names()),
        map(row, store.references.history(first, before, sensor)),
    )


def _marked(header: list[str], names: Iterable[str]) -> list[str]:
    """With a byte-order mark if Excel would else garble the names."""
    return header if "".join(names).isascii() else ["\ufeff" + header[0], *header[1:]]
