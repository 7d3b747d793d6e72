"""`fieldbit fit`: reads a deployment and its data, fits them, and writes the model and a report."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

from fieldbit.deployment.covariates import kept_covariates, read_covariates
from fieldbit.deployment.folder import Deployment, load_built
from fieldbit.deployment.layout import read_layout
from fieldbit.deployment.log_options import with_saved_options
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.deployment.state.ota_offers import read_offers
from fieldbit.deployment.surfaces import read_mean
from fieldbit.logs.series import LogQuery, Series, read_as_written, without_truth_glitches
from fieldbit.logs.stored import StoreQuery
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.visit_files import VisitFiles, read_visits, split_options, with_visits
from fieldbit.pilot.comparison import Comparison, compare_with_current
from fieldbit.pilot.fitting.fit import Fit, fit
from fieldbit.pilot.fitting.from_series import pilot_from_series
from fieldbit.pilot.fitting.inputs import FitInputs, FitOptions
from fieldbit.pilot.fitting.output.report import render_report
from fieldbit.pilot.fitting.output.toml_writer import save_fit
from fieldbit.pilot.from_store import (
    check_slots_are_filled,
    map_pilot,
    read_store,
    with_recorded_slots,
)
from fieldbit.pilot.next_steps import next_steps
from fieldbit_codegen.common.errors import Notice, UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.config.schema import Columns
from fieldbit_codegen.config.toml import FILE_NAME, read_source
from fieldbit_codegen.model.means import MeanFile
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True, eq=False)
class UnsavedFit:
    """A fit, with the series that it was made from and the query that read them."""

    fit: Fit
    query: LogQuery | StoreQuery
    series_by_sensor: dict[int, Series]
    read_summary: ReadSummary


@dataclass(frozen=True, eq=False)
class SavedFit:
    """A fit that is now the deployment's model, with the manifest of the tables built from it.

    `backup_file` is a copy of `deployment.toml` as it was before the fit, or None if the fit
    changed nothing. `mapped_windows` is how many of the pilot's windows have maps in the store, or
    None after a fit to files. `next_steps` are sentences on what to measure next.
    """

    fit: Fit
    read_summary: ReadSummary
    deployment: Deployment
    manifest: Manifest
    config_file: Path
    backup_file: Path | None
    report_file: Path
    mapped_windows: int | None
    next_steps: list[str]

    def sensors_to_offer(self) -> list[str]:
        """Return the ids of the sensors that have not been offered these same tables already."""
        offers = read_offers(self.deployment.folder).sensors
        tables_ids = SensorTables(self.deployment, self.manifest).ids
        return [
            sensor
            for sensor, tables_id in zip(self.deployment.sites.ids, tables_ids, strict=True)
            if sensor not in offers or offers[sensor].tables != tables_id
        ]


def fit_folder(
    folder: Path,
    query: LogQuery | StoreQuery,
    options: FitOptions,
    report: ReportProgress,
    report_file: Path | None = None,
) -> SavedFit:
    """Fit a deployment to logs or to its store, save the model, build it and write a report.

    After a fit to the store, the stored windows that have no bit are decided. The HTML report goes
    to `report_file`. The callback `report` only shows progress.
    """
    report_file = _checked_report_file(folder, report_file)
    return _save(folder, fit_without_saving(folder, query, options, report), report, report_file)


def fit_folder_unless_worse(
    folder: Path,
    query: LogQuery | StoreQuery,
    options: FitOptions,
    report: ReportProgress,
    report_file: Path | None = None,
) -> tuple[SavedFit | UnsavedFit, Comparison | None]:
    """Do as `fit_folder` does, unless the fit is worse than the deployment's current model.

    Return the fit, and its comparison with the current model, or None if there was no model. A
    fit that is worse is returned as an UnsavedFit, and changes nothing.
    """
    report_file = _checked_report_file(folder, report_file)
    unsaved = fit_without_saving(folder, query, options, report)
    comparison = compare_with_current(folder, unsaved.fit, unsaved.series_by_sensor, report)
    if comparison and comparison.is_worse:
        return unsaved, comparison
    return _save(folder, unsaved, report, report_file), comparison


def fit_without_saving(
    folder: Path, query: LogQuery | StoreQuery, options: FitOptions, report: ReportProgress
) -> UnsavedFit:
    """Fit a deployment to logs or to its store, and change nothing in its folder."""
    inputs = read_fit_inputs(folder, options)
    reading = with_saved_options(folder, inputs.config, query.options)
    log_options, visit_options = split_options(reading, query.visit_files)
    visits = None
    if query.visit_files:
        deployment = Deployment(folder, inputs.config, inputs.sites)
        dates = query.since, query.until
        visits = read_visits(
            deployment, query.visit_files, query.truth, visit_options, report, *dates
        )
    if isinstance(query, StoreQuery):
        return _fit_store(folder, inputs, query, visits, report)
    query = replace(query, options=log_options)
    series_by_sensor, summary = _read_logs(inputs, query, visits, report)
    columns = Columns(value=query.value, truth=query.truth)
    data = pilot_from_series(inputs, series_by_sensor, columns, summary, folder / FILE_NAME)
    return UnsavedFit(fit(inputs, data, report), query, series_by_sensor, summary)


def _read_logs(
    inputs: FitInputs, query: LogQuery, visits: VisitFiles | None, report: ReportProgress
) -> tuple[dict[int, Series], ReadSummary]:
    """Read each sensor's series, add any visits to its truths, and drop the glitches among them."""
    schedule = inputs.config.window
    query = replace(query, is_truth_optional=bool(visits and visits.has_truth_column))
    series_by_sensor, summary = read_as_written(query, inputs.sites.ids, schedule, report)
    if visits:
        summary.visits = visits.summary
        series_by_sensor = with_visits(series_by_sensor, visits.at_sensors(), schedule)
        if not any(len(series.truth) for series in series_by_sensor.values()):
            raise UserError(
                "There is no true value at any sensor, so there is nothing to learn from. Add a "
                "spot reading at each sensor to the file of --visits, or name an instrument's "
                f"column with --truth.\n{summary.as_text()}"
            )
    return without_truth_glitches(series_by_sensor, query.truth, summary, inputs.threshold), summary


