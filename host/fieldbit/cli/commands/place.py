"""`fieldbit place`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.log_options import OF_SITES, reading_options
from fieldbit.cli.terminal import open_built, open_built_if_fitted, out, show_json, show_table
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError

_SHOWN_INSTRUMENT_SITES = 5


@reading_options(*OF_SITES)
def place(
    folder: o.Folder,
    add: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Suggest this many sites for new boards.")
    ] = None,
    instrument: Annotated[
        bool, typer.Option("--instrument", help="Suggest which board to put the instrument beside.")
    ] = False,
    visits: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Suggest this many sites to visit next.")
    ] = None,
    since: Annotated[
        str | None,
        typer.Option("--from", metavar="WHEN", help="With --visits: their date; by default now."),
    ] = None,
    candidates: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A site list to choose from; by default the grid."),
    ] = None,
    profile: Annotated[
        str | None,
        typer.Option(help="The new sensors' profile; by default the one with the fewest errors."),
    ] = None,
    target: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="CSV", help="Rows for sensors.csv; DIR/placement.csv by default."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The risk before and after; by default beside the CSV."),
    ] = None,
    db: o.Db = None,
    as_json: o.Json = False,
    *,
    reading: ReadOptions,
) -> None:
    """Suggest sites for new boards, for the instrument, or for the next visits."""
    if [bool(add), instrument, bool(visits)].count(True) != 1:
        raise UserError("Give one of --add N, --instrument and --visits N.")
    if not add and (candidates or profile or target or plot):
        raise UserError("--candidates, --profile, --out and --plot go with --add.")
    if since and not visits:
        raise UserError("--from goes with --visits.")
    if add:
        _place_boards(folder, add, candidates, profile, target, plot, as_json, reading)
    elif visits:
        _place_visits(folder, visits, since, db, as_json)
    else:
        _place_instrument(folder, as_json)


def _place_instrument(folder: Path, as_json: bool) -> None:
    """Print the best sites for one instrument."""
    from fieldbit.planning.advice import advise_instrument

    advice = advise_instrument(*open_built_if_fitted(folder))
    if as_json:
        show_json(asdict(advice))
        return
    best = advice.sites[0].sensor
    if advice.wrong_without is None:
        out.print(
            f"Put the instrument beside {best!r}, whose site best stands for the others. With no "
            "model this comes from the layout alone, so choose a neighbour if that site is unusual."
        )
        return
    rows = [(site.sensor, f"{site.wrong:.1%}") for site in advice.sites[:_SHOWN_INSTRUMENT_SITES]]
    show_table(("instrument beside", "wrong states"), rows)
    out.print(
        f"\nThe best site is {best!r}. The model expects {advice.wrong_without:.1%} of the sites' "
        f"states to be wrong with no instrument, and {advice.sites[-1].wrong:.1%} with it at the "
        "worst site."
    )


def _place_visits(
    folder: Path, count: int, since: str | None, db: str | None, as_json: bool
) -> None:
    """Print the sites to visit next."""
    from fieldbit.planning.advice import advise_visits

    advice = advise_visits(*open_built_if_fitted(folder), count, since, db)
    if as_json:
        show_json(asdict(advice))
        return
    if not advice.visits:
        out.print(
            "Every site had an instrument when the truth was last measured; none needs a visit."
        )
        return
    rows = [
        (
            visit.sensor,
            (visit.last_visit or "none").split("T")[0],
            f"{visit.wrong:.1%}",
            visit.reason,
        )
        for visit in advice.visits
    ]
    show_table(("visit", "last visit", "wrong states", "why"), rows)
    out.print(
        f"\nWith no visit, the model expects {advice.wrong_without:.1%} of the sites' states to be "
        "wrong over the next month. Each row counts the visits above it too."
    )
    if len(advice.instruments) == 1:
        out.print(f"The instrument is taken to stay at {advice.instruments[0]!r}.")
    elif advice.instruments:
        out.print(f"The instruments at {len(advice.instruments):,} sites are taken to stay.")
    if advice.best_time:
        out.print(advice.best_time)


def _place_boards(
    folder: Path,
    add: int,
    candidates: Path | None,
    profile: str | None,
    target: Path | None,
    plot: Path | None,
    as_json: bool,
    reading: ReadOptions,
) -> None:
    """Write and print the sites for new boards that lower the map's mean risk the most."""
    from fieldbit.deployment.sites.table import COLUMNS, SENSORS_FILE
    from fieldbit.planning.outputs import placement_files, write_placement

    files = placement_files(folder, target, plot, candidates)
    deployment, manifest = open_built(folder)
    plan = write_placement(deployment, manifest, add, profile, candidates, reading, files)

    if as_json:
        show_json(plan.summary())
        return
    rows = [
        (sensor, f"{x:.8g}", f"{y:.8g}", profile_name)
        for sensor, x, y, profile_name in plan.sites.rows()
    ]
    show_table(COLUMNS, rows)
    out.print(
        f"\nMean risk falls from {plan.risk_before.mean():.4g} to {plan.risk_after.mean():.4g}."
    )
    out.print(
        f"Wrote {files.csv} and {files.picture}. To adopt the sites, add those rows to "
        f"{SENSORS_FILE}."
    )
    if not candidates:
        out.print("If some cannot be reached, list those that can with --candidates.")
