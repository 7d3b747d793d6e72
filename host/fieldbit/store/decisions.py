"""Reads and writes decisions."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fieldbit.store.bulk import Bulk
from fieldbit.store.database import Database, database_url
from fieldbit.store.schema import decisions, documents, last_contacts
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.output.registry import TablesRecord

_KEY = sa.tuple_(decisions.c.window, decisions.c.sensor)


class Decision(NamedTuple):
    window: int
    sensor: str
    bit: int
    tables: str
    x: float
    y: float
    model: str
    received: int


class Contact(NamedTuple):
    """What is known of a sensor. `window` is -1 before its first decision."""

    sensor: str
    window: int
    tables: str | None
    seen: int
    dropped: int


@dataclass(frozen=True)
class Meanings:
    tables: dict[str, TablesRecord]
    models: dict[str, FieldModel]


def model_id(field: FieldModel) -> str:
    return digest(_model_json(field))[:8]


def _model_json(field: FieldModel) -> str:
    return field.model_dump_json(include=set(FieldModel.model_fields))


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database
        insert: Any = sqlite.insert if database.sqlite else postgresql.insert
        self._add_documents = insert(documents).on_conflict_do_nothing()
        self._bulk = Bulk(database.sqlite)

    def _all(self, query: sa.Select) -> Sequence[Any]:
        with self.database.transaction() as connection:
            return connection.execute(query).all()

    def check(self, config: Config) -> None:
        """Refuse a deployment under which the stored decisions would mean something else."""
        stored = self._all(sa.select(decisions.c.tables, decisions.c.model).limit(1))
        if not stored:
            return
        meanings = self.meanings()
        remedy = f"or start a new store with --db; {self.database.name} is unchanged."
        schedule = meanings.tables[stored[0].tables].schedule
        if schedule != config.window.key:
            raise UserError(
                "The window schedule in deployment.toml has changed, and stored decisions are "
                f"numbered by the old one. Put it back ({config.window.describe(schedule)}), "
                f"{remedy}"
            )
        coordinates = meanings.models[stored[0].model].coordinates
        if coordinates != config.field.coordinates:
            raise UserError(
                f'Stored decisions have their sites in "{coordinates}" coordinates. Put '
                f"field.coordinates back in deployment.toml, {remedy}"
            )

    def adopt(self, config: Config, records: Iterable[TablesRecord]) -> None:
        """Keep a copy of all that new decisions may refer to."""
        self.check(config)
        rows = [("model", model_id(config.field), _model_json(config.field))]
        rows += sorted(("tables", record.tables, record.model_dump_json()) for record in records)
        with self.database.transaction() as connection:
            names = documents.c.keys()
            connection.execute(
                self._add_documents, [dict(zip(names, r, strict=True)) for r in rows]
            )

    def meanings(self) -> Meanings:
        rows = self._all(sa.select(documents))
        return Meanings(
            {r.id: TablesRecord.model_validate_json(r.content) for r in rows if r.kind == "tables"},
            {r.id: FieldModel.model_validate_json(r.content) for r in rows if r.kind == "model"},
        )

    def add(self, batch: Sequence[Decision], contacts: Sequence[Contact]) -> list[int | None]:
        """Store durably. For each decision: None if it was stored, or else the bit that stands."""
        first: dict[tuple[int, str], Decision] = {}
        for decision in batch:
            first.setdefault(decision[:2], decision)
        with self.database.transaction() as connection:
            # In key order, here and below, so that two instances cannot deadlock.
            added = self._bulk.add_decisions(connection, sorted(first.values()))
            standing = self._bits(connection, [key for key in first if key not in added])
            news = [(d.sensor, d.window, d.tables, d.received, 0) for d in first.values()]
            self._bulk.note_contacts(connection, _merge([*news, *contacts]))
        outcomes: list[int | None] = []
        for decision in batch:
            outcomes.append(standing.get(decision[:2]))
            standing.setdefault(decision[:2], decision.bit)
        return outcomes

    @staticmethod
    def _bits(connection: sa.Connection, keys: list[tuple[int, str]]) -> dict[tuple[int, str], int]:
        # Two plain lists reach the primary key on both databases; a list of pairs scans SQLite.
        bits: dict[tuple[int, str], int] = {}
        keys = sorted(keys)
        for start in range(0, len(keys), 100):
            wanted = set(keys[start : start + 100])
            windows = {window for window, _ in wanted}
            sensors = {sensor for _, sensor in wanted}
            query = sa.select(decisions.c.window, decisions.c.sensor, decisions.c.bit).where(
                decisions.c.window.in_(windows), decisions.c.sensor.in_(sensors)
            )
            bits |= {(w, s): bit for w, s, bit in connection.execute(query) if (w, s) in wanted}
        return bits

    def windows(self, limit: int, before: int | None = None) -> list[tuple[int, int]]:
        """(window, number of decisions), newest first."""
        window = decisions.c.window
        query = sa.select(window, sa.func.count()).group_by(window).order_by(window.desc())
        if before is not None:
            query = query.where(window < before)
        return [(number, count) for number, count in self._all(query.limit(limit))]

    def latest(self) -> int | None:
        return self._all(sa.select(sa.func.max(decisions.c.window)))[0][0]

    def window(self, window: int) -> list[Decision]:
        """Sorted here, since the databases' collations differ."""
        rows = self._all(sa.select(decisions).where(decisions.c.window == window))
        return sorted(map(Decision._make, rows))

    def history(self, first: int = 0, before: int = 2**62) -> Iterator[Decision]:
        """Oldest window first. No transaction stays open while the caller is busy."""
        query = sa.select(decisions).where(decisions.c.window < before).order_by(*_KEY.clauses)
        rows = self._all(query.where(decisions.c.window >= first).limit(5000))
        while rows:
            yield from map(Decision._make, rows)
            last = sa.tuple_(
                sa.literal(rows[-1].window, sa.BigInteger), sa.literal(rows[-1].sensor)
            )
            rows = self._all(query.where(last < _KEY).limit(5000))

    def contacts(self) -> dict[str, Contact]:
        return {row.sensor: Contact._make(row) for row in self._all(sa.select(last_contacts))}


@contextmanager
def open_existing(folder: Path, db: str | None) -> Iterator[Store]:
    """A deployment's store, for reading without a service."""
    url = database_url(folder, db)
    with closing(Database(url)) as database:
        if database.sqlite and not Path(database.name).exists():
            raise UserError(
                f"No decisions are stored in {url.database}. Run `fieldbit serve`, and post to it "
                "from boards, `simulate --url` or `replay --url`; or name another store with --db."
            )
        database.migrate()
        yield Store(database)


def _merge(contacts: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Each sensor's contact with the newest window, and its highest count of dropped decisions."""
    merged: dict[str, tuple[Any, ...]] = {}
    most_dropped: dict[str, int] = {}
    for sensor, window, tables, seen, dropped in sorted(contacts, key=itemgetter(0, 1)):
        most_dropped[sensor] = max(dropped, most_dropped.get(sensor, 0))
        merged[sensor] = sensor, window, tables, seen, most_dropped[sensor]
    return list(merged.values())
