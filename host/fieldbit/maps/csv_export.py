"""Writes the stored decisions and references as CSV."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from fieldbit.deployment.folder import Deployment
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.references import Reference
from fieldbit.tabular.csv_writer import csv_blocks

_BYTE_ORDER_MARK = "\ufeff"


def decisions_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Return blocks of CSV text with the decisions from window `first` up to window `before`.

    If `sensor` is not None, only that sensor's decisions are listed.
    """
    header = ["sensor", "window", "bit", "tables", "begins", "received", "x", "y"]
    schedule = deployment.config.window
    time_text = lru_cache(maxsize=1024)(schedule.time_text)  # many rows share their times

    def row(decision: Decision) -> tuple[object, ...]:
        return (
            decision.sensor,
            decision.window,
            decision.bit,
            decision.tables,
            time_text(schedule.window_start(decision.window)),
            time_text(decision.received),
            decision.x,
            decision.y,
        )

    header = _header_for_excel(header, deployment.sites.ids)
    return csv_blocks(header, map(row, store.history(first, before, sensor)))


def references_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Return blocks of CSV text with the references from window `first` up to window `before`.

    A reference that was taken at a sensor's site fills the column "sensor". Any other reference
    fills the column "name". If `sensor` is not None, only that sensor's references are listed.
    """
    header = ["sensor", "name", "window", "value", "begins", "received", "x", "y"]
    schedule = deployment.config.window

    def row(reference: Reference) -> tuple[object, ...]:
        return (
            reference.name if reference.at_sensor else None,
            None if reference.at_sensor else reference.name,
            reference.window,
            reference.value,
            schedule.time_text(schedule.window_start(reference.window)),
            schedule.time_text(reference.received),
            reference.x,
            reference.y,
        )

    header = _header_for_excel(header, store.references.names())
    return csv_blocks(header, map(row, store.references.history(first, before, sensor)))


def _header_for_excel(header: list[str], names: Iterable[str]) -> list[str]:
    """Return the header, with a byte-order mark in front if any of the names is not ASCII.

    `names` are the names of sensors or references that the file's rows may hold. Without the mark,
    Excel would garble a name such as "Zürich".
    """
    if "".join(names).isascii():
        return header
    return [_BYTE_ORDER_MARK + header[0], *header[1:]]
