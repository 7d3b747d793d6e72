from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.reports import show_skill
from fieldbit.cli.terminal import open_built, out, progress, show_build, warn
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError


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
    from threadpoolctl import threadpool_limits

    from fieldbit.deployment.log_options import with_saved_options
    from fieldbit.logs.series import LogQuery
    from fieldbit.pilot.fitting import fit as fitting
    from fieldbit.pilot.fitting.inputs import FitOptions
    from fieldbit.pilot.fitting.output import report, toml_writer
    from fieldbit.pilot.skill import skill
    from fieldbit_codegen.common.files import write_atomically
    from fieldbit_codegen.config.toml import FILE_NAME, read_source

    report_file = report_file or folder / "fit-report.html"
    if report_file.suffix.lower() not in (".html", ".htm"):
        raise UserError("--report must end in .html.")
    query = LogQuery(files, value, truth, since, until, with_saved_options(folder, reading))
    # The matrices are small, and threads would only get in each other's way.
    with progress() as step, threadpool_limits(1):
        result = fitting.fit(folder, query, FitOptions(threshold, test, alpha, kind, samples), step)
    backup = toml_writer.save(folder, result)
    deployment, manifest = open_built(folder)
    config = deployment.config
    write_atomically(report_file, report.render(result, config, read_source(folder / FILE_NAME)))

    out.print(result.pilot.read_summary.summary())
    out.print(f"State 1 is a mean {truth} of {config.field.threshold:g} or more.\n")
    show_skill(skill(result.winner.calls), "unseen windows, at stations whose truth was left out")
    out.print(f"\nChosen: {result.winner}.")
    show_build(manifest)
    out.print(f"\nWrote {folder / FILE_NAME} and {report_file}. The old file is {backup}.")
    for warning in result.warnings:
        warn(warning)
