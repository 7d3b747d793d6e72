"""Stores the latest information that LoRaWAN frames have given about each sensor.

A *record* is one kind of information about one sensor, such as its health. Frames may arrive in any
order, so each record has a *rank*, which is a time or a window. For each sensor and kind, only the
record with the highest rank is kept.
"""

import json
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import uplinks

UNKNOWN_DEVICES = ""  # the sensor id under which frames from all unknown devices are recorded


class UplinkRecord(NamedTuple):
    """One kind of information from a sensor's frames, apart from its bits.

    The kinds are "health", "signal" (the radio's strength), "windows" (the tables id and
    abstentions in a decision frame), "taken" (a decision frame was accepted), "refusal" (a frame
    was refused) and "recorded" (the newest window of a board that has no detector).
    """

    sensor: str
    kind: str
    rank: int  # a time or a window; for each sensor and kind, only the highest rank is kept
    content: dict[str, Any]  # fields of the board's health
    times: int = 1  # how many times a record of this sensor and kind has been stored or replaced


class Uplinks:
    """Reads and writes the table of uplink records.

    `_upsert` is the statement that stores a record. It replaces a record of the same sensor and
    kind that has a lower rank, or the same rank and other content. `times` counts these writes.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        insert = database.insert(uplinks)
        old, new = uplinks.c, insert.excluded  # `excluded` is SQL's name for the new row
        is_newer = new.rank > old.rank
        is_different_at_same_rank = (new.rank == old.rank) & (new.content != old.content)
        self._upsert = insert.on_conflict_do_update(
            index_elements=["sensor", "kind"],
            set_={"rank": new.rank, "content": new.content, "times": old.times + 1},
            where=is_newer | is_different_at_same_rank,
        )

    def put(self, records: Sequence[UplinkRecord]) -> None:
        """Store each record, unless it repeats the stored one of its kind or has a lower rank."""
        # In key order, so that two services that share the database cannot deadlock.
        ordered = sorted(records, key=attrgetter("sensor", "kind"))
        rows = [record._asdict() | {"content": json.dumps(record.content)} for record in ordered]
        with self._database.transaction() as connection:
            connection.execute(self._upsert, rows)

    def read(self) -> dict[str, dict[str, UplinkRecord]]:
        """Return all the stored records, by sensor and then by kind."""
        records: dict[str, dict[str, UplinkRecord]] = {}
        for sensor, kind, rank, content, times in self._database.rows(sa.select(uplinks)):
            record = UplinkRecord(sensor, kind, rank, json.loads(content), times)
            records.setdefault(sensor, {})[kind] = record
        return records
