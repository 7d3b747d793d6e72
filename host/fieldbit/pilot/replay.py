"""`fieldbit replay`: logged readings through the boards' own test and the fusion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.rates import sensor_rates
from fieldbit.fusion.held_out import held_out_by_window
from fieldbit.fusion.moments import Channels
from fieldbit.logs.cutting import LogQuery, cut, nothing_to_use, read_series
from fieldbit.tabular.headers import matching
from fieldbit.tabular.tally import Tally
from fieldbit_codegen.build import Report, load_tables
from fieldbit_codegen.calibration.rates import auc
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest


@dataclass(frozen=True, eq=False)
class Replay:
    """An entry for each sensor and window that has readings. NaN is an abstention, or no truth."""

    deployment: Deployment
    manifest: Manifest
    tally: Tally
    sensor: np.ndarray
    window: np.ndarray
    statistic: Array
    bit: Array
    truth: Array | None
    held_out: Array | None

    def doubts(self, query: LogQuery) -> list[str]:
        doubts = mostly_undecided(self.deployment.sites.ids, self.sensor, np.isnan(self.bit))
        columns = self.deployment.config.columns
        for fitted, given in ((columns.value, query.value), (columns.truth, query.truth)):
            if fitted and given and not (matching([fitted], given) or matching([given], fitted)):
                doubts.append(
                    f"the model is for {fitted!r}; is {given!r} the same quantity and unit?"
                )
        return doubts

    def table(self) -> tuple[list[str], Iterator[list[object]]]:
        columns = {"statistic": self.statistic, "bit": self.bit}
        if self.truth is not None and self.held_out is not None:
            columns |= {"truth": self.truth, "held_out": self.held_out}

        def cell(name: str, value: float) -> object:
            return None if np.isnan(value) else float(value) if name == "statistic" else int(value)

        rows = (
            [
                self.deployment.sites.ids[sensor],
                int(window),
                *(cell(n, c[i]) for n, c in columns.items()),
            ]
            for i, (sensor, window) in enumerate(zip(self.sensor, self.window, strict=True))
        )
        return ["sensor", "window", *columns], rows

    def decisions(self) -> list[dict[str, Any]]:
        """As they are posted."""
        sites, built = self.deployment.sites, self.manifest.profiles
        return [
            {
                "sensor": sites.ids[s],
                "window": int(w),
                "bit": int(b),
                "tables": built[sites.profiles[s]].tables,
            }
            for s, w, b in zip(self.sensor, self.window, self.bit, strict=True)
            if not np.isnan(b)
        ]

    def summary(self) -> dict[str, Any]:
        decided = ~np.isnan(self.bit)
        summary: dict[str, Any] = {
            "rows": self.tally.rows,
            "rows_used": self.tally.used,
            "rows_left_out": dict(self.tally.left_out),
            "sensors": len(set(self.sensor)),
            "windows": len(set(self.window)),
            "decisions": int(decided.sum()),
            "abstentions": int((~decided).sum()),
        }
        if self.truth is not None and self.held_out is not None:
            summary |= scores(
                *(v[decided] for v in (self.statistic, self.bit, self.truth, self.held_out))
            )
        return summary


def mostly_undecided(ids: Sequence[str], sensor: np.ndarray, undecided: np.ndarray) -> list[str]:
    """A warning that names the sensors whose windows mostly give no bit, if there are any."""
    bad = np.flatnonzero(2 * np.bincount(sensor, undecided) > np.bincount(sensor))
    names = ", ".join(repr(ids[i]) for i in bad[:8]) + f" and {len(bad) - 8:,} more" * (
        len(bad) > 8
    )
    remedy = "do their logs have a value for each slot, in the right unit?"
    return [f"most windows of {names} have too few usable readings; {remedy}"] if len(bad) else []


def scores(statistic: Array, bit: Array, truth: Array, held_out: Array) -> dict[str, Any]:
    """Over the decisions whose truth is known. None where there are none to count."""
    known, zero, one = ~np.isnan(truth), truth == 0, truth == 1

    def share(values: np.ndarray) -> float | None:
        return float(values.mean()) if len(values) else None

    return {
        "scored": int(known.sum()),
        "in_state_1": int(one.sum()),
        "auc": auc(statistic[zero], statistic[one]) if zero.any() and one.any() else None,
        "fpr": share(bit[zero]),
        "tpr": share(bit[one]),
        "wrong_bits": share((bit != truth)[known]),
        "wrong_held_out": share((held_out != truth)[known]),
        "wrong_guessing": float(min(zero.sum(), one.sum()) / known.sum()) if known.any() else None,
    }


def replay(deployment: Deployment, manifest: Manifest, query: LogQuery, report: Report) -> Replay:
    config, sites = deployment.config, deployment.sites
    series, tally = read_series(query, sites, config.window, report)
    parts = []
    for name, profile in config.profiles.items():
        own = {sensor: one for sensor, one in series.items() if sites.profiles[sensor] == name}
        windows = cut(own, config.window, profile.kind, profile.samples, tally)
        detector = fieldbit_edge.load(load_tables(deployment.folder, name))
        statistic = np.empty(len(windows.readings))
        for position, readings in enumerate(windows.readings):
            if position % 1000 == 0:
                report("Deciding windows", position / len(statistic))
            statistic[position] = detector.statistic(readings.tolist())
        bit = np.where(np.isnan(statistic), np.nan, statistic > detector.threshold)
        parts.append((windows.sensor, windows.window, statistic, bit, windows.truth))
    sensor, window, statistic, bit, mean = map(np.concatenate, zip(*parts, strict=True))
    if not len(sensor):
        raise nothing_to_use(series, config.window, tally)
    order = np.lexsort((window, sensor))
    sensor, window, statistic, bit, mean = (
        v[order] for v in (sensor, window, statistic, bit, mean)
    )
    truth = held_out = None
    if query.truth:
        truth = np.where(np.isnan(mean), np.nan, mean >= config.field.threshold)
        channels = Channels(config.field, sites.xy, *sensor_rates(sites, manifest))
        held_out = held_out_by_window(channels, sensor, window, bit)
    return Replay(deployment, manifest, tally, sensor, window, statistic, bit, truth, held_out)
