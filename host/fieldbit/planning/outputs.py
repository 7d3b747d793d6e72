"""Runs `place` and `sweep` and writes their files, and draws the picture for `evaluate`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sites.read import read_candidates
from fieldbit.deployment.sites.table import SENSORS_FILE, sites_csv
from fieldbit.maps import drawing
from fieldbit.planning import pictures
from fieldbit.planning.evaluation import Evaluation
from fieldbit.planning.placement import Plan, plan_sites
from fieldbit.planning.sweeps import DEFAULT_ALPHAS, CurvePoint, Sweep
from fieldbit.tabular.csv_writer import csv_text
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True)
class OutputFiles:
    """Where a result goes: as a table, and as a picture."""

    csv: Path
    picture: Path


def save_example_picture(evaluation: Evaluation, deployment: Deployment, target: Path) -> None:
    """Draw one of an evaluation's true fields beside its reconstruction."""
    drawing.save(pictures.draw_example(evaluation, deployment.config.name), target)


def placement_files(
    folder: Path, csv: Path | None, picture: Path | None, candidates_file: Path | None
) -> OutputFiles:
    """Return the files that `place` will write: `csv` and `picture`, or defaults for them.

    Raise UserError if the CSV would overwrite sensors.csv or the file of candidates.
    """
    csv = csv or folder / "placement.csv"
    picture = picture or csv.with_suffix(".png")
    drawing.picture_format(picture)  # raises now, before the long run, for an unknown suffix
    for source in (folder / SENSORS_FILE, candidates_file):
        if source and source.resolve() == csv.resolve():
            raise UserError(f"--out would overwrite {csv}; give it another name.")
    return OutputFiles(csv, picture)


def write_placement(
    deployment: Deployment,
    manifest: Manifest,
    count: int,
    profile: str | None,
    candidates_file: Path | None,
    read_options: ReadOptions,
    files: OutputFiles,
) -> Plan:
    """Choose `count` new sites for sensors of `profile`, and write their table and picture.

    The sites are chosen from those in `candidates_file`, or else from the grid's cells.
    """
    candidates = None
    if candidates_file:
        field = deployment.config.field
        candidates = read_candidates(candidates_file, field.coordinates, field.crs, read_options)
    plan = plan_sites(deployment, manifest, count, candidates, profile)
    write_atomically(files.csv, sites_csv(plan.sites))
    drawing.save(pictures.draw_plan(deployment, plan), files.picture)
    return plan


def sweep_files(folder: Path, name: Path | None) -> OutputFiles:
    """Return the files for `sweep`. The `name` "a", "a.csv" or "a.png" gives a.csv and a.png."""
    stem = str(name or folder / "sweep").removesuffix(".png").removesuffix(".csv")
    return OutputFiles(Path(f"{stem}.csv"), Path(f"{stem}.png"))


def write_sweep(
    sweep: Sweep,
    title: str,
    samples: Sequence[float],
    noise_stds: Sequence[float],
    alphas: Sequence[float],
    files: OutputFiles,
    report: ReportProgress,
) -> list[CurvePoint]:
    """Run a sweep over these values, write its table and picture, and return its curves' points.

    If `samples`, `noise_stds` or `alphas` is empty, default values are tried in its place.
    """
    points = sweep.run(
        samples or sweep.default_values("samples"),
        noise_stds or sweep.default_values("noise_std"),
        alphas or DEFAULT_ALPHAS,
        report,
    )
    write_atomically(files.csv, csv_text(CurvePoint._fields, points))
    drawing.save(pictures.draw_sweep(points, title), files.picture)
    return points
