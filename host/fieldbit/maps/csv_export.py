"""Writes the stored decisions, readings and references as CSV."""

import json
from collections.abc import Iterable, Iterator
from functools import lru_cache

from fieldbit.deployment.folder import Deployment
from fieldbit.store.decisions import Decision, Store
from fieldbit.store.references import Reference
from fieldbit.store.timed_references import TimedReference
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

    header = header_for_excel(header, deployment.sites.ids)
    return csv_blocks(header, map(row, store.history(first, before, sensor)))


def readings_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Return blocks of CSV text with the readings from window `first` up to window `before`.

    There is a row for each slot, at the slot's start. A missing reading has an empty value. If
    `sensor` is not None, only that sensor's readings are listed.
    """
    schedule = deployment.config.window

    @lru_cache(maxsize=1024)  # all sensors share their times
    def time_texts(sampling_id: str, window: int) -> list[str]:
        if sampling_id not in samplings:  # which may have been stored since the export began
            samplings.update(store.model_versions().samplings)
        times = samplings[sampling_id].slot_times(schedule, window)
        return [schedule.time_text(moment) for moment in times.tolist()]

    def rows() -> Iterator[tuple[object, ...]]:
        for stored in store.readings.history(first=first, before=before, sensor=sensor):
            times = time_texts(stored.sampling, stored.window)
            for time_text, value in zip(times, json.loads(stored.slots), strict=True):
                yield stored.sensor, time_text, value

    samplings = store.model_versions().samplings
    return csv_blocks(header_for_excel(["sensor", "time", "value"], deployment.sites.ids), rows())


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

    header = header_for_excel(header, store.references.names())
    return csv_blocks(header, map(row, store.references.history(first, before, sensor)))


def timed_references_csv(
    store: Store, deployment: Deployment, first: int, before: int, sensor: str | None
) -> Iterator[str]:
    """Do as `references_csv` does, for timed references, which `fieldbit references` reads back."""
    header = ["sensor", "name", "time", "value", "window", "received", "x", "y"]
    time_text = lru_cache(maxsize=1024)(deployment.config.window.time_text)

    def row(reference: TimedReference) -> tuple[object, ...]:
        return (
            reference.name if reference.at_sensor else None,
            None if reference.at_sensor else reference.name,
            time_text(reference.time),
            reference.value,
            reference.window,
            time_text(reference.received),
            reference.x,
            reference.y,
        )

    header = header_for_excel(header, store.references.names())
    return csv_blocks(header, map(row, store.timed_references.history(first, before, sensor)))


def header_for_excel(header: list[str], names: Iterable[str]) -> list[str]:
    """Return the header, with a byte-order mark in front if any of the names is not ASCII.

    `names` are the names of sensors or references that the file's rows may hold. Without the mark,
    Excel would garble a name such as "Zürich".
    """
    if "".join(names).isascii():
        return header
    return [_BYTE_ORDER_MARK + header[0], *header[1:]]
