"""Reads and writes decisions."""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fieldbit.store.bulk import Bulk
from fieldbit.store.database import Database, database_url
from fieldbit.store.references import References
from fieldbit.store.schema import decisions, documents, last_contacts
from fieldbit_codegen.config.schema import Config, digest
from fieldbit_codegen.errors import UserError
from fieldbit_codegen.model.field import FieldModel
from fieldbit_codegen.output.registry import TablesRecord, find_record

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
    health: str | None = None


class Counts(NamedTuple):
    window: int
    decisions: int
    references: int


@dataclass(frozen=True)
class Meanings:
    tables: dict[str, TablesRecord]
    models: dict[str, FieldModel]


@lru_cache(maxsize=4)
def model_id(field: FieldModel) -> str:
    return digest(_model_json(field))[:8]


def _model_json(field: FieldModel) -> str:
    absent = set() if field.survey else {"survey"}  # so that a model without one keeps its id
    return field.model_dump_json(include=FieldModel.model_fields.keys() - absent)


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database
        insert: Any = sqlite.insert if database.sqlite else postgresql.insert
        self._add_documents = insert(documents).on_conflict_do_nothing()
        self._bulk = Bulk(database.sqlite)
        self._meanings = Meanings({}, {})
        self.references = References(database)

    def check(self, config: Config) -> None:
        """Refuse a deployment under which the stored decisions would mean something else."""
        stored = self._any_meaning()
        if stored is None:
            return
        schedule, coordinates = stored
        remedy = f"or start a new store with --db; {self.database.name} is unchanged."
        if schedule != config.window.key:
            raise UserError(
                "The window schedule in deployment.toml has changed, and stored decisions are "
                f"numbered by the old one. Put it back ({config.window.describe(schedule)}), "
                f"{remedy}"
            )
        if coordinates != config.field.coordinates:
            raise UserError(
                f'Stored decisions have their sites in "{coordinates}" coordinates. Put '
                f"field.coordinates back in deployment.toml, {remedy}"
            )

    def _any_meaning(self) -> tuple[tuple[int, int, int, int], str] | None:
        """The schedule and coordinates of what is stored, which all rows share."""
        rows = self.database.rows(sa.select(decisions.c.tables, decisions.c.model).limit(1))
        reference, meanings = self.references.any_one(), self.meanings()
        if rows:
            record = find_record(meanings.tables, rows[0].tables)
            assert record, "records are stored before any bit of theirs"
            return record.schedule, meanings.models[rows[0].model].coordinates
        if reference:
            return tuple(json.loads(reference.schedule)), meanings.models[
                reference.model
            ].coordinates
        return None

    def adopt(self, config: Config, records: Iterable[TablesRecord]) -> None:
        """Keep a copy of all that new decisions may refer to."""
        self.check(config)
        rows = [("model", model_id(config.field), _model_json(config.field))]
        rows += sorted(("tables", record.tables, record.to_json()) for record in records)
        with self.database.transaction() as connection:
            names = documents.c.keys()
            connection.execute(
                self._add_documents, [dict(zip(names, r, strict=True)) for r in rows]
            )

    def meanings(self) -> Meanings:
        """Rows never change, and a survey makes them large, so each is read once."""
        known = self._meanings
        for kind, name in self.database.rows(sa.select(documents.c.kind, documents.c.id)):
            if kind == "tables" and name not in known.tables:
                known.tables[name] = TablesRecord.model_validate_json(self._document(kind, name))
            elif kind == "model" and name not in known.models:
                known.models[name] = FieldModel.model_validate_json(self._document(kind, name))
        return Meanings(dict(known.tables), dict(known.models))

    def _document(self, kind: str, name: str) -> str:
        query = sa.select(documents.c.content).filter_by(kind=kind, id=name)
        return self.database.rows(query)[0].content

    def add(self, batch: Sequence[Decision], contacts: Sequence[Contact]) -> list[int | None]:
        """Store durably. For each decision: None if it was stored, or else the bit that stands."""
        first: dict[tuple[int, str], Decision] = {}
        for decision in batch:
            first.setdefault(decision[:2], decision)
        with self.database.transaction() as connection:
            # In key order, here and below, so that two instances cannot deadlock.
            added = self._bulk.add_decisions(connection, sorted(first.values()))
            repeated = [key for key in first if key not in added]
            standing = {decision[:2]: decision.bit for decision in _find(connection, repeated)}
            news = [(d.sensor, d.window, d.tables, d.received, 0, None) for d in first.values()]
            self._bulk.note_contacts(connection, _merge([*news, *contacts]))
        outcomes: list[int | None] = []
        for decision in batch:
            outcomes.append(standing.get(decision[:2]))
            standing.setdefault(decision[:2], decision.bit)
        return outcomes

    def find(self, keys: list[tuple[int, str]]) -> list[Decision]:
        """Those of these (window, sensor) that are stored."""
        with self.database.transaction() as connection:
            return sorted(_find(connection, keys))

    def windows(self, limit: int, before: int | None = None) -> list[Counts]:
        """Those that have decisions or references, newest first."""
        bits = self.database.counts_by_window(decisions, limit, before)
        values = self.references.counts(limit, before)
        newest = sorted(bits.keys() | values.keys(), reverse=True)[:limit]
        return [Counts(n, bits.get(n, 0), values.get(n, 0)) for n in newest]

    def latest(self) -> int | None:
        return self.database.rows(sa.select(sa.func.max(decisions.c.window)))[0][0]

    def window(self, window: int) -> list[Decision]:
        """Sorted here, since the databases' collations differ."""
        rows = self.database.rows(sa.select(decisions).where(decisions.c.window == window))
        return sorted(map(Decision._make, rows))

    def history(self, first: int = 0, before: int = 2**62) -> Iterator[Decision]:
        """Oldest window first. No transaction stays open while the caller is busy."""
        query = sa.select(decisions).where(decisions.c.window < before).order_by(*_KEY.clauses)
        rows = self.database.rows(query.where(decisions.c.window >= first).limit(5000))
        while rows:
            yield from map(Decision._make, rows)
            last = sa.tuple_(
                sa.literal(rows[-1].window, sa.BigInteger), sa.literal(rows[-1].sensor)
            )
            rows = self.database.rows(query.where(last < _KEY).limit(5000))

    def contacts(self) -> dict[str, Contact]:
        return {
            row.sensor: Contact._make(row) for row in self.database.rows(sa.select(last_contacts))
        }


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


def _find(connection: sa.Connection, keys: list[tuple[int, str]]) -> Iterator[Decision]:
    # Two plain lists reach the primary key on both databases; a list of pairs scans SQLite.
    keys = sorted(keys)
    for start in range(0, len(keys), 100):
        wanted = set(keys[start : start + 100])
        query = sa.select(decisions).where(
            decisions.c.window.in_({window for window, _ in wanted}),
            decisions.c.sensor.in_({sensor for _, sensor in wanted}),
        )
        yield from (Decision._make(row) for row in connection.execute(query) if row[:2] in wanted)


def _merge(contacts: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """For each sensor: its newest window, its highest count of drops, and its last report."""
    merged: dict[str, tuple[Any, ...]] = {}
    for sensor, window, tables, seen, dropped, health in sorted(contacts, key=itemgetter(0, 1)):
        *_, most_dropped, last_health = merged.get(sensor, (0, None))
        dropped = max(dropped, most_dropped)
        merged[sensor] = sensor, window, tables, seen, dropped, health or last_health
    return list(merged.values())
