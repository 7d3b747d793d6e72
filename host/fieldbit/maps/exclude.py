"""`fieldbit exclude`: leaves stored bits out of the maps, or brings them back.

A `Selection` is some sensors and a range of windows, from `first` up to but not including `before`.
A `sensor` of None stands for all sensors.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fieldbit.deployment.folder import Deployment
from fieldbit.store import set_aside
from fieldbit.store.decisions import Store
from fieldbit.store.exclusions import NO_END, Exclusion
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schedule import Schedule

_LAST_DATE_SECONDS = 2**37  # about the latest time that can be written as a date


class Selection(NamedTuple):
    """The bits of `sensors` from window `first` up to but not including window `before`.

    If `sensors` is empty, the bits of all sensors are selected.
    """

    sensors: Sequence[str]
    first: int
    before: int


def exclude_bits(
    store: Store, deployment: Deployment, selection: Selection, reason: str
) -> Iterator[str]:
    """Leave the selected bits out of all maps, and yield a message for each sensor."""
    first, before = selection.first, selection.before
    for sensor in _checked_sensors(store, deployment, selection):
        store.exclusions.add(Exclusion(sensor, first, before, reason, made=int(time.time())))
        bit_count, window_count = store.exclusions.count_covered(sensor, first, before)
        readings = f" and {window_count:,} windows of readings" if window_count else ""
        yield (
            f"Left out {bit_count:,} stored bits{readings} of {_describe_sensor(sensor)}, "
            "and any more from those windows."
        )


def restore_bits(store: Store, deployment: Deployment, selection: Selection) -> Iterator[str]:
    """Use the selected bits again, and yield a message for each sensor when it is done.

    Raise UserError on reaching a sensor that has no exclusion in those windows.
    """
    for sensor in _checked_sensors(store, deployment, selection):
        if not store.exclusions.undo(sensor, selection.first, selection.before):
            raise UserError(
                f"No exclusion of {_describe_sensor(sensor)} touches those windows; "
                "`fieldbit exclude DIR` lists them."
            )
        yield f"Undid that for {_describe_sensor(sensor)}."


def set_future_aside(store: Store, schedule: Schedule) -> str:
    """Set aside the rows that were stored while the clock ran fast, and return a message.

    The rows move to another table, from which `restore_future` can return them.
    """
    now = int(time.time())
    count = set_aside.remove_future(store.database, schedule, now)
    return (
        f"Set aside {count:,} decisions, readings and references from after "
        f"{schedule.time_text(now)}. If that is not the time, run this again with --undo."
    )


def restore_future(store: Store, schedule: Schedule) -> str:
    """Put back the rows that `set_future_aside` moved, and return a message with the count."""
    restored, remaining = set_aside.restore_future(store.database, schedule, int(time.time()))
    return f"Put back {restored:,} rows. {remaining:,} stay aside, since their places are taken."


def list_exclusions(store: Store, schedule: Schedule) -> list[tuple[str, str, str, str]]:
    """Return each active exclusion as four texts: `sensor`, `first`, `before` and `reason`."""

    def window_text(window: int) -> str:
        if window == NO_END:
            return "no end"
        start_seconds = schedule.window_start(window)
        if start_seconds >= _LAST_DATE_SECONDS:  # too far ahead to be written as a date
            return str(window)
        return f"{window} ({schedule.time_text(start_seconds)})"

    return [
        (
            exclusion.sensor or "(all)",
            window_text(exclusion.first),
            window_text(exclusion.before),
            exclusion.reason,
        )
        for exclusion in store.exclusions.active()
    ]


def _checked_sensors(
    store: Store, deployment: Deployment, selection: Selection
) -> Sequence[str | None]:
    """Return the selected sensors, or [None] for all. Raise UserError if one is unknown."""
    # The store may have bits from a sensor that is no longer in sensors.csv.
    known_ids = deployment.sites.index.keys() | store.contacts().keys()
    for sensor in selection.sensors:
        if sensor not in known_ids:
            raise UserError(f"Neither sensors.csv nor the store has a sensor {sensor!r}.")
    return selection.sensors or [None]


def _describe_sensor(sensor: str | None) -> str:
    return "all sensors" if sensor is None else f"sensor {sensor}"
