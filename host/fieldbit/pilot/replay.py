"""`fieldbit replay`: logged readings through the boards' own detector and the fusion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fieldbit_edge
from fieldbit.deployment.folder import Deployment
from fieldbit.deployment.log_options import with_saved_options
from fieldbit.deployment.sensor_tables import SensorTables
from fieldbit.logs.checks.overwriting import check_is_no_log
from fieldbit.logs.series import LogQuery
from fieldbit.logs.summary import ReadSummary
from fieldbit.logs.visit_files import read_visits, split_options
from fieldbit.logs.windows import Windows, cut_by_profile, cut_truths
from fieldbit.maps.places import places_to_map, write_places
from fieldbit.pilot.diagnostics import replay_warnings
from fieldbit.pilot.replayed_fleet import ReplayedFleet
from fieldbit.pilot.replayed_references import ReplayedReferences, read_with_references
from fieldbit.pilot.skill import Skill
from fieldbit.tabular.csv_writer import csv_text
from fieldbit_codegen.calibration.rates import auc
from fieldbit_codegen.common.errors import UserError
from fieldbit_codegen.common.files import write_atomically
from fieldbit_codegen.common.progress import ReportProgress
from fieldbit_codegen.output.manifest import Manifest

_STATE_COLUMNS = ("bit", "truth", "held_out")  # each is 0, 1 or NaN


@dataclass(frozen=True, eq=False)
class Replay:
    """The result of a replay. `rows` has a row for each sensor and window with readings:

    - `sensor` (a row of `sensors.csv`), `window`, and the detector's `statistic`.
    - `bit`, or NaN where the board would abstain.
    - `evidence`: statistic − (site's threshold − profile's threshold). Sites with different
      thresholds can be compared by this number.
    - `probability`: the map's chance of state 1 at the site.
    - `true_value`: the measured truth, or NaN.
    - If the logs have truths: the true state (`truth`), and the state that the map gives from the
      other sensors' bits alone (`held_out`).

    `references` are the logged truths of the reference stations, and `fused` has those and the
    visits. `skill` is None if no site could be scored.
    `skill_references` has the ids of the sensors that served as references when `skill` was scored.
    `tables.ids` has each sensor's tables id.
    """

    deployment: Deployment
    tables: SensorTables
    read_summary: ReadSummary
    rows: pd.DataFrame
    references: Windows
    fused: ReplayedReferences
    skill: Skill | None
    skill_references: list[str]
    warnings: list[str]

    def csv(self) -> str:
        """Return the rows as `replay --out` writes them."""
        state_columns = [name for name in _STATE_COLUMNS if name in self.rows]
        value_columns = ["statistic", *state_columns, "probability"]
        columns = ["sensor", "window", *value_columns]
        ids = self.deployment.sites.ids

        def csv_value(column: str, value: float) -> object:
            """Return a value as it is written: nothing for NaN, and a state or bit as 0 or 1."""
            if np.isnan(value):
                return None
            return int(value) if column in state_columns else value

        def csv_rows() -> Iterator[list[object]]:
            for sensor, window, *values in self.rows[columns].itertuples(index=False):
                yield [ids[sensor], window, *map(csv_value, value_columns, values)]

        return csv_text(columns, csv_rows())

    def decisions_to_post(self) -> list[dict[str, Any]]:
        """Return the decisions in the form that `POST /v1/decisions` takes."""
        ids, tables_ids = self.deployment.sites.ids, self.tables.ids
        decided = self.rows[["sensor", "window", "bit"]].dropna().astype(int)
        return [
            {"sensor": ids[sensor], "window": window, "bit": bit, "tables": tables_ids[sensor]}
            for sensor, window, bit in decided.itertuples(index=False)
        ]

    def readings_to_post(self) -> list[dict[str, Any]]:
        """Return the readings that visits need, in the form that `POST /v1/readings` takes."""
        ids, tables_ids = self.deployment.sites.ids, self.tables.ids
        return [
            {
                "sensor": ids[sensor],
                "window": window,
                "values": values,
                "tables": tables_ids[sensor],
            }
            for sensor, window, values in self.fused.readings_to_post()
        ]

    def summary(self) -> dict[str, Any]:
        """Return the counts and scores, under the keys of `replay --json`."""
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
        if visits := self.read_summary.visits:
            summary |= {"visits": visits.used, "visits_left_out": dict(visits.left_out)}
        if "truth" in self.rows:
            is_reference = decided["sensor"].isin(self.references.sensor)
            # The bits at a reference's own site are not scored.
            summary |= _bit_scores(decided[~is_reference])
            summary["worth"] = None  # the key for the skill; it stays None if no site was scored
        if self.skill:
            summary["worth"] = self.skill.as_json() | {"reference_stations": self.skill_references}
        return summary


def replay(
    deployment: Deployment,
    manifest: Manifest,
    query: LogQuery,
    report: ReportProgress,
    references: Sequence[str] = (),
    csv_file: Path | None = None,
    places_file: Path | None = None,
) -> Replay:
    """Decide each logged window as a board would, map it, and score it if the logs have truths.

    `references` has the ids of some sensors. Their truths are fused with the bits, so their sites
    are not scored. The query's visits are fused too, but their sites are still scored, against the
    logged truths. With `csv_file`, the result's rows are also written to that file. If
    `places_file` names a site list, `csv_file` gets the maps at those places instead.
    """
    config, sites = deployment.config, deployment.sites
    reading = with_saved_options(deployment.folder, config, query.options)
    log_options, visit_options = split_options(reading, query.visit_files)
    query = replace(query, options=log_options)
    if references and not query.truth:
        raise UserError("--reference needs --truth, the column that holds the true values.")
    reference_sensors = sites.positions_of(references, "--reference")
    places = places_to_map(deployment, places_file, csv_file) if places_file else None
    tables = SensorTables(deployment, manifest)
    visits = None
    if query.visit_files:
        column = query.truth or config.columns.truth
        visits = read_visits(
            deployment, query.visit_files, column, visit_options, report, until=query.until
        )
    series_by_sensor, read_summary, fused = read_with_references(
        deployment, query, reference_sensors, visits, report
    )
    windows_by_profile = cut_by_profile(
        series_by_sensor, sites.profiles, config.profiles, config.window, read_summary
    )

    # A row for each sensor and window. Its "true_value" is the measured truth, or NaN.
    rows = pd.concat(
        [
            _decide(windows, tables, profile, report)
            for profile, windows in windows_by_profile.items()
        ]
    )
    rows = rows.sort_values(["sensor", "window"], ignore_index=True)
    truths = cut_truths(series_by_sensor, config.window)
    fused_truths = truths[np.isin(truths.sensor, reference_sensors)]
    without_truth = np.setdiff1d(reference_sensors, fused_truths.sensor)
    if len(without_truth):
        sensor_id = sites.ids[without_truth[0]]
        raise UserError(f"--reference {sensor_id}: the logs have no truth for it.")

    fleet = ReplayedFleet(tables.channels(), rows)
    rows["probability"] = fleet.probabilities(fused)
    skill, skill_references = None, []
    if query.truth:
        # The column "truth" is the true state, 0 or 1.
        state = rows["true_value"] >= config.field.threshold
        rows["truth"] = state.where(rows["true_value"].notna()).astype(float)  # NaN if unknown
        rows["held_out"] = fleet.leave_one_out_states()
        # If the user named no reference, try a central site, to show what an instrument would add.
        tried_truths = fused_truths if references else fleet.central_reference(truths)
        skill = fleet.skill(tried_truths, fused.rounds)
        skill_references = [sites.ids[sensor] for sensor in np.unique(tried_truths.sensor)]
    warnings = replay_warnings(deployment, query, windows_by_profile, rows, skill)
    if visits and visits.series_by_place and not config.field.history:
        warnings.append(
            "this model takes each visit as the exact mean of its own window, and forgets it in "
            "the next. Run `fieldbit fit` again to make visits count for longer."
        )
    result = Replay(
        deployment,
        tables,
        read_summary,
        rows,
        fused_truths,
        fused,
        skill,
        skill_references,
        warnings,
    )
    if csv_file:
        check_is_no_log(csv_file, query.paths, read_summary)
        if visits:
            check_is_no_log(csv_file, query.visit_files, visits.summary)
        if places:
            write_places(csv_file, places, fleet.estimates(fused, places.xy))
        else:
            write_atomically(csv_file, result.csv())
    return result


def _decide(
    windows: Windows, tables: SensorTables, profile: str, report: ReportProgress
) -> pd.DataFrame:
    """Run the boards' own detector on one profile's windows, and return their rows of a Replay.

    "evidence" is the statistic, shifted as if the site had the profile's threshold, so that sites
    with different thresholds can be compared. The statistic and the bit are NaN where the board
    would abstain.
    """
    detector = fieldbit_edge.load(tables.of_profile[profile])
    statistic = np.empty(len(windows.readings))
    for row, readings in enumerate(windows.readings):
        if row % 1000 == 0:
            report("Deciding windows", row / len(statistic))
        statistic[row] = detector.statistic(readings.tolist())
    site_threshold = tables.thresholds[windows.sensor]
    columns = {
        "sensor": windows.sensor,
        "window": windows.window,
        "statistic": statistic,
        "bit": np.where(np.isnan(statistic), np.nan, statistic > site_threshold),
        "evidence": statistic - (site_threshold - detector.threshold),
        "true_value": windows.truth,
    }
    return pd.DataFrame(columns)


def _bit_scores(decided: pd.DataFrame) -> dict[str, Any]:
    """Return the error rates of the bits, from those of a Replay's rows whose truth is known.

    In the rows, "truth" is the true state, and "held_out" is the state that the map gives from the
    other sensors' bits. "evidence" is the statistic, adjusted for the site's threshold.

    "fpr" and "tpr" are the false-positive and true-positive rates. "wrong_guessing" is the error
    rate of always guessing the commoner state. A rate is None if there are no rows to count.
    """
    scored = decided[decided["truth"].notna()]
    state_0, state_1 = scored[scored["truth"] == 0], scored[scored["truth"] == 1]

    def share(values: pd.Series) -> float | None:
        return float(values.mean()) if len(values) else None

    area_under_roc = None
    if len(state_0) and len(state_1):
        area_under_roc = auc(state_0["evidence"].to_numpy(), state_1["evidence"].to_numpy())
    rarer_count = min(len(state_0), len(state_1))
    return {
        "scored": len(scored),
        "in_state_1": len(state_1),
        "auc": area_under_roc,
        "fpr": share(state_0["bit"]),
        "tpr": share(state_1["bit"]),
        "wrong_bits": share(scored["bit"] != scored["truth"]),
        "wrong_held_out": share(scored["held_out"] != scored["truth"]),
        "wrong_guessing": rarer_count / len(scored) if len(scored) else None,
    }
