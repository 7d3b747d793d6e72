"""`fieldbit fit`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.reports import show_comparison, show_offers, show_refused_fit, show_saved_fit
from fieldbit.cli.terminal import out, progress
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

_OF_VISITS = {"timezone", "date_order", "per_file"}  # the options that reach a file of visits


@reading_options(*OF_LOGS)
def fit(
    folder: o.Folder,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE...]",
            help="Logs: text, xlsx or Parquet, also in gzip, zip or folders. With none, the "
            "stored readings and references.",
        ),
    ] = None,
    value: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="The column that the boards would read, by name or number. With no files, only "
            "a label.",
        ),
    ] = None,
    truth: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="The column whose mean in a window gives the state. With no files, only a label.",
        ),
    ] = None,
    visits: o.Visits = None,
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
            help="Slots a window; by default the profile's, or else as recorded or logged.",
        ),
    ] = None,
    covariates: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE",
            help="A GeoTIFF or a table of elevation, canopy or the like, for places with no "
            "board. May be repeated. Later fits keep them.",
        ),
    ] = None,
    no_covariates: Annotated[
        bool, typer.Option("--no-covariates", help="Drop the earlier fit's covariates.")
    ] = False,
    report_file: Annotated[
        Path | None,
        typer.Option("--report", metavar="FILE", help="DIR/fit-report.html by default."),
    ] = None,
    rollout: Annotated[
        bool,
        typer.Option(
            "--rollout",
            help="Then offer the model to the boards. If it is worse than the current one, change "
            "nothing.",
        ),
    ] = False,
    ignore_moves: Annotated[
        bool,
        typer.Option(
            "--ignore-moves",
            help="Use a sensor's stored rows even if they have another site than it has now.",
        ),
    ] = False,
    db: o.Db = None,
    *,
    reading: ReadOptions,
) -> None:
    """Estimate the whole model from the stored readings and references, or from your logs."""
    from fieldbit.flashing.ota import roll_out
    from fieldbit.logs.series import LogQuery
    from fieldbit.logs.stored import StoreQuery
    from fieldbit.pilot.fit_folder import UnsavedFit, fit_folder, fit_folder_unless_worse
    from fieldbit.pilot.fitting.inputs import FitOptions

    query: LogQuery | StoreQuery
    visit_files = visits or ()
    unused_options = reading.options_with_values().keys() - (_OF_VISITS if visits else set())
    if files:
        if not (value and (truth or visits)):
            raise UserError(
                "With files, name two of their columns: --value for what the boards read, and "
                "--truth for what is mapped. `fieldbit inspect` lists the columns. With --visits, "
                "--truth may be left out."
            )
        if ignore_moves:
            raise UserError("--ignore-moves is for the stored rows; remove it, or the files.")
        query = LogQuery(files, value, truth, since, until, reading, visit_files)
    elif unused_options:
        raise UserError("The options for reading files need files; name them after the folder.")
    else:
        query = StoreQuery(db, value, truth, since, until, ignore_moves, visit_files, reading)
    if covariates and no_covariates:
        raise UserError("Give --covariates or --no-covariates, not both.")
    covariate_files = tuple(covariates or ()) if covariates or no_covariates else None
    options = FitOptions(threshold, test, alpha, kind, samples, covariate_files=covariate_files)
    if not rollout:
        with progress() as report:
            saved = fit_folder(folder, query, options, report, report_file)
        show_saved_fit(saved)
        out.print("To send the model to boards in the field, run `fieldbit rollout`.")
        return

    with progress() as report:
        result, comparison = fit_folder_unless_worse(folder, query, options, report, report_file)
    if isinstance(result, UnsavedFit):
        assert comparison
        show_refused_fit(result, comparison)
        return
    show_saved_fit(result)
    if comparison:
        show_comparison(comparison)
    sensors = result.sensors_to_offer()
    if sensors:
        roll_out(result.deployment, result.manifest, sensors)
    show_offers(sensors)
