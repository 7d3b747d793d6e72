"""`fieldbit inspect`: the readings as they were understood, as a table and a picture."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from fieldbit.logs.series import LogQuery, Series
from fieldbit.tabular.csv_writer import csv_blocks

_PLOTTED, _COLUMNS = 10, 1000  # sensors in the legend; and points across, each a low and a high


def readings_csv(
    series: Mapping[int, Series], ids: Sequence[str], with_truth: bool
) -> Iterator[str]:
    def rows() -> Iterator[tuple[object, ...]]:
        for sensor, one in series.items():
            pairs = [(one.time, one.value), (one.truth_time, one.truth)][: 1 + with_truth]
            time = np.unique(np.concatenate([t[~np.isnan(values)] for t, values in pairs]))
            columns = np.full((len(pairs), len(time)), None)
            for column, (own, values) in zip(columns, pairs, strict=True):
                known = ~np.isnan(values)
                column[np.searchsorted(time, own[known])] = values[known].tolist()
            moments = np.round(1000 * time).astype("M8[ms]")
            texts = np.datetime_as_string(moments, "ms" if (time % 1).any() else "s", "UTC")
            yield from ((ids[sensor], *row) for row in zip(texts.tolist(), *columns, strict=True))

    return csv_blocks(("sensor", "time", "value", "truth")[: 3 + with_truth], rows())


def plot(series: Mapping[int, Series], ids: Sequence[str], query: LogQuery, target: Path) -> None:
    from fieldbit.maps import drawing

    names = [query.value, query.truth] if query.truth else [query.value]
    figure, panels = drawing.panels(len(names), 1, 3.2)
    figure.set_figwidth(11)
    for k, (axes, name) in enumerate(zip(panels[:, 0], names, strict=True)):
        for position, one in enumerate(series.values()):
            time, values = (one.truth_time, one.truth) if k else (one.time, one.value)
            if len(time) > 2 * _COLUMNS:
                starts = np.unique(np.searchsorted(time, np.linspace(time[0], time[-1], _COLUMNS)))
                values = np.c_[np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
                time, values = time[starts].repeat(2), values.ravel()
            axes.plot(time.astype("M8[s]"), values, ".-", lw=0.4, ms=2, color=f"C{position}")
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel("UTC")
    if len(series) <= _PLOTTED:
        legend = figure.legend(
            panels[0, 0].lines, [ids[s] for s in series], loc="outside right upper"
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    drawing.save(figure, target)
