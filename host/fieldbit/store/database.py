"""Connects to a database durably, migrates it, and says when it is unavailable."""

import os
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from fieldbit_codegen.common.errors import UserError

_MIGRATION_LOCK = 0xF1E1DB17
_LOCK_SECONDS = 5


class StoreUnavailable(UserError):
    """A full disk or a lost database. The same request may succeed later."""


class Database:
    def __init__(self, url: sa.URL, create: bool = False) -> None:
        self.sqlite = url.get_backend_name() == "sqlite"
        self._path = Path(url.database or "")
        self._inode: int | None = None
        self._checking = threading.Lock()
        # Without the password and the query, which may hold one too.
        self.name = str(self._path if self.sqlite else url.set(drivername="postgresql", query={}))
        if self.sqlite:
            if create and not self._path.exists():
                self._path.touch()
            self._engine = sa.create_engine(url, creator=self._open_sqlite, max_overflow=40)
            return
        options = {"connect_timeout": 5, "tcp_user_timeout": 15_000, "keepalives_idle": 10}
        # Whatever the database's own is. With SQL_ASCII, the driver would give bytes for text.
        url = url.update_query_dict({"client_encoding": "utf8"})
        try:
            self._engine = sa.create_engine(url, pool_pre_ping=True, connect_args=options)
        except ImportError:
            raise UserError(
                "PostgreSQL needs the `postgres` extra: pip install 'psycopg[binary]'."
            ) from None

        @sa.event.listens_for(self._engine, "connect")
        def durable(connection: sa.engine.interfaces.DBAPIConnection, _: object) -> None:
            connection.cursor().execute(
                "SELECT set_config('synchronous_commit', 'on', false) "
                "WHERE current_setting('synchronous_commit') = 'off'"
            )
            connection.cursor().execute(f"SET lock_timeout = '{_LOCK_SECONDS}s'")
            connection.commit()

    def _open_sqlite(self) -> sqlite3.Connection:
        # mode=rw: a database that has gone missing must not be replaced by an empty one.
        connection = sqlite3.connect(
            f"{self._path.as_uri()}?mode=rw",
            timeout=_LOCK_SECONDS,
            uri=True,
            check_same_thread=False,
        )
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA fullfsync = ON")
        return connection

    def _file(self) -> int:
        """Which file is at the path now. SQLite goes on writing to one that was replaced."""
        with self._checking:
            previous, self._inode = self._inode, None
            try:
                self._inode = inode = os.stat(self._path).st_ino
            finally:
                if self._inode != previous:
                    self._engine.dispose()
            return inode

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """On disk once the block has ended without an error."""
        driver_error: Any = self._engine.dialect.loaded_dbapi.Error
        try:
            file = self._file() if self.sqlite else None
            with self._engine.begin() as connection:
                yield connection
            if self.sqlite and self._file() != file:
                raise OSError("its file was replaced")
        except (sa.exc.DBAPIError, sa.exc.TimeoutError, driver_error, OSError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise StoreUnavailable(f"The database {self.name} is unavailable: {cause}") from error

    def rows(self, query: sa.Select) -> Sequence[Any]:
        with self.transaction() as connection:
            return connection.execute(query).all()

    def insert(self, table: sa.Table) -> Any:
        """In this database's dialect, which can say what to do on a conflict."""
        return (sqlite if self.sqlite else postgresql).insert(table)

    def check_text(self, text: str) -> None:
        """Refuse what this database's encoding cannot hold, which would fail every post with it."""
        if not self.sqlite and not text.isascii():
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
    ) -> dict[int, tuple[int, int]]:
        """For each of the table's newest windows: how many rows it has, and when the last came."""
        window = table.c.window
        query = sa.select(window, sa.func.count(), sa.func.max(table.c.received)).where(*conditions)
        if before is not None:
            query = query.where(window < before)
        rows = self.rows(query.group_by(window).order_by(window.desc()).limit(limit))
        return {window: (count, received) for window, count, received in rows}

    def migrate(self) -> None:
        from alembic import command, config, migration, script

        settings = config.Config()
        location = str(Path(__file__).with_name("migrations"))
        settings.set_main_option("script_location", location.replace("%", "%%"))
        known = [step.revision for step in script.ScriptDirectory(location).walk_revisions()]
        with self.transaction() as connection:
            revision = migration.MigrationContext.configure(connection).get_current_revision()
            if revision == known[0]:
                return
            if revision is not None and revision not in known:
                raise UserError(
                    f"The database {self.name} is from a later Fieldbit; upgrade Fieldbit."
                )
            # Instances that start together take turns, and a crash leaves no half-made schema.
            lock = (
                "BEGIN IMMEDIATE"
                if self.sqlite
                else f"SET LOCAL lock_timeout = 0; SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})"
            )
            connection.exec_driver_sql(lock)
            settings.attributes["connection"] = connection
            command.upgrade(settings, "head")

    def close(self) -> None:
        self._engine.dispose()
