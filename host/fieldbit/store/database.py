"""Connects to a database with durable commits, migrates it, and reports when it is unavailable."""

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fieldbit_codegen.common.errors import UserError

_MIGRATION_LOCK_ID = 0xF1E1DB17  # of a PostgreSQL advisory lock
_LOCK_TIMEOUT_SECONDS = 5
_MAX_EXTRA_SQLITE_CONNECTIONS = 40  # beyond those that the pool keeps open
# `tcp_user_timeout` is in milliseconds, and the others are in seconds.
_POSTGRES_TIMEOUTS = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 10}


class StoreUnavailable(UserError):
    """The database failed, as when the disk is full. The same request may succeed later."""


class RowCount(NamedTuple):
    """How many rows a table has for one window, and the Unix time at which the last one came."""

    rows: int
    last_received: int


class Database:
    """A pool of connections to one SQLite file or one PostgreSQL database, for any thread.

    `name` is safe to show to a user. With `create`, a missing SQLite file is made. `_engine` holds
    the pool. For SQLite, `_path` is the file, and `_inode` is the file's inode at the last check,
    or None if there was no file.
    """

    def __init__(self, url: sa.URL, create: bool = False) -> None:
        self.is_sqlite = url.get_backend_name() == "sqlite"
        self._path = Path(url.database or "")
        self._inode: int | None = None
        self._inode_lock = threading.Lock()
        if self.is_sqlite:
            self.name = str(self._path)
            if create and not self._path.exists():
                self._path.touch()
            self._engine = sa.create_engine(
                url, creator=self._connect_to_sqlite, max_overflow=_MAX_EXTRA_SQLITE_CONNECTIONS
            )
        else:
            # str() hides the password. The query is left out, since it may hold one too.
            self.name = str(url.set(drivername="postgresql", query={}))
            self._engine = _postgres_engine(url)

    def _connect_to_sqlite(self) -> sqlite3.Connection:
        """Return a new connection whose commits reach the disk before they return."""
        # mode=rw: a database that has gone missing must not be replaced by an empty one.
        connection = sqlite3.connect(
            f"{self._path.as_uri()}?mode=rw",
            timeout=_LOCK_TIMEOUT_SECONDS,
            uri=True,
            check_same_thread=False,
        )
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")
        return connection

    def _current_inode(self) -> int:
        """Return the inode of the SQLite file, and close the pooled connections if it has changed.

        An open connection would go on writing to a file that was replaced or deleted. Raise OSError
        if there is no file.
        """
        with self._inode_lock:
            previous_inode = self._inode
            self._inode = None  # stays None if os.stat fails, which counts as a change
            try:
                self._inode = inode = os.stat(self._path).st_ino
            finally:
                if self._inode != previous_inode:
                    self._engine.dispose()
            return inode

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Yield a connection whose writes are on disk once the block has ended without an error.

        Raise StoreUnavailable for any failure of the database.
        """
        # Some statements go straight to the driver, so SQLAlchemy does not wrap their errors.
        driver_error: Any = self._engine.dialect.loaded_dbapi.Error
        try:
            inode = self._current_inode() if self.is_sqlite else None
            with self._engine.begin() as connection:
                yield connection
            # A new inode means that the SQLite file was replaced meanwhile. The commit then went
            # to the old file, and is lost.
            if self.is_sqlite and self._current_inode() != inode:
                raise OSError("its file was replaced")
        except (sa.exc.DBAPIError, sa.exc.TimeoutError, driver_error, OSError) as error:
            # SQLAlchemy keeps the driver's own error in `orig`. Only its first line is shown.
            message = str(getattr(error, "orig", error))
            cause = message.strip().partition("\n")[0]
            raise StoreUnavailable(f"The database {self.name} is unavailable: {cause}") from error

    def rows(self, query: sa.Select | sa.CompoundSelect) -> Sequence[Any]:
        """Return all the rows of a query, which runs in a transaction of its own."""
        with self.transaction() as connection:
            return connection.execute(query).all()

    def insert(self, table: sa.Table) -> Any:
        """Return an INSERT in this database's dialect, which can take an ON CONFLICT clause."""
        dialect = sqlite if self.is_sqlite else postgresql
        return dialect.insert(table)

    def check_encodable(self, text: str) -> None:
        """Raise UserError if the database's encoding cannot hold the text.

        Several posts share one commit, so a sensor's name that cannot be stored would make all
        those posts fail. The test is to send the text to PostgreSQL, and have it sent back.
        """
        if self.is_sqlite or text.isascii():
            return
        with self.transaction() as connection:
            try:
                connection.execute(sa.select(sa.literal(text)))
            except sa.exc.DataError:
                raise UserError(
                    f"The encoding of {self.name} cannot hold the deployment's names; use a "
                    "database made with ENCODING 'UTF8'."
                ) from None

    def counts_by_window(
        self, table: sa.Table, limit: int, before: int | None, *conditions: Any
    ) -> dict[int, RowCount]:
        """Count the rows that meet the conditions, in the newest `limit` windows that have any.

        The result is keyed by window, and also has the time at which each window's last row came.
        Unless `before` is None, only the windows before window `before` are counted.
        """
        window = table.c.window
        query = sa.select(window, sa.func.count(), sa.func.max(table.c.received)).where(*conditions)
        if before is not None:
            query = query.where(window < before)
        rows = self.rows(query.group_by(window).order_by(window.desc()).limit(limit))
        return {number: RowCount(count, received) for number, count, received in rows}

    def migrate(self) -> None:
        """Bring the schema up to date. Raise UserError if a later Fieldbit has migrated it."""
        from alembic import command, config, migration, script

        alembic_config = config.Config()
        location = str(Path(__file__).with_name("migrations"))
        # Alembic would read a single % as the start of a substitution.
        alembic_config.set_main_option("script_location", location.replace("%", "%%"))
        # Here a revision is Alembic's version of the schema. It is None in a new database.
        newest_first = [step.revision for step in script.ScriptDirectory(location).walk_revisions()]
        with self.transaction() as connection:
            revision = migration.MigrationContext.configure(connection).get_current_revision()
            if revision == newest_first[0]:  # up to date already
                return
            if revision is not None and revision not in newest_first:
                raise UserError(
                    f"The database {self.name} is from a later Fieldbit; upgrade Fieldbit."
                )
            self._lock_for_migration(connection)
            # migrations/env.py runs the migrations on this connection.
            alembic_config.attributes["connection"] = connection
            command.upgrade(alembic_config, "head")

    def _lock_for_migration(self, connection: sa.Connection) -> None:
        """Take a lock that lasts until the transaction ends.

        Services that start together then migrate one at a time. The whole migration is in that one
        transaction, so a crash leaves no half-made schema.
        """
        if self.is_sqlite:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.exec_driver_sql(
                # A timeout of 0 waits for as long as the other migration takes.
                f"SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK_ID})"
            )

    def close(self) -> None:
        self._engine.dispose()


def _postgres_engine(url: sa.URL) -> sa.Engine:
    """Return an engine for PostgreSQL. Raise UserError if the driver is not installed."""
    # Ask for UTF-8 whatever the database's encoding. With SQL_ASCII, text would come as bytes.
    url = url.update_query_dict({"client_encoding": "utf8"})
    try:
        engine = sa.create_engine(url, pool_pre_ping=True, connect_args=_POSTGRES_TIMEOUTS)
    except ImportError:
        raise UserError(
            "PostgreSQL needs the `postgres` extra: pip install 'psycopg[binary]'."
        ) from None
    sa.event.listen(engine, "connect", _set_up_postgres_session)
    return engine


def _set_up_postgres_session(connection: sa.engine.interfaces.DBAPIConnection, _: object) -> None:
    """Make a new connection's commits wait for the disk, and limit its waits for a lock."""
    # Only 'off' is changed, since every other setting waits for the disk. `false` makes the change
    # last for the whole session.
    connection.cursor().execute(
        "SELECT set_config('synchronous_commit', 'on', false) "
        "WHERE current_setting('synchronous_commit') = 'off'"
    )
    connection.cursor().execute(f"SET lock_timeout = '{_LOCK_TIMEOUT_SECONDS}s'")
    connection.commit()
