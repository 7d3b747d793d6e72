"""`fieldbit fit`: reads a deployment and its logs, fits them, and writes the model and a report."""

from dataclasses import dataclass, replace
from pathlib import Path

from fieldbit.deployment.folder import load_built
from fieldbit.deployment.layout import read_layout
from fieldbit.deployment.log_options import with_saved_options
from fieldbit.deployment.surfaces import read_mean
from fieldbit.logs.series import LogQuery, read_series
from fieldbit.logs.summary import ReadSummary
from fieldbit.pilot.fitting.fit import Fit, fit
from fieldbit.pilot.fitting.from_series import pilot_from_series
from fieldbit.pilot.fitting.inputs import FitInputs, FitOptions
from fieldbit.pilot.fitting.output.report import render_report
from fieldbit.pilot.fitting.output.toml_writer import save_fit
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.config.toml import FILE_NAME, read_source
from fieldbit_codegen.model.means import MeanFile
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A fit that is now the deployment's model, with the manifest of the tables built from it.

    `backup_file` is a copy of `deployment.toml` as it was before the fit.
    """

    fit: Fit
    read_summary: ReadSummary
    manifest: Manifest
    config_file: Path
    backup_file: Path
    report_file: Path


def fit_folder(
    folder: Path,
    query: LogQuery,
    options: FitOptions,
    report: ReportProgress,
    report_file: Path | None = None,
) -> SavedFit:
    """Fit a deployment to logs, save the model, build its tables and write a report.

    The HTML report goes to `report_file`. The callback `report` only shows progress.
    """
    report_file = report_file or folder / "fit-report.html"
    if report_file.suffix.lower() not in (".html", ".htm"):
        raise UserError("--report must end in .html.")
    result, read_summary = fit_logs(folder, query, options, report)
    backup_file = save_fit(folder, result)
    deployment, manifest = load_built(folder, report)
    config_file = folder / FILE_NAME
    html = render_report(
        result, deployment.config, read_summary.as_text(), read_source(config_file)
    )
    write_atomically(report_file, html)
    return SavedFit(result, read_summary, manifest, config_file, backup_file, report_file)


def fit_logs(
    folder: Path, query: LogQuery, options: FitOptions, report: ReportProgress
) -> tuple[Fit, ReadSummary]:
    """Fit a deployment to logs, and return the fit with a summary of the logs. Nothing is saved."""
    inputs = read_fit_inputs(folder, options)
    config = inputs.config
    query = replace(query, options=with_saved_options(folder, config, query.options))
    series_by_sensor, summary = read_series(
        query, inputs.sites, config.window, report, inputs.threshold
    )
    columns = Columns(value=query.value, truth=query.truth)
    data = pilot_from_series(inputs, series_by_sensor, columns, summary, folder / FILE_NAME)
    return fit(inputs, data, report), summary


def read_fit_inputs(folder: Path, options: FitOptions) -> FitInputs:
    """Read what a fit takes from a deployment's folder. Any earlier model there is ignored."""
    config = read_config(folder, ignore_model=True)
    sites, field = read_layout(folder, config, default_profile=options.kind or "point")
    coordinates, grid = field.coordinates, field.grid
    # The mean is fitted later, unless the user supplies it in a file.
    mean = None
    if isinstance(field.mean, MeanFile):
        mean = read_mean(folder, field.mean, coordinates, field.crs, grid)
    return FitInputs(config, sites, coordinates, grid, mean, options)
