"""The `Store`, which reads and writes decisions and gives access to the other tables.

A decision's *key* is (window, sensor), which `key_of` returns. A decision is *in use* unless an
exclusion covers it. A sensor's `Contact` is the latest that was heard from it, and includes the
window and the tables id of its newest decision.

A *tables record* tells the fusion what the bits from one set of tables mean. An *instance* is one
of several running services that share a database.
"""

import json
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from operator import attrgetter, itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from fieldbit.store import set_aside
from fieldbit.store.bulk import DecisionKey, add_rows
from fieldbit.store.database import Database, RowCount
from fieldbit.store.exclusions import IN_USE, NO_END, Exclusions
from fieldbit.store.lookup import rows_with
from fieldbit.store.metadata import Metadata
from fieldbit.store.readings import Readings
from fieldbit.store.references import References
from fieldbit.store.revisions import Revisions, increment_revisions
from fieldbit.store.rounds import StoredRounds
from fieldbit.store.schema import NO_WINDOW, decisions, last_contacts
from fieldbit.store.timed_references import TimedReferences
from fieldbit.store.uplinks import Uplinks
from fieldbit.store.url import database_url, is_missing_file
from fieldbit.store.versions import Documents, ModelVersions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.config.schema import Config
from fieldbit_codegen.output.registry import TablesRecord, find_record
from fieldbit_codegen.output.samplings import SamplingRecord

_HISTORY_PAGE_ROWS = 5000

# Returns the (window, sensor) of a Decision. It is faster than a property, for the path of a post.
key_of = itemgetter(0, 1)


class Decision(NamedTuple):
    """One sensor's bit for one window, with all that is needed to interpret it later."""

    window: int
    sensor: str
    bit: int
    tables: str  # the id of the tables that made the bit
    x: float
    y: float
    model: str  # the id of the deployment's field model when the decision came
    received: int  # Unix seconds
    # The field's threshold that the tables were built for. None means the threshold of `model`.
    threshold: float | None = None
    by_host: bool | None = None  # true if the host made the bit, from the window's stored readings


class Contact(NamedTuple):
    """The latest that the service has heard from a sensor."""

    sensor: str
    window: int  # of its newest decision, or NO_WINDOW before its first
    tables: str | None  # of that decision
    seen: int  # Unix seconds
    dropped: int  # how many decisions its board has ever had to drop
    health: str | None = None  # its board's last health report, as JSON


class WindowCounts(NamedTuple):
    """How many decisions in use, and how many references, one window has."""

    window: int
    decisions: int
    references: int
    received: int  # the Unix time at which its last decision came, or 0


class _Conventions(NamedTuple):
    """How all stored rows number their windows and give their sites."""

    schedule: tuple[int, int, int, int]  # a Schedule.key, which fixes the windows' times
    coordinates: str  # "planar" or "lonlat"


