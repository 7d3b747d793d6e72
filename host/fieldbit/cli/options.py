"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The deployment's folder.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
References = Annotated[
    list[str] | None,
    typer.Option(
        "--reference", metavar="ID", help="Fuse this sensor's truth with the bits. May be repeated."
    ),
]
Db = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="FIELDBIT_DB",
        help="sqlite:///FILE or postgresql://...; by default DIR/decisions.db.",
    ),
]
Ca = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="For https: the certificate of the service's CA."),
]

Files = Annotated[
    list[Path],
    typer.Argument(
        metavar="FILE...", help="Logs: text, xlsx or Parquet, also in gzip, zip or folders."
    ),
]
Value = Annotated[
    str,
    typer.Option(
        metavar="COLUMN", help="The column that the boards would read, by name or number."
    ),
]
Since = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day to use.")]
FirstWindow = Annotated[
    str | None, typer.Option("--from", metavar="WHEN", help="A date, or a window's number.")
]
Until = Annotated[
    str | None, typer.Option("--to", metavar="DATE", help="The first day not to use.")
]
