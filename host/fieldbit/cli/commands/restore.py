"""`fieldbit restore`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli.terminal import out


def restore(
    source: Annotated[Path, typer.Argument(metavar="FILE", help="From `fieldbit backup`.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
) -> None:
    """Unpack a backup, ready to serve."""
    from fieldbit.service.backup import restore_backup

    contents = restore_backup(source, folder)
    db_advice = "no --db"
    if contents.store == "postgresql":
        db_advice = "--db URL, once pg_restore has filled it"
    made_at = contents.made
    out.print(f"Restored {contents} from {made_at} to {folder}. Serve it with {db_advice}.")