class Store:
    """A deployment's stored data.

    The methods read and write decisions and contacts. The other tables are reached through the
    attributes, such as `references` and `exclusions`.

    Where a method takes `first` and `before`, they are windows, and `before` is not included.
    `conditions` are SQLAlchemy conditions on the table `decisions`, such as IN_USE.
    """

    def __init__(self, database: Database) -> None:
        self.database = database
        self.readings = Readings(database)
        self.references = References(database)
        self.timed_references = TimedReferences(database)
        self.rounds = StoredRounds(database)
        self.exclusions = Exclusions(database)
        self.metadata = Metadata(database)
        self.revisions = Revisions(database)
        self.uplinks = Uplinks(database)
        self._documents = Documents(database)

    def is_empty(self) -> bool:
        """Return whether the store has no decisions, readings or references."""
        return self._conventions() is None

    def check_compatible(self, config: Config) -> None:
        """Raise UserError if the stored rows have another schedule or other coordinates."""
        stored = self._conventions()
        if stored is None:  # the store is empty
            return
        remedy = f"or start a new store with --db; {self.database.name} is unchanged."
        # A schedule's `key` holds the settings that fix when each window is.
        if stored.schedule != config.window.key:
            old_schedule = config.window.describe(stored.schedule)
            raise UserError(
                "The window schedule in deployment.toml has changed, and the stored data are "
                f"numbered by the old one. Put it back ({old_schedule}), {remedy}"
            )
        if stored.coordinates != config.layout.coordinates:
            raise UserError(
                f'The stored data have their sites in "{stored.coordinates}" coordinates. Put '
                f"field.coordinates back in deployment.toml, {remedy}"
            )

    def _conventions(self) -> _Conventions | None:
        """Return the schedule and coordinates of any one stored row, or None if there is none.

        All rows have the same schedule and the same kind of coordinates (planar or lonlat), so one
        row is enough. A decision's schedule is in its tables record, that of readings is in their
        sampling, and a reference holds its own as JSON. A row's field model gives its coordinates.
        For rows that have no model, the store's metadata give them.
        """
        decision_rows = self.database.rows(
            sa.select(decisions.c.tables, decisions.c.model).limit(1)
        )
        reference = self.references.any_one()
        readings = self.readings.any_one()
        versions = self.model_versions()
        if decision_rows:
            tables_id, model_id = decision_rows[0]
            record = find_record(versions.tables, tables_id)
            assert record, "records are stored before any bit of theirs"
            return _Conventions(record.schedule, versions.models[model_id].coordinates)
        if reference:
            schedule = tuple(json.loads(reference.schedule))
            if reference.model:
                return _Conventions(schedule, versions.models[reference.model].coordinates)
        elif readings:
            schedule = versions.samplings[readings.sampling].schedule
        else:
            return None
        return _Conventions(schedule, self.metadata.read()["coordinates"])

    def register_versions(
        self,
        config: Config,
        records: Iterable[TablesRecord],
        samplings: Mapping[str, SamplingRecord] | None = None,
    ) -> None:
        """Store any field model, tables records and samplings, so that new rows can refer to them.

        `samplings` are by tables id. Those that the profiles have now are stored as well. Raise
        UserError if the stored rows have another schedule or other coordinates.
        """
        self.check_compatible(config)
        self.metadata.put("coordinates", config.layout.coordinates)
        current = [SamplingRecord.of_profile(config, name) for name in config.profile_settings]
        current_by_id = {sampling.id: sampling for sampling in current}
        self._documents.register_samplings(current_by_id | dict(samplings or {}))
        if config.has_model:
            self._documents.register(config.field, records)

    def model_versions(self) -> ModelVersions:
        """Return every stored field model and tables record.

        Read the decisions or references first, and then call this to look up their models and
        records. Those are stored before any row that refers to them, so in this order none can be
        missing.
        """
        return self._documents.model_versions()

    def add(self, batch: Sequence[Decision], contacts: Sequence[Contact]) -> list[int | None]:
        """Store decisions and contacts durably. The first bit for a sensor and window is final.

        The exception is a bit that the host made from readings, which gives way to a posted bit.

        Return an entry for each decision in the batch. The entry is None if the decision was
        stored. If its sensor and window had a bit already, the entry is that earlier bit.
        """
        first_by_key = _first_by_key(batch)
        # Each decision also counts as a contact, with dropped=0 and health=None. These are plain
        # tuples in the order of Contact's fields, since tuples are faster to make.
        contacts_from_bits = [
            (decision.sensor, decision.window, decision.tables, decision.received, 0, None)
            for decision in first_by_key.values()
        ]
        # Both lists are in key order, so that two instances cannot deadlock.
        decision_rows = sorted(first_by_key.values())
        contact_rows = _merge_contacts([*contacts_from_bits, *contacts])
        with self.database.transaction() as connection:
            new_keys = add_rows(connection, self.database.is_sqlite, decision_rows, contact_rows)
            repeated_keys = [key for key in first_by_key if key not in new_keys]
            stored_bits = {}
            replaced_windows = []
            for old in sorted(_find(connection, repeated_keys)):
                if old.by_host and _overwrite(connection, old, first_by_key[key_of(old)]):
                    replaced_windows.append(old.window)
                else:
                    stored_bits[key_of(old)] = old.bit
            increment_revisions(self.database, connection, replaced_windows)

        earlier_bits: list[int | None] = []
        for decision in batch:
            key = key_of(decision)
            earlier_bits.append(stored_bits.get(key))
            stored_bits.setdefault(key, decision.bit)  # for a repeat later in the batch
        return earlier_bits

    def add_by_host(self, batch: Sequence[Decision]) -> int:
        """Store decisions that the host made, where there is no bit yet. Return how many are new.

        The sensors' contacts stay as they are, since no board was heard from.
        """
        with self.database.transaction() as connection:
            return len(add_rows(connection, self.database.is_sqlite, sorted(batch), []))

    def replace(self, batch: Sequence[Decision]) -> list[int | None]:
        """Store decisions, in place of any stored decision whose bit or tables differ.

        A copy of each replaced decision goes to the table `set_aside`. Return an entry for each
        decision in the batch. The entry is None if the decision was new or replaced another.
        Otherwise the decision is a repeat, and the entry is the bit that is stored.
        """
        # First store the new decisions. `add` overwrites nothing, and returns the earlier bits.
        earlier_bits = self.add(batch, contacts=[])
        first_by_key = _first_by_key(batch)
        with self.database.transaction() as connection:
            replaced = _overwrite_differing(connection, first_by_key)
            for old in sorted(replaced, key=attrgetter("sensor")):
                # A contact holds the tables id of its sensor's newest decision. This update
                # matches a row only if `old` is that decision.
                contact = last_contacts.update().filter_by(window=old.window, sensor=old.sensor)
                connection.execute(contact.values(tables=first_by_key[key_of(old)].tables))
            increment_revisions(self.database, connection, (old.window for old in replaced))
            old_rows = [old._asdict() for old in replaced]
            set_aside.save_copies(
                connection, decisions, old_rows, why="replaced", now=int(time.time())
            )

        replaced_keys = set(map(key_of, replaced))
        for index, decision in enumerate(batch):
            if key_of(decision) in replaced_keys:
                # The batch's first decision with this key was stored. Any later one is a repeat.
                replacement = first_by_key[key_of(decision)]
                earlier_bits[index] = None if decision is replacement else replacement.bit
        return earlier_bits

    def find(self, keys: list[DecisionKey], *conditions: Any) -> list[Decision]:
        """Return the stored decisions that have these (window, sensor) keys, in key order."""
        with self.database.transaction() as connection:
            return sorted(_find(connection, keys, *conditions))

    def window_counts(self, limit: int, before: int | None = None) -> list[WindowCounts]:
        """Return the counts of the newest `limit` windows before `before`, newest first.

        Only windows that have decisions in use or references are listed.
        """
        decision_counts = self.database.counts_by_window(decisions, limit, before, IN_USE)
        reference_counts = self.references.counts(limit, before)
        newest_first = sorted(decision_counts.keys() | reference_counts.keys(), reverse=True)
        no_rows = RowCount(rows=0, last_received=0)
        counts = []
        for window in newest_first[:limit]:
            decision_count = decision_counts.get(window, no_rows)
            reference_count = reference_counts.get(window, no_rows)
            counts.append(
                WindowCounts(
                    window=window,
                    decisions=decision_count.rows,
                    references=reference_count.rows,
                    received=decision_count.last_received,
                )
            )
        return counts

    def thresholds_by_window(self, first: int, before: int) -> dict[int, set[float | None]]:
        """Return the field's thresholds that the bits in use were made for, in each window."""
        window = decisions.c.window
        query = sa.select(window, decisions.c.threshold).distinct()
        thresholds: dict[int, set[float | None]] = {}
        for row in self.database.rows(query.where(window >= first, window < before, IN_USE)):
            thresholds.setdefault(row.window, set()).add(row.threshold)
        return thresholds

    def latest_window(self, before: int = NO_END) -> int | None:
        """Return the newest window before `before` that has decisions, or None if there is none."""
        window = decisions.c.window
        return self.database.rows(sa.select(sa.func.max(window)).where(window < before))[0][0]

    def decisions_in(self, window: int, *conditions: Any) -> list[Decision]:
        """Return one window's decisions, in the order of their sensors' ids."""
        query = sa.select(decisions).where(decisions.c.window == window, *conditions)
        # Sorted in Python, since the databases' collations differ.
        return sorted(map(Decision._make, self.database.rows(query)))

    def history(self, first: int, before: int, sensor: str | None) -> Iterator[Decision]:
        """Yield one sensor's decisions, or all if `sensor` is None, oldest window first.

        They are read a page at a time, so no transaction stays open while the caller is busy.
        """
        key_columns = decisions.c.window, decisions.c.sensor
        page = sa.select(decisions).where(decisions.c.window < before)
        if sensor is not None:
            page = page.where(decisions.c.sensor == sensor)
        page = page.order_by(*key_columns).limit(_HISTORY_PAGE_ROWS)

        rows = self.database.rows(page.where(decisions.c.window >= first))
        while rows:
            yield from map(Decision._make, rows)
            # The next page starts after the (window, sensor) of this page's last row.
            last = rows[-1]
            last_key = sa.tuple_(sa.literal(last.window, sa.BigInteger), sa.literal(last.sensor))
            rows = self.database.rows(page.where(last_key < sa.tuple_(*key_columns)))

    def contacts(self, current: int = NO_END) -> dict[str, Contact]:
        """Return the last contact of each sensor that has been heard from, by its id.

        `current` is the window in progress. A contact can name a later window only if its decision
        was stored while the clock was wrong. Such a contact is returned with the window and tables
        id of the sensor's newest decision up to `current`. The store is not changed.
        """
        with self.database.transaction() as connection:
            rows = connection.execute(sa.select(last_contacts))
            contacts = {row.sensor: Contact._make(row) for row in rows}
            sensors_in_future = {
                sensor for sensor, contact in contacts.items() if contact.window > current
            }
            if not sensors_in_future:
                return contacts
            newest_by_sensor = set_aside.newest_decisions(connection, decisions.c.window <= current)
        for sensor in sensors_in_future:
            decision = newest_by_sensor.get(sensor)
            contacts[sensor] = contacts[sensor]._replace(
                window=decision.window if decision else NO_WINDOW,
                tables=decision.tables if decision else None,
            )
        return contacts


