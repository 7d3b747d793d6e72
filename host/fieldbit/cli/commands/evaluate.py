"""`fieldbit evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fieldbit.cli import options as o
from fieldbit.cli.terminal import figure, open_built, out, progress, show_json, show_table


def evaluate(
    folder: o.Folder,
    runs: Annotated[int, typer.Option(min=1, help="Simulated fields.")] = 300,
    seed: o.Seed = 0,
    k: Annotated[int, typer.Option("--k", min=1, help="Neighbours for KNN.")] = 7,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw a true field beside its reconstruction."),
    ] = None,
    references: o.References = None,
    as_json: o.Json = False,
) -> None:
    """Score S-BLUE, the oracle and KNN on simulated fields."""
    from fieldbit.maps import drawing
    from fieldbit.planning import evaluation
    from fieldbit.planning.outputs import save_example_picture

    if plot:
        drawing.picture_format(plot)  # raises now, before the long run, for an unknown suffix
    deployment, manifest = open_built(folder)
    with progress() as report:
        result = evaluation.evaluate(deployment, manifest, runs, seed, k, report, references or ())
    if plot:
        save_example_picture(result, deployment, plot)

    if as_json:
        show_json(result.summary)
        return
    _show_summary(result.summary)
    if references:
        out.print(f"S-BLUE also had the truth at {', '.join(references)}.")
    # Only a fit to a pilot gives each site a threshold of its own.
    is_fitted_to_pilot = any(built.site_thresholds for built in manifest.profiles.values())
    if is_fitted_to_pilot:
        out.print("Bits were drawn with errors as large and as correlated as the fit found them.")
    elif any(built.rates == "measured" for built in manifest.profiles.values()):
        out.print("Bits were drawn at the error rates measured on real windows.")
    if plot:
        out.print(f"Wrote {plot}")


def _show_summary(summary: dict[str, Any]) -> None:
    """Print each method's scores and times, and S-BLUE's stated risk beside its actual error.

    In `summary`, a key such as "f1" holds a mean, and "f1_se" holds that mean's standard error.
    """
    from fieldbit.planning.simulated_fields import SCORES

    labels = {"oracle": "Oracle", "sblue": "S-BLUE", "knn": f"KNN, k = {summary['k']}"}
    rows = []
    for name, entry in summary["methods"].items():
        # Any other name is "sblue:PROFILE", for S-BLUE with only that profile's sensors.
        label = labels.get(name) or f"S-BLUE, {name.removeprefix('sblue:')} only"
        scores = [f"{figure(entry[score])} ± {figure(entry[f'{score}_se'])}" for score in SCORES]
        times = [f"{1000 * entry[key]:.2f} ms" for key in ("offline_seconds", "online_seconds")]
        rows.append((label, *scores, *times))
    show_table(("", *map(str.upper, SCORES), "offline", "online"), rows)
    risk = summary["risk"]
    out.print(
        f"\nMeans over {summary['runs']} fields ± standard errors. MSE is the share of "
        "unmonitored cells in the wrong state.\n"
        f"Risk: stated {risk['stated']:.4g}, actual squared error {risk['actual']:.4g} ± "
        f"{figure(risk['actual_se'])}\n"
        f"Wrong bits: {figure(summary['wrong_bits'], digits=4)}"
    )
