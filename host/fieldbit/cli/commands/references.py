"""`fieldbit references`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_LOGS, reading_options
from fieldbit.cli.terminal import out, progress, show_table, warn
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.deployment.folder import Deployment


@reading_options(*OF_LOGS, "x_column", "y_column", "crs")
def references(
    folder: o.Folder,
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE ...]", help="An instrument's export, or a sheet of visits."),
    ] = None,
    value: Annotated[
        str | None,
        typer.Option(
            "--value",
            "--truth",
            metavar="COLUMN",
            help="The column with the true values, if it is not called `value`. For an "
            "instrument's export, also say with `--station ID` beside which sensor it stood.",
        ),
    ] = None,
    since: Annotated[
        str | None, typer.Option("--from", metavar="WHEN", help="The first date or time to take.")
    ] = None,
    until: Annotated[
        str | None, typer.Option("--to", metavar="WHEN", help="The first not to take.")
    ] = None,
    withdraw: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Take out the references of this sensor or place."),
    ] = None,
    db: o.Db = None,
    *,
    reading: ReadOptions,
) -> None:
    """Store true values from an instrument or from visits. With no file, list those stored."""
    from fieldbit.deployment.folder import load
    from fieldbit.intake.reference_files import load_references
    from fieldbit.intake.stored_references import withdraw_from_store
    from fieldbit.logs.series import LogQuery

    if files and withdraw is not None:
        raise UserError("--withdraw takes no file. Withdraw first, and then load the right file.")
    if not files and (value or reading.options_with_values()):
        raise UserError("Those options say how to read a file; name the file, or leave them out.")
    if not files and withdraw is None and (since or until):
        raise UserError("--from and --to need a file to load, or --withdraw NAME.")
    deployment = load(folder)

    if files:
        query = LogQuery(files, value or "value", None, since, until, reading)
        with progress() as report:
            loaded = load_references(deployment, db, query, report)
        out.print(loaded.read_summary.as_text())
        outcomes = loaded.outcomes
        out.print(
            f"References: {outcomes['stored']:,} new, {outcomes['duplicate']:,} stored already, "
            f"{outcomes['replaced']:,} in place of an earlier value.\n"
        )
        for warning in loaded.warnings:
            warn(warning)
    elif withdraw is not None:
        count, still_in_model = withdraw_from_store(deployment, db, withdraw, since, until)
        out.print(
            f"Withdrew {count:,} of the references of {withdraw!r}. To bring them back, load or "
            "post them again.\n"
        )
        if still_in_model:
            warn(still_in_model)
    _show_stored(deployment, db)


def _show_stored(deployment: "Deployment", db: str | None) -> None:
    """Print a line for each name that has references, and then what to do next."""
    from fieldbit.intake.stored_references import list_references

    all_totals = list_references(deployment, db)
    if not all_totals:
        out.print("No references are stored. Add some with `fieldbit references DIR FILE`.")
        return
    time_text = deployment.config.window.time_text
    rows = [
        (
            totals.name,
            f"{totals.values:,}",
            f"{totals.windows:,}",
            "-" if totals.with_readings is None else f"{totals.with_readings:,}",
            time_text(int(totals.first)),
            time_text(int(totals.last)),
            f"{totals.low:g} to {totals.high:g}",
        )
        for totals in all_totals
    ]
    show_table(("name", "values", "windows", "with readings", "first", "last", "range"), rows)

    out.print()
    if any(totals.with_readings not in (None, totals.windows) for totals in all_totals):
        out.print(
            "Some of those windows lack the board's readings. A board on Wi-Fi sends those that it "
            "holds at its next contact; read any other with `fieldbit collect`. None will come "
            "for a time when the board was off."
        )
    fit = f"fieldbit fit {deployment.folder}"
    if deployment.config.has_model:
        out.print(f"The maps use these references. To fit again with them, run `{fit} --rollout`.")
    else:
        out.print(
            f"Once the pilot is over, run `{fit} --threshold X --rollout`, where X is the true "
            "value from which a place counts as in state 1."
        )
