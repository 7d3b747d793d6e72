from pathlib import Path
from typing import Annotated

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
    as_json: o.Json = False,
) -> None:
    """Score S-BLUE, the oracle and KNN on simulated fields."""
    from fieldbit.maps import drawing
    from fieldbit.planning import evaluation
    from fieldbit.planning.simulated_fields import SCORES

    if plot:
        drawing.picture_format(plot)
    deployment, manifest = open_built(folder)
    with progress() as report:
        result = evaluation.evaluate(deployment, manifest, runs, seed, k, report)
    if plot:
        drawing.save(evaluation.draw_example(result, deployment.config.name), plot)
    summary = result.summary
    if as_json:
        show_json(summary)
        return
    labels = {"oracle": "Oracle", "sblue": "S-BLUE", "knn": f"KNN, k = {summary['k']}"}
    show_table(
        ("", *(score.upper() for score in SCORES), "offline", "online"),
        (
            (
                labels.get(name) or f"S-BLUE, {name.partition(':')[2]} only",
                *(f"{figure(row[score])} ± {figure(row[f'{score}_se'])}" for score in SCORES),
                *(f"{1000 * row[f'{phase}_seconds']:.2f} ms" for phase in ("offline", "online")),
            )
            for name, row in summary["methods"].items()
        ),
    )
    risk = summary["risk"]
    out.print(
        f"\nMeans over {runs} fields ± standard errors. MSE is the share of unmonitored cells "
        "in the wrong state.\n"
        f"Risk: stated {risk['stated']:.4g}, actual squared error {risk['actual']:.4g} ± "
        f"{figure(risk['actual_se'])}\n"
        f"Wrong bits: {figure(summary['wrong_bits'], 4)}"
    )
    if any(built.rates == "measured" for built in manifest.profiles.values()):
        out.print("Bits were drawn at the error rates measured on real windows.")
    if plot:
        out.print(f"Wrote {plot}")
