"""`fieldbit replay`: logged readings through the boards' own test and the fusion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.fusion.channels import Channels
from fieldbit.fusion.held_out import held_out_states
from fieldbit.fusion.sblue import probabilities
from fieldbit.logs.series import LogQuery, read_series
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.windows import Windows, cut_truths, cut_windows, no_windows_error
from fieldbit.pilot import diagnostics
from fieldbit.pilot.skill import Signals, predict_states, skill
from fieldbit_codegen.build import ReportProgress
from fieldbit_codegen.calibration.rates import auc
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.model.base import Array
from fieldbit_codegen.output.manifest import Manifest

_STATES = ("bit", "truth", "held_out")


@dataclass(frozen=True, eq=False)
class Replay:
    """`rows` has one for each sensor and window with readings. NaN is an abstention, or no truth.

    Its `evidence` is the statistic, less what the site's own threshold adds to the profile's.
    """

    deployment: Deployment
    tables: SensorTables
    read_summary: ReadSummary
    rows: pd.DataFrame
    references: Windows
    worth: dict[str, Any] | None
    doubts: list[str]

    def table(self) -> tuple[list[str], Iterator[list[object]]]:
        names = ["statistic", *(name for name in _STATES if name in self.rows), "probability"]
        ids = self.deployment.sites.ids

        def cell(name: str, value: float) -> object:
            if np.isnan(value):
                return None
            return int(value) if name in _STATES else value

        rows = (
            [ids[sensor], window, *map(cell, names, values)]
            for sensor, window, *values in self.rows[["sensor", "window", *names]].itertuples(False)
        )
        return ["sensor", "window", *names], rows

    def posts(self) -> dict[str, list[dict[str, Any]]]:
        """The decisions and the references, as they are posted."""
        ids, given = self.deployment.sites.ids, self.references
        decided = self.rows[["sensor", "window", "bit"]].dropna().astype(int)
        values = zip(
            given.sensor.tolist(), given.window.tolist(), given.truth.tolist(), strict=True
        )
        return {
            "decisions": [
                {"sensor": ids[s], "window": window, "bit": bit, "tables": self.tables.ids[s]}
                for s, window, bit in decided.itertuples(False)
            ],
            "references": [{"sensor": ids[s], "window": w, "value": v} for s, w, v in values],
        }

    def summary(self) -> dict[str, Any]:
        decided = self.rows[self.rows["bit"].notna()]
        summary: dict[str, Any] = {
            "rows": self.read_summary.rows,
            "rows_used": self.read_summary.used,
            "rows_left_out": dict(self.read_summary.left_out),
            "sensors": self.rows["sensor"].nunique(),
            "windows": self.rows["window"].nunique(),
            "decisions": len(decided),
            "abstentions": len(self.rows) - len(decided),
            "references": len(self.references.truth),
        }
        if "truth" in self.rows:
            summary |= _scores(decided[~decided["sensor"].isin(self.references.sensor)])
            summary["worth"] = self.worth
        return summary


def replay(
    deployment: Deployment,
    manifest: Manifest,
    query: LogQuery,
    report: ReportProgress,
    references: Sequence[str] = (),
) -> Replay:
    """`references` are the ids of the stations whose truths are fused, and so not scored."""
    config, sites = deployment.config, deployment.sites
    if references and not query.truth:
        raise UserError("--reference needs --truth, the column that holds the true values.")
    stations, tables = sites.named(references, "--reference"), SensorTables(deployment, manifest)
    series, read_summary = read_series(query, sites, config.window, report, config.field.threshold)
    logged = {}
    for name, profile in config.profiles.items():
        own = {sensor: one for sensor, one in series.items() if sites.profiles[sensor] == name}
        shares = profile.slot_shares()
        logged[name] = cut_windows(
            own, config.window, profile.kind, profile.samples, read_summary, shares
        )
    if not any(len(windows.sensor) for windows in logged.values()):
        raise no_windows_error(series, config.window, read_summary)

    rows = pd.concat([_decide(own, tables, name, report) for name, own in logged.items()])
    rows = rows.sort_values(["sensor", "window"], ignore_index=True)
    truths = cut_truths(series, config.window)
    given = truths[np.isin(truths.sensor, stations)]
    for station in np.setdiff1d(stations, given.sensor):
        raise UserError(f"--reference {sites.ids[station]}: the logs have no truth for it.")

    fleet = _Fleet(tables.channels(), rows)
    rows["probability"] = fleet.probability(given)
    judged = None
    if query.truth:
        rows["truth"] = (rows["value"] >= config.field.threshold).where(rows["value"].notna())
        rows["truth"], rows["held_out"] = rows["truth"].astype(float), fleet.held_out()
        judged = fleet.worth(given, truths, sites.ids)
    found = diagnostics.of_replay(deployment, query, logged, rows, judged)
    return Replay(deployment, tables, read_summary, rows, given, judged, found)


def _decide(
    windows: Windows, tables: SensorTables, profile: str, report: ReportProgress
) -> pd.DataFrame:
    detector = fieldbit_edge.load(tables.of_profile[profile])
    statistic = np.empty(len(windows.readings))
    for position, readings in enumerate(windows.readings):
        if position % 1000 == 0:
            report("Deciding windows", position / len(statistic))
        statistic[position] = detector.statistic(readings.tolist())
    threshold = tables.thresholds[windows.sensor]
    columns = {
        "sensor": windows.sensor,
        "window": windows.window,
        "statistic": statistic,
        "bit": np.where(np.isnan(statistic), np.nan, statistic > threshold),
        "evidence": statistic - (threshold - detector.threshold),
        "value": windows.truth,
    }
    return pd.DataFrame(columns)


class _Fleet:
    """The replayed sensors' bits, with a row for each window. Results follow the replay's rows."""

    def __init__(self, channels: Channels, rows: pd.DataFrame) -> None:
        self._all = channels
        self._sensors, sensor = np.unique(rows["sensor"], return_inverse=True)
        self._windows, window = np.unique(rows["window"], return_inverse=True)
        self._cells, self._channels = (window, sensor), channels[self._sensors]
        self._bits, self._truths = self._table(rows["bit"]), self._table(rows["value"])

    def _table(self, column: pd.Series) -> Array:
        table = np.full((len(self._windows), len(self._sensors)), np.nan)
        table[self._cells] = column
        return table

    def _signals(self, references: Windows) -> Signals:
        references = references[np.isin(references.window, self._windows)]
        stations, station = np.unique(references.sensor, return_inverse=True)
        values = np.full((len(self._windows), len(stations)), np.nan)
        values[np.searchsorted(self._windows, references.window), station] = references.truth
        return Channels.of_references(self._all.field, self._all.sites[stations]), values

    def probability(self, references: Windows) -> Array:
        channels, values = self._signals(references)
        joined, signals = Channels.join([self._channels, channels]), np.c_[self._bits, values]
        return probabilities(joined, signals, self._channels.sites)[self._cells]

    def held_out(self) -> Array:
        logged, states = np.zeros(self._bits.shape, bool), self._bits.copy()
        logged[self._cells] = True
        for own, bits, row in zip(logged, self._bits, states, strict=True):
            row[own] = held_out_states(self._channels[own], bits[own])
        return states[self._cells]

    def worth(
        self, references: Windows, truths: Windows, ids: Sequence[str]
    ) -> dict[str, Any] | None:
        """At the stations that are no references. If none was named, one is tried as such."""
        if not len(references.sensor):
            references = truths[truths.sensor == self._central_station(truths)]
        scored = ~np.isin(self._sensors, references.sensor) & ~np.isnan(self._truths).all(axis=0)
        if not scored.any():
            return None
        signals, points = self._signals(references), self._channels.sites[scored]
        calls = predict_states(
            (self._channels, self._bits), signals, points, self._truths[:, scored]
        )
        named = [ids[station] for station in np.unique(references.sensor)]
        return skill(calls, len(signals[0])) | {"reference_stations": named}

    def _central_station(self, truths: Windows) -> int:
        """Among those with most of the truths, or -1 if it would leave none to score."""
        stations, counts = np.unique(truths.sensor, return_counts=True)
        if len(stations) < 2:
            return -1
        able, positions = stations[counts > 0.8 * counts.max()], self._all.variables.positions
        distance = np.linalg.norm(positions[able] - positions[stations].mean(axis=0), axis=1)
        return int(able[distance.argmin()])


def _scores(decided: pd.DataFrame) -> dict[str, Any]:
    """Over the decisions whose truth is known. None where there are none to count."""
    known = decided[decided["truth"].notna()]
    zero, one = known[known["truth"] == 0], known[known["truth"] == 1]

    def share(values: pd.Series) -> float | None:
        return float(values.mean()) if len(values) else None

    both = len(zero) and len(one)
    return {
        "scored": len(known),
        "in_state_1": len(one),
        "auc": auc(zero["evidence"].to_numpy(), one["evidence"].to_numpy()) if both else None,
        "fpr": share(zero["bit"]),
        "tpr": share(one["bit"]),
        "wrong_bits": share(known["bit"] != known["truth"]),
        "wrong_held_out": share(known["held_out"] != known["truth"]),
        "wrong_guessing": min(len(zero), len(one)) / len(known) if len(known) else None,
    }
