"""Turns the value of `--db` into a URL.

No error message repeats the value, since it may hold a password.
"""

import re
from pathlib import Path

import sqlalchemy as sa

from fieldbit_codegen.common.errors import UserError

DEFAULT_STORE_FILE = "decisions.db"
# The ways of naming a database server that are not URLs, and so could pass for a file's name.
_SERVER_ADDRESS = re.compile(
    r"""^[\s"']*[\w ]+=|(password|pwd)\s*="""  # key=value
    r"|^[^/\\]+:[^\\].*@"  # user:password@host
    r"|:\d+/|:\d+$",  # host:port
    re.IGNORECASE,
)
_USAGE = "--db must be like sqlite:///FILE or postgresql://USER@HOST/DATABASE."


def database_url(folder: Path, db: str | None = None) -> sa.URL:
    """Return the URL of the store that `db` names, as a URL or as the path of an SQLite file.

    Without `db`, the store is a file in the deployment's folder. Raise UserError unless `db` names
    an SQLite file or a PostgreSQL database.
    """
    if not db:
        return _sqlite_url(folder / DEFAULT_STORE_FILE)
    is_url = "://" in db or db.startswith(("sqlite:", "postgres"))
    if not is_url:
        # Such as "host=db password=..." or "db.example.org:5432/fieldbit".
        if _SERVER_ADDRESS.search(db) and not _is_file(db):
            raise UserError(f"This looks like a database server's address, not a file. {_USAGE}")
        return _sqlite_url(Path(db))
    try:
        url = sa.make_url(db)
    except (sa.exc.ArgumentError, ValueError):
        raise UserError(_USAGE) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return _sqlite_url(Path(url.database))
    raise UserError(_USAGE)


def _sqlite_url(path: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(path.absolute()))


def _is_file(name: str) -> bool:
    """Return whether such a file exists. A name that the system rejects is not a file."""
    try:
        return Path(name).is_file()
    except OSError:
        return False


def is_missing_file(url: sa.URL) -> bool:
    """Return whether the URL names an SQLite file that does not exist."""
    return url.get_backend_name() == "sqlite" and not Path(url.database or "").exists()
