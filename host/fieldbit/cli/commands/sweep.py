"""`fieldbit sweep`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import figure, open_built, out, progress, show_table
from fieldbit_codegen.common.errors import UserError

if TYPE_CHECKING:
    from fieldbit.planning.sweeps import CurvePoint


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
    from fieldbit.planning.outputs import sweep_files, write_sweep
    from fieldbit.planning.sweeps import Sweep

    sample_counts = _parse_numbers(samples, "--samples", int, low=2, high=4096)
    noise_stds = _parse_numbers(noise, "--noise", float, low=0, high=1e12)
    alphas = _parse_numbers(alpha, "--alpha", float, low=0.0001, high=0.9999)
    files = sweep_files(folder, target)
    deployment = load(folder)
    deployment.require_model()
    manifest = None
    if deployment.config.findings:  # only a deployment that was fitted to a pilot needs a build
        _, manifest = open_built(folder)
    study = Sweep(deployment, manifest, windows, runs, seed)
    title = deployment.config.name
    with progress() as report:
        points = write_sweep(study, title, sample_counts, noise_stds, alphas, files, report)

    for setting in ("samples", "noise_std"):
        _show_wrong_bits(points, setting)
    if manifest:
        out.print(
            "For a profile that was fitted to a pilot, noise_std is added to the pilot's own."
        )
    out.print(f"Wrote {files.picture} and {files.csv}")


def _parse_numbers(
    text: str | None, option: str, number_type: Callable[[str], float], low: float, high: float
) -> list[float]:
    """Return an option's comma-separated numbers in ascending order, or [] if it was not given.

    Raise UserError unless each is a number from `low` to `high`.
    """
    try:
        values = sorted({number_type(part) for part in text.split(",")}) if text else []
        if all(low <= value <= high for value in values):
            return values
    except ValueError:
        pass
    raise UserError(f"{option} takes numbers from {low:g} to {high:g}, with commas between them.")


def _show_wrong_bits(points: "list[CurvePoint]", setting: str) -> None:
    """Print a table of wrong bits, with a row for each value of `setting`, by detector.

    Each point is one result of the sweep. Its `study` is the setting that was varied, `x` is that
    setting's value, and `value` is the result.
    """
    # The shares of wrong bits, by (the setting's value, the column's heading).
    wrong_bits = {
        (point.x, f"{point.profile}: {point.test}"): point.value
        for point in points
        if point.study == setting and point.metric == "wrong_bits"
    }
    detectors = sorted({detector for _, detector in wrong_bits})
    rows = []
    for x in sorted({x for x, _ in wrong_bits}):
        shares = [figure(wrong_bits.get((x, detector)), digits=4) for detector in detectors]
        rows.append((f"{x:g}", *shares))
    out.print(f"Wrong bits against {setting}:")
    show_table((setting, *detectors), rows)
    out.print()