def _fit_store(
    folder: Path,
    inputs: FitInputs,
    query: StoreQuery,
    visits: VisitFiles | None,
    report: ReportProgress,
) -> UnsavedFit:
    """Fit a deployment to its stored readings and references, and to any visits from files."""
    report("Reading the store", 0)
    stored, columns = read_store(folder, inputs, query, visits)
    series_by_sensor, summary = stored.series_by_sensor, stored.summary
    for warning in stored.warnings:  # given now, since they may explain why the fit fails
        warnings.warn(warning, Notice, stacklevel=1)
    inputs = with_recorded_slots(inputs, stored.samplings)
    data = pilot_from_series(inputs, series_by_sensor, columns, summary, folder / FILE_NAME)
    check_slots_are_filled(data, stored.samplings)
    return UnsavedFit(fit(inputs, data, report), query, series_by_sensor, summary)


def _checked_report_file(folder: Path, report_file: Path | None) -> Path:
    """Return where the report goes. Raise UserError unless that is an HTML file."""
    report_file = report_file or folder / "fit-report.html"
    if report_file.suffix.lower() not in (".html", ".htm"):
        raise UserError("--report must end in .html.")
    return report_file


def _save(folder: Path, unsaved: UnsavedFit, report: ReportProgress, report_file: Path) -> SavedFit:
    """Make a fit the deployment's model, build it, write its report, and map a stored pilot."""
    result, summary = unsaved.fit, unsaved.read_summary
    backup_file = save_fit(folder, result)
    deployment, manifest = load_built(folder, report)
    config_file = folder / FILE_NAME
    config, boards = deployment.config, SensorTables(deployment, manifest).channels()
    steps = next_steps(config.field, deployment.sites, config.window, boards)
    html = render_report(result, config, steps, summary.as_text(), read_source(config_file))
    write_atomically(report_file, html)
    mapped_windows = None
    if isinstance(unsaved.query, StoreQuery):
        report("Deciding the stored windows", 0)
        mapped_windows = map_pilot(deployment, unsaved.query.db, unsaved.series_by_sensor)
    return SavedFit(
        result,
        summary,
        deployment,
        manifest,
        config_file,
        backup_file,
        report_file,
        mapped_windows,
        steps,
    )


def read_fit_inputs(folder: Path, options: FitOptions) -> FitInputs:
    """Read what a fit takes from a deployment's folder. Of a model, it takes only covariates."""
    config = read_config(folder, ignore_model=True)
    sites, field = read_layout(folder, config, default_profile=options.kind or "point")
    config = config.model_copy(update={"field_settings": field})
    coordinates, grid = field.coordinates, field.grid
    # The mean is fitted later, unless the user supplies it in a file.
    mean = None
    if isinstance(field.mean, MeanFile):
        mean = read_mean(folder, field.mean, coordinates, field.crs, grid)
    if options.covariate_files is None:
        covariates = kept_covariates(folder, field, sites)
    else:
        covariates = read_covariates(options.covariate_files, field, sites)
    return FitInputs(config, sites, coordinates, grid, mean, options, covariates)
