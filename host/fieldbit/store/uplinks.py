"""The newest that LoRaWAN frames have said of each sensor, whatever order they came in."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from fieldbit.store.database import Database
from fieldbit.store.schema import uplinks

UNKNOWN_DEVICES = ""  # in place of a sensor, for all unknown devices


class UplinkRecord(NamedTuple):
    """`times` counts the notes of its kind that were the newest when they came."""

    sensor: str
    kind: str
    rank: int
    content: dict[str, Any]
    times: int = 1


class Uplinks:
    def __init__(self, database: Database) -> None:
        self._database = database
        insert, old = database.insert(uplinks), uplinks.c
        new = insert.excluded
        self._put = insert.on_conflict_do_update(
            index_elements=["sensor", "kind"],
            set_={"rank": new.rank, "content": new.content, "times": old.times + 1},
            where=(new.rank > old.rank) | ((new.rank == old.rank) & (new.content != old.content)),
        )

    def keep(self, notes: Sequence[UplinkRecord]) -> None:
        ordered = sorted(notes, key=lambda note: note[:2])  # so that two instances cannot deadlock
        rows = [note._asdict() | {"content": json.dumps(note.content)} for note in ordered]
        with self._database.transaction() as connection:
            connection.execute(self._put, rows)

    def read(self) -> dict[str, dict[str, UplinkRecord]]:
        """By sensor and kind."""
        found: dict[str, dict[str, UplinkRecord]] = {}
        for sensor, kind, rank, content, times in self._database.rows(sa.select(uplinks)):
            note = UplinkRecord(sensor, kind, rank, json.loads(content), times)
            found.setdefault(sensor, {})[kind] = note
        return found
