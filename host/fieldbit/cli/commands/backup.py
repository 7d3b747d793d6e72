"""`fieldbit backup`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import out, warn


def backup(
    folder: o.Folder,
    target: Annotated[
        Path, typer.Option("--out", metavar="FILE", help="A .zip; or else it is a gzipped tar.")
    ],
    db: o.Db = None,
) -> None:
    """Put the folder and its SQLite store in one file. The service may be running."""
    from fieldbit.service.backup import back_up

    contents = back_up(folder, db, target)
    out.print(f"Wrote {target}: {contents}. It holds the secrets, so keep it private.")
    if contents.store == "postgresql":
        warn("the store is in PostgreSQL, and not in this file; back it up with pg_dump.")
    elif contents.store is None:
        warn("the folder has no store; if the service runs with --db, give that here too.")
