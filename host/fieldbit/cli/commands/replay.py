"""`fieldbit replay`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.reports import show_skill
from fieldbit.cli.terminal import figure, open_built, out, progress, show_json, warn
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.pilot.replay import Replay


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
    visits: o.Visits = None,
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
    places: Annotated[
        Path | None,
        typer.Option(
            "--at",
            metavar="SITES",
            help="With --out: write the map at the places of this site list instead.",
        ),
    ] = None,
    as_json: o.Json = False,
    ca: o.Ca = None,
    *,
    reading: ReadOptions,
) -> None:
    """Send logged readings through the boards' test and the fusion."""
    from fieldbit.client.operator import OperatorClient
    from fieldbit.deployment.state import credentials
    from fieldbit.logs.series import LogQuery
    from fieldbit.pilot.posting import post_replay
    from fieldbit.pilot.replay import replay as replay_logs

    if replace and not url:
        raise UserError("--replace needs --url, the service whose bits are to be replaced.")
    deployment, manifest = open_built(folder)
    client = OperatorClient(url, credentials.operator_token(folder), ca) if url else None
    query = LogQuery(files, value, truth, since, until, reading, visits or ())
    with progress() as report:
        result = replay_logs(
            deployment, manifest, query, report, references or (), target, places_file=places
        )
    for warning in result.warnings:
        warn(warning)
    summary = result.summary()
    if client:
        summary |= post_replay(client, result, replace, warn)

    read_summary = result.read_summary  # how the logs were understood
    if as_json:
        logs = [vars(table) for table in read_summary.tables]
        notes = read_summary.notes + (read_summary.visits.notes if read_summary.visits else [])
        show_json(summary | {"notes": notes, "logs": logs})
        return
    out.print(read_summary.as_text())
    _show_summary(result, summary)
    if target:
        out.print(f"Wrote {target}")


def _show_summary(result: "Replay", summary: dict[str, Any]) -> None:
    """Print a replay's counts, its scores if it had truths, and what became of its posts."""
    out.print(
        f"{summary['decisions']:,} decisions and {summary['abstentions']:,} abstentions, from "
        f"{summary['sensors']:,} sensors in {summary['windows']:,} windows."
    )
    if summary["references"]:
        out.print(f"{summary['references']:,} references were fused with them.")
    if result.skill:
        scored_on = "these logs"
        if summary.get("visits") and "visits" not in result.skill.methods:
            scored_on += " without the visits"
        if result.skill_references:
            scored_on += (
                f", with the truth at {', '.join(result.skill_references)} as the instrument"
            )
        out.print()
        show_skill(result.skill, scored_on)
        out.print()
    # "scored" counts the decisions that have a truth. It is absent unless --truth was given.
    if summary.get("scored"):
        _show_bit_scores(summary)
    elif "scored" in summary:
        out.print("No decision has a truth to be scored against, apart from the references.")
    # These keys are present only if something was posted to a service, with --url.
    for key, heading in (
        ("posted", "Posted"),
        ("posted_references", "Posted references"),
        ("posted_readings", "Posted windows of readings"),
    ):
        if key in summary:
            template = "{stored:,} stored, {duplicate:,} already there, {rejected:,} refused."
            out.print(f"{heading}: {template.format(**summary[key])}")


def _show_bit_scores(summary: dict[str, Any]) -> None:
    """Print how well the bits matched the true states. `summary` is the replay's summary."""
    out.print(
        f"Against the truth, on {summary['scored']:,} decisions ({summary['in_state_1']:,} in "
        "state 1):\n"
        f"  AUC {figure(summary['auc'])}\n"
        f"  wrong bits {figure(summary['wrong_bits'])} (false-positive rate "
        f"{figure(summary['fpr'])}, true-positive rate {figure(summary['tpr'])})\n"
        "  wrong states at left-out stations, from the others' bits alone, "
        f"{figure(summary['wrong_held_out'])} (always guessing the commoner state: "
        f"{figure(summary['wrong_guessing'])})"
    )
