"""`fieldbit inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.terminal import out, progress, show_json
from fieldbit.tabular.options import ReadOptions


@reading_options(*OF_LOGS)
def inspect(
    folder: o.Folder,
    files: o.Files,
    value: o.Value,
    truth: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column with the quantity to map.")
    ] = None,
    since: o.Since = None,
    until: o.Until = None,
    target: Annotated[
        Path | None,
        typer.Option("--out", metavar="CSV", help="Write each reading as it was understood."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the readings against time.")
    ] = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Keep these reading options in deployment.toml.")
    ] = False,
    as_json: o.Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Show what each log is taken for, before you fit or replay it."""
    from fieldbit.logs.series import LogQuery
    from fieldbit.pilot.inspection import inspect_logs

    query = LogQuery(files, value, truth, since, until, reading)
    with progress() as report:
        summary, written_paths = inspect_logs(folder, query, report, target, plot, keep)

    if as_json:
        counts = {"rows": summary.rows, "used": summary.used, "left_out": summary.left_out}
        show_json({"logs": list(map(vars, summary.tables)), **counts, "notes": summary.notes})
        return
    for table in summary.tables:
        lines = [f"  {label:8} {text}" for label, text in table.facts().items()]
        out.print("\n".join([table.name, *lines, ""]))
    out.print(summary.as_text(with_tables=False))
    for path in written_paths:
        out.print(f"Wrote {path}")
