from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import figure, open_built, out, progress, show_table
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.planning.sweeps import Point


def _numbers(
    text: str | None, option: str, kind: Callable[[str], float], low: float, high: float
) -> list[float]:
    try:
        values = sorted({kind(part) for part in text.split(",")}) if text else []
        if all(low <= value <= high for value in values):
            return values
    except ValueError:
        pass
    raise UserError(f"{option} takes numbers from {low:g} to {high:g}, with commas between them.")


def sweep(
    folder: o.Folder,
    target: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="NAME", help="Writes NAME.png and NAME.csv; DIR/sweep by default."
        ),
    ] = None,
    samples: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Like 10,20,50. By default, around the deployment's own."
        ),
    ] = None,
    noise: Annotated[str | None, typer.Option(metavar="LIST", help="Values of noise_std.")] = None,
    alpha: Annotated[str | None, typer.Option(metavar="LIST", help="False-positive rates.")] = None,
    windows: Annotated[
        int, typer.Option(min=100, help="Simulated windows of each state at each setting.")
    ] = 2000,
    runs: Annotated[int, typer.Option(min=1, help="Simulated fields for the map's scores.")] = 100,
    seed: o.Seed = 0,
) -> None:
    """How many samples, and how good a sensor, do I need?"""
    from fieldbit.deployment.folder import load
    from fieldbit.maps import drawing
    from fieldbit.planning import pictures, sweeps
    from fieldbit.tabular.csv_writer import csv_text
    from fieldbit_codegen.common.files import write_atomically

    counts = _numbers(samples, "--samples", int, 2, 4096)
    noises = _numbers(noise, "--noise", float, 0, 1e12)
    alphas = _numbers(alpha, "--alpha", float, 0.0001, 0.9999)
    deployment = load(folder)
    manifest = open_built(folder)[1] if deployment.config.findings else None
    study = sweeps.Sweep(deployment, manifest, windows, runs, seed)
    with progress() as report:
        points = study.run(
            counts or study.default("samples"),
            noises or study.default("noise_std"),
            alphas or sweeps.ALPHAS,
            report,
        )
    name = str(target or folder / "sweep").removesuffix(".png").removesuffix(".csv")
    write_atomically(Path(f"{name}.csv"), csv_text(sweeps.Point._fields, points))
    drawing.save(pictures.draw_sweep(points, deployment.config.name), Path(f"{name}.png"))
    for setting in ("samples", "noise_std"):
        _show_wrong_bits(points, setting)
    if manifest:
        out.print(
            "For a profile that was fitted to a pilot, noise_std is added to the pilot's own."
        )
    out.print(f"Wrote {name}.png and {name}.csv")


def _show_wrong_bits(points: "list[Point]", setting: str) -> None:
    """A row for each value of the setting, and a column for each profile's test."""
    cells = {
        (point.x, f"{point.profile}: {point.test}"): point.value
        for point in points
        if point.study == setting and point.metric == "wrong_bits"
    }
    tests = sorted({test for _, test in cells})
    rows = []
    for x in sorted({x for x, _ in cells}):
        shares = [figure(cells.get((x, test)), 4) for test in tests]
        rows.append((f"{x:g}", *shares))
    out.print(f"Wrong bits against {setting}:")
    show_table((setting, *tests), rows)
    out.print()
