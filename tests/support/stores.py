"""Puts stores into states that would otherwise take days, or a wrong clock, to come about."""

import itertools
import json
import os
import signal
import sqlite3
from contextlib import closing, contextmanager

import psycopg
import sqlalchemy as sa

from fieldbit.deployment.folder import load
from fieldbit.store.database import Database
from fieldbit.store.decisions import Decision, open_existing_store
from fieldbit.store.url import database_url
from fieldbit.store.versions import model_id
from fieldbit_codegen.output.manifest import read_manifest


def current_window(folder):
    return load(folder).config.window.window_at()


def store_on_time(folder, db, *decisions):
    """Store each (sensor, window, bit) as if it had come at the end of its window."""
    deployment = load(folder)
    built = read_manifest(folder).profiles
    sites = {sensor: rest for sensor, *rest in deployment.sites.rows()}
    model = model_id(deployment.config.field)
    schedule = deployment.config.window
    rows = []
    for sensor, window, bit in decisions:
        x, y, profile = sites[sensor]
        received = schedule.window_start(window + 1)
        rows.append(Decision(window, sensor, bit, built[profile].tables, x, y, model, received))
    with open_existing_store(folder, db) as store:
        store.add(rows, [])


def connect(db):
    """Return a plain driver connection to the database at this URL."""
    if db.startswith("sqlite"):
        return sqlite3.connect(db.removeprefix("sqlite:///"), 60)
    return psycopg.connect(db)


def run_script(db, script):
    """Run and commit several SQL statements."""
    with closing(connect(db)) as connection:
        if db.startswith("sqlite"):
            connection.executescript(script)
        else:
            connection.execute(script)
        connection.commit()


def query(db, statement):
    """Return all the rows of one SQL statement."""
    with closing(connect(db)) as connection:
        return connection.execute(statement).fetchall()


@contextmanager
def locked(db):
    """Hold a lock that blocks every post, for as long as the block lasts."""
    with closing(connect(db)) as connection:
        connection.execute(
            "BEGIN EXCLUSIVE" if db.startswith("sqlite") else "LOCK decisions, fleet"
        )
        yield


def give_known_keys(folder, **generations):
    """Give the deployment the all-zero secret, under which the formats' samples were made."""
    (folder / "secrets").mkdir()
    keys = {"format": 1, "secret": "00" * 32, "generations": generations}
    (folder / "secrets/keys.json").write_text(json.dumps(keys))


def migrate_until_killed(folder, db, statements):
    """Migrate the store, and kill this process after that many SQL statements."""
    count = itertools.count(1)

    @sa.event.listens_for(sa.Engine, "after_cursor_execute")
    def die(*_):
        if next(count) == statements:
            os.kill(os.getpid(), signal.SIGKILL)

    Database(database_url(folder, db)).migrate()
