from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, check_is_no_log, reading_options
from fieldbit.cli.reports import show_scores, show_skill
from fieldbit.cli.terminal import open_built, out, progress, show_json, warn
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.client.operator import Client


@reading_options(*OF_LOGS)
def replay(
    folder: o.Folder,
    files: o.Files,
    value: o.Value,
    truth: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Score against this column's mean in each window."),
    ] = None,
    references: o.References = None,
    since: o.Since = None,
    until: o.Until = None,
    url: Annotated[str | None, typer.Option(help="Post the decisions to this service.")] = None,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="With --url: take the place of stored bits that differ."),
    ] = False,
    target: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="CSV", help="Write each window's statistic, bit and probability."
        ),
    ] = None,
    as_json: o.Json = False,
    ca: o.Ca = None,
    *,
    reading: ReadOptions,
) -> None:
    """Send logged readings through the boards' test and the fusion."""
    from fieldbit.client.operator import Client
    from fieldbit.deployment.log_options import with_saved_options
    from fieldbit.deployment.state import credentials
    from fieldbit.logs.series import LogQuery
    from fieldbit.pilot import replay as replaying
    from fieldbit.tabular.csv_writer import csv_text
    from fieldbit_codegen.common.files import write_atomically

    if replace and not url:
        raise UserError("--replace needs --url, the service whose bits are to be replaced.")
    deployment, manifest = open_built(folder)
    client = Client(url, credentials.token(folder), ca) if url else None
    query = LogQuery(files, value, truth, since, until, with_saved_options(folder, reading))
    with progress() as report:
        result = replaying.replay(deployment, manifest, query, report, references or ())
    summary = result.summary()
    if target:
        check_is_no_log(target, files, result.read_summary)
        write_atomically(target, csv_text(*result.table()))
    for doubt in result.doubts:
        warn(doubt)
    if client:
        posts = result.posts()
        summary["posted"] = _post(client, "decisions", posts["decisions"], replace=replace)
        if references:
            summary["posted_references"] = _post(client, "references", posts["references"])
    if as_json:
        show_json(
            summary
            | {
                "notes": result.read_summary.notes,
                "logs": list(map(vars, result.read_summary.tables)),
            }
        )
        return
    out.print(result.read_summary.summary())
    _show_summary(summary)
    if target:
        out.print(f"Wrote {target}")


def _post(client: "Client", kind: str, items: list[dict[str, Any]], **more: bool) -> dict[str, int]:
    receipt = client.post(kind, items, **more)
    refusals = Counter(refusal["reason"] for refusal in receipt["rejected"])
    for reason, count in refusals.items():
        warn(f"the service refused {count:,} {kind}: {reason}.")
    if any(refusal["code"] == "conflict" for refusal in receipt["rejected"]):
        warn("to put these bits in place of the stored ones, give --replace.")
    return receipt | {"rejected": refusals.total()}


def _show_summary(summary: dict[str, Any]) -> None:
    out.print(
        f"{summary['decisions']:,} decisions and {summary['abstentions']:,} abstentions, from "
        f"{summary['sensors']:,} sensors in {summary['windows']:,} windows."
    )
    if summary["references"]:
        out.print(f"{summary['references']:,} references were fused with them.")
    if summary.get("worth"):
        out.print()
        stations = ", ".join(summary["worth"]["reference_stations"])
        where = (
            f"these logs, with the truth at {stations} as reference" if stations else "these logs"
        )
        show_skill(summary["worth"], where)
        out.print()
    if summary.get("scored"):
        show_scores(summary)
    elif "scored" in summary:
        out.print("No decision has a truth to be scored against, apart from the references.")
    for key, heading in (("posted", "Posted"), ("posted_references", "Posted references")):
        if key in summary:
            counts = "{stored:,} stored, {duplicate:,} already there, {rejected:,} refused."
            out.print(f"{heading}: {counts.format(**summary[key])}")
