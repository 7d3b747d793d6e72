"""Which boards record their readings, and the newest window that each is known to have recorded."""

from typing import NamedTuple

from fieldbit.service.ingest.lorawan.uplinks import RECORDED_KIND
from fieldbit.service.reload.deployment import Snapshot
from fieldbit.store.decisions import Store
from fieldbit.store.uplinks import UplinkRecord


class RecordedWindow(NamedTuple):
    """A window that a board has recorded, and the Unix time at which the service learned so."""

    window: int
    received: int


def newest_recorded(
    store: Store, uplinks: dict[str, dict[str, UplinkRecord]], current_window: int
) -> dict[str, RecordedWindow]:
    """Return each sensor's newest recorded window that has begun, by the sensor's id.

    A window is recorded if its readings are stored, or if a LoRaWAN frame says that the board holds
    them. `uplinks` has the records from those frames, by sensor and then by kind.
    """
    newest = {
        sensor: RecordedWindow(row.window, row.received)
        for sensor, row in store.readings.newest(before=current_window + 1).items()
    }
    for sensor, records in uplinks.items():
        record = records.get(RECORDED_KIND)
        if record is None or record.rank > current_window:
            continue
        if sensor not in newest or record.rank >= newest[sensor].window:
            newest[sensor] = RecordedWindow(record.rank, record.content["received"])
    return newest


def has_no_detector(snapshot: Snapshot, running_tables_id: str | None, was_heard: bool) -> bool:
    """Return whether a board runs recording tables.

    `running_tables_id` is None if the board has not named its tables, as on LoRaWAN before its
    first window ends. Before there is a model, a board can have no other tables than those.
    """
    if running_tables_id is None:
        return was_heard and not snapshot.deployment.config.has_model
    return snapshot.recording_sampling(running_tables_id) is not None
