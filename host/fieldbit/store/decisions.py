"""Reads and writes decisions."""

import json
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from fieldbit.store import set_aside
from fieldbit.store.bulk import add_rows
from fieldbit.store.database import Database
from fieldbit.store.exclusions import IN_USE, NO_END, Exclusions
from fieldbit.store.metadata import Metadata
from fieldbit.store.references import References
from fieldbit.store.revisions import Revisions, touch
from fieldbit.store.schema import decisions, last_contacts
from fieldbit.store.uplinks import Uplinks
from fieldbit.store.url import database_url
from fieldbit.store.versions import Documents, ModelVersions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config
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
    threshold: float | None = None  # that its tables were built for, or else its model's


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
    received: int  # when its last decision came


class Store:
    def __init__(self, database: Database) -> None:
        self.database = database
        self._documents = Documents(database)
        self.references, self.exclusions = References(database), Exclusions(database)
        self.metadata, self.revisions = Metadata(database), Revisions(database)
        self.uplinks = Uplinks(database)

    def is_empty(self) -> bool:
        return self._any_meaning() is None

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
        reference, meanings = self.references.any_one(), self.model_versions()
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
        self._documents.adopt(config.field, records)

    def model_versions(self) -> ModelVersions:
        """Read these after the rows that name them, so that none is missing."""
        return self._documents.model_versions()

    def add(self, batch: Sequence[Decision], contacts: Sequence[Contact]) -> list[int | None]:
        """Store durably. For each decision: None if it was stored, or else the bit that stands."""
        first: dict[tuple[int, str], Decision] = {}
        for decision in batch:
            first.setdefault(decision[:2], decision)
        news = [(d.sensor, d.window, d.tables, d.received, 0, None) for d in first.values()]
        # Both in key order, so that two instances cannot deadlock.
        rows = sorted(first.values()), _merge([*news, *contacts])
        with self.database.transaction() as connection:
            added = add_rows(connection, self.database.sqlite, *rows)
            repeated = [key for key in first if key not in added]
            standing = {decision[:2]: decision.bit for decision in _find(connection, repeated)}
        outcomes: list[int | None] = []
        for decision in batch:
            outcomes.append(standing.get(decision[:2]))
            standing.setdefault(decision[:2], decision.bit)
        return outcomes

    def replace(self, batch: Sequence[Decision]) -> list[int | None]:
        """As `add`, but a stored decision that differs is set aside for the new one."""
        outcomes = self.add(batch, [])
        first = {decision[:2]: decision for decision in reversed(batch)}
        with self.database.transaction() as connection:
            replaced = {}
            for old in sorted(_find(connection, list(first))):
                new = first[old[:2]]
                if (old.bit, old.tables) == (new.bit, new.tables):
                    continue
                key = {"window": old.window, "sensor": old.sensor}
                # Only if it is still as it was read.
                same = decisions.update().filter_by(**key, bit=old.bit, tables=old.tables)
                if connection.execute(same.values(new._asdict())).rowcount:
                    replaced[old[:2]] = old._asdict()
            for window, sensor in sorted(replaced, key=itemgetter(1)):
                newest = last_contacts.update().filter_by(window=window, sensor=sensor)
                connection.execute(newest.values(tables=first[window, sensor].tables))
            touch(self.database, connection, (window for window, _ in replaced))
            set_aside.keep(connection, decisions, replaced.values(), "replaced", int(time.time()))
        for index, decision in enumerate(batch):
            if decision[:2] in replaced:
                standing = first[decision[:2]]
                outcomes[index] = None if decision is standing else standing.bit
        return outcomes

    def find(self, keys: list[tuple[int, str]], *conditions: Any) -> list[Decision]:
        """Those of these (window, sensor) that are stored."""
        with self.database.transaction() as connection:
            return sorted(_find(connection, keys, *conditions))

    def windows(self, limit: int, before: int | None = None) -> list[Counts]:
        """Those that have decisions in use, or references, newest first."""
        bits = self.database.counts_by_window(decisions, limit, before, IN_USE)
        values = self.references.counts(limit, before)
        found = []
        for window in sorted(bits.keys() | values.keys(), reverse=True)[:limit]:
            count, received = bits.get(window, (0, 0))
            found.append(Counts(window, count, values.get(window, (0, 0))[0], received))
        return found

    def latest(self, before: int = NO_END) -> int | None:
        """The newest window with decisions."""
        window = decisions.c.window
        return self.database.rows(sa.select(sa.func.max(window)).where(window < before))[0][0]

    def window(self, window: int, *conditions: Any) -> list[Decision]:
        """Sorted here, since the databases' collations differ."""
        query = sa.select(decisions).where(decisions.c.window == window, *conditions)
        return sorted(map(Decision._make, self.database.rows(query)))

    def history(self, first: int, before: int, sensor: str | None) -> Iterator[Decision]:
        """Oldest window first. No transaction stays open while the caller is busy."""
        query = sa.select(decisions).where(decisions.c.window < before).order_by(*_KEY.clauses)
        if sensor is not None:
            query = query.where(decisions.c.sensor == sensor)
        rows = self.database.rows(query.where(decisions.c.window >= first).limit(5000))
        while rows:
            yield from map(Decision._make, rows)
            last = sa.tuple_(
                sa.literal(rows[-1].window, sa.BigInteger), sa.literal(rows[-1].sensor)
            )
            rows = self.database.rows(query.where(last < _KEY).limit(5000))

    def contacts(self, current: int = NO_END) -> dict[str, Contact]:
        """Decisions for windows after `current` came under a wrong clock, and do not count."""
        with self.database.transaction() as connection:
            rows = connection.execute(sa.select(last_contacts))
            known = {row.sensor: Contact._make(row) for row in rows}
            ahead = {sensor for sensor, contact in known.items() if contact.window > current}
            for sensor in ahead:
                known[sensor] = known[sensor]._replace(window=-1, tables=None)
            begun = decisions.c.window <= current
            for row in set_aside.newest_decisions(connection, begun) if ahead else []:
                if row.sensor in ahead:
                    last = {"window": row.window, "tables": row.tables}
                    known[row.sensor] = known[row.sensor]._replace(**last)
        return known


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


def _find(
    connection: sa.Connection, keys: list[tuple[int, str]], *conditions: Any
) -> Iterator[Decision]:
    # Two plain lists reach the primary key on both databases; a list of pairs scans SQLite.
    keys = sorted(keys)
    for start in range(0, len(keys), 100):
        wanted = set(keys[start : start + 100])
        query = sa.select(decisions).where(
            decisions.c.window.in_({window for window, _ in wanted}),
            decisions.c.sensor.in_({sensor for _, sensor in wanted}),
            *conditions,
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
