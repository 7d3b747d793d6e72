"""`fieldbit fit`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.reports import show_build, show_skill
from fieldbit.cli.terminal import out, progress, show_build_warnings, warn
from fieldbit.tabular.options import ReadOptions


@reading_options(*OF_LOGS)
def fit(
    folder: o.Folder,
    files: o.Files,
    value: o.Value,
    truth: Annotated[
        str,
        typer.Option(metavar="COLUMN", help="The column whose mean in a window gives the state."),
    ],
    since: o.Since = None,
    until: o.Until = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="The truth at which state 1 begins; by default field.threshold, or else "
            "the median."
        ),
    ] = None,
    test: Annotated[
        Literal["auto", "copula", "wgplrt", "nlrt", "learned"], typer.Option(help="Fix the test.")
    ] = "auto",
    alpha: Annotated[
        float | None, typer.Option(min=0.0001, max=0.9999, help="Fix the false-positive rate.")
    ] = None,
    kind: Annotated[
        Literal["point", "integral"] | None,
        typer.Option(help="Whether boards read once a slot, or average over it."),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(
            min=2,
            max=4096,
            help="Slots a window; by default the profile's, or else as the logs allow.",
        ),
    ] = None,
    report_file: Annotated[
        Path | None,
        typer.Option("--report", metavar="FILE", help="DIR/fit-report.html by default."),
    ] = None,
    *,
    reading: ReadOptions,
) -> None:
    """Estimate the whole model from your logs, and measure its error rates on them."""
    from fieldbit.logs.series import LogQuery
    from fieldbit.pilot.fit_folder import fit_folder
    from fieldbit.pilot.fitting.inputs import FitOptions
    from fieldbit.pilot.skill import Skill

    query = LogQuery(files, value, truth, since, until, reading)
    options = FitOptions(threshold, test, alpha, kind, samples)
    with progress() as report:
        # This fits the model, writes it to the deployment, builds the tables and writes the report.
        saved = fit_folder(folder, query, options, report, report_file)

    winner = saved.fit.winner  # the best of the candidate models that the fit compared
    show_build_warnings(saved.manifest)
    out.print(saved.read_summary.as_text())
    out.print(f"State 1 is a mean {truth} of {winner.field.threshold:g} or more.\n")
    skill = Skill.of(winner.predictions)
    show_skill(skill, scored_on="unseen windows, at stations whose truth was left out")
    out.print(f"\nChosen: {winner}.")
    show_build(saved.manifest)
    out.print(
        f"\nWrote {saved.config_file} and {saved.report_file}. The old file is {saved.backup_file}."
    )
    for warning in saved.fit.warnings:
        warn(warning)
