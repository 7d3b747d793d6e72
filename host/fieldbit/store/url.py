"""What `--db` names. No message repeats it, since it may hold a password."""

import re
from pathlib import Path

import sqlalchemy as sa

from fieldbit_codegen.common.errors import UserError

DEFAULT_FILE = "decisions.db"
# The ways of naming a database server that are no URL: key=value, user:password@host, host:port.
_NO_FILE = re.compile(r"""^[\s"']*[\w ]+=|(password|pwd)\s*=|^[^/\\]+:[^\\].*@|:\d+/|:\d+$""", re.I)
_FORMS = "--db must be like sqlite:///FILE or postgresql://USER@HOST/DATABASE."


def database_url(folder: Path, given: str | None = None) -> sa.URL:
    """`given` is a URL or a file's path. Without it, the store is in the deployment's folder."""
    if not given:
        return _file(folder / DEFAULT_FILE)
    if "://" not in given and not given.startswith(("sqlite:", "postgres")):
        if _NO_FILE.search(given) and not _is_file(given):
            raise UserError(f"This looks like a database server's address, not a file. {_FORMS}")
        return _file(Path(given))
    try:
        url = sa.make_url(given)
    except (sa.exc.ArgumentError, ValueError):
        raise UserError(_FORMS) from None
    if url.get_backend_name() in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if url.get_backend_name() == "sqlite" and url.database and url.database != ":memory:":
        return _file(Path(url.database))
    raise UserError(_FORMS)


def _file(path: Path) -> sa.URL:
    return sa.URL.create("sqlite", database=str(path.absolute()))


def _is_file(name: str) -> bool:
    try:
        return Path(name).is_file()
    except OSError:
        return False
