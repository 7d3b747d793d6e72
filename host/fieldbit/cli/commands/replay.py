from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.reading import reading_options
from fieldbit.cli.reports import show_scores
from fieldbit.cli.terminal import open_built, out, progress, show_json, warn
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.errors import UserError


@reading_options()
def replay(
    folder: o.Folder,
    files: o.Files,
    value: o.Value,
    truth: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score against this column's mean in each window."),
    ] = None,
    since: o.Since = None,
    until: o.Until = None,
    url: Annotated[str | None, typer.Option(help="Post the decisions to this service.")] = None,
    target: Annotated[
        Path | None,
        typer.Option("--out", metavar="CSV", help="Write each window's statistic and bit."),
    ] = None,
    as_json: o.Json = False,
    ca: o.Ca = None,
    *,
    reading: ReadOptions,
) -> None:
    """Send logged readings through the boards' test and the fusion."""
    from fieldbit.client.operator import Client
    from fieldbit.deployment import credentials
    from fieldbit.logs.cutting import LogQuery
    from fieldbit.pilot import replay as replaying
    from fieldbit.tabular.writing import csv_text
    from fieldbit_codegen.files import write_atomically

    if (
        target
        and target.exists()
        and any(file.exists() and target.samefile(file) for file in files)
    ):
        raise UserError(f"--out {target} is one of the logs; give it another name.")
    deployment, manifest = open_built(folder)
    client = Client(url, credentials.token(folder), ca) if url else None
    query = LogQuery(files, value, truth, since, until, reading)
    with progress() as report:
        result = replaying.replay(deployment, manifest, query, report)
    summary = result.summary()
    if target:
        write_atomically(target, csv_text(*result.table()))
    for doubt in result.doubts(query):
        warn(doubt)
    if client:
        receipt = client.post_decisions(result.decisions())
        refusals = Counter(refusal["reason"] for refusal in receipt["rejected"])
        summary["posted"] = receipt | {"rejected": refusals.total()}
        for reason, count in refusals.items():
            warn(f"the service refused {count:,} decisions: {reason}.")
    if as_json:
        show_json(summary | {"notes": result.tally.notes})
        return
    out.print(result.tally.summary())
    out.print(
        f"{summary['decisions']:,} decisions and {summary['abstentions']:,} abstentions, from "
        f"{summary['sensors']:,} sensors in {summary['windows']:,} windows."
    )
    if truth:
        show_scores(summary)
    if client:
        out.print(
            "Posted: {stored:,} stored, {duplicate:,} already there, {rejected:,} refused.".format(
                **summary["posted"]
            )
        )
    if target:
        out.print(f"Wrote {target}")