@contextmanager
def open_existing_store(folder: Path, db: str | None) -> Iterator[Store]:
    """Open and migrate a deployment's store, for a command that works without the service.

    `db` is the value of `--db`. Raise UserError if the SQLite file does not exist.
    """
    url = database_url(folder, db)
    with closing(Database(url)) as database:
        if is_missing_file(url):
            raise UserError(
                f"No decisions are stored in {url.database}, and no readings. Run `fieldbit "
                "serve`, and post to it from boards, `simulate --url` or `replay --url`; or name "
                "another store with --db."
            )
        database.migrate()
        yield Store(database)


def _first_by_key(batch: Iterable[Decision]) -> dict[DecisionKey, Decision]:
    """Return the batch's first decision for each window and sensor."""
    first_by_key: dict[DecisionKey, Decision] = {}
    for decision in batch:
        first_by_key.setdefault(key_of(decision), decision)
    return first_by_key


def _find(
    connection: sa.Connection, keys: list[DecisionKey], *conditions: Any
) -> Iterator[Decision]:
    """Return the stored decisions that have these keys, in no set order."""
    return map(Decision._make, rows_with(connection, decisions, keys, *conditions))


def _overwrite_differing(
    connection: sa.Connection, replacements: dict[DecisionKey, Decision]
) -> list[Decision]:
    """Overwrite each stored decision that has another bit or tables id than its replacement.

    Return the overwritten decisions as they were before.
    """
    replaced = []
    for old in sorted(_find(connection, list(replacements))):
        new = replacements[key_of(old)]
        if (old.bit, old.tables) == (new.bit, new.tables):
            continue
        if _overwrite(connection, old, new):
            replaced.append(old)
    return replaced


def _overwrite(connection: sa.Connection, old: Decision, new: Decision) -> bool:
    """Put `new` in place of `old`. Return False if another instance has changed `old` meanwhile."""
    update = decisions.update().filter_by(
        window=old.window, sensor=old.sensor, bit=old.bit, tables=old.tables
    )
    return bool(connection.execute(update.values(new._asdict())).rowcount)


def _merge_contacts(contacts: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Return one contact for each sensor, in the order of their ids.

    Contacts are tuples in the order of Contact's fields. A sensor may have several, which are
    merged. `window`, `tables` and `seen` come from the contact with the newest window. `dropped`,
    the count of decisions that the board has had to drop, is the highest of all. `health` is the
    last report that is not empty.
    """
    by_sensor_and_window = sorted(contacts, key=itemgetter(0, 1))
    merged: dict[str, tuple[Any, ...]] = {}
    for sensor, window, tables, seen, dropped, health in by_sensor_and_window:
        if sensor in merged:
            *_, earlier_dropped, earlier_health = merged[sensor]
            dropped = max(dropped, earlier_dropped)
            health = health or earlier_health
        merged[sensor] = sensor, window, tables, seen, dropped, health
    return list(merged.values())
