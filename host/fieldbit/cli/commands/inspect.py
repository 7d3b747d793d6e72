from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, check_is_no_log, reading_options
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
    from fieldbit.deployment import log_options as kept
    from fieldbit.logs.series import LogQuery, read_as_written
    from fieldbit.pilot import inspection
    from fieldbit_codegen.common.files import write_atomically

    ids, schedule, options = kept.for_inspection(folder, reading)
    query = LogQuery(files, value, truth, since, until, options)
    with progress() as report:
        series, read_summary = read_as_written(query, ids, schedule, report)
    read_summary.skip("the value is missing", sum(one.missing for one in series.values()))
    if absent := [sensor for position, sensor in enumerate(ids) if position not in series]:
        more = f" and {len(absent) - 8:,} more" * (len(absent) > 8)
        read_summary.note(f"No rows for {', '.join(absent[:8])}{more}.")
    written = [path for path in (target, plot) if path]
    for path in written:
        check_is_no_log(path, files, read_summary)
    if target:
        write_atomically(target, inspection.readings_csv(series, ids, bool(truth)))
    if plot:
        inspection.plot(series, ids, query, plot)
    if keep:
        kept.save_options(folder, reading)
        written.append(folder / kept.FILE_NAME)
    if as_json:
        counts = {
            "rows": read_summary.rows,
            "used": read_summary.used,
            "left_out": read_summary.left_out,
        }
        show_json(
            {"logs": list(map(vars, read_summary.tables)), **counts, "notes": read_summary.notes}
        )
        return
    for table in read_summary.tables:
        out.print("\n".join([table.name, *(f"  {k:8} {v}" for k, v in table.facts().items()), ""]))
    out.print(read_summary.summary(with_tables=False))
    for path in written:
        out.print(f"Wrote {path}")
