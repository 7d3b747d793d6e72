"""`fieldbit inspect`: the readings as they were understood, as a table and a picture."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fieldbit.deployment.log_options import save_options, with_saved_options
from fieldbit.deployment.sites.read import read_site_list
from fieldbit.deployment.sites.table import SENSORS_FILE
from fieldbit.logs.checks.overwriting import check_is_no_log
from fieldbit.logs.series import LogQuery, Series, read_as_written
from fieldbit.logs.summary import ReadSummary
from fieldbit.tabular.csv_writer import csv_blocks
from fieldbit.tabular.options import ReadOptions
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.common.wording import some_of
from fieldbit_codegen.config.load import read_config
from fieldbit_codegen.model.base import Array

_MAX_NAMED_SENSORS = 8  # in a note
_MAX_LEGEND_SENSORS = 10
_PLOT_BINS = 1000  # a long series is cut into this many bins of time


def inspect_logs(
    folder: Path,
    query: LogQuery,
    report: ReportProgress,
    csv_file: Path | None = None,
    plot_file: Path | None = None,
    keep_options: bool = False,
) -> tuple[ReadSummary, list[Path]]:
    """Read logs for a deployment, which needs no model. Return their summary and the files written.

    The readings go to `csv_file` and are drawn in `plot_file`, if those are given. With
    `keep_options`, the options for reading the logs are saved in the deployment for later commands.
    """
    config = read_config(folder, ignore_model=True)
    full_query = replace(query, options=with_saved_options(folder, config, query.options))
    sites, _, _ = read_site_list(folder / SENSORS_FILE, ReadOptions())
    series_by_sensor, summary = read_as_written(full_query, sites.ids, config.window, report)
    missing_count = sum(series.missing for series in series_by_sensor.values())
    summary.skip("the value is missing", missing_count)
    _note_absent_sensors(summary, sites.ids, series_by_sensor)

    written = [path for path in (csv_file, plot_file) if path]
    for path in written:
        check_is_no_log(path, query.paths, summary)  # so that no log is overwritten
    if csv_file:
        write_atomically(
            csv_file, _readings_csv(series_by_sensor, sites.ids, with_truth=bool(query.truth))
        )
    if plot_file:
        _plot(series_by_sensor, sites.ids, query, plot_file)
    if keep_options:
        written.append(save_options(folder, config, query.options))
    return summary, written


def _note_absent_sensors(
    summary: ReadSummary, ids: Sequence[str], series_by_sensor: Mapping[int, Series]
) -> None:
    """Add a note that names the deployment's sensors for which the logs have no rows.

    `series_by_sensor` is keyed by the sensor's position in `ids`.
    """
    absent = [sensor_id for sensor, sensor_id in enumerate(ids) if sensor not in series_by_sensor]
    if not absent:
        return
    summary.note(f"No rows for {some_of(absent, _MAX_NAMED_SENSORS)}.")


def _quantities(series: Series, with_truth: bool) -> list[tuple[Array, Array]]:
    """Return a (times, values) pair for a sensor's readings, then one for its truths if wanted."""
    readings, truths = (series.time, series.value), (series.truth_time, series.truth)
    return [readings, truths] if with_truth else [readings]


def _readings_csv(
    series_by_sensor: Mapping[int, Series], ids: Sequence[str], with_truth: bool
) -> Iterator[str]:
    """Return a CSV, in blocks of text, with a row for each sensor and time that has a value.

    `series_by_sensor` is keyed by the sensor's position in `ids`.
    """

    def rows() -> Iterator[tuple[object, ...]]:
        for sensor, series in series_by_sensor.items():
            # A (times, values) pair for the readings, and perhaps one for the truths, without NaN.
            quantities = [
                (times[~np.isnan(values)], values[~np.isnan(values)])
                for times, values in _quantities(series, with_truth)
            ]
            all_times = np.unique(np.concatenate([times for times, _ in quantities]))
            # Readings and truths may be at different times. Where one of them has no value, its
            # column keeps None, which is written as an empty field.
            columns = np.full((len(quantities), len(all_times)), None)
            for column, (times, values) in zip(columns, quantities, strict=True):
                column[np.searchsorted(all_times, times)] = values.tolist()
            for row in zip(_iso_times(all_times), *columns, strict=True):
                yield ids[sensor], *row

    header = ["sensor", "time", "value", "truth"] if with_truth else ["sensor", "time", "value"]
    return csv_blocks(header, rows())


def _iso_times(seconds: Array) -> list[str]:
    """Return Unix times as ISO 8601 text in UTC, with milliseconds only if any time has them."""
    moments = np.round(1000 * seconds).astype("datetime64[ms]")
    has_fractions = (seconds % 1).any()
    return np.datetime_as_string(moments, "ms" if has_fractions else "s", "UTC").tolist()


def _plot(
    series_by_sensor: Mapping[int, Series], ids: Sequence[str], query: LogQuery, target: Path
) -> None:
    """Draw each sensor's readings against time, with its truths in a second plot below.

    `series_by_sensor` is keyed by the sensor's position in `ids`. The picture is saved at `target`.
    """
    from fieldbit.maps import drawing

    labels = [query.value, query.truth] if query.truth else [query.value]
    figure, axes_grid = drawing.panels(rows=len(labels), columns=1, height=3.2)
    figure.set_figwidth(11)
    all_axes = axes_grid[:, 0]
    for colour_number, series in enumerate(series_by_sensor.values()):
        quantities = _quantities(series, with_truth=bool(query.truth))
        for axes, times_and_values in zip(all_axes, quantities, strict=True):
            times, values = _envelope(*times_and_values)
            axes.plot(
                times.astype("datetime64[s]"), values, ".-", lw=0.4, ms=2, color=f"C{colour_number}"
            )
    for axes, label in zip(all_axes, labels, strict=True):
        axes.set_ylabel(label, parse_math=False)
        axes.set_xlabel("UTC")
    if len(series_by_sensor) <= _MAX_LEGEND_SENSORS:
        names = [ids[sensor] for sensor in series_by_sensor]
        legend = figure.legend(all_axes[0].lines, names, loc="outside right upper")
        for text in legend.get_texts():
            text.set_parse_math(False)  # a $ in a sensor's id does not begin a formula
    drawing.save(figure, target)


def _envelope(times: Array, values: Array) -> tuple[Array, Array]:
    """Thin a long series to the lowest and highest value in each bin, so that spikes still show."""
    if len(times) <= 2 * _PLOT_BINS:
        return times, values
    # The index of the first value in each bin. The bins are equally long in time, and `unique`
    # drops the empty ones.
    starts = np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], _PLOT_BINS)))
    # (bins, 2): each bin's lowest and highest value. Both are drawn at the bin's first time.
    extremes = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    return times[starts].repeat(2), extremes.ravel()
